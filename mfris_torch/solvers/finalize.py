"""From whatever a method found to a feasible design that is no worse than having no surface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.certificate import root
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.feasibility import (
    charged_draw,
    floor_share,
    guaranteed_balance,
    guaranteed_rates,
)
from mfris_torch.physics.rates import abs2, objective_value
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import Scenario
from mfris_torch.solution import STATUSES
from mfris_torch.solvers.modes.direct import direct_beamformers, direct_bound


@dataclass
class Design(Rows):
    """F (B, N, K), v and alpha (B, M), and an index (B,) into `STATUSES`."""

    F: Tensor
    v: Tensor
    alpha: Tensor
    status: Tensor

    @classmethod
    def of(cls, F: Tensor, v: Tensor, alpha: Tensor, status: str = "ok") -> "Design":
        """Rows that all have one status."""
        return cls(F, v, alpha, torch.full((len(F),), STATUSES.index(status), device=F.device))

    def flagged(self, rows: Tensor, status: str) -> "Design":
        """The same design with another status in `rows` (B,)."""
        return replace(self, status=self.status.masked_fill(rows, STATUSES.index(status)))


def transmit_power(scenario: Scenario, elements: int) -> float:
    """The watts left to the base station while the surface is on; negative if it costs more."""
    return scenario.power - charged_draw(scenario) * elements


def finalize(
    channels: Channels,
    scenario: Scenario,
    found: Design,
    dtype: torch.dtype,
    refine: Callable[[Tensor, Tensor], Design] | None = None,
) -> Design:
    """Repair a design in double precision, and switch the surface off where that is better.

    Args:
        channels: complex128 realizations.
        scenario: the constraints.
        found: a method's result, with F of any scale. It may hold anything, even NaN.
        dtype: the precision of the result. The design stays feasible when rounded to it.
        refine: gives new designs for some rows and their modes, after the repair changed those.
    """
    margin = 1 - 16 * torch.finfo(dtype).eps
    design = _repair(channels, scenario, found, margin)
    if refine is not None:
        design = _refined_again(channels, scenario, design, margin, refine)
    with torch.no_grad():
        value = standing(channels, scenario, design).masked_fill(~design.alpha.any(1), -torch.inf)
        # The direct link is solved only where a bound does not already show that it loses.
        doubtful = ~(value > direct_bound(channels, scenario)) | scenario.fair
    if len(rows := doubtful.nonzero()[:, 0]):
        part = _or_off(channels.take(rows), scenario, design.take(rows), value[rows], margin)
        design = design.put(rows, part)
    return replace(design, F=design.F.to(dtype), v=design.v.to(dtype))


def standing(channels: Channels, scenario: Scenario, design: Design) -> Tensor:
    """The objective (B,). Below zero where a floor is missed, and higher the fairer that is."""
    rates = guaranteed_rates(channels, design.F, design.v, design.alpha, scenario)
    value = objective_value(rates, scenario)
    if scenario.min_rate is None:
        return value
    share = floor_share(rates, scenario)
    return torch.where(share == 1, value, share - 1)


def _refined_again(
    channels: Channels,
    scenario: Scenario,
    design: Design,
    margin: float,
    refine: Callable[[Tensor, Tensor], Design],
) -> Design:
    """Dropping elements breaks the interference nulls, so the rest are worth refining anew."""
    rows = ((design.status == STATUSES.index("repaired")) & design.alpha.any(1)).nonzero()[:, 0]
    if not len(rows):
        return design
    part, first = channels.take(rows), design.take(rows)
    again = _repair(part, scenario, refine(rows, first.alpha), margin)
    gains = standing(part, scenario, again) > standing(part, scenario, first)
    again = replace(again, status=first.status)
    return design.put(rows, again.where(gains & again.alpha.any(1), first))


@torch.no_grad()
def _best_off(channels: Channels, scenario: Scenario, F: Tensor, power: float) -> Design:
    """The better of the direct link's own beamformers and F, with the surface off."""
    idle = torch.zeros_like(channels.g[:, 0])
    own, other = (
        Design.of(_at_power(x, power), idle, idle.real, "surface-off-no-gain")
        for x in (direct_beamformers(channels, scenario), F)
    )
    return other.where(standing(channels, scenario, other) > standing(channels, scenario, own), own)


def _or_off(
    channels: Channels, scenario: Scenario, design: Design, value: Tensor, margin: float
) -> Design:
    off = _best_off(channels, scenario, design.F, scenario.power * margin)
    reason = "ok" if scenario.surface == "none" else "surface-off-unpowered"
    off = off.flagged(~design.alpha.any(1), reason)
    return design.where(value > standing(channels, scenario, off), off)


def _finite(x: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(x.resolve_conj()).nan_to_num(0, 0, 0).double())


def _at_power(F: Tensor, power: float) -> Tensor:
    F = _finite(F)
    norm = abs2(F).sum((1, 2), keepdim=True)
    return F * ((norm > 0) / root(norm) * math.sqrt(max(power, 0)))


def _repair(channels: Channels, scenario: Scenario, found: Design, margin: float) -> Design:
    circuit, power = Circuit.of(scenario), transmit_power(scenario, found.v.shape[1])
    F, alpha = _at_power(found.F, power * margin), ((found.alpha > 0.5) & (power > 0)).double()
    v, limit = circuit.snap(_finite(found.v)), circuit.max_amplitude * margin
    v = v * (alpha * limit * abs2(v).clamp_min(limit**2 + 1e-300).rsqrt())
    if not circuit.has_modes:
        return Design(F, v, alpha, found.status)

    dropped = torch.zeros_like(found.status, dtype=torch.bool)
    if scenario.active_elements is not None:
        alpha = alpha * (alpha.sum(-1, keepdim=True) == scenario.active_elements)
    while True:
        v = v * alpha
        balance = guaranteed_balance(channels, F, v, alpha, scenario)
        spare = balance.harvested * margin - balance.static
        short = (spare < 0) & (alpha.sum(-1) > 0)
        if not short.any():
            break
        dropped |= short
        alpha = _drop_weakest(channels, scenario, v, alpha, short)
    over = balance.amplifier > spare.clamp_min(0)
    scale = root(torch.where(over, spare, 1) / torch.where(over, balance.amplifier, 1))
    return Design(F, v * scale[:, None], alpha, found.status).flagged(dropped, "repaired")


def _drop_weakest(
    channels: Channels, scenario: Scenario, v: Tensor, alpha: Tensor, rows: Tensor
) -> Tensor:
    """Send the least useful element of `rows` back to harvesting; all, if the count is fixed."""
    if scenario.active_elements is not None:
        return alpha * ~rows[:, None]
    use = abs2(v) * abs2(channels.g).sum(1) * abs2(channels.H).sum(2)
    weakest = use.masked_fill(alpha == 0, torch.inf).argmin(-1, keepdim=True)
    return torch.where(rows[:, None], alpha.scatter(1, weakest, 0), alpha)
