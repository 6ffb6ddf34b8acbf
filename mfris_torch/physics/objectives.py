"""What is maximised: the built-in objectives and one's own, each as a function of a link."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from mfris_torch.objective import Objective
from mfris_torch.physics import access
from mfris_torch.physics.constants import constant
from mfris_torch.physics.kinks import Kinked
from mfris_torch.physics.link import Link
from mfris_torch.physics.rates import weighted_sum
from mfris_torch.scenario import Scenario, dbm_to_watts

# Tensors (B, T). The least term of each counts, and those add up.
Groups = list[Tensor]
# A design whose eavesdropper is ahead would have no slope, so the solver's secrecy falls below zero
# at this rate. An optimum silences such a stream, unless a floor holds it.
_SECRECY_LEAK = 0.03


@dataclass
class Terms:
    """An objective as smooth pieces, so that a solver can balance them where they meet.

    Attributes:
        groups: the value is the sum of each group's least term.
        floors: (B, C) by how much the rates pass `min_rate`.
        constraints: (B, C) those of an `Objective`. Like `floors`, each must be at least 0.
    """

    groups: Groups
    floors: Tensor
    constraints: Tensor

    @property
    def value(self) -> Tensor:
        """(B,)."""
        return torch.stack([x.amin(1) for x in self.groups]).sum(0)

    @property
    def pieces(self) -> Tensor:
        """(B, R) all terms, and then the floors and the constraints."""
        return torch.cat([*self.groups, self.floors, self.constraints], 1)


@dataclass(frozen=True)
class OwnFunction(Kinked):
    """A user's value or constraints, and what a trial showed of its slopes.

    Attributes:
        reads_modes: whether it has one in the modes.
        rises_with, falls_with: the receivers in whose SNRs or rates it has one of that sign.
    """

    reads_modes: bool = field(default=False, kw_only=True)
    rises_with: frozenset[int] = field(default=frozenset(), kw_only=True)
    falls_with: frozenset[int] = field(default=frozenset(), kw_only=True)


def reads_modes(scenario: Scenario) -> bool:
    """Whether the modes count for more than the signals that they relay, as by their draw."""
    if isinstance(own := scenario.objective, Objective):
        return any(
            isinstance(x, OwnFunction) and x.reads_modes for x in (own.value, own.constraints)
        )
    return own == "energy-efficiency" and bool(scenario.supply_mw)


def terms_of(link: Link, scenario: Scenario, smooth: bool = False) -> Terms:
    """The scenario's objective and constraints; if `smooth`, in the form that steps need."""
    own, none = scenario.objective, link.alpha[:, :0]
    total, least, floors = _ACCESS[scenario.access](link, scenario)
    margins = floors() if any(scenario.rate_floors(scenario.served(scenario.users))) else none
    if isinstance(own, Objective):
        value, constraints = (
            x if smooth and isinstance(x, Kinked) else Kinked(x or (lambda _: none))
            for x in (own.value, own.constraints)
        )
        return Terms(value.pieces(link, grouped=True), margins, *constraints.pieces(link))
    if own in (functions := _FOR_STEPS if smooth else _FUNCTIONS):
        return Terms(functions[own](link, scenario), margins, none)
    return Terms(total() if own == "sum-rate" else [least()], margins, none)


def proportional_fair(link: Link, scenario: Scenario) -> Groups:
    """The geometric mean of the rates, under their weights."""
    logs = weighted_sum(link.rates.clamp_min(1e-30).log(), scenario)
    return [(logs / sum(scenario.user_weights(link.rates.shape[1]))).exp()[:, None]]


def energy_efficiency(link: Link, scenario: Scenario) -> Groups:
    """The sum-rate over all the power that is paid for, in bit/s/Hz for each watt."""
    paid = link.transmit_power / scenario.pa_efficiency + dbm_to_watts(scenario.circuit_power_dbm)
    totals = [paid]
    if scenario.surface == "passive":
        totals = [paid + link.surface_power] if scenario.charge_passive_power else totals
    elif scenario.supply_mw:
        # The supply is in use where the draw passes the harvest, and then this term is the lesser.
        totals.append(torch.maximum(paid + link.surface_power - link.harvested_power, paid / 2))
    return [weighted_sum(link.rates, scenario)[:, None] / torch.stack(totals, 1)]


def min_power(link: Link, scenario: Scenario) -> Groups:
    """The reciprocal of the transmit power in watts, so that more is better here too."""
    return [link.transmit_power.clamp_min(1e-30).reciprocal()[:, None]]


def secrecy(link: Link, scenario: Scenario, leak: float = 0.0) -> Groups:
    """Each user's rate less that of the best eavesdropper, who can cancel the other streams."""
    users = link.rates.shape[1]
    secret = link.rates[:, None] - torch.log2(1 + link.snr[:, users:])
    secret = torch.lerp(secret.clamp_min(0), secret, leak)
    secret = secret * constant(scenario.user_weights(users), secret)
    return [secret.sum(2)] if scenario.eavesdroppers == 1 else list(secret.unbind(2))


_FUNCTIONS: dict[str, Callable[[Link, Scenario], Groups]] = {
    "proportional-fair": proportional_fair,
    "energy-efficiency": energy_efficiency,
    "min-power": min_power,
    "secrecy": secrecy,
}
_FOR_STEPS = _FUNCTIONS | {"secrecy": partial(secrecy, leak=_SECRECY_LEAK)}
# What an access scheme says of the weighted sum-rate, the least rate and the floors.
_Scheme = tuple[Callable[[], Groups], Callable[[], Tensor], Callable[[], Tensor]]


def _sdma(link: Link, scenario: Scenario) -> _Scheme:
    def floors() -> Tensor:
        own = scenario.rate_floors(link.rates.shape[1])
        return torch.stack([link.rates[:, k] - x for k, x in enumerate(own) if x], 1)

    return lambda: [weighted_sum(link.rates, scenario)[:, None]], lambda: link.rates, floors


def _noma(link: Link, scenario: Scenario) -> _Scheme:
    order, decodable = access.noma(link.snr, scenario)
    weights, floors = (
        constant(x(order.shape[1]), link.snr)[order].split(1, 1)
        for x in (scenario.user_weights, scenario.rate_floors)
    )
    return (
        lambda: [w * x for w, x in zip(weights, decodable, strict=True)],
        lambda: torch.cat(decodable, 1),
        lambda: torch.cat([x - f + (f == 0) for f, x in zip(floors, decodable, strict=True)], 1),
    )


def _rsma(link: Link, scenario: Scenario) -> _Scheme:
    private, common = access.rsma(link.snr)
    floors = constant(scenario.rate_floors(private.shape[1]), private)
    lifted = torch.maximum(private, floors)
    rest = common - (lifted - private).sum(1, keepdim=True)

    def filled(levels: Tensor, by: Tensor) -> tuple[Tensor, Tensor]:
        """A user's common rate plus the lowest few `levels` (B, K, 2K - 1), and their number.

        Where levels tie, either may be the last, so each sum also comes with the next one instead.
        """
        ranked = levels.sort(1).values
        sums, counts = ranked.cumsum(1), torch.ones_like(floors).cumsum(0)
        sums = torch.cat([sums, sums[:, 1:] - ranked[:, :-1]], 1)
        return by[..., None] + sums[:, None], torch.cat([counts, counts[:-1]])

    top = max(scenario.user_weights(private.shape[1]))
    return (
        lambda: [weighted_sum(lifted, scenario)[:, None] + top * rest],
        lambda: torch.div(*filled(lifted, rest)).flatten(1),
        lambda: filled(private - floors, common)[0].flatten(1),
    )


_ACCESS = {"sdma": _sdma, "noma": _noma, "rsma": _rsma}
