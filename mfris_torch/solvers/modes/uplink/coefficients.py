"""The steps on the surface's coefficients."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.state import Constants, Pace, Starts

# A kernel of its own: fused with `select`, it would compute each key again for every comparison.
_LARGEST = Fusable(matrices.largest, {"tuple.0": (1, "listed")})


def squared(parts: Tensor) -> Tensor:
    real, imag = parts.unbind(1)
    return torch.addcmul(real * real, imag, imag)


def toward_grid(constants: Constants, u: Tensor, snap: Tensor | float) -> Tensor:
    """u moved part of the way to its projection on the nearest ray of the phase grid."""
    if not constants.quantised:
        return u
    step = constants.phase_step
    angle = (torch.atan2(u[:, 1], u[:, 0]) / step).round() * step
    ray = torch.stack([angle.cos(), angle.sin()], 1)
    projected = ray * (u * ray).sum(1, keepdim=True)
    return projected if isinstance(snap, float) else torch.lerp(u, projected, snap[..., None])


def thin_and_fit(
    shortlist: Shortlist, starts: Starts, u: Tensor, threshold: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Fade weak elements, spend the budget on the rest, and clip. Returns u and |u|^2."""
    energy, gate = squared(u) + TINY**2, starts.on
    drawn = energy * starts.cost
    if threshold is not None:
        # A smooth gate thins as well as a hard one, and needs no sort.
        cut = (drawn * gate).sum(1, keepdim=True) * threshold / starts.active
        below = (cut / (drawn * shortlist.thrift)).square()
        gate = gate / (below * below + 1)
    stretch = (starts.budget / ((drawn * gate * gate).sum(1, keepdim=True) + TINY)).sqrt()
    factor = gate * torch.minimum(stretch, shortlist.ceiling * energy.rsqrt())
    return u * factor[:, None], energy * factor * factor


def net_slope(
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
        size = (squared(slope) + TINY**2).sqrt()
        slope = slope * (1 - harm / size).clamp_min(0.02)[:, None]
    if shortlist.forwarding is not None:
        # At a fixed point u = slope / (price of energy + harm).
        harm, gain = shortlist.forwarding.mT @ noise_price, (slope * u).sum((1, 2))[:, None].abs()
        total = energy.sum(1, keepdim=True) + TINY
        price = torch.maximum(gain - (harm * energy).sum(1, keepdim=True), 0.05 * gain) / total
        slope = slope * (price / (price + harm + TINY))[:, None]
    return slope


def ascend(starts: Starts, u: Tensor, energy: Tensor, slope: Tensor, pace: Pace) -> Starts:
    """Mix u with its slope at the same norm: a damped fixed point of u = slope / price."""
    slope = slope * (starts.on / starts.cost)[:, None]
    norm = (squared(slope).sum(1, keepdim=True) + TINY**2).rsqrt() * energy.sum(
        1, keepdim=True
    ).sqrt()
    step, momentum = pace.step[..., None], pace.momentum[..., None]
    move = torch.addcmul(starts.velocity * momentum, slope, norm[:, None] * step)
    move = torch.addcmul(move, u, step, value=-1)
    return starts._replace(u=u + move, velocity=move)


def select(shortlist: Shortlist, constants: Constants, starts: Starts, compiled: bool) -> Starts:
    """Fix the modes: keep exactly `active` elements, those that are worth the most."""
    u = toward_grid(constants, starts.u, 1.0)
    # Listed elements at zero still rank above the padding, and none ties with another.
    place = torch.arange(u.shape[2], 0, -1, dtype=u.dtype, device=u.device)[:, None] * TINY
    worth = torch.addcmul(place, squared(u), starts.cost * shortlist.thrift)
    return starts._replace(on=_LARGEST(compiled, worth, starts.active) * shortlist.listed)
