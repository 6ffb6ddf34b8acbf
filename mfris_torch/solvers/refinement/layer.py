"""The refinement step as a differentiable `CvxpyLayer`.

It maximises the same model as `newton_step`, but under the constraints themselves: the power
ball, the amplitude limits, and the energy balance (quadratic in v, linearised in F). The zero
step is always feasible.
"""

import warnings
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor
from torch.nn.functional import pad

from mfris_torch.solvers.algebra import TINY, from_pairs, pairs
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import LocalModel, Step

# Slots are padded to a multiple of this, so that few sizes are ever compiled.
_SLOT_MULTIPLE = 4
# The constraints bring the rest of the curvature that the closed form has to model.
_IMPLICIT_DAMPING = 0.5


@dataclass
class LayerStepper:
    """A `Stepper` through cvxpylayers. Gradients flow through its steps.

    Attributes:
        solver_args: for diffcp. Gradient checks need a tighter tolerance than the default.
        solved: (B,) after use, the rows for which the layer returned at least one step.
    """

    solver_args: dict[str, Any] = field(
        default_factory=lambda: {"solve_method": "Clarabel", "max_threads": 1}
    )
    solved: Tensor | None = None

    def __call__(
        self, active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor
    ) -> Step:
        _, antennas, users = point.F.shape
        used = active.used.shape[1]
        slots = -(-used // _SLOT_MULTIPLE) * _SLOT_MULTIPLE
        data = [x.to("cpu", torch.float64) for x in _data(active, point, model, damping, slots)]
        move, solved = self._solve(_layer(slots, antennas, users), data)
        move, solved = move.to(damping), solved.to(damping.device)
        self.solved = solved if self.solved is None else self.solved | solved
        along, across, beams = move.split([slots, slots, 2 * antennas * users], 1)
        return Step(
            dv=torch.complex(along[:, :used], across[:, :used]) * model.phase,
            dF=from_pairs(beams, antennas, users),
            prices=model.prices,
        )

    def _solve(self, layer: CvxpyLayer, data: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The steps, zero where the solver fails, and where it did not."""
        rows, size = data[2].shape
        nothing = data[2].new_zeros(rows, size), torch.zeros(rows, dtype=torch.bool)
        arguments = self.solver_args | {"n_jobs_forward": 1}
        if torch.is_grad_enabled() and any(x.requires_grad for x in data):
            arguments["n_jobs_backward"] = 1
        try:
            if all(x.isfinite().all() for x in data):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    (move,) = layer(*data, solver_args=arguments)
                solved = move.isfinite().all(1)
                return torch.where(solved[:, None], move, 0), solved
        except SolverError:
            pass
        if rows == 1:
            return nothing
        # One bad row fails the whole batch, so halve the batch until it stands alone.
        halves = [
            self._solve(layer, list(part)) for part in zip(*(x.chunk(2) for x in data), strict=True)
        ]
        return torch.cat([move for move, _ in halves]), torch.cat([ok for _, ok in halves])


def _data(
    active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor, slots: int
) -> list[Tensor]:
    """The layer's parameters, in the order of `_layer`."""
    rows, antennas, users = point.F.shape
    slopes, extra = model.slopes, slots - active.used.shape[1]

    def padded(x: Tensor, value: float = 0.0) -> Tensor:
        return pad(x, (0, extra), value=value)

    # dY[k, j] = sum_n C[k, n] dF[n, j], for the real and the imaginary part of each dF[n, j].
    each = torch.eye(users, dtype=damping.dtype, device=damping.device)
    by_F = point.combined.mT[:, :, None, :, None] * each[:, None]
    by_F = pairs(torch.stack([by_F, 1j * by_F], 3), 4).flatten(1, 3)
    by_v = [padded(part) for part in model.jacobian.mT.chunk(2, 2)]
    root = model.stiffness.sqrt()
    jacobian = torch.cat([*by_v, by_F.mT], 2) * root.flatten(1).repeat_interleave(2, 1)[..., None]

    explicit = (damping - _IMPLICIT_DAMPING)[:, None]
    gain = padded(explicit * model.gain_curvature + 1 - active.used, 1.0)
    beam = (explicit * model.beam_curvature).repeat_interleave(2, 1).repeat(1, antennas)
    magnitude = model.magnitude.clamp_max(active.rules.circuit.max_amplitude)
    shrink = padded(-slopes.gain_harm * magnitude)
    scale = 1 / (active.static[:, None] + active.rules.energy_scale)
    cost = (slopes.gain_cost * scale + TINY).sqrt()
    spent = (cost * magnitude).square().sum(1, keepdim=True)
    return [
        jacobian,
        pairs(model.pull / root, 1),
        torch.cat([gain, gain, beam], 1).sqrt(),
        torch.cat([shrink, torch.zeros_like(shrink), pairs(slopes.beams, 1)], 1),
        pairs(point.F, 1),
        padded(magnitude),
        damping.new_full((rows, 1), active.rules.circuit.max_amplitude),
        padded(cost),
        padded(cost * magnitude),
        2 * scale * pairs(slopes.harvest, 1),
        spent + scale * point.slack.clamp_min(0)[:, None],
    ]


@lru_cache(maxsize=64)
def _layer(slots: int, antennas: int, users: int) -> CvxpyLayer:
    beams, outputs = 2 * antennas * users, 2 * users**2
    move = cp.Variable(2 * slots + beams)
    along, across, dF = move[:slots], move[slots : 2 * slots], move[2 * slots :]
    shapes = [(outputs, move.size), outputs, move.size, move.size, beams, slots, 1, slots, slots]
    parameters = [cp.Parameter(shape) for shape in (*shapes, beams, 1)]
    jacobian, target, damping, slope, F, magnitude, limit, cost, drawn, harvest, budget = parameters
    misfit = cp.hstack([jacobian @ move - target, cp.multiply(damping, move)])
    draw = cp.hstack([drawn + cp.multiply(cost, along), cp.multiply(cost, across)])
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(misfit) - 2 * slope @ move),
        [
            cp.norm(F + dF) <= 1,
            cp.norm(cp.vstack([magnitude + along, across]), axis=0) <= limit,
            cp.sum_squares(draw) <= budget + harvest @ dF,
        ],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CvxpyLayer(problem, parameters=parameters, variables=[move], solver="DIFFCP")
