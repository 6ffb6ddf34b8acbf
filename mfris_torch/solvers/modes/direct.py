"""The beamformers without a surface: a baseline, and the floor under every method."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.scenario import Scenario
from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.starts import as_streams, started, zero_forcing
from mfris_torch.solvers.problem import ActiveProblem, Original, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore
from mfris_torch.solvers.refinement.iteration import Iterate
from mfris_torch.solvers.refinement.retraction import settle

Score = Callable[[Problem, Tensor], tuple[Tensor, ...]]

_MOST_ENUMERATED_USERS, _EXCHANGES = 6, 2
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-6


def direct_beamformers(
    channels: Channels, scenario: Scenario, rival: Tensor | None = None
) -> Tensor:
    """F (B, N, S) for the direct link, as a share of the budget: choose whom to serve, then refine.

    A row is left unfinished once it cannot reach the objective `rival` (B,).
    """
    passive = scenario.replace(surface="passive", phase_bits=None, charge_passive_power=False)
    if not scenario.general:
        channels = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    dtype = working_dtype(
        Channels(channels.h, 0 * channels.H[:, :1], channels.g[..., :1]), scenario
    )
    problem = Problem.of(channels, passive, dtype)
    rows, users, _ = problem.direct.shape
    if not scenario.general:
        screened = polish(problem, _starts(problem).best(rows, users), _SCREENING_STEPS)
        # The solver's value is in nats, under scaled weights; with floors it is another one.
        unit = math.log(2) / max(scenario.user_weights(users))
        rival = None if rival is None or scenario.fair else rival * unit
        return polish(problem, screened.best(rows), _FINAL_STEPS, _TOLERANCE, rival=rival).F
    problem = replace(
        problem, rules=replace(problem.rules, original=Original(channels, scenario, scenario.power))
    )
    starts = _general_starts(problem)
    rivals = (
        None if rival is None else rival.to(starts.value).repeat_interleave(len(starts) // rows)
    )
    screened = polish(problem, starts, 4 * _SCREENING_STEPS, _TOLERANCE, rival=rivals).best(rows)
    best = polish(problem, screened, 2 * _FINAL_STEPS, _TOLERANCE, rival=rival)
    return restore(problem, best, rival).F


def rough_beamformers(problem: Problem) -> Tensor:
    """Regularised zero-forcing (B, N, K) for the direct link's best set of users, unrefined.

    It ignores channel errors and fairness: it only describes the link, and starts a search.
    """
    rows, users, _ = problem.direct.shape
    served = _likely_subsets(problem) if users > _MOST_ENUMERATED_USERS else _every_subset(problem)
    values, F = _rough_values(problem, served)
    return F[torch.arange(rows, device=F.device), values.nan_to_num(-1.0).argmax(1)]


def direct_bound(channels: Channels, scenario: Scenario) -> Tensor:
    """An upper bound (B,) on the objective without a surface; infinite where none is known.

    For a sum of rates it is the lesser of each user alone at full power, and the tangent at equal
    powers to the concave sum capacity log det(I + sum_k q_k h_k h_k^H).
    """
    users, snr = scenario.served(channels.h.shape[1]), scenario.power / scenario.noise
    h = channels.h[:, :users]
    gram, errors_snr = h @ h.mH * snr, scenario.nmses[0] * snr * abs2(h).mean(2)
    own = gram.diagonal(dim1=1, dim2=2).real + errors_snr
    if scenario.objective == "min-power":
        needed = torch.expm1(constant(scenario.rate_floors(users), own) * math.log(2)) / own
        return 1 / (scenario.power * needed.nan_to_num(0.0).amax(1))
    if scenario.objective not in ("sum-rate", "secrecy", "max-min", "proportional-fair"):
        return torch.full_like(own[:, 0], torch.inf)
    # The least rate and the geometric mean are at most the mean.
    weights = constant(
        (1.0,) * users if scenario.objective == "max-min" else scenario.user_weights(users), own
    )
    weights = weights if scenario.objective in ("sum-rate", "secrecy") else weights / weights.sum()
    alone = torch.log1p(own) @ weights
    identity = torch.eye(users, dtype=gram.dtype, device=gram.device)
    factor = linalg.cholesky(gram / users + identity)
    errors = abs2(linalg.solve_lower(factor, identity.expand_as(factor))).sum(1)
    capacity = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)
    capacity = capacity + h.shape[2] * torch.log1p(errors_snr.amax(1))
    capacity = (capacity + errors.sum(1) - users * errors.amin(1)) * weights.max()
    return torch.fmin(alone, capacity) / math.log(2)


def _starts(problem: Problem) -> Candidates:
    rows, users, _ = problem.direct.shape
    if problem.rules.serves_all:
        served = torch.ones_like(problem.direct.real[:, None, :, 0])
    elif users <= _MOST_ENUMERATED_USERS:
        served = _every_subset(problem)
    else:
        served = _likely_subsets(problem, lambda *x: (_serving(*x).value.view(rows, -1),))
    return _serving(problem, served)


def _general_starts(problem: Problem) -> Candidates:
    """Zero-forcing for all receivers, and for the two smaller sets that suit the objective best;
    and superposed beams, with the most power for the weakest.
    """
    nested = _greedy_subsets(problem, _rough_values)
    everyone = _serving(problem, nested[:, -1:])
    if nested.shape[1] == 1:
        return everyone
    strengths = abs2(problem.direct).sum(2, keepdim=True) + TINY
    ladder = 0.5 ** strengths.argsort(1).argsort(1).to(strengths) * strengths.rsqrt()
    idle = (torch.zeros_like(everyone.v), everyone.alpha)
    superposed = started(problem, (problem.direct * ladder).mH, *idle, 0)
    fewer = _serving(problem, nested[:, :-1]).best(len(problem), 2)
    return everyone.joined(superposed, len(problem)).joined(fewer, len(problem))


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
    F = zero_forcing(active.direct, served.flatten(0, 1), problem.rules.first_weights)
    v = torch.zeros_like(active.H[..., 0])
    point = settle(active, as_streams(active, F, v, served.shape[1]), v)
    return Candidates.of(active, Iterate.at(active, point))


def _every_subset(problem: Problem) -> Tensor:
    rows, users, _ = problem.direct.shape
    codes = torch.arange(1, 2**users, device=problem.direct.device)[:, None]
    bits = torch.arange(users, device=codes.device)
    return (codes >> bits & 1).to(problem.H_pairs.dtype).expand(rows, -1, -1)


def _likely_subsets(problem: Problem, score: Score = _rough_values) -> Tensor:
    """The greedy sets (B, P, K), and the best of them after each exchange of one or two users."""
    sets, users = _greedy_subsets(problem, score), problem.direct.shape[1]
    each = torch.eye(users, dtype=sets.dtype, device=sets.device)
    toggles = torch.maximum(*each[torch.triu_indices(users, users, device=sets.device)])
    rows, near = torch.arange(len(sets), device=sets.device), sets
    for exchange in range(_EXCHANGES + 1):
        best = near[rows, score(problem, near)[0].nan_to_num(-1.0).argmax(1)][:, None]
        sets = torch.cat([sets, best], 1) if exchange else sets
        near = (best - toggles).abs()
    return sets


def _greedy_subsets(problem: Problem, score: Score) -> Tensor:
    """One set of each size (B, K, K), grown by the user who adds the most."""
    users = problem.direct.shape[1]
    served, nested = torch.zeros_like(problem.direct.real[..., 0]), []
    each = torch.eye(users, dtype=served.dtype, device=served.device)
    for _ in range(users):
        values = score(problem, torch.maximum(served[:, None], each))[0]
        served = torch.maximum(served, each[values.masked_fill(served > 0, -torch.inf).argmax(1)])
        nested.append(served)
    return torch.stack(nested, 1)
