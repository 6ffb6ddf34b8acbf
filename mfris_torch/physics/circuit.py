"""The hardware of a surface. The four kinds of surface differ only in these numbers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.scenario import Scenario, dbm_to_watts


@dataclass(frozen=True)
class Circuit:
    """Constants of one element, with all powers in one unit.

    Attributes:
        max_amplitude: the limit on |v|.
        active_draw: static power of an element with alpha = 1.
        harvesting_draw: static power of an element with alpha = 0.
        inefficiency: xi, the power drawn for each unit of output. Zero without an amplifier.
        thermal_noise: sigma_1^2 at an element's input.
        self_powered: whether the energy balance applies.
        saturation, steepness, threshold: Z, a and q of the logistic harvester.
    """

    max_amplitude: float
    active_draw: float
    harvesting_draw: float
    inefficiency: float
    thermal_noise: float
    self_powered: bool
    saturation: float
    steepness: float
    threshold: float

    @classmethod
    def of(cls, scenario: Scenario, unit: float = 1.0) -> "Circuit":
        """The circuit of the scenario's surface, with powers in multiples of `unit` watts."""
        amplifies = scenario.surface == "mf"
        milliwatt = 1e-3 / unit
        noise_dbm = scenario.surface_noise_dbm
        limits = {"mf": 10 ** (scenario.beta_max_db / 20), "none": 0.0}
        return cls(
            max_amplitude=limits.get(scenario.surface, 1.0),
            active_draw=(scenario.phase_shifter_mw + amplifies * scenario.bias_mw) * milliwatt,
            harvesting_draw=scenario.converter_mw * milliwatt,
            inefficiency=amplifies * scenario.amplifier_inefficiency,
            thermal_noise=(scenario.noise if noise_dbm is None else dbm_to_watts(noise_dbm)) / unit,
            self_powered=scenario.surface in ("mf", "self-sustaining"),
            saturation=scenario.harvest_max_mw * milliwatt,
            steepness=scenario.harvest_steepness * unit,
            threshold=scenario.harvest_threshold_mw * milliwatt,
        )

    @property
    def amplifier_noise(self) -> float:
        """The noise power that an active element forwards, before its gain."""
        return self.thermal_noise if self.inefficiency else 0.0

    def harvest(self, incident: Tensor) -> Tensor:
        """(Z sigmoid(a (p - q)) - Z Omega) / (1 - Omega) for incident power p, elementwise."""
        # The factored form does not cancel at small p, which single precision needs.
        exponent = self.steepness * incident
        logistic = torch.sigmoid(exponent - self.steepness * self.threshold)
        return -self.saturation * logistic * torch.expm1(-exponent)

    def harvest_slope(self, incident: Tensor) -> Tensor:
        """The derivative of `harvest`."""
        logistic = torch.sigmoid(self.steepness * (incident - self.threshold))
        scale = self.saturation * self.steepness * (1 + math.exp(-self.steepness * self.threshold))
        return scale * logistic * (1 - logistic)

    def static_draw(self, alpha: Tensor) -> Tensor:
        """The static power (B,) of a surface with modes `alpha` (B, M)."""
        active = alpha.sum(-1)
        return active * self.active_draw + (alpha.shape[-1] - active) * self.harvesting_draw
