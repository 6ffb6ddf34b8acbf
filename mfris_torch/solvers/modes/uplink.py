"""One iteration of scouting, on the dual uplink. docs/method.md derives each step.

Everything here is real arithmetic or goes through `lanes`, and reads nothing on the host, so
`torch.compile` can fuse it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.solvers import lanes
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist

# A start in deficit keeps this part of one element's draw for its amplifiers, and so its phases.
_LEAST_BUDGET = 0.02
# Nats lost for each element's worth of deficit. Refinement can often close a small one.
_DEFICIT_PRICE = 3.0
# How near the multiplier may come to the pole at which one user would take all the power.
_POLE_MARGIN = 0.7
# The multiplier's step may change log(x / (1 - x)) by this much.
_MOST_LEAN = 0.45
# How fast the estimate of x follows the beams. Where the surface carries the rate, u reacts to the
# multiplier so strongly that a fast estimate oscillates; where the direct link does, it may hurry.
_LEAST_TRACKING, _MORE_TRACKING = 0.07, 0.35
# 1 - rho x is positive at an optimum, but not while x lags behind rho.
_LEAST_UPLINK_POWER = 0.03
# Without this floor on the surface's part of the rate, a start in deficit would not lean.
_LEAST_SURFACE_GAIN = 0.003
# The rate's slope in log(count) over that in log(gain). It would be 2 for equal elements, but
# each added one is weaker than the mean.
_COUNT_ELASTICITY = 1.4
# The spectral norm of the other users' beams squared, as a share of their power.
_LEAK_SHARE = 0.6
# Gains of the controller that holds rates at their targets; about half the unstable values.
_POWER_GAIN, _WEIGHT_GAIN = 0.5, 0.35


class Starts(NamedTuple):
    """The state of S starts for each realization.

    Attributes:
        u, velocity: (B, 2, L, S) the coefficients' real and imaginary parts, and their last move.
        on: (B, L, S) which elements may be nonzero.
        cost: (B, L, S) each amplifier's true draw over |u|^2, relative to `Shortlist.draw`.
        powers, served, weights: (B, K, S) uplink powers that sum to 1, who may have any, and the
            weights of the rates.
        count: (B, 1, S) the number of active elements aimed at.
        multiplier: (B, 1, S) rho: what power in the harvesting beam earns, over its price.
        beam_share: (B, 1, S) x: the part of the transmit power in that beam.
        budget, uplink_power: (B, 1, S) what sum cost |u|^2 may be, and 1 - rho x. Both follow
            from the last three; `funded` sets them.
    """

    u: Tensor
    velocity: Tensor
    on: Tensor
    cost: Tensor
    powers: Tensor
    served: Tensor
    weights: Tensor
    count: Tensor
    multiplier: Tensor
    beam_share: Tensor
    budget: Tensor
    uplink_power: Tensor


class Pace(NamedTuple):
    """The step sizes of one iteration, each (B, 1, 1).

    Attributes:
        threshold: elements below this part of the mean draw of `count` elements fade out.
        step, momentum: of the coefficients.
        rebalance: the step of the powers.
        snap: how far phases are drawn to their grid, from 0 to 1.
    """

    threshold: Tensor
    step: Tensor
    momentum: Tensor
    rebalance: Tensor
    snap: Tensor


@dataclass(frozen=True)
class Constants:
    """What all starts of a call share. Numbers are tensors, so that a change does not recompile.

    Attributes:
        elements, energy_scale, phase_step: as in `Rules` and `Circuit`.
        income: the supply less the draw of M harvesting elements.
        switching: the extra draw of an active element.
        identity: (K, K, 1); first_antenna: (N, 1).
        weights, floors: (K, 1); floors in nats, or None unless the objective is fair.
    """

    elements: Tensor
    income: Tensor
    switching: Tensor
    energy_scale: Tensor
    phase_step: Tensor
    identity: Tensor
    first_antenna: Tensor
    weights: Tensor
    floors: Tensor | None
    max_min: bool
    amplifies: bool
    has_modes: bool
    quantised: bool


class _Uplink(NamedTuple):
    """MMSE receivers V (B, K, N, S), the error covariance E, and what the steps take from them."""

    channel: lanes.Complex
    receivers: lanes.Complex
    covariance: lanes.Complex
    amplitude: Tensor
    errors: Tensor
    multiplier: Tensor
    stiffness: Tensor


def iterate(
    shortlist: Shortlist, constants: Constants, starts: Starts, pace: Pace, leans: bool
) -> Starts:
    """Thin the surface, fit it to its energy, and move its coefficients and the powers uphill.

    With `leans` the multiplier is updated too, which need not happen in every iteration.
    """
    u = _toward_grid(constants, starts.u, pace.snap)
    u, energy = _fit(shortlist, starts, u, pace.threshold)
    forwarded, radius = _disturbance(shortlist, energy)
    leak = None if radius is None else _LEAK_SHARE * (1 - starts.powers).clamp_min(0) * radius
    noise = _noise(forwarded, leak, radius)
    uplink = _dual_uplink(constants, starts, _combined(shortlist, constants, u), noise)

    emphasis = starts.weights / uplink.errors
    pull = lanes.product(lanes.scaled(uplink.covariance, emphasis[:, None]), uplink.receivers)
    earned = lanes.overlap(pull, uplink.channel).sum(2).clamp_min(TINY)
    by_channel = lanes.to_parts(lanes.scaled(pull, uplink.amplitude[:, :, None])).flatten(1, 3)
    slope = torch.bmm(shortlist.cascade.mT, by_channel).view_as(u)
    if noise is not None:
        slope = _net_slope(shortlist, slope, u, energy, earned / noise, leak)
    if leans:
        surface_gain = (slope * u).sum((1, 2))[:, None]
        used = (energy * starts.cost).sum(1, keepdim=True) / starts.budget
        starts = _lean(shortlist, constants, starts, uplink, emphasis, surface_gain, used)
    return _share_power(constants, _ascend(starts, u, energy, slope, pace), uplink, earned, pace)


def funded(shortlist: Shortlist, constants: Constants, starts: Starts) -> Starts:
    """The starts with the budget and the uplink power that their count and their lean give."""
    spare, draw = _energy(shortlist, constants, starts.count, starts.beam_share)
    return _with_budget(constants, starts, spare, draw)


def select(shortlist: Shortlist, constants: Constants, starts: Starts) -> Starts:
    """Fix the modes: keep exactly `count` elements, those that are worth the most."""
    u = _toward_grid(constants, starts.u, 1.0)
    # Listed elements at zero still rank above the padding, and none ties with another.
    place = torch.arange(u.shape[2], 0, -1, device=u.device)[:, None] * TINY
    worth = torch.addcmul(place, _squared(u), starts.cost * shortlist.thrift)
    return starts._replace(on=lanes.largest(worth, starts.count) * shortlist.listed)


def downlink(
    shortlist: Shortlist, constants: Constants, starts: Starts
) -> tuple[Starts, Tensor, Tensor]:
    """The designs that the starts stand for.

    Returns:
        The starts with u fitted and `cost` measured; the conjugated beamformers (B, 2, K, N, S)
        of unit power; and the value (B, S), corrected to first order for any unbalanced energy.
    """
    u = _toward_grid(constants, starts.u, 1.0)
    u, energy = _fit(shortlist, starts, u, None)
    forwarded, radius = _disturbance(shortlist, energy)
    leak = None if radius is None else _LEAK_SHARE * (1 - starts.powers).clamp_min(0) * radius
    combined = _combined(shortlist, constants, u)
    uplink = _dual_uplink(constants, starts, combined, _noise(forwarded, leak, radius))
    emphasis = starts.weights / uplink.errors
    spent = lanes.overlap(uplink.receivers, uplink.receivers) * emphasis[:, :, None]
    total = spent.sum((1, 2))[:, None] + TINY
    beams = lanes.scaled(uplink.receivers, (emphasis / total).sqrt()[:, :, None])

    amplitudes = lanes.product_adjoint(combined, beams)
    received = lanes.overlap(amplitudes, amplitudes)
    signal, interference = lanes.diagonal(received), (received * (1 - constants.identity)).sum(2)
    if radius is not None and shortlist.radius is not None:
        own = spent.sum(2) / total
        signal = (signal.sqrt() - shortlist.radius * own.sqrt()).clamp_min(0).square()
        others = (_LEAK_SHARE * (1 - own).clamp_min(0)).sqrt()
        interference = (interference.sqrt() + radius * others).square()
    rates = torch.log1p(signal / (interference + (1 if forwarded is None else 1 + forwarded)))
    if constants.floors is not None:
        # Downlink powers from the weights miss the targets by more than the uplink's own do.
        rates = -uplink.errors.log()
    value, parts = _merit(constants, starts.weights, rates), lanes.to_parts(beams)
    if not constants.has_modes:
        return starts._replace(u=u), parts, value[:, 0]

    share = spent[:, :, 0].sum(1, keepdim=True) / total
    spare, draw = _energy(shortlist, constants, starts.count, share)
    value = value + _DEFICIT_PRICE * spare.clamp_max(0) / constants.energy_scale
    starts = starts._replace(u=u, beam_share=share)
    if not constants.amplifies:
        return starts, parts, value[:, 0]
    cost = _incident(shortlist, beams) + 1e-4
    reflected = combined - lanes.from_parts(_by_antenna(constants, shortlist.direct))
    pull = lanes.product(lanes.scaled(uplink.covariance, emphasis[:, None]), uplink.receivers)
    gain = (lanes.overlap(pull, reflected).sum(2) * uplink.amplitude).sum(1, keepdim=True)
    possible = (shortlist.ceiling.square() * cost * starts.on).sum(1, keepdim=True)
    drawn = (energy * cost).sum(1, keepdim=True)
    room = (torch.minimum(_budget(constants, spare), possible) + TINY) / (drawn + TINY)
    if constants.max_min:
        gain = gain / starts.weights.sum(1, keepdim=True)
    # The gain grows as the amplitude at best, and falls as the power at worst.
    value = value + gain.clamp_min(0) * room.clamp_max(2).log()
    return starts._replace(cost=cost / draw), parts, value[:, 0]


def _energy(
    shortlist: Shortlist, constants: Constants, count: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """The mW left for the amplifiers, and their true draw over sum |u|^2: (B, 1, S) each."""
    harvest = shortlist.harvest_at(share)
    spare = (
        harvest + constants.income - count * (harvest / constants.elements + constants.switching)
    )
    return spare, torch.addcmul(shortlist.draw[:, :1], share, shortlist.draw[:, 1:])


def _with_budget(constants: Constants, starts: Starts, spare: Tensor, draw: Tensor) -> Starts:
    power = (1 - starts.multiplier * starts.beam_share).clamp_min(_LEAST_UPLINK_POWER)
    return starts._replace(budget=_budget(constants, spare) / draw, uplink_power=power)


def _budget(constants: Constants, spare: Tensor) -> Tensor:
    if not constants.amplifies:
        return torch.full_like(spare, 1e12)
    return torch.maximum(spare, _LEAST_BUDGET * constants.energy_scale)


def _squared(parts: Tensor) -> Tensor:
    real, imag = parts.unbind(1)
    return torch.addcmul(real * real, imag, imag)


def _toward_grid(constants: Constants, u: Tensor, snap: Tensor | float) -> Tensor:
    """u moved part of the way to its projection on the nearest ray of the phase grid."""
    if not constants.quantised:
        return u
    step = constants.phase_step
    angle = (torch.atan2(u[:, 1], u[:, 0]) / step).round() * step
    ray = torch.stack([angle.cos(), angle.sin()], 1)
    projected = ray * (u * ray).sum(1, keepdim=True)
    return projected if isinstance(snap, float) else torch.lerp(u, projected, snap[..., None])


def _fit(
    shortlist: Shortlist, starts: Starts, u: Tensor, threshold: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Fade weak elements, spend the budget on the rest, and clip. Returns u and |u|^2."""
    energy, gate = _squared(u) + TINY**2, starts.on
    drawn = energy * starts.cost
    if threshold is not None:
        # A smooth gate thins as well as a hard one, and needs no sort.
        cut = (drawn * gate).sum(1, keepdim=True) * threshold / starts.count
        below = (cut / (drawn * shortlist.thrift)).square()
        gate = gate / (below * below + 1)
    stretch = (starts.budget / ((drawn * gate * gate).sum(1, keepdim=True) + TINY)).sqrt()
    factor = gate * torch.minimum(stretch, shortlist.ceiling * energy.rsqrt())
    return u * factor[:, None], energy * factor * factor


def _disturbance(shortlist: Shortlist, energy: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Each user's forwarded noise and error radius (B, K, S), where there is any."""
    forwarded = None if shortlist.forwarding is None else shortlist.forwarding @ energy
    if shortlist.radius is None or shortlist.exposure is None:
        return forwarded, None
    return forwarded, torch.baddbmm(shortlist.radius, shortlist.exposure, energy.sqrt())


def _noise(forwarded: Tensor | None, leak: Tensor | None, radius: Tensor | None) -> Tensor | None:
    """Errors leak the other users' streams, which acts as noise that grows with |u|."""
    if leak is None or radius is None:
        return None if forwarded is None else 1 + forwarded
    return leak * radius + (1 if forwarded is None else 1 + forwarded)


def _by_antenna(constants: Constants, flat: Tensor) -> Tensor:
    return flat.unflatten(1, (2, len(constants.identity), len(constants.first_antenna)))


def _combined(shortlist: Shortlist, constants: Constants, u: Tensor) -> lanes.Complex:
    flat = torch.bmm(shortlist.cascade, u.flatten(1, 2)) + shortlist.direct
    return lanes.from_parts(_by_antenna(constants, flat))


def _dual_uplink(
    constants: Constants, starts: Starts, combined: lanes.Complex, noise: Tensor | None
) -> _Uplink:
    """MMSE reception under the noise covariance I - rho e e^H, for the harvesting beam e.

    rho may pass 1, so that covariance is applied as a rank-one update of the one for rho = 0.
    """
    powers = starts.powers * starts.uplink_power
    amplitude = (powers if noise is None else powers / noise).sqrt()
    channel = lanes.scaled(combined, amplitude[:, :, None])
    gram = lanes.product_adjoint(channel, channel)
    # The relative term keeps the matrix regular when users are alike or outnumber the antennas.
    loading = constants.identity * (1 + 8 * torch.finfo(amplitude.dtype).eps * gram.real)
    plain = lanes.inverse(lanes.shifted(gram, loading), constants.identity)
    receivers = lanes.product(plain, channel)

    toward = receivers[:, :, 0]
    unseen = (1 - lanes.overlap(toward, channel[:, :, 0]).sum(1, keepdim=True)).clamp_min(0)
    errors, reach = lanes.diagonal(plain.real).clamp_min(TINY), lanes.overlap(toward, toward)
    nearest = (reach / errors).amax(1, keepdim=True) + 1e-6
    pole = _POLE_MARGIN / nearest
    gain = torch.minimum(starts.multiplier / (1 - starts.multiplier * unseen).clamp_min(0.01), pole)
    scaled, conjugate = lanes.scaled(toward, gain)[:, :, None], toward.conj_physical()
    residual = lanes.shifted((conjugate[:, :, None] * channel).sum(1), -constants.first_antenna)
    growth = 1 + gain * unseen
    return _Uplink(
        channel=channel,
        receivers=receivers - scaled * residual[:, None],
        covariance=plain - scaled * conjugate[:, None],
        amplitude=amplitude,
        errors=(errors - gain * reach).clamp_max(1),
        multiplier=gain / growth,
        stiffness=2 * unseen * growth,
    )


def _net_slope(
    shortlist: Shortlist,
    slope: Tensor,
    u: Tensor,
    energy: Tensor,
    noise_price: Tensor,
    leak: Tensor | None,
) -> Tensor:
    """The slope in u, less the harm of the errors and of the noise that an element forwards."""
    if leak is not None and shortlist.exposure is not None:
        harm = shortlist.exposure.mT @ (noise_price * leak)
        size = (_squared(slope) + TINY**2).sqrt()
        slope = slope * (1 - harm / size).clamp_min(0.02)[:, None]
    if shortlist.forwarding is not None:
        # At a fixed point u = slope / (price of energy + harm).
        harm, gain = shortlist.forwarding.mT @ noise_price, (slope * u).sum((1, 2))[:, None].abs()
        total = energy.sum(1, keepdim=True) + TINY
        price = torch.maximum(gain - (harm * energy).sum(1, keepdim=True), 0.05 * gain) / total
        slope = slope * (price / (price + harm + TINY))[:, None]
    return slope


def _lean(
    shortlist: Shortlist,
    constants: Constants,
    starts: Starts,
    uplink: _Uplink,
    emphasis: Tensor,
    surface_gain: Tensor,
    used: Tensor,
) -> Starts:
    """A Newton step on the multiplier: lean until more energy earns what its beam costs."""
    spent = (lanes.overlap(uplink.receivers, uplink.receivers) * emphasis[:, :, None]).sum(1)
    price = spent.sum(1, keepdim=True) + TINY
    share = (spent[:, :1] / price).clamp(1e-4, 1 - 1e-4)
    gain = surface_gain / price
    direct_part = 1 - (gain / starts.uplink_power).clamp(0, 1)
    share = torch.lerp(starts.beam_share, share, _LEAST_TRACKING + _MORE_TRACKING * direct_part)
    spare, draw = _energy(shortlist, constants, starts.count, share)
    harvest_slope = torch.addcmul(
        shortlist.harvest[:, 1:2], share, shortlist.harvest[:, 2:], value=2
    )
    harvest_slope = harvest_slope.clamp_min(0) * (1 - starts.count / constants.elements)

    # Amplifiers at their limit have no use for more energy, but more elements would.
    unclipped = used.clamp_max(1).square()
    income = spare.abs() + starts.count * constants.switching + TINY
    worth = gain * torch.maximum(unclipped, _COUNT_ELASTICITY * spare / income)
    charge = uplink.multiplier + gain * unclipped * shortlist.draw[:, 1:] / draw
    excess = worth.clamp_min(_LEAST_SURFACE_GAIN) * harvest_slope - charge * spare
    # How fast log(x / (1 - x)) rises with the multiplier.
    response = uplink.stiffness + share / (2 * starts.uplink_power) + 0.05
    curvature = charge.abs() * harvest_slope * share * (1 - share) * response
    curvature = curvature + spare.abs() * (1 + uplink.multiplier.abs() * response)
    step = (excess * response / (curvature + TINY)).clamp(-_MOST_LEAN, _MOST_LEAN) / response
    starts = starts._replace(multiplier=(uplink.multiplier + step).clamp_min(-3), beam_share=share)
    return _with_budget(constants, starts, spare, draw)


def _ascend(starts: Starts, u: Tensor, energy: Tensor, slope: Tensor, pace: Pace) -> Starts:
    """Mix u with its slope at the same norm: a damped fixed point of u = slope / price."""
    slope = slope * (starts.on / starts.cost)[:, None]
    norm = (_squared(slope).sum(1, keepdim=True) + TINY**2).rsqrt() * energy.sum(
        1, keepdim=True
    ).sqrt()
    step, momentum = pace.step[..., None], pace.momentum[..., None]
    move = torch.addcmul(starts.velocity * momentum, slope, norm[:, None] * step)
    move = torch.addcmul(move, u, step, value=-1)
    return starts._replace(u=u + move, velocity=move)


def _share_power(
    constants: Constants, starts: Starts, uplink: _Uplink, earned: Tensor, pace: Pace
) -> Starts:
    """Give each user power in proportion to what it earns; under fairness, also to its need."""
    earned = earned * starts.served
    powers = torch.lerp(starts.powers, earned / earned.sum(1, keepdim=True), pace.rebalance)
    if constants.floors is None:
        return starts._replace(powers=powers)
    rates, weights = -uplink.errors.log(), starts.weights
    reach = rates.sum(1, keepdim=True) / (constants.floors.sum() + TINY)
    targets = constants.floors * reach.clamp_max(1)
    if constants.max_min:
        targets = torch.maximum(targets, _merit(constants, weights, rates))
    gap = ((targets - rates) / torch.maximum(targets, rates).clamp(TINY, 1)).clamp(-1, 1)
    least = 1e-4 if constants.max_min else constants.weights + 1e-3
    gap = torch.where(weights > least, gap, gap.clamp_min(0))
    powers = powers * (_POWER_GAIN * gap).exp()
    return starts._replace(
        powers=powers / powers.sum(1, keepdim=True),
        weights=(weights * (_WEIGHT_GAIN * gap).exp()).clamp_min(least),
    )


def _merit(constants: Constants, weights: Tensor, rates: Tensor) -> Tensor:
    """The objective (B, 1, S); for a fair one its Lagrangian, as the targets hold only roughly."""
    total = (weights * rates).sum(1, keepdim=True)
    if constants.max_min:
        return total / weights.sum(1, keepdim=True)
    if constants.floors is None:
        return total
    return total - ((weights - constants.weights) * constants.floors).sum(1, keepdim=True)


def _incident(shortlist: Shortlist, beams: lanes.Complex) -> Tensor:
    """Each element's incident power (B, L, S) over that which its scale assumes."""
    parts = lanes.to_parts(beams.conj_physical()).transpose(2, 3)
    received = shortlist.first_hop @ parts.flatten(1, 2).flatten(2)
    return _squared(received.unflatten(1, (2, -1))).unflatten(2, parts.shape[3:]).sum(2)
