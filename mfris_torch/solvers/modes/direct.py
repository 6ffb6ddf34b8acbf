"""The beamformers without a surface: a baseline, and the floor under every method."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.rates import squared_norm
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.direct_sets import best_sets, greedy_sets, sets_of_each_size
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.scheduling import is_crowded
from mfris_torch.solvers.modes.stand_ins.ladder import ladder
from mfris_torch.solvers.modes.starts import (
    as_streams,
    fitted,
    private_amplitudes,
    started,
    zero_forcing,
)
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import ActiveProblem, Original, Problem, working_dtype
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, polish, restore
from mfris_torch.solvers.refinement.retraction import settle
from mfris_torch.solvers.refinement.stopping import Race

_SUGGESTED_SETS = 7
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-6
# After the screening, refinement adds less than this share of the value.
_MOST_LEFT = 0.1
# Nor does it add more nats for each user to zero-forcing. The most seen is a quarter of either.
_MOST_NATS_LEFT = 0.1
# Nor does it add this share to the best start's expected sum-rate. The most seen is a fifth.
_MOST_LEFT_EXPECTED = 0.35
# A start that has stalled by this share below the rival is given up during the screening.
_FAR_BEHIND = 0.3
# The same for a general objective, whose screening takes so many steps.
_BEHIND, _GENERAL_STEPS = 0.03, 24


def direct_beamformers(channels: Channels, scenario: Scenario) -> Tensor:
    """F (B, N, S) for the direct link, as a share of the budget."""
    no_rival = torch.full_like(channels.h.real[:, 0, 0], -torch.inf)
    return direct_contenders(channels, scenario, no_rival)[1]


def direct_contenders(
    channels: Channels, scenario: Scenario, rival: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows in which the direct link may reach the objective `rival` (B,), and their F.

    A row is left unfinished once it shows that it cannot.
    """
    problem, users = _without_surface(channels, scenario), channels.h.shape[1]
    rows, rival = torch.arange(len(problem), device=rival.device), rival.to(problem.H_power)
    if scenario.general:
        starts = _at_suitable_power(problem, _general_starts(problem))
        if not (scenario.beyond_rates or problem.rules.serves_all):
            values = starts.value.view(len(problem), -1)
            if not len(rows := rows[~(rival > (1 + _MOST_LEFT_EXPECTED) * values.amax(1))]):
                return rows, problem.direct[rows].mT
            problem, rival = problem.take(rows), rival[rows]
            starts = starts.map(lambda x: x.unflatten(0, values.shape)[rows].flatten(0, 1))
        return rows, _raced(problem, starts, rival)
    if problem.rules.serves_all:
        everyone = torch.ones_like(problem.direct.real[:, None, :, 0])
        return rows, _refined(problem, _serving(problem, everyone), rival)
    # The solver counts nats, under scaled weights.
    rival = rival * (math.log(2) / max(scenario.user_weights(users)))
    sets, rough = best_sets(problem, users)
    left = (_MOST_LEFT * rough).clamp_max(_MOST_NATS_LEFT * users)
    if not len(rows := rows[~((rough > 0) & (rival > rough + left))]):
        return rows, problem.direct[rows].mT
    problem = problem.take(rows)
    return rows, _refined(problem, _starts(problem, sets[rows]), rival[rows])


def _refined(problem: Problem, starts: Candidates, rival: Tensor) -> Tensor:
    """F (B, N, K) from the best of each row's starts for a plain objective."""
    if problem.rules.floors is not None or problem.radii is not None:
        # The value then dips while it passes a floor, or stalls while it sheds a user.
        rival = torch.full_like(rival, -torch.inf)
    far = (rival - _FAR_BEHIND * rival.abs()).repeat_interleave(len(starts) // len(problem))
    best = polish(problem, starts, _SCREENING_STEPS, starts.within(_TOLERANCE, Race(far)))
    best = best.best(len(problem))
    if not len(rows := (best.value + _MOST_LEFT * best.magnitude >= rival).nonzero()[:, 0]):
        return best.F
    final, race = best.take(rows), Race(rival[rows])
    final = polish(problem.take(rows), final, _FINAL_STEPS, final.within(_TOLERANCE, race))
    return best.F.index_copy(0, rows, final.F)


def _raced(problem: Problem, starts: Candidates, rival: Tensor) -> Tensor:
    """F (B, N, S) for a general objective.

    The starts race the rival and not each other: one that stalls may yet shed a user.
    """

    def racing(designs: Candidates, rival: Tensor, steps: int, grace: int) -> Candidates:
        race = Race(rival, far_outside=TUNED.own.far_outside, grace=grace)
        rule = designs.within(_TOLERANCE, race.repeat(len(designs) // len(rival)))
        return polish(problem, designs, steps, rule).best(len(problem))

    best = racing(starts, rival - _BEHIND * rival.abs(), _GENERAL_STEPS, grace=1)
    return restore(problem, racing(best, rival, 2 * _FINAL_STEPS, grace=0), rival).F


def rough_link(problem: Problem) -> LinkBudget:
    """The link budget, with regularised zero-forcing for the direct link's best sets of users.

    That ignores channel errors and fairness: it only describes the link, and starts a search.
    """
    sets, _ = best_sets(problem, _SUGGESTED_SETS)
    F = zero_forcing(problem.direct, sets[:, 0], problem.rules.weights)
    link = LinkBudget.of(problem, F, sets)
    if problem.radii is None or problem.rules.serves_all or problem.rules.beyond_rates:
        return link
    tried = _serving(problem, torch.cat([sets[:, :1], greedy_sets(problem)], 1))
    return replace(link, direct_rate=tried.best(len(problem)).value)


def _without_surface(channels: Channels, scenario: Scenario) -> Problem:
    """A passive surface with no element on. One's own objective still sees the whole channels."""
    stripped = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    passive = scenario.replace(surface="passive", phase_bits=None, charge_passive_power=False)
    dtype = working_dtype(stripped, scenario)
    if not scenario.general:
        return Problem.of(stripped, passive, dtype)
    original = Original(channels, scenario, scenario.power)
    return Problem.of(channels, passive, dtype).ruled(original=original)


def _starts(problem: Problem, sets: Tensor) -> Candidates:
    """The best K for a sum-rate among `sets` (B, P, K), chosen without channel errors."""
    if problem.errors is not None:  # They favour fewer users than the estimate does.
        sets = sets_of_each_size(problem, sets)
    return _serving(problem, sets).best(len(problem), problem.direct.shape[1])


def _general_starts(problem: Problem) -> Candidates:
    """Zero-forcing for all receivers, and for the two smaller sets that suit the objective best;
    and superposed beams, with the most power for the weakest.
    """
    rules, (_, users, antennas) = problem.rules, problem.direct.shape
    # The best sets for a sum-rate need not suit the objective, so where few compete all are tried.
    sets = sets_of_each_size(problem) if is_crowded(problem) else greedy_sets(problem)
    everyone = _serving(problem, sets[:, [-1] * len(private_amplitudes(rules))])
    is_convex = rules.saves_power and rules.access == "sdma" and problem.errors is None
    if users == 1 or (is_convex and users <= antennas):
        return everyone
    strengths = squared_norm(problem.direct, 2, keepdim=True) + TINY
    amplitudes = 0.5 ** strengths.argsort(1).argsort(1).to(strengths) * strengths.rsqrt()
    idle = everyone.take(slice(len(problem)))
    superposed = started(problem, (problem.direct * amplitudes).mH, idle.v, idle.alpha, 0)
    fewer = _serving(problem, sets[:, :-1]).best(len(problem), 2)
    return everyone.joined(superposed, len(problem)).joined(fewer, len(problem))


def _at_suitable_power(problem: Problem, starts: Candidates) -> Candidates:
    """The starts at the power that suits each row's first. A step would only about halve it."""
    if not problem.rules.may_spare_power:
        return starts
    first = Trial.of(problem, starts.take(slice(None, None, len(starts) // len(problem))))
    power = ladder(problem, None, first).best_share
    return fitted(problem, starts.F, starts.v, starts.alpha, power).designs


def _serving(problem: Problem, served: Tensor) -> Candidates:
    """Regularised zero-forcing for each of P sets of users (B, P, K)."""
    idle = torch.zeros_like(problem.H_power)
    active = ActiveProblem.of(problem, idle, slots=1).repeat(served.shape[1])
    F = zero_forcing(active.direct, served.flatten(0, 1), problem.rules.first_weights)
    v = torch.zeros_like(active.H[..., 0])
    point = settle(active, as_streams(active, F, v, served.shape[1]), v)
    return Trial.at(active, point).designs
