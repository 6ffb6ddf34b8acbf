"""The refinement step as a differentiable `CvxpyLayer`.

It maximises the same model as `newton_step`, but under the constraints themselves: the power
ball, the energy balance (quadratic in v, linearised in F), and the amplitude limits of the
elements nearest to theirs. The step lies in the span of the model's responses to the rate and to
those constraints, so the program has the same few variables whatever N, K and M are. Several
terms and constraints of a general objective enter through their multipliers.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix
from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import TINY, pairs
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.conic import SIZE, WATCHED, solve_programs
from mfris_torch.solvers.refinement.model import LocalModel, Step
from mfris_torch.solvers.refinement.newton import (
    Responses,
    linearised_step,
    responses,
    spendable,
    unused_power,
)

# The constraints bring the rest of the curvature that the closed form has to model.
_IMPLICIT_DAMPING = 0.5
# Responses can be zero or parallel; this keeps their unit Gram matrix regular.
_RIDGE = 1e-6


@dataclass
class LayerStepper:
    """A `Stepper` through cvxpylayers. Gradients flow through its steps.

    Attributes:
        solver_args: for diffcp; by default Clarabel.
        solved: (B,) after use, the rows for which the layer returned at least one step.
    """

    solver_args: dict[str, Any] = field(default_factory=dict)
    solved: Tensor | None = None

    def __call__(
        self, active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor
    ) -> Step:
        limits = _watched(active, model)
        moves = responses(point, model, damping, limits)
        step, multipliers = linearised_step(active, point, model, moves)
        model, moves = _lagrangian(model, moves, multipliers[:, :-2])
        whitening, data = _program(active, point, model, damping, moves, limits)
        choice, solved = solve_programs([x.cpu() for x in data], self.solver_args)
        solved = solved.to(damping.device)
        self.solved = solved if self.solved is None else self.solved | solved
        mix = (choice.to(damping.device)[:, None] @ whitening)[:, 0].to(damping.dtype)
        dv, dF = moves.move(mix, point)
        return replace(step, dv=dv, dF=dF, solved=solved)


def _lagrangian(
    model: LocalModel, moves: Responses, weights: Tensor
) -> tuple[LocalModel, Responses]:
    """The model and the responses with an objective's pieces joined by their multipliers (B, R)."""

    def joined(x: Tensor) -> Tensor:
        own, rest = x.tensor_split([weights.shape[1]], 1)
        return torch.cat(
            [(own * weights.view(*weights.shape, *[1] * (x.dim() - 2))).sum(1, keepdim=True), rest],
            1,
        )

    F_slopes = joined(model.F_slopes.transpose(1, 2)).transpose(1, 2)
    model = replace(
        model, pulls=joined(model.pulls), v_slopes=joined(model.v_slopes), F_slopes=F_slopes
    )
    return model, replace(moves, v=joined(moves.v), F=joined(moves.F))


def _watched(active: ActiveProblem, model: LocalModel) -> Tensor:
    """One-hot rows (B, E, A) of the largest amplitudes still free; zero rows if too few."""
    free = active.used * model.free.chunk(2, 1)[0]
    order = (model.frame.magnitude.detach() * free).topk(min(WATCHED, free.shape[1])).indices
    rows = (order[..., None] == torch.arange(free.shape[1], device=free.device)) * free[:, None]
    return torch.nn.functional.pad(rows, (0, 0, 0, WATCHED - order.shape[1]))


def _program(
    active: ActiveProblem,
    point: Point,
    model: LocalModel,
    damping: Tensor,
    moves: Responses,
    limits: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """The map (B, R, R) from the layer's variables to a mix of responses, and its parameters.

    The map whitens the model, which leaves min ||z||^2 - 2 slope.z, well scaled at any SNR.
    """
    slopes, limit = model.slopes, active.rules.circuit.max_amplitude
    v, F = moves.v.double(), moves.F.double()
    received, magnitude = replace(moves, v=v, F=F).received(point, model), model.frame.magnitude
    explicit = (damping - _IMPLICIT_DAMPING)[:, None]
    beam = model.beam_curvature.repeat_interleave(2, 1).repeat(1, point.F.shape[1])
    curvature = torch.cat([explicit * model.gain_curvature.repeat(1, 2), explicit * beam], 1)
    stacked = torch.cat([received, v, F], 2)
    gram = (stacked * torch.cat([1 / model.compliance, curvature], 1)[:, None]) @ stacked.mT
    unit = (gram.diagonal(dim1=1, dim2=2) + TINY).rsqrt()
    identity = identity_matrix(SIZE, gram)
    factor = _root(gram * unit[:, None] * unit[..., None], identity)
    whitening = linalg.solve_lower(factor, identity * unit[:, None])

    received, v, F = whitening @ received, whitening @ v, whitening @ F
    along, across = v.chunk(2, 2)

    def change(direction: Tensor, slope: Tensor) -> Tensor:
        return (direction * slope[:, None]).sum(2)

    slope = change(received, model.pulls[:, 0]) + change(F, pairs(model.F_slopes[:, :, 0], 1))
    slope = slope + change(v, model.v_slopes[:, 0])
    scale = 1 / (active.static[:, None] + active.rules.circuit.supply + active.rules.energy_scale)
    cost = slopes.gain_cost * scale
    saving = change(F, scale * pairs(slopes.harvest, 1)) - change(along, cost * magnitude)
    # A deficit is made up as far as the responses can: the bound stays within their reach.
    draw = _root((v * cost.repeat(1, 2)[:, None]) @ v.mT, 1e-3 * identity)
    slack = (scale * spendable(active, point)[:, None]).double() if active.balanced else scale + 1
    reach = 0.1 * saving.square().sum(1, keepdim=True).clamp_min(TINY).sqrt().clamp_max(1e-2)
    limits = limits.double() / limit
    return whitening, [
        slope,
        _root(F @ F.mT, 1e-3 * identity).mT,
        change(F, pairs(point.F, 1)),
        draw.mT,
        saving,
        torch.maximum(slack, -reach).double() + 1e-9,
        limits @ along.mT,
        limits @ across.mT,
        (limits * magnitude.clamp_max(limit)[:, None]).sum(2),
        unused_power(point).double()[:, None] * (slopes.pieces is not None),
    ]


def _root(gram: Tensor, ridge: Tensor) -> Tensor:
    return linalg.cholesky(gram + _RIDGE * ridge)
