"""The beamformers without a surface: a baseline, and the floor under every method."""

from itertools import product

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.modes.starts import zero_forcing
from mfris_torch.solvers.point import evaluate
from mfris_torch.solvers.problem import ActiveProblem, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, polish
from mfris_torch.solvers.refinement.iteration import Iterate

_MOST_ENUMERATED_USERS = 6
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-5


def direct_beamformers(channels: Channels, scenario: Scenario) -> Tensor:
    """Unit-norm F (B, N, K) for the direct link: choose whom to serve, then refine."""
    bare = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    problem = Problem.of(bare, scenario.replace(surface="passive"), working_dtype(bare, scenario))
    rows, users, _ = problem.direct.shape
    few = users <= _MOST_ENUMERATED_USERS
    starts = (_every_subset if few else _greedy_subsets)(problem).best(rows, users)
    screened = polish(problem, starts, _SCREENING_STEPS)
    return polish(problem, screened.best(rows), _FINAL_STEPS, _TOLERANCE).F


def _serving(problem: Problem, served: Tensor) -> Candidates:
    """Regularised zero-forcing for each of P sets of users (B, P, K)."""
    idle = torch.zeros_like(problem.H_pairs[:, 0])
    active = ActiveProblem.of(problem, idle, slots=1).repeat(served.shape[1])
    F = zero_forcing(active.direct, served.flatten(0, 1), problem.rules.weights)
    point = evaluate(active, F, torch.zeros_like(active.H[..., 0]))
    return Candidates.of(active, Iterate.at(active, point))


def _every_subset(problem: Problem) -> Candidates:
    rows, users, _ = problem.direct.shape
    subsets = problem.H_pairs.new_tensor(list(product((0, 1), repeat=users))[1:])
    return _serving(problem, subsets.expand(rows, -1, -1))


def _greedy_subsets(problem: Problem) -> Candidates:
    """One set of each size, grown by the user who adds the most."""
    rows, users, _ = problem.direct.shape
    served, nested = torch.zeros_like(problem.direct.real[..., 0]), []
    each = torch.eye(users, dtype=served.dtype, device=served.device)
    for _ in range(users):
        values = _serving(problem, torch.maximum(served[:, None], each)).value.view(rows, users)
        served = torch.maximum(served, each[values.masked_fill(served > 0, -torch.inf).argmax(1)])
        nested.append(served)
    return _serving(problem, torch.stack(nested, 1))
