"""From the dual uplink back to downlink designs and their values."""

from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.coefficients import on_budget, toward_grid
from mfris_torch.solvers.modes.uplink.disturbance import Disturbance, disturbance, errors_at, harm
from mfris_torch.solvers.modes.uplink.energy import (
    amplifier_budget,
    amplifier_draw,
    balancing_turn,
    spare_energy,
)
from mfris_torch.solvers.modes.uplink.goals import LeastPower, goal_of
from mfris_torch.solvers.modes.uplink.matrices import squared
from mfris_torch.solvers.modes.uplink.reception import (
    Reception,
    channel_slopes,
    receive,
)
from mfris_torch.solvers.modes.uplink.state import Constants, Starts


def downlink(
    shortlist: Shortlist, constants: Constants, starts: Starts
) -> tuple[Starts, Tensor, Tensor]:
    """The designs that the starts stand for.

    Returns:
        The starts with u on its budget, and `cost` and `forgone` measured; the beamformers
        (B, 2, K, N, S) of unit power; and the value (B, S), corrected to first order for any
        unbalanced energy.
    """
    u = on_budget(shortlist, constants, starts, toward_grid(constants, starts.u, 1.0))
    disturbed, exposure = disturbance(shortlist, starts, u), shortlist.exposure
    uplink = receive(shortlist, constants, starts, u, disturbed and disturbed.noise)
    uplink = (goal := goal_of(constants)).settled(starts, uplink)
    beams, powers, power_price = _beams(uplink)
    share = squared_norm(beams.select(2, 0), 1, keepdim=True)
    starts, parts = (
        starts._replace(u=u, beam_share=share),
        torch.stack([beams.real, -beams.imag], 1),
    )
    by_element = constants.amplifies or (exposure is not None and exposure.is_linear)
    incident: Any = _incident(shortlist, parts) if by_element else None

    noise, lost = 1 + (disturbed.forwarded if disturbed else 0), None
    if disturbed is not None and exposure is not None:
        lost, leaked = errors_at(shortlist, constants, starts, disturbed, beams, powers, incident)
        # Refinement nulls the interference, so the worst leak does not add to it in amplitude.
        noise = noise + leaked
    rates, kept = _rates(constants, starts, uplink, beams, noise, lost)
    weighted = starts._replace(weights=uplink.weights)
    value, scale = goal.merit(weighted, rates, power_price * starts.uplink_power)
    if not constants.has_modes:
        return starts, parts, value[:, 0]

    forgone = (starts.on * shortlist.intake).sum(1, keepdim=True) / starts.active
    starts = starts._replace(forgone=forgone)
    if not constants.amplifies:  # Only the beams can then take up a surplus or a deficit.
        share, loss = balancing_turn(shortlist, constants, starts, uplink, power_price)
        value = value - scale * loss
    spare, draw = spare_energy(shortlist, constants, starts, share)
    value = value + TUNED.energy.deficit_price * spare.clamp_max(0) / constants.energy_scale
    if not constants.amplifies:
        return starts, parts, value[:, 0]

    cost, budget = incident.sum(2) + 1e-4, amplifier_budget(constants, spare)
    if exposure is not None and exposure.spill is not None:
        cost = torch.addcmul(cost.sqrt(), exposure.spill, powers.amax(1, True).sqrt()).square()
    gain, earned = _surface_gain(shortlist, starts, uplink, disturbed, kept)
    possible = (shortlist.ceiling.square() * cost * starts.on).sum(1, keepdim=True)
    drawn = amplifier_draw(u, cost)
    room = torch.minimum(budget, possible).clamp_min(TINY) / drawn.clamp_min(TINY)
    # The gain grows as the amplitude at best, and falls as the power at worst. Where it cancels the
    # direct link its slope holds only nearby, so more energy earns at most what more power would.
    change = room.clamp_max(2).log()
    value = value + scale * torch.minimum(gain.clamp_min(0) * change, earned * change.abs())
    if constants.saves_power:
        leverage = shortlist.harvest.at(share) / budget
        value = LeastPower(constants).by_saved_power(value, gain / earned, leverage)
    return starts._replace(cost=cost / draw), parts, value[:, 0]


def _beams(uplink: Reception) -> tuple[Tensor, Tensor, Tensor]:
    """The receivers as beams (B, K, N, S), their powers (B, K, S), and the price of power."""
    receivers = matrices.mixed(uplink.covariance, uplink.combined, uplink.turn)
    spent = squared_norm(receivers, 2) * uplink.emphasis
    price = spent.sum(1, keepdim=True) + TINY
    return receivers * (uplink.emphasis / price).sqrt()[:, :, None], spent / price, price


def _rates(
    constants: Constants,
    starts: Starts,
    uplink: Reception,
    beams: Tensor,
    noise: Tensor | float,
    lost: Tensor | None,
) -> tuple[Tensor, Tensor | None]:
    """The rates (B, K, S), and the part of each signal's amplitude that is not `lost` to errors."""
    amplitudes = matrices.product_adjoint(uplink.combined, beams)
    received = abs2(amplitudes)
    signal = matrices.diagonal(received)
    sinr = signal / ((received * (1 - constants.identity)).sum(2) + noise)
    if constants.has_listeners:  # Each stream pays for its dearest leak.
        leaks = (-starts.weights * (received.movedim(2, 0) / noise).log1p()).amax(2).movedim(0, 1)
        sinr = (sinr.log1p() - leaks.clamp_min(0)).expm1().clamp_min(0)
    if lost is None:
        return sinr.log1p(), None
    kept = (1 - lost * (signal + TINY).rsqrt()).clamp_min(0)
    return (sinr * kept.square()).log1p(), kept


def _surface_gain(
    shortlist: Shortlist,
    starts: Starts,
    uplink: Reception,
    disturbed: Disturbance | None,
    kept: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The rate's slopes (B, 1, S) in the log of the amplifiers' draw, and in that of the power."""
    by_channel, earned = channel_slopes(shortlist, starts, uplink)
    total = earned.sum(1, keepdim=True)
    # A stronger channel is worth as much as more power. All but its direct part is the surface's.
    gain = total - (by_channel * shortlist.direct).sum(1, keepdim=True)
    if disturbed is not None:
        gain = gain - harm(shortlist, starts, disturbed, uplink, earned).total
    if kept is not None:  # What is left of a signal grows faster than the whole.
        steeper = earned / kept.clamp_min(TUNED.errors.least_kept)
        gain = gain * steeper.sum(1, keepdim=True) / total
    return gain, total


def _incident(shortlist: Shortlist, parts: Tensor) -> Tensor:
    """What each beam puts on each element (B, L, K, S), over that which its scale assumes."""
    beams = parts.transpose(2, 3).flatten(1, 2).flatten(2)
    # Also in a kernel the library's product is the faster: a fused one would gather every beam.
    received = shortlist.first_hop.flatten(1, 2).bmm(beams)
    received = received.view(*shortlist.first_hop.shape[:3], parts.shape[2], parts.shape[4])
    return squared(received)
