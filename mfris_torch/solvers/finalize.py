"""From whatever a method found to a feasible design that is no worse than having no surface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.certificate import root
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.feasibility import Outcome, charged_draw, guaranteed_balance, outcome_of
from mfris_torch.physics.rates import squared_norm
from mfris_torch.physics.rows import Rows
from mfris_torch.physics.sides import on_each_side
from mfris_torch.scenario import Scenario
from mfris_torch.solution import STATUSES
from mfris_torch.solvers.algebra import repair_margin
from mfris_torch.solvers.bounds import direct_bound
from mfris_torch.solvers.modes.direct import direct_contenders


@dataclass
class Design(Rows):
    """F (B, N, S), v (B, sides M), alpha (B, M), and an index (B,) into `STATUSES`."""

    F: Tensor
    v: Tensor
    alpha: Tensor
    status: Tensor

    @classmethod
    def of(cls, F: Tensor, v: Tensor, alpha: Tensor, status: str = "ok") -> "Design":
        """Rows that all have one status."""
        return cls(F, v, alpha, torch.full((len(F),), STATUSES.index(status), device=F.device))

    @classmethod
    def off(cls, channels: Channels, scenario: Scenario) -> "Design":
        """No beams and no surface. `finalize` finds the direct link's beamformers."""
        (rows, users, antennas), alpha = channels.h.shape, torch.zeros_like(channels.g.real[:, 0])
        F = channels.h.new_zeros(rows, antennas, scenario.streams(users))
        return cls.of(F, on_each_side(alpha.to(F), Circuit.of(scenario).sides), alpha)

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
        found: a method's result, with F as a share of the budget. It may hold anything, even NaN.
        dtype: the precision of the result. The design stays feasible when rounded to it.
        refine: gives new designs for some rows and their modes, after the repair changed those.
    """
    margin = 1 - repair_margin(dtype)
    design = _repair(channels, scenario, found, margin)
    if refine is not None:
        design = _refined_again(channels, scenario, design, margin, refine)
    with torch.no_grad():
        outcome = _outcome(channels, scenario, design)
        sound = design.alpha.any(1) & (outcome.floor_share == 1) & (outcome.violation == 0)
        value = outcome.value.nan_to_num(-torch.inf).masked_fill(~sound, -torch.inf)
        # The direct link is solved only where a bound does not already show that it loses.
        rows = (~(value > direct_bound(channels, scenario))).nonzero()[:, 0]
        if len(rows):
            contenders, beams = direct_contenders(channels.take(rows), scenario, value[rows])
            rows = rows[contenders]
    if len(rows):
        part, known = design.take(rows), outcome.take(rows)
        design = design.put(
            rows, _or_off(channels.take(rows), scenario, part, known, beams, margin)
        )
    return replace(design, F=design.F.to(dtype), v=design.v.to(dtype))


@torch.no_grad()
def _outcome(channels: Channels, scenario: Scenario, design: Design) -> Outcome:
    return outcome_of(channels, design.F, design.v, design.alpha, scenario)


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
    gains = _outcome(part, scenario, again).beats(_outcome(part, scenario, first))
    again = replace(again, status=first.status)
    return design.put(rows, again.where(gains & again.alpha.any(1), first))


def _or_off(
    channels: Channels,
    scenario: Scenario,
    design: Design,
    outcome: Outcome,
    direct_F: Tensor,
    margin: float,
) -> Design:
    """The design, or the surface off with the direct link's beamformers or with the design's."""
    with torch.no_grad():
        idle, power = torch.zeros_like(design.v), scenario.power * margin
        own, other = (
            Design.of(_at_power(x, power, scenario), idle, 0 * design.alpha, "surface-off-no-gain")
            for x in (direct_F, design.F / math.sqrt(scenario.power))
        )
        first, second = (_outcome(channels, scenario, x) for x in (own, other))
        swaps = second.beats(first)
        off, keeps = other.where(swaps, own), outcome.beats(second.where(swaps, first))
    reason = "ok" if scenario.surface == "none" else "surface-off-unpowered"
    return design.where(design.alpha.any(1) & keeps, off.flagged(~design.alpha.any(1), reason))


def _finite(x: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(x.resolve_conj()).nan_to_num(0, 0, 0).double())


def _at_power(F: Tensor, power: float, scenario: Scenario) -> Tensor:
    """F, as a share of the budget, in sqrt(W). Only a general objective may leave some unused."""
    F = _finite(F)
    norm = squared_norm(F, (1, 2), keepdim=True)
    norm = norm.clamp_min(1) if scenario.general else norm
    return F * ((norm > 0) / root(norm) * math.sqrt(max(power, 0)))


def _repair(channels: Channels, scenario: Scenario, found: Design, margin: float) -> Design:
    circuit, power = Circuit.of(scenario), transmit_power(scenario, found.alpha.shape[1])
    F = _at_power(found.F, power * margin, scenario)
    alpha, v = ((found.alpha > 0.5) & (power > 0)).double(), _finite(found.v)
    # A passive element's gain is exactly 1, and rounding keeps it within the tolerance.
    limit = circuit.max_amplitude * (margin if circuit.has_modes else 1)
    exact = bool(scenario.sides) and not circuit.has_modes
    v = circuit.snap(v + 1e-100 * exact)
    least = 1e-300 + limit**2 * (not exact)
    v = circuit.scaled(v, alpha * limit * circuit.gains(v).clamp_min(least).rsqrt())
    if not circuit.has_modes:
        return Design(F, v, alpha, found.status)

    dropped = torch.zeros_like(found.status, dtype=torch.bool)
    if scenario.active_elements is not None:
        alpha = alpha * (alpha.sum(-1, keepdim=True) == scenario.active_elements)
    while True:
        v = circuit.scaled(v, alpha)
        balance = guaranteed_balance(channels, F, v, alpha, scenario)
        affordable = balance.affordable_gain(balance.harvested * margin)
        short = (affordable < 0) & (alpha.sum(-1) > 0)
        if not short.any():
            break
        dropped |= short
        alpha = _drop_weakest(channels, scenario, v, alpha, short)
    scale = root(affordable.clamp(0, 1)) if circuit.amplifies else torch.ones_like(affordable)
    return Design(F, v * scale[:, None], alpha, found.status).flagged(dropped, "repaired")


def _drop_weakest(
    channels: Channels, scenario: Scenario, v: Tensor, alpha: Tensor, rows: Tensor
) -> Tensor:
    """Send the least useful element of `rows` back to harvesting; all, if the count is fixed."""
    if scenario.active_elements is not None:
        return alpha * ~rows[:, None]
    use = Circuit.of(scenario).gains(v) * squared_norm(channels.g, 1) * squared_norm(channels.H, 2)
    weakest = use.masked_fill(alpha == 0, torch.inf).argmin(-1, keepdim=True)
    return torch.where(rows[:, None], alpha.scatter(1, weakest, 0), alpha)
