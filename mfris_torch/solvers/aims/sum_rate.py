"""The weighted sum-rate, with its slopes in closed form. The other aims extend it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.constants import off_diagonal
from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import Point, Prices, Slopes, Supply
from mfris_torch.solvers.problem import ActiveProblem


@dataclass
class SumRate:
    """All that a step may ask of an objective."""

    active: ActiveProblem

    def evaluate(self, F: Tensor, v: Tensor, supply: Supply | None = None) -> Point:
        """Score a design as it stands. Pass `supply` if it is already known for this F."""
        active, combined, gain = self.active, self.active.combined(v), abs2(v)
        amplitudes = combined.bmm(F)
        signal, noise = knowledge_of(active).powers(abs2(amplitudes), gain, F)
        sinr = signal / noise
        value = self._value(torch.log1p(sinr))
        supply, slack = self._balance(F, gain, supply)
        if active.balanced:
            value = value + active.rules.deficit_price * slack.clamp_max(0)
        return Point(F, v, combined, amplitudes, sinr, noise, supply, slack, value)

    def slopes(self, point: Point, prices: Prices | None) -> Slopes:
        """The first derivatives at a point, of the Lagrangian with the last step's `prices`."""
        weights, saturation = self._weights(point, prices), point.sinr / (1 + point.sinr)
        received, gain_harm, beams = knowledge_of(self.active).rate_slopes(point, weights)
        others = off_diagonal(point.F.shape[2], point.F)
        stiffness = (received.abs() * torch.maximum(others, saturation[..., None])).clamp_min(TINY)
        growth = (weights * saturation).sum(-1)
        return Slopes(
            received, gain_harm, beams, *self._energy_slopes(point), stiffness, growth, weights
        )

    def within_power(self, F: Tensor) -> Tensor:
        """F within the power budget. A sum of rates uses all of it."""
        return unit_power(F)

    def share_power(self, F: Tensor, v: Tensor, weights: Tensor | None) -> Tensor:
        """F with its power shared as the objective demands. A sum-rate demands nothing."""
        return F

    def merit(self, point: Point, prices: Prices) -> Tensor:
        """What a step has to raise (B,)."""
        return point.value

    def standing(self, point: Point, prices: Prices) -> Tensor:
        """What ranks designs (B,) whose prices differ."""
        return point.value

    def lagrangian(
        self, point: Point, received: Tensor, weights: Tensor | None, prices: Prices
    ) -> Tensor:
        """The objective and its constraints under their multipliers (B,), at given |Y|^2."""
        assert weights is not None
        signal, noise = knowledge_of(self.active).powers(received, abs2(point.v), point.F)
        return (weights * torch.log1p(signal / noise)).sum(1)

    def _value(self, rates: Tensor) -> Tensor:
        """What is maximised (B,), from the rates (B, K) in nats."""
        return rates @ self.active.rules.weights

    def _weights(self, point: Point, prices: Prices | None) -> Tensor:
        """The weights (B, K) of the rates whose sum the next step maximises."""
        return self.active.rules.weights.expand_as(point.sinr)

    def _balance(
        self, F: Tensor, gain: Tensor, supply: Supply | None
    ) -> tuple[Supply | None, Tensor]:
        if not self.active.balanced:
            return None, torch.zeros_like(self.active.static)
        knowledge = knowledge_of(self.active)
        supply = supply or knowledge.supply(F)
        return supply, supply.spare - knowledge.draw(supply, gain)

    def _energy_slopes(self, point: Point) -> tuple[Tensor, Tensor]:
        if point.supply is None:
            return torch.zeros_like(self.active.used), torch.zeros_like(point.F)
        return knowledge_of(self.active).energy_slopes(point, point.supply)
