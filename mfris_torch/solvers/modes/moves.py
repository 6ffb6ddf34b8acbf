"""The moves of the search. Each tries to better a realization's pool, or its refined design."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.ranking import Proposer, appraise, rerank
from mfris_torch.solvers.modes.relisting import relisted
from mfris_torch.solvers.modes.rotation import best_rotation
from mfris_torch.solvers.modes.rounds import revised
from mfris_torch.solvers.modes.scouting import POOL, Scouting, scout
from mfris_torch.solvers.modes.stand_ins import proxy
from mfris_torch.solvers.modes.starts import fitted
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Trial

# Refinement steps after a rounding.
_STEPS = 4
# As many starts as in the first pass, so that they share its kernels.
_RESTARTING = Scouting(32, (10, 6), breadth=3, brood=4, turns=True)
_RESCOUTING = Scouting(20, (12, 6, 6), breadth=4, brood=4)
_BREEDING = Scouting(32, (6, 6), breadth=3)
_EXCHANGING = Scouting(12, (3,), breadth=3, least=56, exchanges=5, brood=1)
# Effort lengthens the shortlists up to this.
_LONGEST_LIST = 128


@dataclass
class Position(Rows):
    """Where the search stands.

    Attributes:
        proposer: of new modes.
        width: the factor on each move's candidates.
        earlier: (B,) the value before the first pass's last generation, or before the refinement.
        power: (B,) the share of the budget for which the pool was scouted, if not all of it.
        best: each realization's refined design, once scouting has ended.
        cycle: how often the moves have come round.
    """

    problem: Problem
    link: LinkBudget
    plan: Plan
    pool: Pool
    proposer: Proposer
    width: float
    earlier: Any = None
    power: Tensor | None = None
    best: Any = None
    cycle: int = 0

    @property
    def value(self) -> Tensor:
        """(B,) of the best design."""
        return self.pool.value[:, 0] if self.best is None else self.best.value

    @property
    def magnitude(self) -> Tensor:
        """(B,) the size of that value, which an offset in the objective does not change."""
        return self.value.abs() if self.best is None else self.best.magnitude

    @property
    def chooses_modes(self) -> bool:
        """Whether there are modes, and they are free."""
        return self.problem.rules.circuit.has_modes and self.plan.modes is None

    @property
    def chooses_count(self) -> bool:
        """Whether the objective may want fewer elements than scouting would take."""
        return self.chooses_modes and self.problem.rules.pays_for_elements

    @property
    def is_steady(self) -> bool:
        """Whether refinement's gains fall steadily: it has the scouted rates, and no kinks."""
        return self.power is None and self.problem.radii is None

    @property
    def leaders(self) -> int:
        """How many of the pool's members the first refinement takes.

        Scouting ranks them only roughly where amplifiers draw. Steps through autograd are too dear.
        """
        rules = self.problem.rules
        return self.scaled(2) if rules.circuit.amplifies and rules.original is None else 1

    def scaled(self, count: int, multiple: int = 1) -> int:
        """`count` candidates at this width."""
        return multiple * max(1, round(count * self.width / multiple))

    def scouted(self, scouting: Scouting, draws: Draws, parents: Pool | None = None) -> Pool:
        """One scouting at this width."""
        least = min(math.ceil(scouting.least * max(1, self.width)), _LONGEST_LIST)
        scouting = replace(scouting, starts=self.scaled(scouting.starts, 4), least=least)
        return scout(self.problem, self.link, self.plan, scouting, draws, parents)[0]


def restart(at: Position, draws: Draws) -> Pool:
    """Scout anew, with all beams turned to the surface, which a stiff first hop needs."""
    return at.pool.joined(at.scouted(_RESTARTING, draws)).best(POOL)


def breed(at: Position, draws: Draws) -> Pool:
    """More generations, with other users, and with the elements that suit one member in turn."""
    if at.chooses_modes:
        member = at.pool.map(lambda x: x[..., at.cycle % at.pool.size, None])
        at = replace(at, plan=relisted(at.problem, at.link, at.plan, member, draws))
    return at.scouted(_BREEDING, draws, at.pool)


def exchange(at: Position, draws: Draws) -> Pool:
    """Exchange single elements for the best of a long list."""
    if not at.chooses_modes:
        return at.pool
    # So few iterations do not repay kernels of their own.
    at = replace(at, problem=at.problem.ruled(compiled=False))
    return at.scouted(_EXCHANGING, draws, at.pool)


def runners_up(at: Position, draws: Draws) -> Pool | Trial:
    """Refine the pool's next members, if any are left, since scouting's values are not exact."""
    first = at.leaders + at.cycle * at.scaled(4)
    # Later members seldom need less power than the first few.
    if first >= at.pool.size or (at.cycle and at.problem.rules.saves_power):
        return at.pool
    members = slice(first, first + at.scaled(4))
    return fitted(at.problem, *at.pool.designs(at.link, members), at.power)


def revise(at: Position, draws: Draws) -> Trial:
    """Re-rank the elements, by the proposer and by the rule. Fixed modes are only refined anew."""
    if not at.chooses_modes:
        return Trial.of(at.problem, at.best)
    proposers = [at.proposer, rerank] if at.proposer is not rerank else [rerank]
    children = at.scaled(4 // len(proposers))
    return revised(at.problem, at.link, at.best, proposers, children, draws)


def reround(at: Position, draws: Draws) -> Trial:
    """Round the phases to their grid anew."""
    return Trial.of(at.problem, best_rotation(at.problem, at.best, _STEPS))


def rescout(at: Position, draws: Draws) -> Trial:
    """Scout the rates that agree with a general objective at the design: from it, or anew."""
    varies = at.cycle % 2 == 1
    problem, link, plan, power = proxy.near(at.problem, at.link, at.plan, at.best, at.cycle)
    if at.chooses_count or (varies and at.chooses_modes):
        appraisal = appraise(at.problem, at.best)
        plan = replace(plan, most=(most := appraisal.most))
        if varies:  # Half of the way to a lower count, in case the whole way has failed.
            halfway = (most * at.best.alpha.sum(1)).sqrt().floor().maximum(most)
            score = rerank(at.problem, at.link, at.best, appraisal).score
            plan = replace(plan, score=score, calibrated=False, most=halfway)
    part = replace(at, problem=problem, link=link, plan=plan)
    assert plan.weights is not None
    if varies:
        pool = part.scouted(_BREEDING, draws, Pool.around(problem, link, at.best, plan.weights))
    else:
        pool = part.scouted(_RESCOUTING, draws)
    return fitted(at.problem, *pool.designs(link, slice(at.scaled(1))), power)


class Move(NamedTuple):
    """A move, and its usual limit of cycles at unit effort."""

    make: Callable[[Position, Draws], Pool | Trial]
    cycles: int

    @property
    def name(self) -> str:
        """Its key in tuning.toml."""
        return self.make.__name__


POOL_MOVES = (Move(restart, 1), Move(exchange, 3), Move(breed, 3))
DESIGN_MOVES = (Move(runners_up, 3), Move(revise, 2), Move(rescout, 4), Move(reround, 2))
# The moves whose gains the critic foresees, in its order.
FORESEEN = (*POOL_MOVES, *DESIGN_MOVES[:2])
