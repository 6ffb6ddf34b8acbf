"""From the dual uplink back to downlink designs and their values."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.coefficients import squared, thin_and_fit, toward_grid
from mfris_torch.solvers.modes.uplink.energy import amplifier_budget, spare_energy
from mfris_torch.solvers.modes.uplink.powers import merit
from mfris_torch.solvers.modes.uplink.reception import (
    LEAK_SHARE,
    by_antenna,
    combined_channel,
    disturbance,
    effective_noise,
    receive,
)
from mfris_torch.solvers.modes.uplink.state import Constants, Starts

# Nats lost for each element's worth of deficit. Refinement can often close a small one.
_DEFICIT_PRICE = 3.0
# Random interference harms a mean rate less than steady interference does: between 0.56 and 1.
_EFFECTIVE_LEAK = 0.65


def downlink(
    shortlist: Shortlist, constants: Constants, starts: Starts
) -> tuple[Starts, Tensor, Tensor]:
    """The designs that the starts stand for.

    Returns:
        The starts with u fitted and `cost` measured; the conjugated beamformers (B, 2, K, N, S)
        of unit power; and the value (B, S), corrected to first order for any unbalanced energy.
    """
    u = toward_grid(constants, starts.u, 1.0)
    u, energy = thin_and_fit(shortlist, starts, u, None)
    forwarded, radius = disturbance(shortlist, energy)
    combined = combined_channel(shortlist, constants, u)
    uplink = receive(
        constants, starts, combined, effective_noise(shortlist, starts, forwarded, radius)[0]
    )
    emphasis = starts.weights / uplink.errors
    spent = matrices.overlap(uplink.receivers, uplink.receivers) * emphasis[:, :, None]
    total = spent.sum((1, 2))[:, None] + TINY
    beams = uplink.receivers * (emphasis / total).sqrt()[:, :, None]

    amplitudes = matrices.product_adjoint(combined, beams)
    received = matrices.overlap(amplitudes, amplitudes)
    signal, interference = matrices.diagonal(received), (received * (1 - constants.identity)).sum(2)
    if radius is not None and shortlist.radius is not None:
        own = spent.sum(2) / total
        leaked = radius * (LEAK_SHARE * (1 - own).clamp_min(0)).sqrt()
        if shortlist.gaussian:
            interference = interference + _EFFECTIVE_LEAK * leaked.square()
        else:
            signal = (signal.sqrt() - shortlist.radius * own.sqrt()).clamp_min(0).square()
            interference = (interference.sqrt() + leaked).square()
    rates = torch.log1p(signal / (interference + (1 if forwarded is None else 1 + forwarded)))
    if constants.floors is not None:
        # Downlink powers from the weights miss the targets by more than the uplink's own do.
        rates = -uplink.errors.log()
    (value, scale), parts = merit(constants, starts.weights, rates), matrices.to_parts(beams)
    if not constants.has_modes:
        return starts._replace(u=u), parts, value[:, 0]

    share = spent[:, :, 0].sum(1, keepdim=True) / total
    spare, draw = spare_energy(shortlist, constants, starts.active, share)
    value = value + _DEFICIT_PRICE * spare.clamp_max(0) / constants.energy_scale
    starts = starts._replace(u=u, beam_share=share)
    if not constants.amplifies:
        return starts, parts, value[:, 0]
    cost = _incident(shortlist, beams) + 1e-4
    reflected = combined - matrices.from_parts(by_antenna(constants, shortlist.direct))
    pull = matrices.product(uplink.covariance * emphasis[:, None], uplink.receivers)
    gain = (matrices.overlap(pull, reflected).sum(2) * uplink.amplitude).sum(1, keepdim=True)
    if forwarded is not None:
        earned = matrices.overlap(pull, uplink.channel).sum(2)
        gain = gain - (earned * forwarded / (1 + forwarded)).sum(1, keepdim=True)
    possible = (shortlist.ceiling.square() * cost * starts.on).sum(1, keepdim=True)
    drawn = (energy * cost).sum(1, keepdim=True)
    room = (torch.minimum(amplifier_budget(constants, spare), possible) + TINY) / (drawn + TINY)
    # The gain grows as the amplitude at best, and falls as the power at worst.
    value = value + scale * gain.clamp_min(0) * room.clamp_max(2).log()
    return starts._replace(cost=cost / draw), parts, value[:, 0]


def _incident(shortlist: Shortlist, beams: Tensor) -> Tensor:
    """Each element's incident power (B, L, S) over that which its scale assumes."""
    parts = matrices.to_parts(beams.conj_physical()).transpose(2, 3)
    first_hop = shortlist.first_hop.flatten(1, 2)
    received = matrices.shared_product(first_hop, parts.flatten(1, 2).flatten(2))
    return squared(received.unflatten(1, (2, -1))).unflatten(2, parts.shape[3:]).sum(2)
