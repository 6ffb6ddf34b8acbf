"""From the dual uplink back to downlink designs and their values."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.coefficients import fitted, squared, toward_grid
from mfris_torch.solvers.modes.uplink.energy import amplifier_budget, balancing_turn, spare_energy
from mfris_torch.solvers.modes.uplink.powers import by_saved_power, merit
from mfris_torch.solvers.modes.uplink.reception import (
    disturbance,
    effective_noise,
    leaked_power,
    receive,
    slopes,
)
from mfris_torch.solvers.modes.uplink.seats import by_seat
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
        The starts with u fitted and `cost` measured; the beamformers (B, 2, K, N, S)
        of unit power; and the value (B, S), corrected to first order for any unbalanced energy.
    """
    u = toward_grid(constants, starts.u, 1.0)
    u = fitted(shortlist, constants, starts, u)
    energy = squared(u)
    forwarded, radius = disturbance(shortlist, starts, energy)
    noise = effective_noise(shortlist, starts, forwarded, radius)[0]
    uplink = receive(shortlist, constants, starts, u, noise)
    mix = uplink.covariance * uplink.amplitude[:, None]
    receivers = matrices.mixed(mix, uplink.combined, uplink.turn)
    spent = matrices.overlap(receivers, receivers).sum(2) * uplink.emphasis
    total = spent.sum(1, keepdim=True) + TINY
    beams = receivers * (uplink.emphasis / total).sqrt()[:, :, None]

    share = matrices.overlap(beams[:, :, 0], beams[:, :, 0]).sum(1, keepdim=True)

    amplitudes = matrices.product_adjoint(uplink.combined, beams)
    received = matrices.overlap(amplitudes, amplitudes)
    signal, interference = matrices.diagonal(received), (received * (1 - constants.identity)).sum(2)
    if radius is not None and shortlist.radius is not None:
        own = spent / total
        leaked = radius * leaked_power(shortlist, own).sqrt()
        if shortlist.gaussian:
            interference = interference + _EFFECTIVE_LEAK * leaked.square()
        else:
            lost = by_seat(shortlist.radius, starts.users) * own.sqrt()
            signal = (signal.sqrt() - lost).clamp_min(0).square()
            interference = (interference.sqrt() + leaked).square()
    rates = torch.log1p(signal / (interference + (1 if forwarded is None else 1 + forwarded)))
    if constants.floors is not None:
        # Downlink powers from the weights miss the targets by more than the uplink's own do.
        sinr = uplink.errors.reciprocal() - 1
        if constants.has_modes:  # Its power was set for a share that lags behind the true one.
            sinr = sinr * ((1 - uplink.turned()[0] * share) / starts.uplink_power).clamp(0, 2)
        rates = sinr.log1p()
    value, scale = merit(constants, starts, rates)
    parts = torch.stack([beams.real, -beams.imag], 1)
    if not constants.has_modes:
        return starts._replace(u=u), parts, value[:, 0]

    starts = starts._replace(u=u, beam_share=share)
    if not constants.amplifies:  # Only the beams can then take up a surplus or a deficit.
        share, loss = balancing_turn(shortlist, constants, starts, uplink)
        value = value - scale * total * loss
    spare, draw = spare_energy(shortlist, constants, starts.active, share)
    value = value + _DEFICIT_PRICE * spare.clamp_max(0) / constants.energy_scale
    if not constants.amplifies:
        return starts, parts, value[:, 0]
    cost = _incident(shortlist, parts) + 1e-4
    slope, earned = slopes(shortlist, starts, uplink)
    gain = (slope * u).sum((1, 2))[:, None]
    if forwarded is not None:
        gain = gain - (earned * forwarded / (1 + forwarded)).sum(1, keepdim=True)
    possible = (shortlist.ceiling.square() * cost * starts.on).sum(1, keepdim=True)
    drawn = (energy * cost).sum(1, keepdim=True)
    room = (torch.minimum(amplifier_budget(constants, spare), possible) + TINY) / (drawn + TINY)
    # The gain grows as the amplitude at best, and falls as the power at worst.
    value = value + scale * gain.clamp_min(0) * room.clamp_max(2).log()
    if constants.saves_power:
        leverage = shortlist.harvest_at(share) / amplifier_budget(constants, spare)
        value = by_saved_power(constants, value, gain / earned.sum(1, keepdim=True), leverage)
    return starts._replace(cost=cost / draw), parts, value[:, 0]


def _incident(shortlist: Shortlist, parts: Tensor) -> Tensor:
    """Each element's incident power (B, L, S) over that which its scale assumes."""
    beams = parts.transpose(2, 3).flatten(1, 2).flatten(2)
    # Also in a kernel the library's product is the faster: a fused one would gather every beam.
    received = shortlist.first_hop.flatten(1, 2).bmm(beams)
    received = received.view(*shortlist.first_hop.shape[:3], parts.shape[2], parts.shape[4])
    return squared(received).sum(2)
