"""A line search over first passes, for an objective that may leave some of the power unused.

A design's count of elements holds its power up, so refinement alone cannot find the best power.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import Position
from mfris_torch.solvers.modes.ranking import appraise
from mfris_torch.solvers.modes.stand_ins.ladder import ladder
from mfris_torch.solvers.modes.starts import fitted
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Trial
from mfris_torch.solvers.refinement.iteration import advance

# A first pass for some rows, at a share of the budget, and with any limit on the count.
Pass = Callable[[Tensor, Tensor, Tensor | None], Position]

# For each further pass, the log of the least factor on the power that is worth it.
_LEAST_CHANGES = (0.15, 0.15, 0.45, 0.45)


@dataclass
class Verdict(Rows):
    """What the leader of a pass shows. Each is (B,).

    Attributes:
        power: the share of the budget to try next.
        value: the objective that it can reach.
        most, exceeds: any limit that the constraints put on its count, and where it has more.
    """

    power: Tensor
    value: Tensor
    most: Tensor | None
    exceeds: Tensor

    @classmethod
    def of(cls, problem: Problem, link: LinkBudget, at: Position, refines: bool) -> "Verdict":
        """By the true `problem`. A leader that is short of energy shows its value only after a
        step, which it gets if this `refines`.
        """
        leader = fitted(problem, *at.pool.designs(link, slice(1)), at.power)
        tried = ladder(problem, link, leader, at.value)
        power, value = tried.best_share, tried.assured_value
        if refines:
            refined = Trial(leader.active, advance(*leader))
            value = value.maximum(ladder(problem, link, refined).assured_value)
        if at.plan.most is None:
            return cls(power, value, None, torch.zeros_like(power, dtype=torch.bool))
        most = appraise(problem, design := leader.designs).allowed
        return cls(power, value, most, design.alpha.sum(1) > most + 1)


def at_best_power(problem: Problem, link: LinkBudget, at: Position, passed: Pass) -> Position:
    """Each row's best pass, of `at` and of those at the powers that their leaders suggest.

    No leader foresees that fewer elements may separate fewer users. So a pass can do worse, and the
    next then goes half as far.
    """
    verdict = Verdict.of(problem, link, at, refines=False)
    for least in _LEAST_CHANGES:
        assert at.power is not None
        unsuited = ((verdict.power / at.power).log().abs() > least) | verdict.exceeds
        if not len(rows := unsuited.nonzero()[:, 0]):
            break
        held = verdict.take(rows)
        part = replace(passed(rows, held.power, held.most), power=held.power)
        found = Verdict.of(problem.take(rows), link.take(rows), part, refines=True)
        wins = (found.value >= held.value) | held.exceeds
        held.power = (held.power * at.power[rows]).sqrt()
        verdict, winners = verdict.put(rows, found.where(wins, held)), wins.nonzero()[:, 0]
        at = at.put(rows[winners], part.take(winners))
    return at
