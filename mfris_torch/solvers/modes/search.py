"""The one search: scout, refine, and make further moves on each realization while they pay.

Every move has an expected gain on every realization, as a share of what the surface adds. A first
guess comes from the progress of the first pass, corrected by the network if there is one. Each
result then updates it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Protocol

import torch
from torch import Tensor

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

FIRST_PASS = Scouting(20, (10, 6), breadth=3.5)
# At unit effort: the gain for which a move of unit cost is worth making, and that for which a
# refinement goes on.
TOLERANCE, _STEP_TOLERANCE = 3e-3, 1e-3
# What is expected of a move after it was made: these parts of what was expected, and of its gain.
_MEMORY, _SURPRISE = 0.55, 0.25
# The most refinement steps: of the last design, and of a move's result.
_MOST_STEPS, _TRIAL_STEPS = 18, 6
# Steps by autograd cost so many times those in closed form.
_AUTOGRAD_COST = 3
# Each move needs kernels of its own, which a few rows of a chunk do not repay.
_LEAST_COMPILED = 0.1
# The most first passes at other powers, and the log of a factor that is worth one.
_POWER_ROUNDS, _POWER_TOLERANCE, _STEEPNESS = 3, 0.15, 2
# The expected gain where nothing foretells it, and where the surface has found no gain at all.
_UNKNOWN, _LOST = 0.025, 0.04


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


def width(effort: float) -> float:
    """About the most designs that one realization holds at a time."""
    return 3 + 3 * math.sqrt(effort)


def search(
    problem: Problem,
    link: LinkBudget,
    advisor: Advisor | None,
    effort: float,
    draws: Draws,
    modes: Tensor | None = None,
) -> Candidates:
    """Each realization's design, with `modes` (B, M) if they are given."""
    at, progress = _scouted(problem, link, advisor, effort, draws, modes)
    expected = expected_gains(advisor, at.plan, progress)
    # An objective that saves power is steep in the rates.
    steepness = 1 if at.power is None else 1 + _STEEPNESS * (at.power < 1)[:, None]
    at = _pursued(at, moves.POOL_MOVES, steepness * expected[:, :-1], effort, draws)
    at = refined(replace(at, problem=problem, link=link), effort)
    first = at.value
    at = _pursued(at, moves.DESIGN_MOVES, _expected_of_design(at, expected), effort, draws)
    if not len(rows := (at.value > first).nonzero()[:, 0]):
        return at.best
    part = at.take(rows)
    return at.best.put(rows, _better(_converged(part, part.best, effort, _MOST_STEPS), part.best))


def first_pass(
    problem: Problem, link: LinkBudget, plan: Plan, proposer: Proposer, effort: float, draws: Draws
) -> tuple[Position, Tensor]:
    """The first pool, and (B, 3) as shares of its gain: what the last generation added, and how
    far the second and the last member are behind.
    """
    starts = 4 * max(2, round(FIRST_PASS.starts * min(effort, 2) / 4))
    scouting = replace(FIRST_PASS, starts=starts)
    pool, tops = scout(problem, link, plan, scouting, draws)
    at = Position(problem, link, plan, pool, proposer, math.sqrt(effort))
    behind = at.value[:, None] - torch.stack([tops[:, 0], pool.value[:, 1], pool.value[:, -1]], 1)
    return at, (behind / _gain(at)[:, None]).nan_to_num(1.0).clamp(0, 1)


def expected_gains(advisor: Advisor | None, plan: Plan, progress: Tensor) -> Tensor:
    """What each of the foreseen moves is expected to add (B, moves)."""
    guess = 0.15 * progress[:, ::2].sum(1, keepdim=True).clamp(0.02, 0.2)
    if advisor is None:
        return guess.repeat(1, len(moves.FORESEEN))
    return guess * advisor.expect(plan, progress).nan_to_num(0.0).clamp(-6, 4).exp()


def refined(at: Position, effort: float) -> Position:
    """The position with the pool's best member as its design."""
    design = started(at.problem, *at.pool.designs(at.link, slice(1)), 0, at.power)
    at = replace(at, best=design)
    return replace(at, best=_converged(at, design, effort, _MOST_STEPS))


def improved(at: Position, found: Pool | Candidates, effort: float) -> tuple[Position, Tensor]:
    """The position with what a move has found, and the share (B,) of the gain that this adds."""
    if isinstance(found, Pool):
        after = replace(at, pool=at.pool.joined(found).best(POOL, at.problem))
    else:
        found = _converged(at, found.best(len(at.problem)), effort, _TRIAL_STEPS, at.value)
        after = replace(at, best=_better(found, at.best))
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(after.value > MISSED, _gain(after), -MISSED)
    return after, ((after.value - at.value) / scale).nan_to_num(0.0).clamp(0, 2 * _LOST)


def _scouted(
    problem: Problem,
    link: LinkBudget,
    advisor: Advisor | None,
    effort: float,
    draws: Draws,
    modes: Tensor | None,
) -> tuple[Position, Tensor]:
    """The first pass. For an objective unlike the rates, it is repeated at a power that suits."""

    def passed(rows: Tensor | slice, power: Tensor | None, draws: Draws) -> tuple[Position, Tensor]:
        part, budget = problem.take(rows), link.take(rows)
        if power is not None:
            budget = LinkBudget.of(part := part.at_power(power), budget.direct_F)
        plan = Plan.default(part) if advisor is None else advisor.plan(part, budget)
        if modes is not None:
            plan = replace(plan, modes=modes[rows], calibrated=False)
        proposer = advisor.revise if advisor else rerank
        return first_pass(proxy.quietened(part), budget, plan, proposer, effort, draws)

    at, progress = passed(slice(None), None, draws)
    if not proxy.is_unlike_rates(problem):
        return at, progress
    at.power, again = torch.ones_like(at.value), draws.fork()
    for _ in range(_POWER_ROUNDS):
        assert at.power is not None
        power = proxy.suitable_power(problem, link, at.pool, at.power)
        if not len(rows := ((power / at.power).log().abs() > _POWER_TOLERANCE).nonzero()[:, 0]):
            break
        part, made = passed(rows, power[rows], again)
        at = at.put(rows, replace(part, power=power[rows]))
        progress = progress.index_copy(0, rows, made)
    return at, progress


def _expected_of_design(at: Position, foreseen: Tensor) -> Tensor:
    """The expected gains (B, moves) of `DESIGN_MOVES`, from those of the foreseen ones."""
    *_, breeding, revising = foreseen.unbind(1)
    rescouting, rules = 0 * revising, at.problem.rules
    if at.power is not None or rules.circuit.quantised:  # Scouting only came near this problem.
        revising = torch.full_like(revising, _UNKNOWN)
    if at.power is not None:
        rescouting = _UNKNOWN * proxy.mismatch(at.problem, at.best, at.power)
    expected = torch.stack([(breeding + revising) / 3, revising, rescouting, revising / 10], 1)
    return expected if rules.original is None else expected / _AUTOGRAD_COST


def _pursued(
    at: Position, planned: Sequence[Move], expected: Tensor, effort: float, draws: Draws
) -> Position:
    """Make each move in turn, on the rows where its expected gain (B, moves) is worth its cost."""
    # Whatever was expected, a surface that can run and gains nothing has not been found yet.
    expected = expected.masked_fill(_is_lost(at)[:, None], _LOST / min(effort, 1))
    cycles, draws = math.ceil(at.width * max(x.cycles for x in planned)), draws.fork()
    for cycle, (number, move) in product(range(cycles), enumerate(planned)):
        # A stream of its own, so that a row's result does not depend on the others' moves.
        own, pays = draws.fork(), expected[:, number] > TOLERANCE / effort * move.cost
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


def _converged(
    at: Position, design: Candidates, effort: float, steps: int, rival: Tensor | None = None
) -> Candidates:
    least = _STEP_TOLERANCE / effort * _gain(replace(at, best=design))
    steps = math.ceil(steps * at.width)
    design = polish(at.problem, design, steps, least, rival=rival)
    return restore(at.problem, design, rival, math.ceil(steps / 2))


def _better(design: Candidates, other: Candidates) -> Candidates:
    return design.where(design.value > other.value, other)


def _gain(at: Position) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    rules = at.problem.rules
    if at.problem.errors is not None or rules.serves_all or rules.original is not None:
        return (at.value.abs() if at.best is None else at.best.magnitude) / 2 + TINY
    return torch.maximum(at.value - at.link.direct_rate, 0.03 * at.value.clamp_min(0)) + TINY


def _is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain."""
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None and at.best is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all:
        floor = torch.zeros_like(floor)
    return ~(at.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
