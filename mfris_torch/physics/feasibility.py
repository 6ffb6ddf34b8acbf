"""The one feasibility check that every method's result passes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import constant
from mfris_torch.physics.energy import EnergyBalance, energy_balance
from mfris_torch.physics.rates import abs2, user_rates
from mfris_torch.scenario import Scenario

TOLERANCE = 1e-6


@dataclass
class Feasibility:
    """Which realizations (B,) meet each group of constraints."""

    modes: Tensor
    gains: Tensor
    power: Tensor
    energy: Tensor
    phases: Tensor
    min_rate: Tensor

    @property
    def physical(self) -> Tensor:
        """Which designs the hardware can run: all constraints but the floor on the rates."""
        return self.modes & self.gains & self.power & self.energy & self.phases

    @property
    def ok(self) -> Tensor:
        """Which realizations meet all of them."""
        return self.physical & self.min_rate

    def __bool__(self) -> bool:
        """Whether every realization meets every constraint."""
        return bool(self.ok.all())


def charged_draw(scenario: Scenario) -> float:
    """The watts that each active element takes from the base station's budget."""
    charged = scenario.surface == "passive" and scenario.charge_passive_power
    return Circuit.of(scenario).active_draw if charged else 0.0


def guaranteed_balance(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> EnergyBalance:
    """The energy balance that must hold: the certified one when channels are uncertain."""
    if scenario.robust:
        return certify(channels, F, v, alpha, scenario).energy
    return energy_balance(channels, F, v, alpha, scenario)


def check_feasibility(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Feasibility:
    """Check a design in double precision, to a relative tolerance of 1e-6.

    A surface with no active element is switched off and draws nothing.

    Args:
        channels: the realizations.
        F: (B, N, K) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) modes.
        scenario: gives the limits. With kappa2 above zero the energy must balance for every error.
            A `min_rate` counts as a constraint.
    """
    channels = channels.to(dtype=torch.complex128)
    F, v, alpha = F.to(torch.complex128), v.to(torch.complex128), alpha.double()
    circuit, allowance = Circuit.of(scenario), 1 + TOLERANCE
    active = alpha.sum(-1)
    modes = ((alpha == 0) | (alpha == 1)).all(-1)
    energy = torch.ones_like(modes)
    if circuit.has_modes:
        balance = guaranteed_balance(channels, F, v, alpha, scenario)
        energy = (balance.consumed <= balance.harvested * allowance) | (active == 0)
        if scenario.active_elements is not None:
            modes = modes & ((active == scenario.active_elements) | (active == 0))
    power = abs2(F).sum((-2, -1)) + charged_draw(scenario) * active
    return Feasibility(
        modes=modes,
        gains=(abs2(v) <= alpha * circuit.max_amplitude**2 * allowance).all(-1),
        power=power <= scenario.power * allowance,
        energy=energy,
        phases=(abs2(v - circuit.snap(v)) <= TOLERANCE**2 * abs2(v)).all(-1),
        min_rate=_meets_floor(channels, F, v, alpha, scenario),
    )


def guaranteed_rates(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Tensor:
    """The rates (B, K) that count: the certified ones when channels are uncertain."""
    if scenario.robust:
        return certify(channels, F, v, alpha, scenario).rates
    return user_rates(channels, F, v, scenario)


def floor_share(rates: Tensor, scenario: Scenario) -> Tensor:
    """The least rate over its floor (B,), capped at 1, which means that every floor is met."""
    floors = constant(scenario.rate_floors(rates.shape[-1]), rates) * (1 - TOLERANCE)
    return torch.where(floors > 0, rates / floors, 1).amin(-1).clamp_max(1)


def _meets_floor(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Tensor:
    if scenario.min_rate is None:
        return torch.ones_like(alpha[:, 0], dtype=torch.bool)
    return floor_share(guaranteed_rates(channels, F, v, alpha, scenario), scenario) == 1
