"""Fair rates: the least rate, or the weighted sum-rate above a floor for each user.

A step still maximises a weighted sum. The powers are then shared so that the rates meet their
targets, and the weights become the multipliers for which that sharing is stationary.
"""

from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.aims.sum_rate import SumRate
from mfris_torch.solvers.algebra import TINY, solve_dominant, unit_power
from mfris_torch.solvers.compiling.tracing import is_tracing
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import Point, Prices

# Relative margins over a floor: the least that counts as met, which single precision and the
# repair need, and the one aimed at, which also leaves room for the energy balance's last rescaling.
_MET, _AIMED = 1 + 2e-4, 1 + 1e-3
_NEWTON_STEPS = 3


class Fair(SumRate):
    """For the `floors` and `max_min` of the rules."""

    def _value(self, rates: Tensor) -> Tensor:
        """While a floor is missed: the least share of its floor that a user has, less 1."""
        value = rates.amin(-1) if self.active.rules.max_min else super()._value(rates)
        if not self.active.rules.has_floors:
            return value
        floors = self._floors(rates) * _MET
        share = torch.where(floors > 0, rates / floors.clamp_min(TINY), 1).amin(-1)
        return torch.where(share >= 1, value, share - 1)

    def share_power(self, F: Tensor, v: Tensor, weights: Tensor | None) -> Tensor:
        """Newton's method on the logs of the beams' powers, with their directions fixed."""
        F = unit_power(F)
        received, gain = abs2(self.active.combined(v) @ F), abs2(v)
        first = powers = squared_norm(F, 1) + TINY**2
        identity = identity_matrix(received.shape[1], gain)
        for _ in range(_NEWTON_STEPS):
            scaled = received * (powers / first)[:, None]
            signal, noise = knowledge_of(self.active).powers(scaled, gain, F)
            rates = torch.log1p(signal / noise).clamp_min(TINY)
            held, goal, follows = self._goals(signal / noise, powers, weights)
            # Rows of users with a target: d log R = log(goal / R) + t. The others: d log p = t.
            slopes = _rate_slopes(scaled, signal, noise) / rates[..., None]
            matrix = torch.where(held[..., None], slopes, identity) + 1e-6 * identity
            matrix = torch.cat([matrix, -follows[..., None].to(gain.dtype)], 2)
            matrix = torch.cat([matrix, torch.nn.functional.pad(powers, (0, 1))[:, None]], 1)
            # At a high SNR the rate is linear in log p, and at a low one its logarithm is.
            gap = torch.where(rates > 1, goal / rates - 1, (goal / rates).log()) * held
            solved = solve_dominant(matrix, torch.nn.functional.pad(gap, (0, 1))[..., None])
            powers = powers * solved[:, :-1, 0].nan_to_num(0.0).clamp(-3, 3).exp()
            powers = powers / powers.sum(1, keepdim=True)
        return F * (powers / first).sqrt()[:, None]

    def _weights(self, point: Point, prices: Prices | None) -> Tensor:
        """The solution w of J^T w = what each beam's power costs, for J = dR / d log p."""
        received, costs = abs2(point.amplitudes), squared_norm(point.F, 1)
        if prices is not None:
            costs = torch.maximum(prices.beam_costs, 0.1 * costs * prices.power.abs()[:, None])
        slopes = _rate_slopes(received, point.sinr * point.noise, point.noise)
        identity = identity_matrix(received.shape[1], costs)
        wanted = solve_dominant(slopes.mT + 1e-6 * identity, costs[..., None])[..., 0]
        wanted = wanted.nan_to_num(1.0).clamp_min(TINY)
        balanced = wanted / wanted.amax(1, keepdim=True)
        if self.active.rules.max_min:
            return balanced
        own, floors = self.active.rules.weights, self._floors(costs)
        free = torch.log1p(point.sinr) > floors * (2 * _AIMED - 1)
        scale = ((own + 1e-3) * free).sum(1) / ((wanted * free).sum(1) + TINY)
        raised = torch.where(free, own, torch.maximum(scale[:, None] * wanted, own))
        met = (point.value >= 0) & free.any(1)
        return torch.where(met[:, None], raised, balanced)

    def _floors(self, like: Tensor) -> Tensor:
        floors: Any = self.active.rules.floors  # A compiled step holds each as a tensor.
        return torch.stack(floors) if is_tracing() else constant(floors, like)

    def _goals(
        self, sinr: Tensor, powers: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Who has a target rate, that rate, and who follows the common level t: (B, K) each."""
        rates, floors = torch.log1p(sinr), self._floors(sinr) * _AIMED
        everyone = torch.ones_like(sinr, dtype=torch.bool)
        level = (rates * powers).sum(1, keepdim=True).expand_as(rates) + TINY
        if not self.active.rules.has_floors:
            return everyone, level, everyone
        if self.active.rules.max_min:
            pinned = floors > level
            held, goal = everyone, torch.where(pinned, floors, level)
        else:
            pinned = rates <= floors * _AIMED
            if weights is not None:
                pinned = pinned | ((weights > self.active.rules.weights) & (floors > 0))
            held, goal = pinned, floors + TINY
        needed = (powers * torch.expm1(floors) / (sinr + TINY)).sum(1, keepdim=True)
        reachable = (needed <= 1) & ~pinned.all(1, keepdim=True)
        # Out of reach, every user gets the same share of their floor.
        shares = floors.clamp_min(1e-6 * floors.amax(0))
        shares = shares * (level / (shares * powers).sum(1, keepdim=True))
        return held | ~reachable, torch.where(reachable, goal, shares), ~pinned | ~reachable


def _rate_slopes(received: Tensor, signal: Tensor, noise: Tensor) -> Tensor:
    """d R_k / d log p_j (B, K, K)."""
    own = torch.eye(signal.shape[1], dtype=torch.bool, device=signal.device)
    return (
        torch.where(own, 1, -received / noise[..., None]) * (signal / (signal + noise))[..., None]
    )
