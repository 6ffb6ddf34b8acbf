"""The beamformers without a surface: a baseline, and the floor under every method."""

import math
from itertools import combinations

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.algebra import TINY, eliminate
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.starts import as_streams, started, zero_forcing
from mfris_torch.solvers.modes.uplink.matrices import diagonal
from mfris_torch.solvers.problem import ActiveProblem, Original, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore
from mfris_torch.solvers.refinement.iteration import Iterate
from mfris_torch.solvers.refinement.retraction import settle

# With so few users every set is scored exactly. With more, up to so many sets are scored roughly.
_FEW_USERS, _MOST_ENUMERATED = 6, 300
_EXCHANGES, _SUGGESTED_SETS = 2, 7
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-6
# After the screening, refinement adds less than this share of the value.
_MOST_LEFT = 0.1
# Nor does it add more nats for each user to zero-forcing. The most seen is a quarter of either.
_MOST_NATS_LEFT = 0.1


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
        # With floors, the solver's value is not the objective.
        rival = None if rival is None or scenario.fair else rival * _unit(scenario, users)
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


def is_out_of_reach(channels: Channels, scenario: Scenario, value: Tensor) -> Tensor:
    """Where (B,) zero-forcing shows that `direct_beamformers` will stay below a plain sum-rate."""
    if scenario.general or scenario.fair or not value.isfinite().any():
        return torch.zeros_like(value, dtype=torch.bool)
    problem, users = _without_surface(channels, scenario), channels.h.shape[1]
    rough = _rough_values(problem, _best_sets(problem, 1))[:, 0]
    left = (_MOST_LEFT * rough).clamp_max(_MOST_NATS_LEFT * users)
    return (rough > 0) & (value * _unit(scenario, users) > rough + left)


def _unit(scenario: Scenario, users: int) -> float:
    """The solver's value of a unit sum-rate: in nats, under scaled weights."""
    return math.log(2) / max(scenario.user_weights(users))


def rough_link(problem: Problem) -> LinkBudget:
    """The link budget, with regularised zero-forcing for the direct link's best sets of users.

    That ignores channel errors and fairness: it only describes the link, and starts a search.
    """
    sets = _best_sets(problem, _SUGGESTED_SETS)
    F = zero_forcing(problem.direct, sets[:, 0], problem.rules.weights)
    return LinkBudget.of(problem, F, sets)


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
    users = problem.direct.shape[1]
    if problem.rules.serves_all:
        return _serving(problem, torch.ones_like(problem.direct.real[:, None, :, 0]))
    if users <= _FEW_USERS:
        return _serving(problem, _subsets(problem, users))
    sets = _best_sets(problem, users)
    # Channel errors favour fewer users than the estimate does.
    return _serving(
        problem, sets if problem.errors is None else torch.cat([sets, _greedy_sets(problem)], 1)
    )


def _general_starts(problem: Problem) -> Candidates:
    """Zero-forcing for all receivers, and for the two smaller sets that suit the objective best;
    and superposed beams, with the most power for the weakest.
    """
    nested = _greedy_sets(problem)
    everyone = _serving(problem, nested[:, -1:])
    if nested.shape[1] == 1:
        return everyone
    strengths = abs2(problem.direct).sum(2, keepdim=True) + TINY
    ladder = 0.5 ** strengths.argsort(1).argsort(1).to(strengths) * strengths.rsqrt()
    idle = (torch.zeros_like(everyone.v), everyone.alpha)
    superposed = started(problem, (problem.direct * ladder).mH, *idle, 0)
    fewer = _serving(problem, nested[:, :-1]).best(len(problem), 2)
    return everyone.joined(superposed, len(problem)).joined(fewer, len(problem))


def _rough_values(problem: Problem, served: Tensor) -> Tensor:
    """The rates (B, P) of `zero_forcing` for sets of users (B, P, K), from the Gram matrix."""
    served, weights = served.mT.contiguous(), problem.rules.weights[:, None]
    count, gram = served.sum(1, keepdim=True)[:, None], problem.direct.bmm(problem.direct.mH)
    identity = torch.eye(len(weights), dtype=served.dtype, device=served.device)[..., None]
    loading = 1 + 8 * torch.finfo(served.dtype).eps * identity
    scaling = served[:, :, None] * (served[:, None] / count.clamp_min(1))
    errors = eliminate(gram[..., None] * loading * scaling + identity)
    own, leaked = diagonal(errors.real), abs2(errors) * (1 - identity)
    # Each beam's share of the power, over its squared norm.
    powers = served * weights * count[:, 0] / ((served * weights).sum(1, keepdim=True) + TINY)
    powers = powers / (own * (1 - own) - leaked.sum(1)).clamp_min(1e-12)
    sinr = (1 - own).square() * powers / (1 + (leaked * powers[:, None]).sum(2))
    return (weights * sinr.log1p()).sum(1).nan_to_num(-1.0)


def _serving(problem: Problem, served: Tensor) -> Candidates:
    """Regularised zero-forcing for each of P sets of users (B, P, K)."""
    idle = torch.zeros_like(problem.H_pairs[:, 0])
    active = ActiveProblem.of(problem, idle, slots=1).repeat(served.shape[1])
    F = zero_forcing(active.direct, served.flatten(0, 1), problem.rules.first_weights)
    v = torch.zeros_like(active.H[..., 0])
    point = settle(active, as_streams(active, F, v, served.shape[1]), v)
    return Candidates.of(active, Iterate.at(active, point))


def _best_sets(problem: Problem, count: int) -> Tensor:
    """Up to `count` sets of users (B, P, K), the best first."""
    _, users, antennas = problem.direct.shape
    largest = users if users <= _FEW_USERS else min(users, antennas)

    def best_of(sets: Tensor, count: int) -> Tensor:
        order = _rough_values(problem, sets).argsort(dim=1, descending=True, stable=True)
        return sets.gather(1, order[:, :count, None].expand(-1, -1, users))

    if sum(math.comb(users, size + 1) for size in range(largest)) <= _MOST_ENUMERATED:
        return best_of(_subsets(problem, largest), count)
    sets = best_of(_greedy_sets(problem), 1)
    each = torch.eye(users, dtype=sets.dtype, device=sets.device)
    toggles = torch.maximum(*each[torch.triu_indices(users, users, device=sets.device)])
    for _ in range(_EXCHANGES):  # Of one or two users.
        sets = best_of(torch.cat([sets[:, :1], (sets[:, :1] - toggles).abs()], 1), count)
    return sets


def _subsets(problem: Problem, largest: int) -> Tensor:
    """Every set (B, P, K) of at most so many users."""
    rows, users, _ = problem.direct.shape
    sets = (x for size in range(largest) for x in combinations(range(users), size + 1))
    members = constant((float(user in x) for x in sets for user in range(users)), problem.H_pairs)
    return members.view(-1, users).expand(rows, -1, -1)


def _greedy_sets(problem: Problem) -> Tensor:
    """One set of each size (B, K, K), grown by the user who adds the most."""
    users = problem.direct.shape[1]
    served, nested = torch.zeros_like(problem.direct.real[..., 0]), []
    each = torch.eye(users, dtype=served.dtype, device=served.device)
    for _ in range(users):
        values = _rough_values(problem, torch.maximum(served[:, None], each))
        served = torch.maximum(served, each[values.masked_fill(served > 0, -torch.inf).argmax(1)])
        nested.append(served)
    return torch.stack(nested, 1)
