"""The beamformers without a surface: a baseline, and the floor under every method."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.scenario import Scenario
from mfris_torch.solvers import linalg
from mfris_torch.solvers.modes.starts import zero_forcing
from mfris_torch.solvers.problem import ActiveProblem, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, polish
from mfris_torch.solvers.refinement.iteration import Iterate
from mfris_torch.solvers.refinement.retraction import settle

_MOST_ENUMERATED_USERS = 6
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-5


def direct_beamformers(channels: Channels, scenario: Scenario) -> Tensor:
    """Unit-norm F (B, N, K) for the direct link: choose whom to serve, then refine."""
    bare = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    passive = scenario.replace(surface="passive", phase_bits=None)
    problem = Problem.of(bare, passive, working_dtype(bare, scenario))
    rows, users, _ = problem.direct.shape
    screened = polish(problem, _starts(problem).best(rows, users), _SCREENING_STEPS)
    return polish(problem, screened.best(rows), _FINAL_STEPS, _TOLERANCE).F


def rough_beamformers(problem: Problem) -> Tensor:
    """Regularised zero-forcing (B, N, K) for the direct link's best set of users, unrefined.

    It ignores channel errors and fairness: it only describes the link, and starts a search.
    """
    rows, users, _ = problem.direct.shape
    if users > _MOST_ENUMERATED_USERS:
        served = _greedy_subsets(problem, _rough_values)
    else:
        served = _every_subset(problem)
    values, F = _rough_values(problem, served)
    return F[torch.arange(rows, device=F.device), values.nan_to_num(-1.0).argmax(1)]


def direct_bound(channels: Channels, scenario: Scenario) -> Tensor:
    """An upper bound (B,) on the weighted sum-rate without a surface, in bit/s/Hz.

    It is the lesser of each user alone at full power, and the tangent at equal powers to the
    concave sum capacity log det(I + sum_k q_k h_k h_k^H).
    """
    users = channels.h.shape[1]
    gram = channels.h @ channels.h.mH * (scenario.power / scenario.noise)
    weights = constant(scenario.user_weights(users), gram.real)
    alone = torch.log1p(gram.diagonal(dim1=1, dim2=2).real) @ weights
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    factor = linalg.cholesky(gram / users + identity)
    errors = abs2(linalg.solve_lower(factor, identity.expand_as(factor))).sum(1)
    capacity = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)
    capacity = (capacity + errors.sum(1) - users * errors.amin(1)) * weights.max()
    return torch.fmin(alone, capacity) / math.log(2)


def _starts(problem: Problem) -> Candidates:
    rows, users, _ = problem.direct.shape
    if problem.objective.serves_all:
        served = torch.ones_like(problem.direct.real[:, None, :, 0])
    elif users <= _MOST_ENUMERATED_USERS:
        served = _every_subset(problem)
    else:
        served = _greedy_subsets(problem, lambda *x: (_serving(*x).value.view(rows, -1),))
    return _serving(problem, served)


def _rough_values(problem: Problem, served: Tensor) -> tuple[Tensor, Tensor]:
    """The rates (B, P) and beamformers (B, P, N, K) of zero-forcing for sets of users (B, P, K)."""
    direct = problem.direct.repeat_interleave(served.shape[1], 0)
    F = zero_forcing(direct, served.flatten(0, 1), problem.rules.weights)
    signal, interference = split_received(abs2(direct @ F))
    values = torch.log1p(signal / (1 + interference)) @ problem.rules.weights
    return values.view(served.shape[:2]), F.unflatten(0, served.shape[:2])


def _serving(problem: Problem, served: Tensor) -> Candidates:
    """Regularised zero-forcing for each of P sets of users (B, P, K)."""
    idle = torch.zeros_like(problem.H_pairs[:, 0])
    active = ActiveProblem.of(problem, idle, slots=1).repeat(served.shape[1])
    weights = problem.objective.first_weights(problem.rules.weights)
    F = zero_forcing(active.direct, served.flatten(0, 1), weights)
    point = settle(active, F, torch.zeros_like(active.H[..., 0]))
    return Candidates.of(active, Iterate.at(active, point))


def _every_subset(problem: Problem) -> Tensor:
    rows, users, _ = problem.direct.shape
    codes = torch.arange(1, 2**users, device=problem.direct.device)[:, None]
    bits = torch.arange(users, device=codes.device)
    return (codes >> bits & 1).to(problem.H_pairs.dtype).expand(rows, -1, -1)


def _greedy_subsets(
    problem: Problem, score: Callable[[Problem, Tensor], tuple[Tensor, ...]]
) -> Tensor:
    """One set of each size (B, K, K), grown by the user who adds the most."""
    users = problem.direct.shape[1]
    served, nested = torch.zeros_like(problem.direct.real[..., 0]), []
    each = torch.eye(users, dtype=served.dtype, device=served.device)
    for _ in range(users):
        values = score(problem, torch.maximum(served[:, None], each))[0]
        served = torch.maximum(served, each[values.masked_fill(served > 0, -torch.inf).argmax(1)])
        nested.append(served)
    return torch.stack(nested, 1)
