"""The one feasibility check that every method's result passes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.objective import Objective
from mfris_torch.physics.access import deliver
from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import constant
from mfris_torch.physics.energy import EnergyBalance, energy_balance, risky_balance
from mfris_torch.physics.link import link_of
from mfris_torch.physics.objectives import terms_of
from mfris_torch.physics.rates import squared_norm, weighted_sum
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import OWN, Scenario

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
    constraints: Tensor | bool = True

    @property
    def physical(self) -> Tensor:
        """Which designs the hardware can run, whatever the objective demands."""
        return self.modes & self.gains & self.power & self.energy & self.phases

    @property
    def ok(self) -> Tensor:
        """Which realizations meet all of them."""
        return self.physical & self.min_rate & self.constraints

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
    """The energy balance that must hold: under errors, certified or with a reserve."""
    if scenario.robust:
        return certify(channels, F, v, alpha, scenario).energy
    return (risky_balance if scenario.estimated else energy_balance)(
        channels, F, v, alpha, scenario
    )


def check_feasibility(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Feasibility:
    """Check a design in double precision, to a relative tolerance of 1e-6.

    A surface with no active element is switched off and draws nothing.

    Args:
        channels: the realizations.
        F: (B, N, S) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) modes.
        scenario: gives the limits. With kappa2 above zero the energy must balance for every error,
            and with nmse keep its reserve. `min_rate` and an objective's constraints count too.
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
    power = squared_norm(F, (-2, -1)) + charged_draw(scenario) * active
    gains, limit = circuit.gains(v), alpha * circuit.max_amplitude**2
    allowed = gains <= limit * allowance
    if scenario.sides and scenario.surface == "passive":
        allowed = allowed & (gains >= limit * (1 - TOLERANCE))
    met = constrained = torch.ones_like(modes)
    if scenario.min_rate is not None or isinstance(scenario.objective, Objective):
        outcome = outcome_of(channels, F, v, alpha, scenario)
        met, constrained = outcome.floor_share == 1, outcome.violation == 0
    return Feasibility(
        modes=modes,
        gains=allowed.all(-1),
        power=power <= scenario.power * allowance,
        energy=energy,
        phases=(circuit.gains(v - circuit.snap(v)) <= TOLERANCE**2 * gains).all(-1),
        min_rate=met,
        constraints=constrained,
    )


@dataclass
class Outcome(Rows):
    """A design in the scenario's objective.

    Attributes:
        rates: (B, K) those that count: certified or expected, if the channels are uncertain.
        value: (B,) what is maximised.
        floor_share: (B,) the least rate over its floor, capped at 1, which means that all are met.
        violation: (B,) the sum of what an `Objective`'s constraints lack.
    """

    rates: Tensor
    value: Tensor
    floor_share: Tensor
    violation: Tensor

    def beats(self, other: "Outcome") -> Tensor:
        """Where it comes nearer to the constraints, or as near and has a higher value."""
        own, theirs = (
            ((1 - x.floor_share + x.violation) + 0 * x.value).nan_to_num(torch.inf)
            for x in (self, other)
        )
        return (own < theirs) | ((own == theirs) & (self.value > other.value))


def outcome_of(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Outcome:
    """Score a design in what the scenario maximises and demands."""
    if scenario.robust:
        rates = certify(channels, F, v, alpha, scenario).rates
    else:
        rates = deliver(link := link_of(channels, F, v, alpha, scenario), scenario).rates
    floors = constant(scenario.rate_floors(rates.shape[-1]), rates) * (1 - TOLERANCE)
    share = torch.where(floors > 0, rates / floors, 1).amin(-1).clamp_max(1)
    violation = torch.zeros_like(share)
    if scenario.objective in ("sum-rate", "max-min"):
        value = rates.amin(1) if scenario.objective == "max-min" else weighted_sum(rates, scenario)
    elif isinstance(scenario.objective, str) and scenario.objective.startswith(OWN):
        value = torch.full_like(share, torch.nan)  # A stored result holds only the name.
    else:
        terms = terms_of(link, scenario)
        value, violation = terms.value, (-terms.constraints).clamp_min(0).sum(1)
        # Without its rates, a low power is worth nothing.
        value = value * (share == 1) if scenario.objective == "min-power" else value
    return Outcome(rates, value, share, violation)
