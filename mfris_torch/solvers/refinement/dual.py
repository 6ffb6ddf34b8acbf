"""The multipliers of a step that heeds several terms and constraints: a small quadratic program.

A step that weighs the responses by x changes the heeded functions by 2 E x. The best x minimises
x.E x + values.x, for 0 <= x <= caps, with each group's terms summing to 1. A cap is the price at
which a constraint is given up, so the program always has a solution.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers import linalg

# Pieces can be alike, as when users share a stream. This pull toward the last multipliers, relative
# to each one's own effect, keeps the program regular and vanishes as they converge.
_PROXIMITY = 1e-3
_MOST_ROUNDS = 12
_UNCAPPED = 1e100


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
        count = self.groups.shape[1]
        corner = hessian.new_zeros(len(values), count, count)
        system = torch.cat(
            [torch.cat([hessian, -self.groups.mT], 2), torch.cat([self.groups, corner], 2)], 1
        )
        sides = torch.cat([pull * self.last - values, torch.ones_like(corner[:, 0])], 1)
        # Every group needs a term, and the least is a safe one.
        caps = self.caps.masked_fill(self.groups.sum(1) > 0, _UNCAPPED)
        program = _Program(system, sides, caps, (own + pull).rsqrt())
        x = program.solved((guess <= 0) & (values > 0), guess >= caps, range(rounds))
        x = torch.minimum(x.nan_to_num(0.0).clamp_min(0), self.caps)
        totals = (self.groups * x[:, None]).sum(2, keepdim=True)
        return x / ((totals * self.groups).sum(1) + 1 - self.groups.sum(1)).clamp_min(1e-9)


@dataclass
class _Program(Rows):
    """The optimality conditions (B, R + G, R + G) and their sides; `caps` and `scales` (B, R)."""

    system: Tensor
    sides: Tensor
    caps: Tensor
    scales: Tensor

    def solved(self, low: Tensor, high: Tensor, rounds: range) -> Tensor:
        """x with these bounds held. Rows that hold the wrong ones go on to the next round."""
        size, bound = low.shape[1], low | high
        held, bounds = (
            torch.nn.functional.pad(x, (0, self.sides.shape[1] - size))
            for x in (bound, self.caps * high)
        )
        identity = identity_matrix(held.shape[1], bounds)
        solution = linalg.solve(
            torch.where(held[..., None], identity, self.system),
            torch.where(held, bounds, self.sides)[..., None],
        )
        x = solution[:, :size, 0]
        if len(rounds) == 1:
            return x
        slack = (self.system.bmm(solution)[..., 0] - self.sides)[:, :size]
        wrong = torch.where(low, -slack, slack) * bound * self.scales
        # Releasing all at once can cycle, so later rounds release only the worst.
        worst = (wrong.amax(1, keepdim=True) - 1e-12).clamp_min(1e-9) if rounds[0] > 1 else 1e-9
        released, below, above = wrong > worst, ~bound & (x < 0), ~bound & (x > self.caps)
        if not len(rows := (released | below | above).any(1).nonzero()[:, 0]):
            return x
        # Of two pieces that are alike, one is often too high only because the other is below zero.
        above = above & ~below.any(1, keepdim=True)
        low, high = (low & ~released) | below, (high & ~released) | above
        return x.index_copy(0, rows, self.take(rows).solved(low[rows], high[rows], rounds[1:]))
