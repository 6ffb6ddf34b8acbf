"""The refinement step as a differentiable `CvxpyLayer`.

It maximises the same model as `newton_step`, but under the constraints themselves: the power
ball, the energy balance (quadratic in v, linearised in F), and the amplitude limits of the
elements nearest to theirs. The step lies in the span of the model's responses to the rate and to
those constraints, so the program has the same few variables whatever N, K and M are.
"""

import threading
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from mfris_torch.solvers.algebra import TINY, from_pairs, pairs
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import LocalModel, Step
from mfris_torch.solvers.refinement.newton import Responses, multipliers, responses, spendable

# Elements whose limit is a constraint. The others are clipped afterwards, as in the closed form.
_WATCHED = 4
_SIZE = 3 + _WATCHED
# The constraints bring the rest of the curvature that the closed form has to model.
_IMPLICIT_DAMPING = 0.5
# Responses can be zero or parallel; this keeps their unit Gram matrix regular.
_RIDGE = 1e-6
# The duality gap and the violation, relative to the program's scale, up to which it is solved.
_TOLERANCE = 1e-4
_BUILD_LOCK = threading.Lock()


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
        moves = responses(active, point, model, damping, limits)
        whitening, data = _program(active, point, model, damping, moves, limits)
        choice, solved = self._solve([x.cpu() for x in data])
        solved = solved.to(damping.device)
        self.solved = solved if self.solved is None else self.solved | solved
        mix = (choice.to(damping.device)[:, None] @ whitening).to(damping.dtype)
        step = moves.step(mix, point, model, multipliers(active, point, model, moves)[1])
        return replace(step, solved=solved)

    def _solve(self, data: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The solutions, zero where the solver fails, and where it did not."""
        finite = torch.stack([x.flatten(1).isfinite().all(1) for x in data]).all(0)
        data = [torch.where(finite.view(-1, *[1] * (x.dim() - 1)), x, 1) for x in data]
        arguments: dict[str, Any] = {"n_jobs_forward": 1}
        if self.solver_args.get("solve_method", "Clarabel").lower() == "clarabel":
            arguments |= {"solve_method": "Clarabel", "max_threads": 1}
        if torch.is_grad_enabled() and any(x.requires_grad for x in data):
            arguments |= {"n_jobs_backward": 1, "mode": "dense"}
        try:
            with _BUILD_LOCK:
                layer = _layer()
            choice, *duals = layer(*data, solver_args=arguments | self.solver_args)
        except SolverError:
            if len(finite) == 1:
                return torch.zeros_like(data[0]), torch.zeros_like(finite)
            # SCS and ECOS fail the whole batch for one row, so halve it until that stands alone.
            halves = [self._solve(list(x)) for x in zip(*(x.chunk(2) for x in data), strict=True)]
            choice, solved = (torch.cat(parts) for parts in zip(*halves, strict=True))
            return choice, solved & finite
        solved = finite & _is_optimal(data, choice, duals)
        return torch.where(solved[:, None], choice, 0), solved


def _watched(active: ActiveProblem, model: LocalModel) -> Tensor:
    """One-hot rows (B, E, A) of the largest amplitudes still free; zero rows if too few."""
    free = active.used * ~model.pinned
    order = (model.magnitude.detach() * free).topk(min(_WATCHED, free.shape[1])).indices
    rows = (order[..., None] == torch.arange(free.shape[1], device=free.device)) * free[:, None]
    return torch.nn.functional.pad(rows, (0, 0, 0, _WATCHED - order.shape[1]))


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
    by_F = point.combined.to(torch.complex128)[:, None] @ from_pairs(F, *point.F.shape[1:])
    received = v @ model.jacobian.double() + pairs(by_F, 2)
    explicit = (damping - _IMPLICIT_DAMPING)[:, None]
    beam = model.beam_curvature.repeat_interleave(2, 1).repeat(1, point.F.shape[1])
    curvature = torch.cat([explicit * model.gain_curvature.repeat(1, 2), explicit * beam], 1)
    stacked = torch.cat([received, v, F], 2)
    gram = (stacked * torch.cat([1 / model.compliance, curvature], 1)[:, None]) @ stacked.mT
    unit = (gram.diagonal(dim1=1, dim2=2) + TINY).rsqrt()
    identity = torch.eye(_SIZE, dtype=gram.dtype, device=gram.device)
    factor = _root(gram * unit[:, None] * unit[..., None], identity)
    whitening = torch.linalg.solve_triangular(factor, identity * unit[:, None], upper=False)

    received, v, F = whitening @ received, whitening @ v, whitening @ F
    along, across = v.chunk(2, 2)

    def change(direction: Tensor, slope: Tensor) -> Tensor:
        return (direction * slope[:, None]).sum(2)

    slope = change(received, pairs(model.pull, 1)) + change(F, pairs(slopes.beams, 1))
    slope = slope - change(along, slopes.gain_harm * model.magnitude)
    scale = 1 / (active.static[:, None] + active.rules.circuit.supply + active.rules.energy_scale)
    cost = slopes.gain_cost * scale
    saving = change(F, scale * pairs(slopes.harvest, 1)) - change(along, cost * model.magnitude)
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
        (limits * model.magnitude.clamp_max(limit)[:, None]).sum(2),
    ]


def _root(gram: Tensor, ridge: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(gram + _RIDGE * ridge).L


@torch.no_grad()
def _is_optimal(data: list[Tensor], z: Tensor, duals: list[Tensor]) -> Tensor:
    """Whether z is feasible and the multipliers close the duality gap: (B,).

    diffcp passes on whatever Clarabel ends with, solved or not, and cvxpylayers drops the status.
    """
    slope, beams, F, draw, saving, slack, along, across, magnitude = data
    factors = torch.stack([along, across], 2)
    # Each constraint as z^T A z + 2 b.z + c <= 0.
    A = torch.cat([(beams.mT @ beams)[:, None], (draw.mT @ draw)[:, None], factors.mT @ factors], 1)
    b = torch.cat([F[:, None], -saving[:, None], magnitude[..., None] * along], 1)
    c = torch.cat([0 * slack, -slack, magnitude.square() - 1], 1)
    prices = torch.cat([x.reshape(len(z), -1) for x in duals], 1).clamp_min(0)
    # The amplitude limits are posed on norms, whose multipliers are twice those of the squares.
    prices[:, 2:] /= 2
    violation = (((A @ z[:, None, :, None])[..., 0] + 2 * b) * z[:, None]).sum(2) + c
    hessian = (prices[..., None, None] * A).sum(1) + torch.eye(
        _SIZE, dtype=z.dtype, device=z.device
    )
    pull = slope - (prices[..., None] * b).sum(1)
    bound = (prices * c).sum(1) - (torch.linalg.solve_ex(hessian, pull).result * pull).sum(1)
    gap = (z * (z - 2 * slope)).sum(1) - bound
    scale = slope.square().sum(1) + z.square().sum(1) + 1e-2
    return (gap.abs() <= _TOLERANCE * scale) & (violation.amax(1) <= _TOLERANCE)


@lru_cache(maxsize=1)
def _layer() -> CvxpyLayer:
    z, square, watched = cp.Variable(_SIZE), (_SIZE, _SIZE), (_WATCHED, _SIZE)
    shapes = (_SIZE, square, _SIZE, square, _SIZE, 1, watched, watched, _WATCHED)
    parameters = [cp.Parameter(shape) for shape in shapes]
    slope, beams, F, draw, saving, slack, along, across, magnitude = parameters
    constraints = [
        cp.sum_squares(beams @ z) + 2 * F @ z <= 0,
        cp.sum_squares(draw @ z) <= slack + 2 * saving @ z,
        cp.norm(cp.vstack([magnitude + along @ z, across @ z]), axis=0) <= 1,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z) - 2 * slope @ z), constraints)
    variables = [z, *(constraint.dual_variables[0] for constraint in constraints)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CvxpyLayer(problem, parameters=parameters, variables=variables, solver="DIFFCP")
