"""Exchanging one element for the best of all others, by the exact effect of a rank-one change."""

from functools import reduce

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, overlap
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.coefficients import toward_grid
from mfris_torch.solvers.modes.uplink.disturbance import Disturbance, disturbance
from mfris_torch.solvers.modes.uplink.energy import amplifier_draw
from mfris_torch.solvers.modes.uplink.goals import goal_of
from mfris_torch.solvers.modes.uplink.matrices import squared
from mfris_torch.solvers.modes.uplink.reception import Reception, receive, sinr_of, slopes
from mfris_torch.solvers.modes.uplink.state import Constants, Starts

# Beyond the multiplier's pole an error turns negative.
_MOST_SINR = 1e9


def exchanged(
    shortlist: Shortlist, constants: Constants, starts: Starts, lots: Tensor, rounds: int
) -> Starts:
    """In each round, drop the element that has been on the longest, and add the best one.

    `lots` (L, S), between 0 and 1, order the elements that are on at first. Every other start may
    not take back what it drops first, and half begin by dropping two, or they could not move.
    """
    member, age = torch.arange(lots.shape[1], device=lots.device), lots.expand_as(starts.on)
    on = _without_oldest(starts.on, age, starts.active)
    on = _without_oldest(on, age, starts.active - (member % 4 < 2).to(lots))
    barred = (starts.on - _without_oldest(on, age, starts.active - 1)) * (member % 2)
    for number in range(rounds):
        on = _without_oldest(on, age, starts.active - 1)
        starts = starts._replace(u=starts.u * on[:, None], on=on)
        rates, u = with_each(shortlist, constants, starts)
        rates = rates.nan_to_num(0.0, 0.0, 0.0) - 1e3 * barred
        closed = on + 1 - shortlist.listed
        best = rates.masked_fill(closed > 0, -torch.inf).argmax(1, keepdim=True)
        added = torch.zeros_like(on).scatter(1, best, 1) * (closed == 0)
        on, age = on + added, age + 2 * (number + 1) * added
        starts = starts._replace(u=torch.where(added[:, None] > 0, u, starts.u))
    return starts._replace(on=on, active=on.sum(1, keepdim=True).clamp_min(1))


def _without_oldest(on: Tensor, age: Tensor, most: Tensor) -> Tensor:
    oldest = age.masked_fill(on == 0, torch.inf).argmin(1, keepdim=True)
    return on * torch.ones_like(on).scatter(1, oldest, (on.sum(1, keepdim=True) <= most).to(on))


def with_each(shortlist: Shortlist, constants: Constants, starts: Starts) -> tuple[Tensor, Tensor]:
    """The goal's `appeal` (B, L, S) if one element is added along its slope, and its u."""
    starts = starts._replace(multiplier=TUNED.energy.choosing * starts.multiplier)
    disturbed = disturbance(shortlist, starts, starts.u)
    uplink = receive(shortlist, constants, starts, starts.u, disturbed and disturbed.noise)
    budget = starts.budget * starts.spending
    missing = (starts.active - starts.on.sum(1, keepdim=True)).clamp_min(1)
    unspent = (budget - amplifier_draw(starts.u, starts.cost)) / missing
    draw = torch.maximum(unspent, TUNED.starts.least_draw * budget / starts.active)
    size = torch.minimum(draw.sqrt(), shortlist.ceiling)
    u = slopes(shortlist, starts, uplink)[0]
    u = toward_grid(constants, u + 1e-12, 1.0)
    u = u * (size * (squared(u) + TINY**2).rsqrt())[:, None]

    sinr = _sinr_with(shortlist, starts, uplink, u)
    if disturbed is not None:
        sinr = _disturbed_with(shortlist, starts, disturbed, sinr, size.mT[:, :, None])
    return goal_of(constants).appeal(starts, uplink, sinr)[:, :, 0].mT, u


def _sinr_with(shortlist: Shortlist, starts: Starts, uplink: Reception, u: Tensor) -> Tensor:
    """Each user's SINR (B, S, K, L) once one element adds x y to the channel C.

    The Gram matrix then gains a term of rank two, in x and z = C Q^-1 y^H.
    """
    by_side = torch.complex(u[:, 0::2], u[:, 1::2]).movedim(3, 1)[:, :, None]
    x = reduce(torch.add, (_by_start(shortlist.g, starts) * by_side).unbind(3))
    antennas = shortlist.H.shape[2]
    ease = torch.nn.functional.pad(1 / (1 - uplink.turned()[0].mT), (0, antennas - 1), value=1.0)
    eased = (uplink.combined.movedim(3, 1) * ease[:, :, None]).flatten(1, 2)
    z = eased.bmm(shortlist.H.mH).view_as(x)
    covariance = uplink.covariance.movedim(3, 1).contiguous()
    p, r = covariance @ x, covariance @ z
    conjugate = r.conj_physical()
    cross = 1 + (conjugate * x).sum(2, keepdim=True)
    own = overlap(p, x).sum(2, keepdim=True)
    unseen = ease.bmm(abs2(shortlist.H).mT)[:, :, None] - (conjugate * z).sum(2, keepdim=True).real
    unseen = unseen.clamp_min(0)
    lessened = overlap(p * unseen + r * (2 * cross), p) - own * (r * conjugate).real
    errors = uplink.errors.mT[..., None] - lessened / (abs2(cross) + own * unseen)
    return sinr_of(errors, uplink.softness.mT[..., None]).clamp_max(_MOST_SINR)


def _disturbed_with(
    shortlist: Shortlist,
    starts: Starts,
    disturbed: Disturbance,
    sinr: Tensor,
    size: Tensor,
) -> Tensor:
    """`sinr` (B, S, K, L) under the noise and the errors that an element of this |u| adds."""
    exposure, noise = shortlist.exposure, disturbed.noise.mT[..., None]
    more = noise
    if shortlist.forwarding is not None:
        more = more + _by_start(shortlist.forwarding, starts) * size.square()
    if exposure is not None:
        before, spread, leaked, powers = (
            x.mT[..., None]
            for x in (disturbed.radius, disturbed.spread, disturbed.leaked, starts.powers)
        )
        added = _by_start(exposure.paths, starts) * size
        added = added if exposure.is_linear else (spread.square() + added * size).sqrt() - spread
        more = more + leaked * added * (2 * before + added)
        if exposure.is_bounded:
            sinr = (sinr.sqrt() - (before + added) * (powers / noise).sqrt()).clamp_min(0).square()
    return sinr * noise / more


def _by_start(values: Tensor, starts: Starts) -> Tensor:
    """Each user's values (B, K, ...) for each start's seats (B, S, n, ...), or to broadcast."""
    if starts.users is None:
        return values[:, None]
    return values[torch.arange(len(values), device=values.device)[:, None, None], starts.users.mT]
