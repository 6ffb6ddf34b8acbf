"""The hardware of a surface. The kinds of surface differ only in these numbers."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from mfris_torch.physics.harvesters import Harvester, harvester_of
from mfris_torch.scenario import Scenario, dbm_to_watts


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

    @staticmethod
    @lru_cache(maxsize=64)
    def of(scenario: Scenario, unit: float = 1.0) -> "Circuit":
        """The circuit of the scenario's surface, with powers in multiples of `unit` watts."""
        amplifies = scenario.surface in ("mf", "active")
        milliwatt = 1e-3 / unit
        noise_dbm = scenario.surface_noise_dbm
        reflection = float(scenario.surface != "none")
        return Circuit(
            max_amplitude=10 ** (scenario.beta_max_db / 20) if amplifies else reflection,
            active_draw=(scenario.phase_shifter_mw + amplifies * scenario.bias_mw) * milliwatt,
            harvesting_draw=scenario.converter_mw * milliwatt * (scenario.surface != "active"),
            inefficiency=amplifies * scenario.amplifier_inefficiency,
            thermal_noise=(scenario.noise if noise_dbm is None else dbm_to_watts(noise_dbm)) / unit,
            has_modes=scenario.surface not in ("passive", "none"),
            harvester=harvester_of(scenario, milliwatt),
            supply=scenario.supply_mw * milliwatt,
            phase_step=2 * math.pi / 2**scenario.phase_bits if scenario.phase_bits else 0.0,
            amplifies=amplifies,
            quantised=bool(scenario.phase_bits),
        )

    @property
    def amplifier_noise(self) -> float:
        """The noise power that an active element forwards, before its gain."""
        return self.thermal_noise if self.amplifies else 0.0

    def static_draw(self, alpha: Tensor) -> Tensor:
        """The static power (B,) of a surface with modes `alpha` (B, M)."""
        active = alpha.sum(-1)
        return active * self.active_draw + (alpha.shape[-1] - active) * self.harvesting_draw

    def snap(self, v: Tensor) -> Tensor:
        """v turned to the nearest possible phases."""
        if not self.quantised:
            return v
        nearest = (v.detach().angle() / self.phase_step).round() * self.phase_step
        return v.abs() * torch.complex(nearest.cos(), nearest.sin())
