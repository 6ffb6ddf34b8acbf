"""Where a network enters the search."""

from typing import Protocol

from torch import Tensor

from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates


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
