"""Signals and energy on channels that are known exactly. The error models extend this."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mfris_torch.physics.constants import off_diagonal
from mfris_torch.physics.energy import incident_power
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.solvers.algebra import TINY, weighted_gram_times
from mfris_torch.solvers.point import Point, Supply
from mfris_torch.solvers.problem import ActiveProblem


@dataclass
class Exact:
    """`received` is |Y|^2 (B, K, S), and `gain` is |v|^2 (B, A)."""

    active: ActiveProblem
    # The curvature of the errors' harm in F, over that of a squared norm with the same slope.
    beam_bend: ClassVar[float] = 1.0

    def noise(self, gain: Tensor, F: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each receiver's noise (B, K), and the covariance of any errors in its amplitudes."""
        forwarded = (self.active.g_power * gain[:, None]).sum(-1)
        return 1 + self.active.rules.circuit.amplifier_noise * forwarded, None

    def powers(self, received: Tensor, gain: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's signal, and noise with interference (B, K)."""
        signal, interference = split_received(received)
        return signal, interference + self.noise(gain, F)[0]

    def rate_slopes(self, point: Point, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`received`, `gain_harm` and `beams` of `Slopes`, for the rates under `weights` (B, K)."""
        own = weights / torch.addcmul(point.noise, point.noise, point.sinr)
        harm = (own * point.sinr)[..., None]
        received = torch.diag_embed(own) - harm * off_diagonal(own.shape[1], own)
        gain_harm = self.active.rules.circuit.amplifier_noise * (harm * self.active.g_power).sum(1)
        return received, gain_harm, torch.zeros_like(point.F)

    def supply(self, F: Tensor) -> Supply:
        """The energy that F delivers."""
        circuit, incident = self.active.rules.circuit, incident_power(self.active.whole_H, F)
        noisy = incident + circuit.thermal_noise
        spare = self._spare(circuit.harvest(noisy, self.active.harvesting))
        return Supply(incident, spare, circuit.inefficiency * self.active.gather(noisy))

    def harvest(self, F: Tensor) -> Tensor:
        """The mW (B,) that can be counted on."""
        return self.supply(F).spare - self._spare(0.0)

    def draw(self, supply: Supply, gain: Tensor) -> Tensor:
        """The mW (B,) that the amplifiers draw, with any reserve."""
        return (gain * supply.gain_cost).sum(-1)

    def affordable_gain(self, supply: Supply, gain: Tensor, budget: Tensor, least: float) -> Tensor:
        """The factor (B,) on all gains at which `draw` is `budget`, or at least `least` mW."""
        return budget.clamp_min(least) / self.draw(supply, gain).clamp_min(TINY)

    def energy_slopes(self, point: Point, supply: Supply) -> tuple[Tensor, Tensor]:
        """`gain_cost` and `harvest` of `Slopes`."""
        active, circuit = self.active, self.active.rules.circuit
        incident = supply.incident + circuit.thermal_noise
        yields = active.harvesting * circuit.harvest_slope(incident, active.harvesting)
        yields = yields.scatter_add(1, active.index, -circuit.inefficiency * abs2(point.v))
        return supply.gain_cost, weighted_gram_times(active.whole_H, yields, point.F)

    def _spare(self, harvested: Tensor | float) -> Tensor:
        return harvested - self.active.static + self.active.rules.circuit.supply
