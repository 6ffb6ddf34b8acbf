"""Designs over all M elements, and populations of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.point import evaluate
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.iteration import Iterate, Stepper, refine
from mfris_torch.solvers.refinement.model import Prices
from mfris_torch.solvers.refinement.newton import newton_step


@dataclass
class Candidates(Rows):
    """Designs in the solvers' units. A population of P lists each realization's P in succession.

    Attributes:
        F: (B, N, K) of unit norm.
        v, alpha: (B, M).
        value: (B,) as `Point.value`, and never NaN.
    """

    F: Tensor
    v: Tensor
    alpha: Tensor
    value: Tensor
    prices: Prices

    @classmethod
    def of(cls, active: ActiveProblem, state: Iterate) -> "Candidates":
        """The design that a refinement has reached."""
        point = state.point
        value = point.value.nan_to_num(nan=-torch.inf)
        return cls(point.F, active.scatter(point.v), 1 - active.harvesting, value, state.prices)

    def __len__(self) -> int:
        return len(self.value)

    def best(self, realizations: int, keep: int = 1) -> "Candidates":
        """Each realization's `keep` best members, best first."""
        if len(self) == realizations:
            return self
        values = self.value.view(realizations, -1)
        order = values.sort(dim=1, descending=True, stable=True).indices[:, :keep]
        first = torch.arange(0, len(self), values.shape[1], device=order.device)
        return self.take((order + first[:, None]).flatten())

    def joined(self, other: "Candidates", realizations: int) -> "Candidates":
        """One population with the members of both."""
        return self.map(
            lambda *parts: torch.cat(
                [part.unflatten(0, (realizations, -1)) for part in parts], 1
            ).flatten(0, 1),
            other,
        )


def polish(
    problem: Problem,
    candidates: Candidates,
    steps: int,
    tolerance: float = 0.0,
    stepper: Stepper = newton_step,
) -> Candidates:
    """Refine a population with its modes fixed."""
    active = ActiveProblem.of(problem.repeat(len(candidates) // len(problem)), candidates.alpha)
    point = evaluate(active, candidates.F, active.gather(candidates.v))
    state = refine(active, Iterate.at(active, point, candidates.prices), steps, stepper, tolerance)
    return Candidates.of(active, state)


def top_modes(score: Tensor, count: Tensor) -> Tensor:
    """Binary modes (B, M) with the `count` (B,) highest scores active."""
    order = score.sort(dim=-1, descending=True, stable=True).indices
    return modes_by_rank(order, count).to(score.dtype)


def modes_by_rank(order: Tensor, count: Tensor) -> Tensor:
    """A mask (B, M) of the first `count` (B,) entries of each `order` (B, M)."""
    chosen = torch.arange(order.shape[1], device=order.device) < count[:, None]
    return torch.zeros_like(chosen).scatter(1, order, chosen)
