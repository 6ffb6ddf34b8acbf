"""The concave quadratic model of the rate that both refinements maximise.

With Y the K x K received amplitudes, the model of a joint step (dv, dF) is

    2 Re <pull, dY> - sum stiffness |dY|^2 + (slopes in v and F) - (diagonal curvature),

where dY is linear in the step. Interference terms are stiff and signal terms soft, so a step
moves v and F together along the directions that keep the nulls.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.certificate import root
from mfris_torch.physics.rates import abs2, off_diagonal
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, inner, pairs
from mfris_torch.solvers.point import Point, Slopes
from mfris_torch.solvers.problem import ActiveProblem


@dataclass
class Prices(Rows):
    """Multipliers, carried from step to step to set the curvature.

    Attributes:
        amplitudes: (B, K, K) the slope of the rate in Y once F has adapted.
        energy: (B,) lambda, in nats for each mW.
        power: (B,) the multiplier of ||F||^2 <= 1.
        beam_costs: (B, K) the price of each beam's power, less that of the energy it delivers.
    """

    amplitudes: Tensor
    energy: Tensor
    power: Tensor
    beam_costs: Tensor


@dataclass
class LocalModel:
    """The model at one point. A step in v is (B, 2A): along each v_m, then across each.

    Attributes:
        weights: (B, K) of the rates.
        pull, stiffness: (B, K, K) as in the module's formula.
        compliance: (B, 2K^2) 1 / stiffness for each real pair.
        jacobian: (B, 2A, 2K^2) of Y, as real pairs, in the step of v.
        phase, magnitude: (B, A) of v.
        gain_curvature: (B, A).
        beam_curvature: (B, K), one for each column of F.
        pinned: (B, A) where the amplitude limit binds.
    """

    slopes: Slopes
    prices: Prices
    weights: Tensor
    pull: Tensor
    stiffness: Tensor
    compliance: Tensor
    jacobian: Tensor
    phase: Tensor
    magnitude: Tensor
    gain_curvature: Tensor
    beam_curvature: Tensor
    pinned: Tensor


@dataclass
class Step:
    """A proposed move: dv (B, A), dF (B, N, K), and the prices that go with it.

    `solved` (B,) marks the rows that have a move, if a solver can fail.
    """

    dv: Tensor
    dF: Tensor
    prices: Prices
    solved: Tensor | None = None


def first_prices(active: ActiveProblem, point: Point) -> Prices:
    """Prices for a point that no step has visited, from the scale of its slopes."""
    weights = active.objective.weights(active, point, None)
    slopes = active.objective.slopes(active, point, weights)
    pull = slopes.received * point.amplitudes
    growth = (weights * point.sinr / (1 + point.sinr)).sum(-1)
    by_element = element_slopes(active.g, active.H.bmm(point.F), pull)
    spent = (slopes.gain_cost * abs2(point.v)).sum(-1)
    earned = torch.minimum(root(abs2(by_element * point.v)).sum(-1), growth)
    energy = earned / torch.where(spent > 0, spent, active.static + TINY) * active.balanced
    energy = energy.clamp_max(active.rules.deficit_price)
    power = growth + energy * inner(slopes.harvest, point.F).clamp_min(0)
    return priced(pull, energy, power, slopes, point.F)


def priced(amplitudes: Tensor, energy: Tensor, power: Tensor, slopes: Slopes, F: Tensor) -> Prices:
    """`Prices` with the beam costs that follow from the two multipliers."""
    net = power[:, None, None] * F - energy[:, None, None] * slopes.harvest
    return Prices(amplitudes, energy, power, (net * F.conj()).real.sum(1))


def element_slopes(g: Tensor, relayed: Tensor, pull: Tensor) -> Tensor:
    """The slope d_m (B, M) of the rate in v_m, from g (B, K, M), H F (B, M, K) and that in Y."""
    return (g * (pull.conj().bmm(relayed.mT))).sum(1).conj_physical()


def local_model(active: ActiveProblem, point: Point, prices: Prices) -> LocalModel:
    """Build the model at a point."""
    weights, limit = (
        active.objective.weights(active, point, prices),
        active.rules.circuit.max_amplitude,
    )
    slopes = active.objective.slopes(active, point, weights)
    others = off_diagonal(point.F.shape[2], point.F)
    saturation = (point.sinr / (1 + point.sinr))[..., None]
    stiffness = slopes.received.abs() * (others + (1 - others) * saturation) + TINY

    nudged = point.v + 1e-15
    magnitude = abs2(nudged).sqrt()
    phase = nudged * magnitude.reciprocal()
    if phase.requires_grad:
        # A zero coefficient has no phase; the gradient of the one given to it would be enormous.
        phase = torch.where(magnitude > 1e-9, phase, phase.detach())
    along = (active.g.mT * phase[..., None])[..., None] * active.H.bmm(point.F)[:, :, None]
    jacobian = pairs(torch.cat([along, 1j * along], 1), 2)

    # At an optimum curvature * v_m = d_m, whether energy or the amplitude limit holds v_m back.
    outward, across = jacobian.bmm(pairs(prices.amplitudes, 1)[..., None])[..., 0].chunk(2, 1)
    cost = slopes.gain_harm + prices.energy[:, None] * slopes.gain_cost
    pull_size = (outward.square() + across.square() + TINY**2).sqrt() / limit
    typical = pull_size.sum(-1, keepdim=True) / active.used.sum(-1, keepdim=True).clamp_min(1)
    pinned = (magnitude > 0.999 * limit) & (outward > cost * limit)
    if not active.balanced:
        pinned = torch.ones_like(pinned)

    shrinkage = -(slopes.beams * point.F.conj()).real.sum(1) / (abs2(point.F).sum(1) + 1e-12)
    growth = (weights * saturation[..., 0]).sum(-1)
    power = torch.maximum(prices.power, 0.1 * growth)
    return LocalModel(
        slopes=slopes,
        prices=prices,
        weights=weights,
        pull=slopes.received * point.amplitudes,
        stiffness=stiffness,
        compliance=stiffness.reciprocal().flatten(1).repeat_interleave(2, 1),
        jacobian=jacobian,
        phase=phase,
        magnitude=magnitude,
        gain_curvature=torch.maximum(cost, torch.maximum(pull_size, 0.3 * typical)) + TINY,
        beam_curvature=power[:, None] + shrinkage.clamp_min(0) + TINY,
        pinned=pinned,
    )
