"""The one search: scout, refine, and make further moves on each realization while they pay.

Every move has an expected gain on every realization, as a share of what the surface adds. The
network predicts it, or the first pass's progress suggests it. Each result then updates it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Protocol

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes import moves, proxy
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import Move, Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal, Proposer, rerank
from mfris_torch.solvers.modes.scouting import POOL, Scouting, scout
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import MISSED, Candidates, polish, restore

FIRST_PASS = Scouting(32, (9, 5), breadth=3.5, brood=4)
# At unit effort: the gain for which a move of unit cost is worth making, and that for which a
# refinement goes on.
TOLERANCE, _STEP_TOLERANCE = 9e-3, 1e-3
# The least effort of each independent run.
_RUN_EFFORT = 1.5
# What is expected of a move after it was made: these parts of what was expected, and of its gain.
_MEMORY, _SURPRISE = 0.7, 0.2
# The most refinement steps: in all, of a move's result, and of a well scouted design.
_MOST_STEPS, _TRIAL_STEPS, _FIRST_STEPS = 18, 6, 4
# The count of elements at which a move has its full cost, and the least part of that cost.
_USUAL_COUNT, _LEAST_SIZE = 6, 0.45
# The share of the objective below which the surface adds little.
_VISIBLE = 0.3
# Steps by autograd cost so many times those in closed form.
_AUTOGRAD_COST = 3
# Each move needs kernels of its own, which a few rows of a chunk do not repay.
_LEAST_COMPILED = 0.1
# The most first passes at other powers, and the log of a factor that is worth one.
_POWER_ROUNDS, _POWER_TOLERANCE, _STEEPNESS = 3, 0.15, 3.0
# The expected gain where nothing foretells it, and where the surface has found no gain at all.
_UNKNOWN, _LOST = 0.015, 0.05
# At a high effort, other powers are worth scouting even where the first one fits.
_LEAST_MISMATCH = 0.25
# What a critic expects before it is trained: enough for one try of each move.
_UNTRAINED = 0.01


class Advisor(Protocol):
    """What the search asks of a network."""

    def plan(self, problem: Problem, link: LinkBudget) -> Plan:
        """How to scout."""

    def revise(
        self, problem: Problem, link: LinkBudget, design: Candidates, appraisal: Appraisal
    ) -> Proposal:
        """New modes for a design."""

    def expect(self, plan: Plan, progress: Tensor) -> Tensor:
        """The logs (B, moves) of factors on the expected gains of the foreseen moves."""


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
    problem, link, each = problem.repeat(count), link.repeat(count), effort / count
    modes = None if modes is None else modes.repeat_interleave(count, 0)
    at, progress = _scouted(problem, link, advisor, each, draws, modes, count)
    foreseen = expected_gains(advisor, at.plan, progress)
    at = _pursued(at, *_for_pool(at, foreseen), each, draws)
    at = _moved(refined(replace(at, problem=problem, link=link), each), foreseen, each, draws)
    if count == 1:
        return at.best
    # The best run goes on with the whole effort, where scouting was only a rough guide.
    first = torch.arange(0, len(problem), count, device=foreseen.device)
    rows = first + at.value.view(-1, count).argmax(1)
    at = replace(at.take(rows), width=math.sqrt(effort))
    at = _moved(at, 0 * foreseen[rows], effort, draws)
    return _better(_converged(at, at.best, effort, _MOST_STEPS), at.best)


def _moved(at: Position, foreseen: Tensor, effort: float, draws: Draws) -> Position:
    """A design that moves will start from, or have found, is refined to the end."""
    expected = _for_design(at, foreseen)
    if at.power is None:
        at = _finished(at, (expected > _bars(at, moves.DESIGN_MOVES, effort)).any(1), effort)
    moved = _pursued(at, moves.DESIGN_MOVES, expected, effort, draws)
    return _finished(moved, moved.value > at.value, effort)


def first_pass(
    problem: Problem, link: LinkBudget, plan: Plan, proposer: Proposer, effort: float, draws: Draws
) -> tuple[Position, Tensor]:
    """The first pool, and (B, 3) as shares of its gain: what the last generation added, and how
    far the second and the last member are behind.
    """
    starts = 4 * max(2, round(FIRST_PASS.starts * min(effort, 1) / 4))
    scouting = replace(FIRST_PASS, starts=starts)
    pool, tops = scout(problem, link, plan, scouting, draws)
    at = Position(problem, link, plan, pool, proposer, math.sqrt(effort))
    behind = at.value[:, None] - torch.stack([tops[:, 0], pool.value[:, 1], pool.value[:, -1]], 1)
    return at, (behind / _gain(at)[:, None]).nan_to_num(1.0).clamp(0, 1)


def expected_gains(advisor: Advisor | None, plan: Plan, progress: Tensor) -> Tensor:
    """What each of the foreseen moves is expected to add (B, moves)."""
    if advisor is None:
        guess = 0.15 * progress[:, ::2].sum(1, keepdim=True).clamp(0.02, 0.13)
        return guess.repeat(1, len(moves.FORESEEN))
    return _UNTRAINED * advisor.expect(plan, progress).nan_to_num(0.0).clamp(-6, 4).exp()


def refined(at: Position, effort: float) -> Position:
    """The position with the pool's best member as its design."""
    design = started(at.problem, *at.pool.designs(at.link, slice(1)), 0, at.power)
    at = replace(at, best=design)
    steps = _FIRST_STEPS if at.power is None else _MOST_STEPS
    return replace(at, best=_converged(at, design, effort, steps))


def improved(at: Position, found: Pool | Candidates, effort: float) -> tuple[Position, Tensor]:
    """The position with what a move has found, and the share (B,) of the gain that this adds."""
    if isinstance(found, Pool):
        after = replace(at, pool=at.pool.joined(found).best(POOL, at.problem))
    else:
        found = _converged(at, found.best(len(at.problem)), effort, _TRIAL_STEPS, at.value)
        after = replace(at, best=_better(found, at.best))
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(after.value > MISSED, _gain(after), -MISSED)
    return after, ((after.value - at.value) / scale).nan_to_num(0.0).clamp(0, _LOST + _UNKNOWN)


def _scouted(
    problem: Problem,
    link: LinkBudget,
    advisor: Advisor | None,
    effort: float,
    draws: Draws,
    modes: Tensor | None,
    count: int,
) -> tuple[Position, Tensor]:
    """The first pass of `count` runs. For an objective unlike the rates, it is repeated at a power
    that suits.
    """

    def planned(problem: Problem, link: LinkBudget) -> Plan:
        plan = Plan.by_rule(problem, link) if advisor is None else advisor.plan(problem, link)
        plan = plan if modes is None else replace(plan, modes=modes, calibrated=False)
        return plan.varied(count, variety.copy())

    variety, proposer = draws.copy().fork().fork(), advisor.revise if advisor else rerank
    at, progress = first_pass(
        proxy.quietened(problem), link, planned(problem, link), proposer, effort, draws
    )
    if not proxy.is_unlike_rates(problem):
        return at, progress
    at.power, again = torch.ones_like(at.value), draws.fork()
    for _ in range(_POWER_ROUNDS):
        assert at.power is not None
        power = proxy.suitable_power(problem, link, at.pool, at.power)
        if not len(rows := ((power / at.power).log().abs() > _POWER_TOLERANCE).nonzero()[:, 0]):
            break
        scaled = problem.at_power(power)
        budget = LinkBudget.of(scaled, link.direct_F, link.direct_sets)
        plan, scaled = planned(scaled, budget).take(rows), proxy.quietened(scaled.take(rows))
        part, made = first_pass(scaled, budget.take(rows), plan, proposer, effort, again)
        at = at.put(rows, replace(part, power=power[rows]))
        progress = progress.index_copy(0, rows, made)
    return at, progress


def _for_pool(at: Position, foreseen: Tensor) -> tuple[Sequence[Move], Tensor]:
    """The moves on the pool, and their expected gains (B, moves)."""
    expected = foreseen[:, :-1]
    if at.problem.rules.circuit.quantised and at.chooses_modes:  # A grid makes many more optima.
        expected = torch.cat([expected[:, :-1], expected[:, -1:].clamp_min(_UNKNOWN)], 1)
    if at.problem.rules.original is None:
        return moves.POOL_MOVES, expected
    if at.power is None:  # Under Gaussian errors the refinement is dear, and leaves little time.
        return moves.BRIEF_POOL_MOVES, expected
    # An objective that saves power is steep in the rates. Any other gains little from them.
    return moves.PROXY_POOL_MOVES, expected * torch.where(at.power < 1, _STEEPNESS, 0.1)[:, None]


def _for_design(at: Position, foreseen: Tensor) -> Tensor:
    """The expected gains (B, moves) of `DESIGN_MOVES`: more, where scouting was a rough guide."""
    problem, revising = at.problem, foreseen[:, -1]
    runners_up, rescouting = (foreseen[:, :-1].amax(1) + revising) / 3, 0 * revising
    unpriced = proxy.unpriced_harvest(problem, at.link)
    rough = problem.rules.circuit.quantised or problem.radii is not None
    revising = revising.maximum(_UNKNOWN * (unpriced + rough).clamp_max(1))
    runners_up = runners_up.clamp_min(_UNKNOWN * rough)
    plain = _UNKNOWN * unpriced * 0.8 * (problem.direct.shape[2] - 1)
    if problem.rules.original is not None:
        runners_up, revising, plain = (x / _AUTOGRAD_COST for x in (runners_up, revising, plain))
    if at.power is not None:
        mismatch = proxy.mismatch(problem, at.best, at.power)
        doubt = _UNKNOWN * torch.where(proxy.is_faithful(problem, at.power), mismatch, 1)
        runners_up, revising = runners_up.maximum(doubt), revising.maximum(doubt)
        rescouting = _UNKNOWN * mismatch.clamp_min(_LEAST_MISMATCH)
    return torch.stack([runners_up, revising, rescouting, plain.maximum(revising / 3)], 1)


def _pursued(
    at: Position, planned: Sequence[Move], expected: Tensor, effort: float, draws: Draws
) -> Position:
    """Make each move in turn, on the rows where its expected gain (B, moves) is worth its cost."""
    # Whatever was expected, a surface that can run and gains nothing has not been found yet.
    expected = expected.masked_fill(_is_lost(at)[:, None], _LOST / min(effort, 1))
    cycles, draws = math.ceil(at.width * max(x.cycles for x in planned)), draws.fork()
    if not (expected > (bars := _bars(at, planned, effort))).any():
        return at
    for cycle, (number, move) in product(range(cycles), enumerate(planned)):
        # A stream of its own, so that a row's result does not depend on the others' moves.
        own, pays = draws.fork(), expected[:, number] > bars[:, number]
        if cycle >= at.width * move.cycles or not len(rows := pays.nonzero()[:, 0]):
            continue
        part = replace(at.take(rows), cycle=cycle)
        if len(rows) < _LEAST_COMPILED * len(pays):
            part.problem = part.problem.ruled(compiled=False)
        part, gain = improved(part, move.make(part, own), effort)
        if at.best is None:
            at = replace(at, pool=at.pool.put(rows, part.pool))
        else:
            at = replace(at, best=at.best.put(rows, part.best))
        expected[rows, number] = _MEMORY * expected[rows, number] + _SURPRISE * gain
    return at


def _bars(at: Position, planned: Sequence[Move], effort: float) -> Tensor:
    """The expected gain (B, moves) for which each move is made.

    Moves are cheaper with few active coefficients. A gain counts for less where the surface adds
    little to the objective.
    """
    size = (at.pool.on[..., 0].sum(1) / _USUAL_COUNT).clamp(_LEAST_SIZE, 1)
    hidden = (_VISIBLE * _magnitude(at) / _gain(at) / effort).nan_to_num(1.0).clamp(1, 3)
    costs = constant((TOLERANCE / effort * x.cost for x in planned), size)
    return (size * hidden * at.problem.rules.circuit.sides)[:, None] * costs


def _finished(at: Position, chosen: Tensor, effort: float) -> Position:
    if not len(rows := chosen.nonzero()[:, 0]):
        return at
    part = at.take(rows)
    last = _converged(part, part.best, effort, _MOST_STEPS)
    return replace(at, best=at.best.put(rows, _better(last, part.best)))


def _converged(
    at: Position, design: Candidates, effort: float, steps: int, rival: Tensor | None = None
) -> Candidates:
    least = _STEP_TOLERANCE / effort * _gain(replace(at, best=design))
    steps = math.ceil(steps * at.width)
    design = polish(at.problem, design, steps, least, rival=rival)
    return restore(at.problem, design, rival, math.ceil(steps / 2))


def _better(design: Candidates, other: Candidates) -> Candidates:
    return design.where(design.value > other.value, other)


def _magnitude(at: Position) -> Tensor:
    return at.value.abs() if at.best is None else at.best.magnitude


def _gain(at: Position) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    rules = at.problem.rules
    if at.problem.errors is not None or rules.serves_all or rules.original is not None:
        return _magnitude(at) / 2 + TINY
    return torch.maximum(at.value - at.link.direct_rate, 0.03 * at.value.clamp_min(0)) + TINY


def _is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain."""
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None and at.best is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all:
        floor = torch.zeros_like(floor)
    return ~(at.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
