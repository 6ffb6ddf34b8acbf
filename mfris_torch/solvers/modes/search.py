"""The one search: a first pass, and then further moves on each realization while they pay.

Every move has an expected gain on every realization. A first guess comes from the progress of the
first pass, corrected by the network if there is one. Each result then updates it.
"""

import math
from dataclasses import replace
from itertools import product
from typing import Protocol

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import (
    MOVES,
    Position,
    is_unlike_rates,
    kept_starts,
    moves_for,
    scouted_designs,
)
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal, rerank
from mfris_torch.solvers.modes.scouting import Scouting
from mfris_torch.solvers.modes.starts import is_rugged, started
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import MISSED, Candidates, polish, restore

FIRST_PASS = Scouting(24, (10, 6), breadth=3.2)
# At unit effort: the share of the surface's gain for which a move of unit cost is worth making, and
# that for which a refinement goes on.
TOLERANCE, _STEP_TOLERANCE = 5e-3, 1e-3
# The most refinement steps: of a design that moves work on, of a move's result, and at first.
_MOST_STEPS, _TRIAL_STEPS, _FIRST_STEPS = 21, 6, 4
# With fewer active elements than this, a move is cheaper and each swap matters more.
# A gain counts for less where the surface adds under this share of the objective.
_USUAL_COUNT, _VISIBLE = 4, 0.2
# The factor on the cost of a move under Gaussian errors, whose steps go through autograd.
_GAUSSIAN_COST = 4
# Each move needs kernels of its own, which a few rows of a chunk do not repay.
_LEAST_COMPILED = 0.1
# The expected gain where the first pass's progress says nothing.
_UNKNOWN = 0.02
# That of an objective on which no network was trained: enough for all but the dearest move.
_UNLIKE_RATES = 0.009


class Advisor(Protocol):
    """What the search asks of a network."""

    def plan(self, problem: Problem, link: LinkBudget) -> Plan:
        """How to scout."""

    def revise(
        self, problem: Problem, link: LinkBudget, design: Candidates, appraisal: Appraisal
    ) -> Proposal:
        """New modes for a design."""

    def expect(self, plan: Plan, progress: Tensor) -> Tensor:
        """The logs (B, moves) of factors on each move's expected gain."""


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
    plan = Plan.default(problem) if advisor is None else advisor.plan(problem, link)
    plan = replace(plan, modes=modes, calibrated=plan.calibrated and modes is None)
    best, progress = first_pass(problem, link, plan, effort, draws)
    expected = expected_gains(advisor, plan, progress)
    if is_unlike_rates(problem):
        expected = torch.full_like(expected, _UNLIKE_RATES)
    at = Position(
        problem, link, plan, best, advisor.revise if advisor else rerank, math.sqrt(effort)
    )
    # Whatever was expected, a surface that can run and gains nothing has not been found yet.
    expected = expected.masked_fill(_is_lost(at)[:, None], 2 * _UNKNOWN / min(effort, 1))
    if problem.rules.circuit.quantised:
        expected[:, 0].clamp_min_(_UNKNOWN)  # Scouting only draws the phases toward their grid.
    elif not at.chooses_modes:
        expected[:, 0] = 0  # There is nothing to revise.
    least = _least_gains(at, effort)
    moves, rounds = moves_for(problem), math.sqrt(effort)
    if not len(rows := (expected > least).any(1).nonzero()[:, 0]):
        return best
    if not is_unlike_rates(problem):
        at = replace(at, best=_finished(at, rows, effort))
    first = at.best.value
    for cycle, number in product(range(math.ceil(rounds * moves[0].cycles)), range(len(moves))):
        # A stream of its own, so that a row's result does not depend on the others' moves.
        move, own = moves[number], draws.fork()
        if cycle >= rounds * move.cycles:
            continue
        if len(rows := (expected[:, number] > least[:, number]).nonzero()[:, 0]):
            part = replace(at.take(rows), cycle=cycle)
            if problem.rules.compiled and len(rows) < _LEAST_COMPILED * len(best):
                part.problem = replace(part.problem, rules=replace(problem.rules, compiled=False))
            found, gain = improved(part, move.make(part, own), effort)
            at = replace(at, best=at.best.put(rows, found))
            expected[rows, number] = (expected[rows, number] + gain) / 2
    rows = (at.best.value > first).nonzero()[:, 0]
    return _finished(at, rows, effort) if len(rows) else at.best


def first_pass(
    problem: Problem, link: LinkBudget, plan: Plan, effort: float, draws: Draws
) -> tuple[Candidates, Tensor]:
    """The design, and (B, 3) as shares of its gain: what the refinement and the last generation
    added to it, and how far apart the best starts were.
    """
    starts = 4 * max(1, round(FIRST_PASS.starts * min(effort, 2) / 4))
    scouted = scouted_designs(problem, link, plan, replace(FIRST_PASS, starts=starts), draws)
    kept = math.ceil(kept_starts(problem) * min(effort, 4))
    best = started(problem, *scouted.designs(kept, problem.elements), 4 * (kept > 1)).best(
        len(problem)
    )
    steps = _MOST_STEPS if is_unlike_rates(problem) else _FIRST_STEPS
    best = _converged(problem, link, best, effort, steps)
    if problem.rules.original is not None or problem.rules.serves_all:
        return best, constant((10 * _UNKNOWN, 0, 0), best.value).expand(len(best), -1)
    first, top = scouted.value[:, :starts].topk(4).values, scouted.value.amax(1)
    progress = torch.stack(
        [(best.value - top).abs(), top - first[:, 0], first[:, 0] - first[:, 3]], 1
    )
    return best, (progress / _gain(problem, link, best)[:, None]).nan_to_num(1.0).clamp(0, 1)


def expected_gains(advisor: Advisor | None, plan: Plan, progress: Tensor) -> Tensor:
    """What each move is expected to add (B, moves), as a share of the surface's gain."""
    guess = 0.1 * progress[:, :2].sum(1, keepdim=True).clamp_min(0.02)
    if advisor is None:
        return guess.repeat(1, len(MOVES))
    return guess * advisor.expect(plan, progress).nan_to_num(0.0).clamp(-6, 4).exp()


def improved(at: Position, candidates: Candidates, effort: float) -> tuple[Candidates, Tensor]:
    """The better of the design and a move's best, and the share (B,) of the gain that this adds."""
    steps = _MOST_STEPS if is_unlike_rates(at.problem) else _TRIAL_STEPS
    found = _converged(
        at.problem, at.link, candidates.best(len(at.problem)), effort, steps, at.best.value
    )
    best = found.where(found.value > at.best.value, at.best)
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(best.value > MISSED, _gain(at.problem, at.link, best), -MISSED)
    return best, ((best.value - at.best.value) / scale).nan_to_num(0.0).clamp(0, 4 * _UNKNOWN)


def _least_gains(at: Position, effort: float) -> Tensor:
    """The share (B, moves) of the surface's gain for which each move is made."""
    size = ((at.best.alpha.sum(1) / _USUAL_COUNT) ** 4).clamp(0.3, 1)
    # Scouting prices one harvesting beam, and so leaves more undone where the others also yield.
    others = (at.link.harvest_at(0) / (at.link.harvest_at(1) + TINY)).clamp(0, 1)
    size = size * (1 - 0.6 * others.square())
    if is_rugged(at.problem):
        size = size.clamp_max(0.5)
    if not is_unlike_rates(at.problem):
        gaussian = at.problem.errors is not None and at.problem.radii is None
        size = size * (at.problem.rules.circuit.sides * (_GAUSSIAN_COST if gaussian else 1))
    gain = _gain(at.problem, at.link, at.best)
    hidden = (_VISIBLE * at.best.magnitude / gain).nan_to_num(1.0)
    costs = constant((TOLERANCE / effort * x.cost for x in moves_for(at.problem)), size)
    factor = size * (hidden / effort).clamp_min(1)
    return torch.where(_is_lost(at), factor.clamp_max(1), factor)[:, None] * costs


def _finished(at: Position, rows: Tensor, effort: float) -> Candidates:
    """The designs, with those of `rows` refined to the end."""
    part = at.take(rows)
    last = _converged(part.problem, part.link, part.best, effort, _MOST_STEPS)
    return at.best.put(rows, last.where(last.value > part.best.value, part.best))


def _converged(
    problem: Problem,
    link: LinkBudget,
    design: Candidates,
    effort: float,
    steps: int,
    rival: Tensor | None = None,
) -> Candidates:
    least = _STEP_TOLERANCE / effort * _gain(problem, link, design)
    return restore(
        problem,
        polish(problem, design, math.ceil(steps * math.sqrt(effort)), least, rival=rival),
        rival,
    )


def _gain(problem: Problem, link: LinkBudget, design: Candidates) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    rules = problem.rules
    if problem.errors is not None or rules.serves_all or rules.original is not None:
        return design.magnitude / 2 + TINY
    return torch.maximum(design.value - link.direct_rate, 0.03 * design.value.clamp_min(0)) + TINY


def _is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain."""
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all:
        floor = torch.zeros_like(floor)
    return ~(at.best.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
