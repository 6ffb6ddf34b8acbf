"""The one search: scout, refine, and make further moves on each realization while they pay."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from mfris_torch.solvers.modes import moves, payoff
from mfris_torch.solvers.modes.advisor import Advisor
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import Move, Position
from mfris_torch.solvers.modes.plan import Plan, slowness
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.power_search import at_best_power
from mfris_torch.solvers.modes.progress import added, is_lost, surface_gain
from mfris_torch.solvers.modes.ranking import Proposer, rerank
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.stand_ins import proxy
from mfris_torch.solvers.modes.starts import fitted
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, restore
from mfris_torch.solvers.refinement.stopping import Race, Stopping

FIRST_PASS = Scouting(32, (8, 5), breadth=2.9, brood=6)
# How much smaller the tolerance is where steps gain less steadily, or are a search's last.
_PATIENCE = 20
# The most refinement steps: of the first design, which may be given twice as many, and of a move's.
_MOST_STEPS, _TRIAL_STEPS = 18, 6
# The least effort of each independent run.
_RUN_EFFORT = 1.5


def runs(effort: float) -> int:
    """Into how many independent runs an effort is split. One long run stays in its first basin."""
    return max(1, int(effort / _RUN_EFFORT))


def width(effort: float) -> float:
    """About the most designs that one realization holds at a time."""
    return runs(effort) * (3 + 3 * math.sqrt(effort / runs(effort)))


def search(
    problem: Problem,
    link: LinkBudget,
    advisor: Advisor | None,
    effort: float,
    draws: Draws,
    modes: Tensor | None = None,
) -> Candidates:
    """Each realization's design, with `modes` (B, M) if they are given."""
    count = runs(effort)
    plan = _planned(problem, link, advisor, modes).repeat(count)
    problem, link, each = problem.repeat(count), link.repeat(count), effort / count
    at = _scouted(problem, link, plan, advisor, each, draws, count)
    at = _pursued(at, moves.POOL_MOVES, payoff.for_pool(at, advisor), each, draws)
    at = refined(replace(at, problem=problem, link=link), each)
    expected = payoff.for_design(at, advisor)
    if count == 1:
        return _pursued(at, moves.DESIGN_MOVES, expected, effort, draws).best
    # Moves on a design seldom change its basin, so only the better half of the runs goes on.
    realizations, kept = len(problem) // count, math.ceil(count / 2)
    rows, each = at.best.leaders(realizations, kept), effort / kept
    at = replace(at.take(rows), width=math.sqrt(each))
    at = _pursued(at, moves.DESIGN_MOVES, expected[rows], each, draws)
    at = at.take(at.best.leaders(realizations))
    return _converged(at, Trial.of(at.problem, at.best), effort, patient=True).better(at.best)


def first_pass(
    problem: Problem, link: LinkBudget, plan: Plan, proposer: Proposer, effort: float, draws: Draws
) -> Position:
    """The position with the first pool."""
    starts = min(FIRST_PASS.starts * min(effort, 1), _useful_starts(problem) * effort)
    scouting = replace(FIRST_PASS, starts=4 * max(2, math.ceil(starts / 4)))
    pool, tops = scout(problem, link, plan, scouting, draws)
    return Position(problem, link, plan, pool, proposer, math.sqrt(effort), tops[:, 0])


def refined(at: Position, effort: float) -> Position:
    """The position with the best of the pool's leaders, once refined, as its design."""
    trial = fitted(at.problem, *at.pool.designs(at.link, slice(at.leaders)), at.power)
    first = trial.designs.take(slice(None, None, at.leaders))
    at = replace(at, best=first, earlier=first.value)
    return replace(at, best=_converged(at, trial, effort, patient=not at.is_steady))


def improved(at: Position, found: Pool | Trial, effort: float) -> tuple[Position, Tensor]:
    """The position with what a move has found, and the share (B,) of the gain that this adds."""
    if isinstance(found, Pool):
        after = replace(at, pool=found)
    else:
        after = replace(at, best=_converged(at, found, effort, at.value).better(at.best))
    return after, added(after, at.value)


def _useful_starts(problem: Problem) -> int:
    """Two for each set of users, or eight where more is to be chosen than continuous phases."""
    rules, circuit = problem.rules, problem.rules.circuit
    phases_only = not (circuit.has_modes or circuit.quantised) and circuit.sides == 1
    sum_rate = rules.original is None and not rules.serves_all
    return 2 ** problem.direct.shape[1] * (2 if phases_only and sum_rate else 8)


def _planned(
    problem: Problem, link: LinkBudget, advisor: Advisor | None, modes: Tensor | None
) -> Plan:
    plan = Plan.by_rule(problem, link) if advisor is None else advisor.plan(problem, link)
    # The search copies its plan often, and reads no element's features.
    return replace(plan, element_features=None).with_modes(modes)


def _scouted(
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    advisor: Advisor | None,
    effort: float,
    draws: Draws,
    count: int,
) -> Position:
    """The first pass, for rows that hold `count` runs of each realization.

    For an objective unlike the rates, it is repeated at a power that suits, and with no more
    elements than the constraints allow.
    """
    # From a copy, so that a single run draws the same numbers as the first of several.
    variety, proposer = draws.copy().fork().fork(), advisor.revise if advisor else rerank
    run = torch.arange(len(problem), device=link.beam.device) % count

    def passed(
        problem: Problem, link: LinkBudget, plan: Plan, run: Tensor, draws: Draws
    ) -> Position:
        problem, plan = proxy.stand_in(problem, link, plan)
        plan = plan.varied(run, count, variety.copy())
        return first_pass(problem, link, plan, proposer, effort, draws)

    def repeated(rows: Tensor, power: Tensor, most: Tensor | None) -> Position:
        scaled, budget = link.take(rows).at_power(problem.take(rows), power)
        renewed = replace(_planned(scaled, budget, advisor, plan.take(rows).modes), most=most)
        return passed(scaled, budget, renewed, run[rows], again)

    at = passed(problem, link, plan, run, draws)
    if not problem.rules.beyond_rates:
        return at
    at.power, again = torch.ones_like(at.value), draws.fork()
    if at.chooses_count and problem.rules.has_own_constraints:
        at.plan = replace(at.plan, most=torch.full_like(at.value, problem.elements))
    return at_best_power(problem, link, at, repeated) if problem.rules.may_spare_power else at


def _pursued(
    at: Position, planned: Sequence[Move], expected: Tensor, effort: float, draws: Draws
) -> Position:
    """Make each move in turn, on the rows where its expected gain (B, moves) is worth its cost.

    A row that is lost makes every move as often as is usual. One that gains much may go on longer.
    """
    usual, draws = [at.width * (x.cycles - 1) + 0.5 for x in planned], draws.fork()
    bars = payoff.bars(at, planned, effort)
    enters = payoff.is_worthwhile(at, expected, bars, effort)
    if not (enters | is_lost(at)).any():
        return at
    expected, latest = expected * enters[:, None], 0
    for cycle, (number, move) in product(range(2 * math.ceil(max(usual))), enumerate(planned)):
        if cycle > latest + 1:
            break
        # A stream of its own, so that a row's result does not depend on the others' moves.
        own = draws.fork()
        if cycle > usual[number]:
            pays = expected[:, number] > TUNED.payoff.overtime * bars[:, number]
        else:
            pays = (expected[:, number] > bars[:, number]) | is_lost(at)
        if not len(rows := pays.nonzero()[:, 0]):
            continue
        part = replace(at if len(rows) == len(pays) else at.take(rows), cycle=cycle)
        part, gain = improved(part, move.make(part, own), effort)
        if at.best is None:
            at = replace(at, pool=at.pool.put(rows, part.pool))
        else:
            at = replace(at, best=at.best.put(rows, part.best))
        expected[rows, number], latest = payoff.updated(expected[rows, number], gain), cycle
    return at


def _converged(
    at: Position,
    trial: Trial,
    effort: float,
    rival: Tensor | None = None,
    patient: bool = False,
) -> Candidates:
    """The best of each row's designs, which are refined while they gain and may yet win."""
    rows, steady = len(at.problem), at.is_steady and not patient
    least = TUNED.stopping.tolerance / (effort * (_PATIENCE if patient else 1)) * surface_gain(at)
    least = least / slowness(at.pool.on[..., 0].sum(1), at.link)
    steps, catch_up = _TRIAL_STEPS, TUNED.stopping.catch_up
    if rival is None:
        rival, steps = torch.full_like(least, -torch.inf), _MOST_STEPS
    elif at.problem.rules.is_own:
        # Its stand-in is a guess, so a move's design is as far from its optimum as the first.
        steps, catch_up = 2 * _MOST_STEPS, TUNED.own.catch_up
    steps, heats = math.ceil(steps * at.width), torch.arange(rows, device=least.device)
    impatience = least * (TUNED.stopping.impatience if steady else 1)
    stopping = Stopping(
        least, Race(rival, heats, catch_up, TUNED.own.far_outside), impatience, steady
    )
    found = trial.refined(steps * (1 + patient), stopping.repeat(len(trial.state.gain) // rows))
    return restore(at.problem, found.best(rows), rival, steps // 2)
