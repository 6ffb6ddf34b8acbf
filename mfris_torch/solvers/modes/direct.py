"""The beamformers without a surface: a baseline, and the floor under every method."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.starts import as_streams, started, zero_forcing
from mfris_torch.solvers.problem import ActiveProblem, Original, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore
from mfris_torch.solvers.refinement.iteration import Iterate
from mfris_torch.solvers.refinement.retraction import settle

Score = Callable[[Problem, Tensor], tuple[Tensor, ...]]

_MOST_ENUMERATED_USERS, _EXCHANGES = 6, 2
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-6
# After the screening, refinement adds less than this share of the value.
_MOST_LEFT = 0.1


def direct_beamformers(
    channels: Channels, scenario: Scenario, rival: Tensor | None = None
) -> Tensor:
    """F (B, N, S) for the direct link, as a share of the budget: choose whom to serve, then refine.

    A row is left unfinished once it cannot reach the objective `rival` (B,).
    """
    problem = _without_surface(channels, scenario)
    rows, users, _ = problem.direct.shape
    if scenario.general:
        starts, screening = _general_starts(problem), 4 * _SCREENING_STEPS
    else:
        starts, screening = _starts(problem).best(rows, users), _SCREENING_STEPS
        # The solver's value is in nats, under scaled weights; with floors it is another one.
        unit = math.log(2) / max(scenario.user_weights(users))
        rival = None if rival is None or scenario.fair else rival * unit
    rival = (
        torch.full_like(starts.value[:rows], -torch.inf)
        if rival is None
        else rival.to(starts.value)
    )
    rivals = rival.repeat_interleave(len(starts) // rows)
    best = polish(problem, starts, screening, _TOLERANCE, rival=rivals).best(rows)
    hopeful = best.value + _MOST_LEFT * best.magnitude.clamp_min(best.value.abs()) >= rival
    if not len(chosen := hopeful.nonzero()[:, 0]):
        return best.F
    problem, rival = problem.take(chosen), rival[chosen]
    steps = _FINAL_STEPS * (1 + scenario.general)
    final = polish(problem, best.take(chosen), steps, _TOLERANCE, rival=rival)
    return best.F.index_copy(0, chosen, restore(problem, final, rival).F)


def rough_beamformers(problem: Problem) -> Tensor:
    """Regularised zero-forcing (B, N, K) for the direct link's best set of users, unrefined.

    It ignores channel errors and fairness: it only describes the link, and starts a search.
    """
    rows, users, _ = problem.direct.shape
    served = _likely_subsets(problem) if users > _MOST_ENUMERATED_USERS else _every_subset(problem)
    values, F = _rough_values(problem, served)
    return F[torch.arange(rows, device=F.device), values.nan_to_num(-1.0).argmax(1)]


def _without_surface(channels: Channels, scenario: Scenario) -> Problem:
    """A passive surface with no element on. One's own objective still sees the whole channels."""
    stripped = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    passive = scenario.replace(surface="passive", phase_bits=None, charge_passive_power=False)
    dtype = working_dtype(stripped, scenario)
    if not scenario.general:
        return Problem.of(stripped, passive, dtype)
    original = Original(channels, scenario, scenario.power)
    return Problem.of(channels, passive, dtype).ruled(original=original)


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
    rows = torch.arange(len(sets), device=sets.device)

    def best_of(choices: Tensor) -> Tensor:
        return choices[rows, score(problem, choices)[0].nan_to_num(-1.0).argmax(1)][:, None]

    best = best_of(sets)
    for _ in range(_EXCHANGES):
        best = best_of((best - toggles).abs())
        sets = torch.cat([sets, best], 1)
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
