"""The surface's energy balance."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics import estimation
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.rates import abs2, squared_norm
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

    def affordable_gain(self, income: Tensor) -> Tensor:
        """The factor on all gains at which `income` is used up; negative if none is low enough."""
        return (income - self.static) / self.amplifier.clamp_min(
            torch.finfo(income.dtype).tiny ** 0.4
        )


@dataclass
class RiskyBalance(EnergyBalance):
    """Means under Gaussian errors, and how far (B,) each strays with the chance `outage`.

    `windfall` is what the errors add to the mean harvest.
    """

    harvest_risk: Tensor
    draw_risk: Tensor
    windfall: Tensor

    @property
    def consumed(self) -> Tensor:
        """The mean draw, with the reserve."""
        return self.static + self.amplifier + reserve(*self._risks)

    def affordable_gain(self, income: Tensor) -> Tensor:
        return risky_gain(income - self.static, self.amplifier, *self._risks)

    @property
    def _risks(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.harvest_risk, self.draw_risk, self.windfall


def reserve(harvest_risk: Tensor, draw_risk: Tensor, windfall: Tensor) -> Tensor:
    """What covers both risks, which are independent; and powers the surface without any error."""
    variance = harvest_risk.square() + draw_risk.square() + torch.finfo(draw_risk.dtype).tiny
    return torch.maximum(variance.sqrt(), windfall)


def risky_gain(
    spare: Tensor, draw: Tensor, harvest_risk: Tensor, draw_risk: Tensor, windfall: Tensor
) -> Tensor:
    """The t for which t draw + the reserve at t draw_risk = spare; negative if none is."""
    tiny, room = torch.finfo(spare.dtype).tiny, spare.square() - harvest_risk.square()
    root = ((draw * harvest_risk).square() + draw_risk.square() * room).clamp_min(tiny).sqrt()
    gain = torch.where(spare >= harvest_risk, room / (spare.abs() * draw + root), -1)
    return torch.minimum(gain, (spare - windfall) / draw.clamp_min(tiny**0.4))


def incident_field(H: Tensor, F: Tensor) -> Tensor:
    """What each beam puts on each element (B, S, M). With M innermost, a sum over S is fast."""
    # On Intel processors MKL takes ten times as long if both small factors are transposed.
    return F.mT.contiguous() @ H.mT


def incident_power(H: Tensor, F: Tensor) -> Tensor:
    """||H_m F||^2 (B, M)."""
    return squared_norm(incident_field(H, F), -2)


def energy_balance(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> EnergyBalance:
    """The terms of static + xi sum_m |v_m|^2 p_m <= supply + sum_m harvest((1 - alpha_m) p_m).

    Args:
        channels: the realizations; p_m = ||H_m F||^2 + sigma_1^2 is the incident power.
        F: (B, N, S) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) modes; 1 amplifies, 0 harvests.
        scenario: gives the circuit.
    """
    circuit = Circuit.of(scenario)
    incident = incident_power(channels.H, F) + circuit.thermal_noise
    alpha = alpha.to(incident.dtype)
    return EnergyBalance(
        harvested=circuit.harvest(incident, 1 - alpha) + circuit.supply,
        static=circuit.static_draw(alpha),
        amplifier=circuit.inefficiency * (circuit.gains(v) * incident).sum(-1),
    )


def risky_balance(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> RiskyBalance:
    """As `energy_balance`, under the scenario's Gaussian errors."""
    circuit, errors = Circuit.of(scenario), estimation.Variances.of(channels, scenario)
    relayed = channels.H @ F
    nominal = abs2(relayed).sum(-1) + circuit.thermal_noise
    mean, variance = estimation.incident_moments(errors, nominal, abs2(relayed @ F.mH).sum(-1), F)
    alpha = alpha.to(mean.dtype)
    harvested, harvest_risk, windfall = estimation.harvest_at_risk(
        errors, circuit, nominal, mean, variance, 1 - alpha
    )
    draw, draw_risk = estimation.draw_at_risk(errors, circuit, mean, variance, circuit.gains(v))
    static = circuit.static_draw(alpha)
    return RiskyBalance(harvested + circuit.supply, static, draw, harvest_risk, draw_risk, windfall)
