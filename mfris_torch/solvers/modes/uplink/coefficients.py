"""The steps on the surface's coefficients."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.disturbance import Disturbance, Harm
from mfris_torch.solvers.modes.uplink.matrices import squared
from mfris_torch.solvers.modes.uplink.seats import by_user
from mfris_torch.solvers.modes.uplink.state import SHUT, Constants, Starts, StepSizes

# The least part of a slope that its harm leaves.
_LEAST_LEFT = 0.02
# The most by which an iteration changes what a start spends, and the least of that.
_MOST_GROWTH, _LEAST_SPENDING = 2.0, 1e-3
# A kernel of its own: fused with `select`, it would compute each key again for every comparison.
_LARGEST = Fusable(matrices.largest, {"tuple.0": (1, "listed")})


def along(slope: Tensor, u: Tensor) -> Tensor:
    """The slope (B, 1, S) in log |u|^2 of all elements at once."""
    return (slope * u).sum((1, 2))[:, None]


def toward_grid(constants: Constants, u: Tensor, snap: Tensor | float) -> Tensor:
    """u moved part of the way to its projection on what the phase grid and the protocol allow."""
    if not (constants.quantised or constants.switches or constants.coupled):
        return u
    sides = list(u.split(2, 1))
    if constants.coupled:
        # Turned by 90 degrees, the second side lies on one line with the first.
        (a, b), (c, d) = (x.unbind(1) for x in sides)
        line = torch.atan2(2 * (a * b - c * d), a * a - b * b - c * c + d * d) / 2
        ray = _ray(constants, line)
        rays = [ray, torch.stack([-ray[:, 1], ray[:, 0]], 1)]
    elif constants.quantised:
        rays = [_ray(constants, torch.atan2(x[:, 1], x[:, 0])) for x in sides]
    if constants.coupled or constants.quantised:
        sides = [ray * (x * ray).sum(1, keepdim=True) for x, ray in zip(sides, rays, strict=True)]
    if constants.switches:
        reflects = (squared(sides[0]) >= squared(sides[1])).to(u.dtype)[:, None]
        sides = [sides[0] * reflects, sides[1] * (1 - reflects)]
    projected = torch.cat(sides, 1)
    return projected if isinstance(snap, float) else torch.lerp(u, projected, snap)


def _ray(constants: Constants, angle: Tensor) -> Tensor:
    if constants.quantised:
        angle = (angle / constants.phase_step).round() * constants.phase_step
    return torch.stack([angle.cos(), angle.sin()], 1)


def on_budget(shortlist: Shortlist, constants: Constants, starts: Starts, u: Tensor) -> Tensor:
    """u as a design has it: at its limit, unless the amplifiers' budget or errors hold it lower."""
    energy = squared(u) + TINY
    factor = shortlist.ceiling * energy.rsqrt()
    if constants.amplifies or shortlist.exposure is not None:
        factor = torch.minimum(factor, _stretch(starts, energy * starts.cost))
    return u * factor[:, None]


def thin_and_fit(
    shortlist: Shortlist, constants: Constants, starts: Starts, u: Tensor, threshold: Tensor
) -> Tensor:
    """u with weak elements faded, the budget spent on the rest, and clipped."""
    energy = squared(u).clamp_min(TINY)
    drawn = energy * starts.cost
    # A smooth gate thins as well as a hard one, and needs no sort.
    cut = drawn.sum(1, keepdim=True) * threshold / starts.active
    gate = torch.addcdiv(constants.shut, drawn * shortlist.preference, cut, value=-SHUT).sigmoid()
    factor = gate * torch.minimum(
        shortlist.ceiling * energy.rsqrt(), _stretch(starts, drawn * gate * gate)
    )
    return u * factor[:, None]


def _stretch(starts: Starts, drawn: Tensor) -> Tensor:
    return (starts.budget * starts.spending / drawn.sum(1, keepdim=True)).sqrt()


def _respent(
    starts: Starts, harm: Harm, slope: Tensor, u: Tensor, energy: Tensor
) -> tuple[Starts, Tensor, Tensor]:
    """The starts, which spend less where their harm passes their gain; and that gain (B, 1, S),
    before and after the harm.
    """
    # In phase, so that a random start does not give up before it has found its phases.
    gain = (squared(slope) * energy + TINY**2).sqrt().sum(1, keepdim=True)
    left = torch.maximum(along(slope, u) - harm.total, _LEAST_LEFT * gain)
    growth = (gain / (harm.total + TINY)).square().clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
    spending = (starts.spending * growth).clamp(_LEAST_SPENDING, 1)
    return starts._replace(spending=spending), gain, left


def net_slope(
    shortlist: Shortlist,
    starts: Starts,
    disturbed: Disturbance,
    harm: Harm,
    slope: Tensor,
    u: Tensor,
) -> tuple[Tensor, Tensor, Starts]:
    """The slope in u less each element's harm, and the net gain and the starts of `_respent`."""

    def by_element(paths: Tensor, prices: Tensor) -> Tensor:
        return paths.mT.bmm(by_user(prices, starts.users, shortlist.users))

    starts, gain, left = _respent(starts, harm, slope, u, disturbed.energy)
    exposure, total = shortlist.exposure, disturbed.energy.sum(1, keepdim=True) + TINY
    price, curvature = left / total, None
    if shortlist.forwarding is not None:
        curvature = by_element(shortlist.forwarding, harm.noise)
    if exposure is not None and exposure.is_linear:
        # A proximal step. Without the pull toward u, nothing is left of a slope at the optimum.
        pull = TUNED.errors.proximity * torch.minimum(gain, harm.total) / total
        slope, price = torch.addcmul(slope, u, pull[:, None]), price + pull
        kept = 1 - by_element(exposure.paths, harm.radius) * (squared(slope) + TINY**2).rsqrt()
        slope = slope * kept.clamp_min(_LEAST_LEFT)[:, None]
    elif exposure is not None:
        exposed = by_element(exposure.paths, harm.radius / disturbed.spread)
        curvature = exposed if curvature is None else curvature + exposed
    if curvature is not None:  # At a fixed point u = slope / (price of energy + curvature).
        price = torch.maximum(price, TUNED.errors.least_price * gain / total)
        slope = slope * (price / (price + curvature))[:, None]
    return slope, left, starts


def ascend(starts: Starts, u: Tensor, slope: Tensor, sizes: StepSizes) -> Starts:
    """Mix u with its slope at the same norm: a damped fixed point of u = slope / price."""
    slope = slope * (starts.on / starts.cost)[:, None]
    size, steepness = ((x * x).sum((1, 2), keepdim=True) for x in (u, slope))
    away = torch.addcmul(u, slope, (size / steepness.clamp_min(TINY**2)).sqrt(), value=-1)
    velocity = torch.addcmul(away, starts.velocity, sizes.momentum)
    return starts._replace(u=torch.addcmul(u, velocity, sizes.step, value=-1), velocity=velocity)


def select(shortlist: Shortlist, constants: Constants, starts: Starts, compiled: bool) -> Starts:
    """Fix the modes: keep exactly `active` elements, those that are worth the most."""
    u = toward_grid(constants, starts.u, 1.0)
    # Listed elements at zero still rank above the padding, and none ties with another.
    place = torch.arange(u.shape[2], 0, -1, dtype=u.dtype, device=u.device)[:, None] * TINY
    worth = torch.addcmul(place, squared(u), starts.cost * shortlist.preference)
    on = _LARGEST(compiled, worth, starts.active) * shortlist.listed
    return starts._replace(u=starts.u * on[:, None], on=on)
