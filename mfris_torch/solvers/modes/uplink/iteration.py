"""One iteration of scouting."""

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.compiling.tracing import updated_if
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.coefficients import (
    ascend,
    net_slope,
    thin_and_fit,
    toward_grid,
)
from mfris_torch.solvers.modes.uplink.energy import update_multiplier
from mfris_torch.solvers.modes.uplink.powers import share_power
from mfris_torch.solvers.modes.uplink.reception import (
    combined_channel,
    disturbance,
    effective_noise,
    receive,
)
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes


def iterate(
    shortlist: Shortlist, constants: Constants, starts: Starts, sizes: StepSizes, reprices: float
) -> Starts:
    """Thin the surface, fit it to its energy, and move its coefficients and the powers uphill.

    If `reprices` is 1 the multiplier is updated too, which need not happen in every iteration.
    """
    u = toward_grid(constants, starts.u, sizes.snap)
    u, energy = thin_and_fit(shortlist, starts, u, sizes.threshold)
    forwarded, radius = disturbance(shortlist, energy)
    noise, leak = effective_noise(shortlist, starts, forwarded, radius)
    uplink = receive(constants, starts, combined_channel(shortlist, constants, u), noise)

    emphasis = starts.weights / uplink.errors
    pull = matrices.product(uplink.covariance * emphasis[:, None], uplink.receivers)
    earned = matrices.overlap(pull, uplink.channel).sum(2).clamp_min(TINY)
    by_channel = matrices.to_parts(pull * uplink.amplitude[:, :, None]).flatten(1, 3)
    slope = matrices.shared_product(shortlist.cascade.flatten(2).mT, by_channel).view_as(u)
    if noise is not None:
        slope = net_slope(shortlist, slope, u, energy, earned / noise, leak)

    def repriced() -> Starts:
        surface_gain = (slope * u).sum((1, 2))[:, None]
        used = (energy * starts.cost).sum(1, keepdim=True) / starts.budget
        return update_multiplier(shortlist, constants, starts, uplink, emphasis, surface_gain, used)

    if constants.has_modes:
        starts = updated_if(reprices, repriced, starts)
    return share_power(constants, ascend(starts, u, energy, slope, sizes), uplink, earned, sizes)
