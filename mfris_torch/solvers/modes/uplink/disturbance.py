"""Forwarded noise and channel errors: extra noise for each user, which grows with |u|."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.seats import by_seat
from mfris_torch.solvers.modes.uplink.state import Constants, Starts


class Disturbance(NamedTuple):
    """All but the first are (B, K, S), and the last four are None without channel errors.

    Attributes:
        energy: (B, L, S) |u|^2.
        noise, forwarded: all of it, and what the surface forwards.
        radius, spread, growth: of the error, and the two results of `Exposure.spread`.
        leaked: how much of the other users' power an error of unit norm lets in.
    """

    energy: Tensor
    noise: Tensor
    forwarded: Tensor | float
    radius: Any = None
    spread: Any = None
    growth: Any = None
    leaked: Any = None


class Harm(NamedTuple):
    """What the rate loses to a `Disturbance`.

    Attributes:
        noise, radius: (B, K, S) for each unit of a user's noise, and for two of its error's radius.
        total: (B, 1, S) for each unit of log |u|^2.
    """

    noise: Tensor
    radius: Any
    total: Tensor


def disturbance(shortlist: Shortlist, starts: Starts, u: Tensor) -> Disturbance | None:
    """That at u, if there is any."""
    if shortlist.exposure is None and shortlist.forwarding is None:
        return None
    exposure, energy = shortlist.exposure, matrices.squared(u)
    forwarded: Any = 0.0
    if shortlist.forwarding is not None:
        forwarded = by_seat(shortlist.forwarding.bmm(energy), starts.users)
    if exposure is None:
        return Disturbance(energy, 1 + forwarded, forwarded)
    spread, growth = (by_seat(x, starts.users) for x in exposure.spread(energy))
    radius, leaked = spread + by_seat(exposure.fixed, starts.users), _others(starts.powers)
    if exposure.is_bounded:  # The worst error aims at the strongest of the other beams.
        leaked = torch.minimum(leaked, TUNED.errors.beam_overlap * _typical_other(starts.powers))
    noise = leaked * radius.square() + (1 + forwarded)
    return Disturbance(energy, noise, forwarded, radius, spread, growth, leaked)


def harm(
    shortlist: Shortlist, starts: Starts, disturbed: Disturbance, uplink: Reception, earned: Tensor
) -> Harm:
    """That to rates whose slopes in the log of each user's power are `earned` (B, K, S)."""
    noise_price = earned / disturbed.noise
    loss, radius_price = noise_price * disturbed.forwarded, None
    if shortlist.exposure is not None:
        radius_price = noise_price * disturbed.leaked * disturbed.radius
        if shortlist.exposure.is_bounded:
            sinr = uplink.sinr.clamp_min(TINY)
            gain = (sinr * disturbed.noise / (starts.powers + TINY)).sqrt()
            radius_price = radius_price + earned / torch.maximum(gain, disturbed.radius)
        loss = torch.addcmul(loss, radius_price, disturbed.growth)
    return Harm(noise_price, radius_price, loss.sum(1, keepdim=True))


def errors_at(
    shortlist: Shortlist,
    constants: Constants,
    starts: Starts,
    disturbed: Disturbance,
    beams: Tensor,
    powers: Tensor,
    incident: Tensor,
) -> tuple[Tensor | None, Tensor]:
    """The amplitude (B, K, S) that errors may take from each signal, and the power that they leak.

    Args:
        beams, powers: (B, K, N, S) and (B, K, S), of unit power together.
        incident: (B, L, K, S) what each puts on each element, over the usual.
    """
    exposure, radius = shortlist.exposure, disturbed.radius
    assert exposure is not None
    if not exposure.is_bounded:
        return None, TUNED.objectives.effective_leak * radius.square() * _others(powers)
    # The other beams' largest eigenvalue, from its first two moments (Wolkowicz and Styan).
    gram = matrices.product_adjoint(beams, beams)
    overlaps = (abs2(gram) * (1 - constants.identity)).sum(2)
    overlaps = (overlaps.sum(1, keepdim=True) - 2 * overlaps).clamp_min(0)
    typical, others = _typical_other(powers), _others(powers)
    excess = (overlaps * (1 - typical / (others + 1e-6)).clamp_min(0)).sqrt()
    own, others = powers.sqrt(), torch.minimum(others, typical + excess).sqrt()
    if exposure.first_hop is None or exposure.second_hop is None:
        return radius * own, (radius * others).square()
    size, incident = disturbed.energy.sqrt(), incident.transpose(1, 2)
    radius = by_seat(torch.baddbmm(exposure.fixed, exposure.first_hop, size), starts.users)
    paths = by_seat(exposure.second_hop[..., None], starts.users) * size[:, None]
    beside = (incident.sum(1, keepdim=True) - incident).clamp_min(0)
    lost, leaked = (
        torch.addcmul((paths * x.sqrt()).sum(2), radius, norm)
        for x, norm in ((incident, own), (beside, others))
    )
    return lost, leaked.square()


def _others(powers: Tensor) -> Tensor:
    return (1 - powers).clamp_min(0)


def _typical_other(powers: Tensor) -> Tensor:
    """The other users' power, weighed by itself."""
    squares = powers.square()
    return (squares.sum(1, keepdim=True) - squares).clamp_min(0) / (_others(powers) + 1e-6)
