"""The conic program of a refinement step, solved for a batch by a `CvxpyLayer`."""

import threading
import warnings
from functools import cache
from itertools import chain
from typing import Any

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix
from mfris_torch.solvers import linalg

# Elements whose limit is a constraint. The others are clipped afterwards, as in the closed form.
WATCHED = 4
SIZE = 3 + WATCHED
# The duality gap and the violation, relative to the program's scale, up to which it is solved.
_TOLERANCE = 1e-4
# Setting a program up holds Python's lock for longer than Clarabel, which releases it, takes to
# solve it. Joined into one, this many programs share the setup, and threads can overlap.
_JOINED = 8
_BUILD_LOCK = threading.Lock()


def solve_programs(data: list[Tensor], solver_args: dict[str, Any]) -> tuple[Tensor, Tensor]:
    """The solutions (B, SIZE), zero where the solver fails, and where it did not (B,).

    Args:
        data: on the CPU, the parameters of `_program`, each with a batch axis.
        solver_args: for diffcp; by default Clarabel.
    """
    finite = torch.stack([x.flatten(1).isfinite().all(1) for x in data]).all(0)
    data = [torch.where(finite.view(-1, *[1] * (x.dim() - 1)), x, 1) for x in data]
    arguments: dict[str, Any] = {"n_jobs_forward": 1}
    if clarabel := solver_args.get("solve_method", "Clarabel").lower() == "clarabel":
        arguments |= {"solve_method": "Clarabel", "max_threads": 1}
    if differentiated := torch.is_grad_enabled() and any(x.requires_grad for x in data):
        arguments |= {"n_jobs_backward": 1, "mode": "dense"}
    arguments |= solver_args

    choice, solved = torch.zeros_like(data[0]), torch.zeros_like(finite)
    # The dense derivative of a joined program would cost more than its setup saves.
    joined = len(finite) - len(finite) % _JOINED if clarabel and not differentiated else 0
    if joined:
        choice[:joined], solved[:joined] = _solved([x[:joined] for x in data], arguments, _JOINED)
    # A bad program fails those joined to it, so each gets a second try on its own.
    if len(rest := (finite & ~solved).nonzero()[:, 0]):
        choice[rest], solved[rest] = _solved([x[rest] for x in data], arguments, 1)
    solved = solved & finite
    return torch.where(solved[:, None], choice, 0), solved


def _solved(data: list[Tensor], arguments: dict[str, Any], joined: int) -> tuple[Tensor, Tensor]:
    with _BUILD_LOCK:
        # Left in place: `catch_warnings` is not thread-safe, and the backward pass warns too.
        warnings.filterwarnings("ignore", "__array__", DeprecationWarning, "cvxpylayers")
        layer = _layer(joined)
    try:
        outputs = layer(*(x[i::joined] for i in range(joined) for x in data), solver_args=arguments)
    except SolverError:
        if len(data[0]) == 1 or joined > 1:
            return torch.zeros_like(data[0]), torch.zeros_like(data[0][:, 0], dtype=torch.bool)
        # SCS and ECOS fail the whole batch for one row, so halve it until that stands alone.
        halves = zip(*(x.chunk(2) for x in data), strict=True)
        choices, solved = zip(*(_solved(list(x), arguments, 1) for x in halves), strict=True)
        return torch.cat(choices), torch.cat(solved)
    each = len(outputs) // joined
    choice, *duals = (torch.stack(outputs[i::each], 1).flatten(0, 1) for i in range(each))
    return choice, _is_optimal(data, choice, duals)


@torch.no_grad()
def _is_optimal(data: list[Tensor], z: Tensor, duals: list[Tensor]) -> Tensor:
    """Whether z is feasible and the multipliers close the duality gap: (B,).

    diffcp passes on whatever Clarabel ends with, solved or not, and cvxpylayers drops the status.
    """
    slope, beams, F, draw, saving, slack, along, across, magnitude, unused = data
    factors = torch.stack([along, across], 2)
    # Each constraint as z^T A z + 2 b.z + c <= 0.
    A = torch.cat([(beams.mT @ beams)[:, None], (draw.mT @ draw)[:, None], factors.mT @ factors], 1)
    b = torch.cat([F[:, None], -saving[:, None], magnitude[..., None] * along], 1)
    c = torch.cat([-unused, -slack, magnitude.square() - 1], 1)
    prices = torch.cat([x.reshape(len(z), -1) for x in duals], 1).clamp_min(0)
    # The amplitude limits are posed on norms, whose multipliers are twice those of the squares.
    prices[:, 2:] /= 2
    violation = (((A @ z[:, None, :, None])[..., 0] + 2 * b) * z[:, None]).sum(2) + c
    hessian = (prices[..., None, None] * A).sum(1) + identity_matrix(SIZE, z)
    pull = slope - (prices[..., None] * b).sum(1)
    bound = (prices * c).sum(1) - (linalg.solve(hessian, pull) * pull).sum(1)
    gap = (z * (z - 2 * slope)).sum(1) - bound
    scale = slope.square().sum(1) + z.square().sum(1) + 1e-2
    return (gap.abs() <= _TOLERANCE * scale) & (violation.amax(1) <= _TOLERANCE)


@cache
def _layer(joined: int) -> CvxpyLayer:
    """So many independent programs as one. It returns each one's z and multipliers in turn."""
    solutions, costs, constraints, inputs = zip(*(_program() for _ in range(joined)), strict=True)
    problem = cp.Problem(cp.Minimize(sum(costs)), list(chain(*constraints)))
    parameters, variables = list(chain(*inputs)), []
    for z, own in zip(solutions, constraints, strict=True):
        variables += [z, *(constraint.dual_variables[0] for constraint in own)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CvxpyLayer(problem, parameters=parameters, variables=variables, solver="DIFFCP")


def _program() -> tuple[Any, Any, list[Any], list[Any]]:
    """The variable, the cost, the constraints and the parameters of one step."""
    z, square, watched = cp.Variable(SIZE), (SIZE, SIZE), (WATCHED, SIZE)
    shapes = (SIZE, square, SIZE, square, SIZE, 1, watched, watched, WATCHED, 1)
    parameters = [cp.Parameter(shape) for shape in shapes]
    slope, beams, F, draw, saving, slack, along, across, magnitude, unused = parameters
    constraints = [
        cp.sum_squares(beams @ z) + 2 * F @ z <= unused,
        cp.sum_squares(draw @ z) <= slack + 2 * saving @ z,
        cp.norm(cp.vstack([magnitude + along @ z, across @ z]), axis=0) <= 1,
    ]
    return z, cp.sum_squares(z) - 2 * slope @ z, constraints, parameters
