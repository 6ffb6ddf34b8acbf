"""The multipliers of a step that heeds several terms and constraints: a small quadratic program.

A step that weighs the responses by x changes the heeded functions by 2 E x. The best x minimises
x.E x + values.x, for 0 <= x <= caps, with each group's terms summing to 1. A cap is the price at
which a constraint is given up, so the program always has a solution.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.solvers import linalg

# Pieces can be alike, as when users share a stream. This pull toward the last multipliers, relative
# to each one's own effect, keeps the program regular and vanishes as they converge.
_PROXIMITY = 1e-3
_MOST_ROUNDS = 8


@dataclass
class Dual:
    """One program for each row, in double precision.

    Attributes:
        effects: (B, R, R) E.
        groups: (B, G, R) 1 for each group's terms.
        caps, last: (B, R) the multipliers' limits, and their values in the step before.
    """

    effects: Tensor
    groups: Tensor
    caps: Tensor
    last: Tensor

    def solve(self, values: Tensor, guess: Tensor, rounds: int = _MOST_ROUNDS) -> Tensor:
        """x (B, R), by the primal-dual active-set method from the bounds at which `guess` lies."""
        own = self.effects.diagonal(dim1=1, dim2=2).clamp_min(0)
        pull = 2 * _PROXIMITY * (own + 1e-6 * own.mean(1, keepdim=True)) + 1e-12
        hessian = self.effects + self.effects.mT + torch.diag_embed(pull)
        size, count = values.shape[1], self.groups.shape[1]
        corner = hessian.new_zeros(len(values), count, count)
        system = torch.cat(
            [torch.cat([hessian, -self.groups.mT], 2), torch.cat([self.groups, corner], 2)], 1
        )
        sides = torch.cat([pull * self.last - values, torch.ones_like(corner[:, 0])], 1)
        identity = torch.eye(size + count, dtype=values.dtype, device=values.device)
        # Every group needs a term, and the least is a safe one.
        capped = self.groups.sum(1) == 0
        low, high = (guess <= 0) & (values > 0), (guess >= self.caps) & capped
        for number in range(rounds):
            held = torch.nn.functional.pad(low | high, (0, count))
            bounds = torch.nn.functional.pad(self.caps * high, (0, count))
            solution = linalg.solve(
                torch.where(held[..., None], identity, system),
                torch.where(held, bounds, sides)[..., None],
            )
            x, slack = solution[:, :size, 0], (system.bmm(solution)[..., 0] - sides)[:, :size]
            wrong = torch.where(low, -slack, slack) * (low | high) / (own + pull).sqrt()
            # Releasing all at once can cycle, so later rounds release only the worst.
            released = wrong > (
                1e-9 if number < 2 else (wrong.amax(1, keepdim=True) - 1e-12).clamp_min(1e-9)
            )
            below, above = ~(low | high) & (x < 0), ~(low | high) & (x > self.caps) & capped
            if not (released | below | above).any():
                break
            low, high = (low & ~released) | below, (high & ~released) | above
        x = torch.minimum(x.nan_to_num(0.0).clamp_min(0), self.caps)
        totals = (self.groups * x[:, None]).sum(2, keepdim=True)
        return x / ((totals * self.groups).sum(1) + 1 - self.groups.sum(1)).clamp_min(1e-9)
