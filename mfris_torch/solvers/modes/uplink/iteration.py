"""One iteration of scouting."""

from mfris_torch.solvers.compiling.tracing import updated_if
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink.coefficients import (
    along,
    ascend,
    net_slope,
    thin_and_fit,
    toward_grid,
)
from mfris_torch.solvers.modes.uplink.disturbance import disturbance, harm
from mfris_torch.solvers.modes.uplink.energy import amplifier_draw, update_multiplier
from mfris_torch.solvers.modes.uplink.goals import goal_of
from mfris_torch.solvers.modes.uplink.reception import receive, slopes
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes


def iterate(
    shortlist: Shortlist, constants: Constants, starts: Starts, sizes: StepSizes, reprices: float
) -> Starts:
    """Thin the surface, fit it to its energy, and move its coefficients and the powers uphill.

    If `reprices` is 1 the multiplier is updated too, which need not happen in every iteration.
    """
    u = toward_grid(constants, starts.u, sizes.snap)
    u = thin_and_fit(shortlist, constants, starts, u, sizes.threshold)
    disturbed, net_gain = disturbance(shortlist, starts, u), None
    uplink = receive(shortlist, constants, starts, u, disturbed and disturbed.noise)
    uplink = (goal := goal_of(constants)).aimed(starts, uplink)
    slope, earned = slopes(shortlist, starts, uplink)
    if disturbed is not None:
        harmed = harm(shortlist, starts, disturbed, uplink, earned)
        slope, net_gain, starts = net_slope(shortlist, starts, disturbed, harmed, slope, u)

    def repriced() -> Starts:
        gain = along(slope, u) if net_gain is None else net_gain
        used = amplifier_draw(u, starts.cost) / starts.budget
        return update_multiplier(shortlist, constants, starts, uplink, earned, gain, used)

    if constants.has_modes:
        starts = updated_if(reprices, repriced, starts)
    return goal.share_power(ascend(starts, u, slope, sizes), uplink, earned, sizes)
