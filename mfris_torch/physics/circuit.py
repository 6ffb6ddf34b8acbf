"""The hardware of a surface. The kinds of surface differ only in these numbers."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

from mfris_torch.physics.harvesters import Harvester, Linear, harvester_of
from mfris_torch.physics.sides import on_each_side, over_sides
from mfris_torch.scenario import Scenario, dbm_to_watts

Count = TypeVar("Count", Tensor, float)


@dataclass(frozen=True)
class Circuit:
    """Constants of a surface, with all powers in one unit.

    Attributes:
        max_amplitude: the limit on |v|.
        active_draw: static power of an element with alpha = 1.
        harvesting_draw: static power of an element with alpha = 0.
        inefficiency: xi, the power drawn for each unit of output. Zero without an amplifier.
        thermal_noise: sigma_1^2 at an element's input.
        has_modes: whether elements are switched to keep an energy balance.
        harvester: of an element with alpha = 0.
        supply: external power, which adds to the harvest.
        phase_step: the spacing of the possible phases in radians; zero if they are continuous.
        amplifies, quantised: whether `inefficiency` and `phase_step` are above zero. A compiled
            step cannot branch on a number, since it serves every value.
        sides: 1, or 2 for a surface that also refracts. An element's gain is the sum over them.
        switches: whether an element serves one side only.
        coupled: whether an element's two phases are 90 degrees apart.
        pooled: whether one harvester takes the power of all harvesting elements.
    """

    max_amplitude: float
    active_draw: float
    harvesting_draw: float
    inefficiency: float
    thermal_noise: float
    has_modes: bool
    harvester: Harvester
    supply: float
    phase_step: float
    amplifies: bool
    quantised: bool
    sides: int
    switches: bool
    coupled: bool
    pooled: bool

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario, unit: float = 1.0) -> "Circuit":
        """The circuit of the scenario's surface, with powers in multiples of `unit` watts."""
        amplifies = scenario.surface in ("mf", "active")
        milliwatt = 1e-3 / unit
        noise_dbm = scenario.surface_noise_dbm
        reflection = float(scenario.surface != "none")
        sides = 2 if scenario.sides else 1
        switches = sides == 2 and scenario.protocol == "mode-switching"
        # A phase shifter and an amplifier for each side that an element serves.
        chain = (scenario.phase_shifter_mw + amplifies * scenario.bias_mw) * milliwatt
        return Circuit(
            max_amplitude=10 ** (scenario.beta_max_db / 20) if amplifies else reflection,
            active_draw=chain * (1 if switches else sides),
            harvesting_draw=scenario.converter_mw * milliwatt * (scenario.surface != "active"),
            inefficiency=amplifies * scenario.amplifier_inefficiency,
            thermal_noise=(scenario.noise if noise_dbm is None else dbm_to_watts(noise_dbm)) / unit,
            has_modes=scenario.surface not in ("passive", "none"),
            harvester=harvester_of(scenario, milliwatt),
            supply=scenario.supply_mw * milliwatt,
            phase_step=2 * math.pi / 2**scenario.phase_bits if scenario.phase_bits else 0.0,
            amplifies=amplifies,
            quantised=bool(scenario.phase_bits),
            sides=sides,
            switches=switches,
            coupled=sides == 2 and scenario.coupled_phases and not switches,
            pooled=scenario.harvest_pooled,
        )

    @property
    def amplifier_noise(self) -> float:
        """The noise power that an active element forwards, before its gain."""
        return self.thermal_noise if self.amplifies else 0.0

    @property
    def switches_on_free(self) -> bool:
        """Whether an element that is on neither draws more nor gives up a harvest."""
        return self.active_draw <= self.harvesting_draw and self.harvester == Linear(0.0)

    @property
    def switching_draw(self) -> float:
        """What an element's circuits draw more once it is on."""
        return self.active_draw - self.harvesting_draw

    def idle_balance(self, elements: int) -> float:
        """The supply, less the static draw with every element harvesting."""
        return self.supply - elements * self.harvesting_draw

    def static_draw(self, alpha: Tensor) -> Tensor:
        """The static power (B,) of a surface with modes `alpha` (B, M)."""
        return self.static_draw_of(alpha.sum(-1), alpha.shape[-1])

    def static_draw_of(self, active: Count, elements: int) -> Count:
        """The same for any numbers of `active` elements."""
        return active * self.switching_draw + elements * self.harvesting_draw

    def harvest(self, incident: Tensor, harvesting: Tensor | float = 1.0) -> Tensor:
        """The power (...) from incident powers (..., M), where `harvesting` is 1 - alpha."""
        if self.pooled:
            return self.harvester.output((harvesting * incident).sum(-1))
        return self.harvester.output(harvesting * incident).sum(-1)

    def harvest_slope(self, incident: Tensor, harvesting: Tensor | float = 1.0) -> Tensor:
        """The slope of `harvest` in the power that each harvesting element takes in."""
        pool = (harvesting * incident).sum(-1, keepdim=True) if self.pooled else incident
        return self.harvester.slope(pool).expand_as(incident)

    def yields(self, incident: Tensor, harvesting: Tensor | float = 1.0) -> Tensor:
        """What each element (..., M) adds to `harvest`, or would if it harvested."""
        if self.pooled:
            return incident * self.harvest_slope(incident, harvesting)
        return self.harvester.output(incident)

    def gains(self, v: Tensor) -> Tensor:
        """Each element's power gain (B, M), from coefficients (B, sides M)."""
        return over_sides((v * v.conj_physical()).real, self.sides)

    def scaled(self, v: Tensor, factors: Tensor) -> Tensor:
        """v (B, sides M) with each element scaled by its factor (B, M)."""
        return v * on_each_side(factors, self.sides)

    def snap(self, v: Tensor) -> Tensor:
        """The nearest coefficients that the phase grid and the protocol allow, at the same gain."""
        if not (self.switches or self.coupled):
            return v.abs() * self._nearest_phase(v) if self.quantised else v
        first, second = v.chunk(2, 1)
        if self.switches:
            reflects = first.abs() >= second.abs()
            kept = torch.cat([first * reflects, second * ~reflects], 1)
            kept = kept.abs() * self._nearest_phase(kept) if self.quantised else kept
        else:
            # Turned by 90 degrees, the second lies on one line with the first.
            line = (first * first - second * second + 1e-30).sgn().sqrt()
            line = self._nearest_phase(line) if self.quantised else line
            lines = torch.cat([line, 1j * line], 1)
            kept = lines * (v * lines.conj()).real
        return self.scaled(kept, ((self.gains(v) + 1e-36) / (self.gains(kept) + 1e-36)).sqrt())

    def _nearest_phase(self, v: Tensor) -> Tensor:
        nearest = (v.detach().angle() / self.phase_step).round() * self.phase_step
        return torch.complex(nearest.cos(), nearest.sin())
