"""The moves of the search. Each tries to better one design for each realization."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY, inner
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import TACTICS, Plan, worth_beside_direct
from mfris_torch.solvers.modes.ranking import Proposer, appraise, rerank
from mfris_torch.solvers.modes.rotation import best_rotation
from mfris_torch.solvers.modes.rounds import revised
from mfris_torch.solvers.modes.scouting import Scouted, Scouting, scout
from mfris_torch.solvers.modes.starts import count_ladder, started
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates

_STEPS = 4
_VARYING, _RESTARTING = Scouting(16, (8, 6), breadth=6), Scouting(12, (22, 8), breadth=5)
_TACTIC_SPREAD = 0.15
# The factor on the channels' amplitudes in quiet scouting, and those on a design's power.
_QUIET, _POWER_FACTORS = 0.1, (0.8, 1.0, 0.8, 1.2)


@dataclass
class Position(Rows):
    """Where the search stands.

    Attributes:
        best: each realization's design so far.
        proposer: of new modes.
        width: the factor on each move's candidates.
        cycle: how often the moves have come round.
    """

    problem: Problem
    link: LinkBudget
    plan: Plan
    best: Candidates
    proposer: Proposer
    width: float
    cycle: int = 0

    @property
    def chooses_modes(self) -> bool:
        """Whether there are modes, and they are free."""
        return self.problem.rules.circuit.has_modes and self.plan.modes is None

    def scaled(self, count: int, multiple: int = 1) -> int:
        """`count` candidates at this width."""
        return multiple * max(1, round(count * self.width / multiple))


def revise(at: Position, draws: Draws) -> Candidates:
    """Re-rank the elements, by the proposer and by the rule; and round the phases anew."""
    if not at.chooses_modes:
        return best_rotation(at.problem, at.best, _STEPS)
    proposers = [at.proposer, rerank] if at.proposer is not rerank else [rerank]
    children = at.scaled(4 // len(proposers))
    found = revised(at.problem, at.link, at.best, proposers, children, _STEPS, draws)
    return best_rotation(at.problem, found.best(len(at.problem)), _STEPS)


def vary(at: Position, draws: Draws) -> Candidates:
    """Scout from copies of the design, with other elements and other users."""
    plan = replace(at.plan, parent=at.best)
    if at.chooses_modes:
        proposer = rerank if at.cycle % 2 else at.proposer
        score = proposer(at.problem, at.link, at.best, appraise(at.problem, at.best)).score
        plan = replace(plan, score=score, calibrated=proposer is not rerank)
    return _scouted(at, plan, _VARYING, draws)


def restart(at: Position, draws: Draws) -> Candidates:
    """Scout anew, and thin the surface more slowly, which a stiff first hop needs."""
    plan = replace(
        at.plan,
        tactics=at.plan.tactics + _TACTIC_SPREAD * at.cycle**0.5 * draws.normal(len(TACTICS)),
    )
    if at.cycle % 2 and not plan.calibrated:
        plan = replace(plan, score=worth_beside_direct(at.problem, at.link))
    return _scouted(at, plan, _RESTARTING, draws)


def plain_starts(at: Position, draws: Draws) -> Candidates:
    """Refine the top elements in a ladder of counts, without scouting's rough energy model."""
    ranking = at.plan.score.nan_to_num(0.0)
    if at.cycle % 2:
        ranking = worth_beside_direct(at.problem, at.link)
    return count_ladder(
        at.problem, at.link, draws, ranking, at.scaled(6), 2 * _STEPS, at.plan.modes
    )


class Move(NamedTuple):
    """A move, about its cost, and how often it may be made at unit effort."""

    make: Callable[[Position, Draws], Candidates]
    cost: float
    cycles: int


MOVES = (
    Move(revise, 1.6, 3),
    Move(vary, 1.0, 2),
    Move(restart, 1.2, 1),
    Move(plain_starts, 2.5, 1),
)
# An objective unlike the rates is far from what the first pass found, so scouting again pays more.
_UNLIKE_MOVES = (
    Move(revise, 1.6, 3),
    Move(vary, 0.5, 3),
    Move(restart, 0.5, 3),
    Move(plain_starts, 2.5, 2),
)


def moves_for(problem: Problem) -> tuple[Move, ...]:
    """`MOVES`, with the costs and cycles for this objective."""
    return _UNLIKE_MOVES if is_unlike_rates(problem) else MOVES


def is_unlike_rates(problem: Problem) -> bool:
    """Whether the objective is more than a sum or the least of the rates that scouting knows."""
    original = problem.rules.original
    return original is not None and original.scenario.nominal().general


def kept_starts(problem: Problem) -> int:
    """How many of scouting's starts to refine: more, where its value is a rough guide."""
    return 1 + (problem.radii is not None)


def scouted_designs(
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    scouting: Scouting,
    draws: Draws,
    quiet: Tensor | None = None,
) -> Scouted:
    """Scout. In rows that are `quiet` (B,), the SNR is made so low that nothing is nulled.

    NOMA and RSMA decode interference, so for them the quiet way is the usual one, and they swap.
    """
    original = problem.rules.original
    if original is not None:
        factor = torch.ones_like(link.affordable)
        quiet = (factor == 0 if quiet is None else quiet) ^ (original.scenario.access != "sdma")
        factor = factor.masked_fill(quiet, _QUIET)[:, None, None]
        problem = replace(problem, direct=problem.direct * factor, g=problem.g * factor)
    return scout(problem, link, plan, scouting, draws)


def _scouted(at: Position, plan: Plan, scouting: Scouting, draws: Draws) -> Candidates:
    problem, link, power, quiet = at.problem, at.link, None, None
    if is_unlike_rates(problem):
        # Scouting raises a weighted sum of rates: the one that agrees with the objective here. A
        # design's power is held up by its own count of elements, so others are tried around it.
        power = inner(at.best.F, at.best.F).nan_to_num(1.0).clamp(TINY, 1)
        factor = _POWER_FACTORS[(at.cycle + (plan.parent is None)) % len(_POWER_FACTORS)]
        quiet = (power >= 0.99) & (plan.parent is None and at.cycle % 2 == 1)
        power = torch.where(power < 0.99, power * factor, power).clamp_max(1)
        problem, plan = problem.at_power(power), replace(plan, weights=_like_weights(at))
        link = LinkBudget.of(problem, link.direct_F)
    scouting = replace(scouting, starts=at.scaled(scouting.starts, 4))
    scouted = scouted_designs(problem, link, plan, scouting, draws, quiet)
    designs = scouted.designs(math.ceil(at.width * kept_starts(problem)), problem.elements)
    return started(at.problem, *designs, _STEPS, power)


def _like_weights(at: Position) -> Tensor:
    """Weights (B, K) from the Lagrangian's slopes. A receiver kept clear gets a small one."""
    active = ActiveProblem.of(at.problem, at.best.alpha)
    point = aim_of(active).evaluate(at.best.F, active.gather(at.best.v))
    slopes, received = aim_of(active).slopes(point, at.best.prices).received, abs2(point.amplitudes)
    wanted = (slopes.clamp_min(0) * received).sum(2)
    avoided = (-slopes * received.clamp_min(1)).clamp_min(0).amax(2)
    weights = torch.maximum(wanted, 0.2 * torch.minimum(avoided, wanted.amax(1, keepdim=True)))
    return (weights / weights.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(0.05)
