"""Harvested against incident power. Each model rises, and harvests nothing from nothing."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfris_torch.scenario import Scenario


class Harvester(ABC):
    """One element's harvester. All functions are elementwise, with every power in one unit."""

    # Whether `output` and `slope` are plain arithmetic, which a compiled step can hold.
    fuses: ClassVar[bool] = True

    @abstractmethod
    def output(self, incident: Tensor) -> Tensor:
        """The harvested power."""

    @abstractmethod
    def slope(self, incident: Tensor) -> Tensor:
        """The derivative of `output`."""

    @abstractmethod
    def steepest_below(self, incident: Tensor) -> Tensor:
        """A bound on `slope` from zero to `incident`, which the certificate needs."""


@dataclass(frozen=True)
class Logistic(Harvester):
    """(Z sigmoid(a (p - q)) - Z Omega) / (1 - Omega), with Omega = sigmoid(-a q)."""

    saturation: float
    steepness: float
    threshold: float

    def output(self, incident: Tensor) -> Tensor:
        # The factored form does not cancel at small p, which single precision needs.
        exponent = -self.steepness * incident
        logistic = torch.sigmoid(-self.steepness * self.threshold - exponent)
        return -self.saturation * logistic * torch.expm1(exponent)

    def slope(self, incident: Tensor) -> Tensor:
        logistic = torch.sigmoid(self.steepness * (incident - self.threshold))
        # Not `math.exp`, because a compiled step holds the constants as tensors.
        offset = math.e ** (-self.steepness * self.threshold)
        return self.saturation * self.steepness * (1 + offset) * logistic * (1 - logistic)

    def steepest_below(self, incident: Tensor) -> Tensor:
        return self.slope(incident.clamp_max(self.threshold))

    @cached_property
    def peak_efficiency(self) -> float:
        """The largest output over input. Above 1 the constants make energy from nothing."""
        exponents = torch.linspace(0, 40, 400, dtype=torch.float64, device="cpu")
        around = self.threshold + exponents / self.steepness
        incident = around.clamp_min(1e-6 / self.steepness)
        return float((self.output(incident) / incident).max())


@dataclass(frozen=True)
class Linear(Harvester):
    """A fixed share of the incident power."""

    efficiency: float

    def output(self, incident: Tensor) -> Tensor:
        return self.efficiency * incident

    def slope(self, incident: Tensor) -> Tensor:
        return torch.ones_like(incident) * self.efficiency

    def steepest_below(self, incident: Tensor) -> Tensor:
        return self.slope(incident)


@dataclass(frozen=True)
class Measured(Harvester):
    """A monotone cubic (PCHIP) through the origin and `points`, flat beyond the last of them."""

    points: tuple[tuple[float, float], ...]

    fuses = False

    def output(self, incident: Tensor) -> Tensor:
        t, (a, b, c, d, _) = self._pieces(incident)
        # Between two points of nearly full efficiency, a cubic can pass its input.
        return torch.minimum(((a * t + b) * t + c) * t + d, incident)

    def slope(self, incident: Tensor) -> Tensor:
        t, (a, b, c, _, _) = self._pieces(incident)
        return (3 * a * t + 2 * b) * t + c

    def steepest_below(self, incident: Tensor) -> Tensor:
        return self._pieces(incident)[1][4]

    def _pieces(self, incident: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The offset into each power's piece, and that piece's column of `_table`."""
        knots, *columns = incident.new_tensor(self._table).unbind()
        piece = (torch.bucketize(incident.detach().contiguous(), knots, right=True) - 1).clamp_min(
            0
        )
        return incident - knots[piece], tuple(column[piece] for column in columns)

    @cached_property
    def _table(self) -> np.ndarray:
        """For each piece: its start, four coefficients, and the steepest slope up to its end."""
        from scipy.interpolate import PchipInterpolator

        knots, outputs = np.array(sorted({(0.0, 0.0), *self.points})).T
        cubic = PchipInterpolator(knots, outputs)
        a, b = cubic.c[:2]
        turn = np.clip(np.divide(-b, 3 * a, out=0 * a, where=a != 0), 0, np.diff(knots))
        slopes = [cubic(x, 1) for x in (knots[:-1], knots[:-1] + turn, knots[1:])]
        steepest = np.maximum.accumulate(np.max(slopes, 0))
        flat = np.array([[0, 0, 0, outputs[-1], steepest[-1]]]).T
        return np.vstack([knots, np.hstack([np.vstack([cubic.c, steepest]), flat])])


def harvester_of(scenario: Scenario, milliwatt: float) -> Harvester:
    """The scenario's harvester, in a unit of which one mW is `milliwatt`."""
    if scenario.surface == "active":
        return Linear(0.0)
    if scenario.harvest_curve is not None:
        return Measured(tuple((x * milliwatt, y * milliwatt) for x, y in scenario.harvest_curve))
    if scenario.harvester == "linear":
        return Linear(scenario.harvest_efficiency)
    return Logistic(
        saturation=scenario.harvest_max_mw * milliwatt,
        steepness=scenario.harvest_steepness * 1e-3 / milliwatt,
        threshold=scenario.harvest_threshold_mw * milliwatt,
    )
