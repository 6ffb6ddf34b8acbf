"""The concave quadratic model of the objective that both refinements maximise.

With Y the K x S received amplitudes, the model of a joint step (dv, dF) is

    2 Re <pull, dY> - sum stiffness |dY|^2 + (slopes in v and F) - (diagonal curvature),

where dY is linear in the step. Interference terms are stiff and signal terms soft, so a step
moves v and F together along the directions that keep the nulls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.certificate import root
from mfris_torch.physics.constants import identity_matrix
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.physics.sides import on_each_side, over_sides
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY, inner, overlap, pairs
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import PiecePrices, Point, Prices, Slopes
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.frame import Frame


@dataclass
class LocalModel:
    """The model at one point. A step in v is (B, 2A): the real, then the imaginary, coordinates.

    A step heeds R functions, one for a plain objective; and then the energy and the power.

    Attributes:
        prices: of the step before.
        pulls: (B, R, 2KS) their slopes in Y, as real pairs.
        v_slopes, F_slopes: (B, R + 2, 2A) and (B, N, R + 2, S), at fixed Y.
        compliance: (B, 2KS) 1 / stiffness for each real pair.
        jacobian: (B, 2A, 2KS) of Y, as real pairs, in the step of v.
        gain_curvature: (B, A).
        beam_curvature: (B, S), one for each column of F.
        free: (B, 2A) the coordinates that neither the amplitude limit nor the hardware holds.
        phases_only: whether that leaves none of the real parts.
    """

    slopes: Slopes
    prices: Prices
    frame: Frame
    pulls: Tensor
    v_slopes: Tensor
    F_slopes: Tensor
    compliance: Tensor
    jacobian: Tensor
    gain_curvature: Tensor
    beam_curvature: Tensor
    free: Tensor
    phases_only: bool


@dataclass
class Step:
    """A proposed move: dv (B, 2, A) in the model's frame, dF (B, N, S), and the prices for it.

    Attributes:
        solved: (B,) the rows that have a move, if a solver can fail.
        corrected: gives what to add to this move, from the point to which it led. Only where
            several pieces of an objective had to be balanced.
    """

    dv: Tensor
    dF: Tensor
    prices: Prices
    solved: Tensor | None = None
    corrected: Callable[[Point], "Step"] | None = None


def first_prices(active: ActiveProblem, point: Point) -> Prices:
    """Prices for a point that no step has visited, from the scale of its slopes."""
    slopes = aim_of(active).slopes(point, None)
    pull = slopes.received * point.amplitudes
    by_element = slopes.in_v(element_slopes(active.g, active.H.bmm(point.F), pull))
    spent = (slopes.gain_cost * abs2(point.v)).sum(-1)
    earned = torch.minimum(root(abs2(by_element * point.v)).sum(-1), slopes.growth)
    energy = earned / torch.where(spent > 0, spent, active.static + TINY) * active.balanced
    energy = energy.clamp_max(active.rules.deficit_price)
    power = slopes.growth + energy * inner(slopes.harvest, point.F).clamp_min(0)
    if slopes.pieces is None:
        return priced(pull, energy, power, slopes, point.F)
    power = power / inner(point.F, point.F).clamp_min(TINY)
    return priced(pull, energy, power, slopes, point.F, slopes.pieces.prices)


def priced(
    amplitudes: Tensor,
    energy: Tensor,
    power: Tensor,
    slopes: Slopes,
    F: Tensor,
    pieces: PiecePrices | None = None,
) -> Prices:
    """`Prices` with the beam costs that follow from the two multipliers."""
    net = power[:, None, None] * F - energy[:, None, None] * slopes.harvest
    return Prices(amplitudes, energy, power, overlap(net, F).sum(1), pieces)


def element_slopes(g: Tensor, relayed: Tensor, pull: Tensor) -> Tensor:
    """The slope d_m (B, M) of the rate in v_m, from g (B, K, M), H F (B, M, S) and that in Y."""
    return (g * pull.conj_physical().bmm(relayed.mT)).sum(1).conj_physical()


def local_model(active: ActiveProblem, point: Point, prices: Prices) -> LocalModel:
    """Build the model at a point."""
    slopes, circuit = aim_of(active).slopes(point, prices), active.rules.circuit
    frame, limit = Frame.at(point.v, circuit), circuit.max_amplitude
    along = frame.turned(active.g).mT[..., None] * active.H.bmm(point.F)[:, :, None]
    jacobian = pairs(torch.cat([along, 1j * along], 1), 2)

    # At an optimum curvature * v_m = d_m, whether energy or the amplitude limit holds v_m back.
    outward, across = jacobian.bmm(pairs(prices.amplitudes, 1)[..., None])[..., 0].chunk(2, 1)
    if slopes.coefficients is not None:
        direct = frame.of_slopes(slopes.coefficients[:, None])[:, 0]
        outward, across = outward + direct.real, across + direct.imag
    cost = torch.addcmul(slopes.gain_harm, prices.energy[:, None], slopes.gain_cost)
    cost = frame.of_curvature(cost)
    pull_size = root(over_sides(torch.addcmul(outward * outward, across, across), circuit.sides))
    pull_size = on_each_side(pull_size, circuit.sides) / limit
    typical = pull_size.sum(-1, keepdim=True) / active.used.sum(-1, keepdim=True).clamp_min(1)
    curvature = torch.maximum(cost, torch.maximum(pull_size, 0.3 * typical)).clamp_min(TINY)
    pinned = frame.magnitude > (0.999 if active.balanced else -1.0) * limit
    if active.balanced:
        pinned = pinned & (outward > cost * limit)

    powers = squared_norm(point.F, 1)
    shrinkage = overlap(slopes.beams, point.F).sum(1) * -knowledge_of(active).beam_bend
    power = torch.maximum(prices.power, 0.1 * slopes.growth / powers.sum(1).clamp_min(TINY))
    return LocalModel(
        slopes,
        prices,
        frame,
        *_heeded_slopes(point, slopes, frame),
        compliance=slopes.stiffness.reciprocal().flatten(1).repeat_interleave(2, 1),
        jacobian=jacobian,
        gain_curvature=curvature,
        beam_curvature=power[:, None] + (shrinkage / powers.clamp_min(1e-12)).clamp_min(TINY),
        free=_free(active, pinned),
        phases_only=not active.balanced and circuit.sides == 1,
    )


def carried_on(model: LocalModel, dv: Tensor, dF: Tensor) -> LocalModel:
    """The model with its damping centred on a move, and not on the point: momentum.

    That is one more slope for the objective, so the step still keeps the nulls and the constraints.
    """
    if (pieces := model.slopes.pieces) is None:
        terms = identity_matrix(3, dv)[None, :, :1]
    else:
        terms = torch.nn.functional.pad(pieces.groups.mean(1), (0, 2))[..., None]
    by_v, by_F = dv * model.gain_curvature[:, None], dF * model.beam_curvature[:, None]
    return replace(
        model,
        v_slopes=torch.addcmul(model.v_slopes, terms, by_v.flatten(1)[:, None]),
        F_slopes=torch.addcmul(model.F_slopes, terms[:, None], by_F[:, :, None]),
    )


def _heeded_slopes(point: Point, slopes: Slopes, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
    """`pulls`, `v_slopes` and `F_slopes`."""
    own = slopes.pieces
    received, gain_harm, beams = (
        getattr(own, name) if own else getattr(slopes, name)[:, None]
        for name in ("received", "gain_harm", "beams")
    )
    v = frame.of_gain_slopes(-torch.cat([gain_harm, slopes.gain_cost[:, None]], 1))
    v = torch.nn.functional.pad(v, (0, v.shape[2], 0, 1))
    if own and own.coefficients is not None:
        direct = frame.of_slopes(own.coefficients)
        v = v + torch.nn.functional.pad(torch.cat([direct.real, direct.imag], 2), (0, 0, 0, 2))
    F = torch.cat([beams.transpose(1, 2), slopes.harvest[:, :, None], -point.F[:, :, None]], 2)
    return pairs(received * point.amplitudes[:, None], 2), v, F


def _free(active: ActiveProblem, pinned: Tensor) -> Tensor:
    circuit, fixed = active.rules.circuit, active.rules.fixed_phases
    moves, turns = ~pinned, torch.full_like(pinned, not (circuit.quantised or fixed))
    if circuit.sides == 2:
        splits = torch.arange(pinned.shape[1], device=pinned.device) >= pinned.shape[1] // 2
        moves = moves & ~splits if fixed else moves | splits
        turns = turns & ~splits if circuit.coupled else turns
    return torch.cat([moves, turns], 1)
