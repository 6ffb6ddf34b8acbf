"""Signals and energy under Gaussian errors: their means, and a reserve against an outage."""

import torch
from torch import Tensor

from mfris_torch.physics import estimation
from mfris_torch.physics.energy import incident_power, reserve, risky_gain
from mfris_torch.physics.estimation import Variances
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.sides import on_each_side, over_sides
from mfris_torch.solvers.algebra import TINY, weighted_gram_times
from mfris_torch.solvers.knowledge.exact import Exact
from mfris_torch.solvers.point import Point, Supply


class Gaussian(Exact):
    """A supply's `incident` is the mean over the errors."""

    @property
    def _errors(self) -> Variances:
        assert isinstance(self.active.errors, Variances)
        return self.active.errors

    def noise(self, gain: Tensor, F: Tensor) -> tuple[Tensor, Tensor | None]:
        active, facing, seen = self.active, self.active.rules.facing, gain[:, None]
        if facing is not None:
            seen = seen * facing.repeat_interleave(gain.shape[1] // 2, 1)
        covariance, forwarded = estimation.received_errors(
            self._errors, seen, active.g_power, active.H.bmm(F), F
        )
        return 1 + active.rules.circuit.amplifier_noise * forwarded, covariance

    def supply(self, F: Tensor) -> Supply:
        active, circuit = self.active, self.active.rules.circuit
        nominal, coherent = (incident_power(active.whole_H, x) for x in (F, F.bmm(F.mH)))
        mean, variance = estimation.incident_moments(self._errors, nominal, coherent, F)
        noise = circuit.thermal_noise
        harvested, risk, windfall = estimation.harvest_at_risk(
            self._errors, circuit, nominal + noise, mean + noise, variance, active.harvesting
        )
        return Supply(mean, self._spare(harvested), variance=variance, risk=risk, windfall=windfall)

    def harvest(self, F: Tensor) -> Tensor:
        supply = self.supply(F)
        assert supply.risk is not None and supply.windfall is not None
        return supply.spare - self._spare(supply.risk.maximum(supply.windfall))

    def draw(self, supply: Supply, gain: Tensor) -> Tensor:
        draw, *risks = self._draw_and_risks(supply, gain)
        return draw + reserve(*risks)

    def affordable_gain(self, supply: Supply, gain: Tensor, budget: Tensor, least: float) -> Tensor:
        draw, *risks = self._draw_and_risks(supply, gain)
        return torch.maximum(risky_gain(budget, draw + TINY, *risks), least / (draw + TINY))

    def energy_slopes(self, point: Point, supply: Supply) -> tuple[Tensor, Tensor]:
        """Each risk is taken to grow in proportion to the incident powers behind it."""
        active, circuit, gain = self.active, self.active.rules.circuit, abs2(point.v)
        _, harvest_risk, draw_risk, windfall = self._draw_and_risks(supply, gain)
        both, incident = (
            reserve(harvest_risk, draw_risk, windfall),
            supply.incident + circuit.thermal_noise,
        )
        assert supply.variance is not None
        whole = on_each_side(circuit.gains(point.v), circuit.sides)
        exposed = whole * active.gather(supply.variance)
        exposed = exposed / ((exposed * gain).sum(1, keepdim=True) + TINY**2)
        gain_cost = circuit.inefficiency * active.gather(incident)
        gain_cost = gain_cost + (draw_risk.square() / both)[:, None] * exposed
        yields = active.harvesting * circuit.harvest_slope(incident, active.harvesting)
        at_risk = harvest_risk.square() / both / ((yields * incident).sum(1) + TINY)
        yields = (yields * (1 - at_risk).clamp_min(0)[:, None]).scatter_add(
            1, active.index, -gain * gain_cost / (active.gather(incident) + TINY)
        )
        scattered = (self._errors.H * yields.sum(1))[:, None, None] * point.F
        return gain_cost, weighted_gram_times(active.whole_H, yields, point.F) + scattered

    def _draw_and_risks(self, supply: Supply, gain: Tensor) -> tuple[Tensor, ...]:
        """The amplifiers' mean draw, the harvest's risk, the draw's, and the windfall."""
        active, circuit = self.active, self.active.rules.circuit
        assert not (supply.variance is None or supply.risk is None or supply.windfall is None)
        mean, variance = (
            active.gather(x).chunk(circuit.sides, 1)[0] for x in (supply.incident, supply.variance)
        )
        draw, risk = estimation.draw_at_risk(
            self._errors,
            circuit,
            mean + circuit.thermal_noise,
            variance,
            over_sides(gain, circuit.sides),
        )
        return draw, supply.risk, risk, supply.windfall
