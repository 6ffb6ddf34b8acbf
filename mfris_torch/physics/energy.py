"""The surface's energy balance."""

from dataclasses import dataclass

from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.rates import abs2
from mfris_torch.scenario import Scenario


@dataclass
class EnergyBalance:
    """What a surface harvests, and draws for its circuits and its amplifiers: (B,) in watts.

    `harvested` includes the external supply.
    """

    harvested: Tensor
    static: Tensor
    amplifier: Tensor

    @property
    def consumed(self) -> Tensor:
        """The total draw."""
        return self.static + self.amplifier

    @property
    def margin(self) -> Tensor:
        """Harvested minus consumed power; negative when the surface cannot power itself."""
        return self.harvested - self.consumed


def energy_balance(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> EnergyBalance:
    """The terms of static + xi sum_m |v_m|^2 p_m <= supply + sum_m harvest((1 - alpha_m) p_m).

    Args:
        channels: the realizations; p_m = ||H_m F||^2 + sigma_1^2 is the incident power.
        F: (B, N, K) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) modes; 1 amplifies, 0 harvests.
        scenario: gives the circuit.
    """
    circuit = Circuit.of(scenario)
    incident = abs2(F.mT @ channels.H.mT).sum(-2) + circuit.thermal_noise
    alpha = alpha.to(incident.dtype)
    return EnergyBalance(
        harvested=circuit.harvester.output((1 - alpha) * incident).sum(-1) + circuit.supply,
        static=circuit.static_draw(alpha),
        amplifier=circuit.inefficiency * (abs2(v) * incident).sum(-1),
    )
