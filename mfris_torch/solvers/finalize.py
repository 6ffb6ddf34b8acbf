"""From whatever a method found to a feasible design that is no worse than having no surface."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.feasibility import charged_draw, guaranteed_balance
from mfris_torch.physics.rates import abs2, sum_rate
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import Scenario
from mfris_torch.solution import STATUSES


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
        codes = self.status.masked_fill(rows, STATUSES.index(status))
        return Design(self.F, self.v, self.alpha, codes)


def transmit_power(scenario: Scenario, elements: int) -> float:
    """The watts left to the base station while the surface is on; negative if it costs more."""
    return scenario.power - charged_draw(scenario) * elements


def finalize(
    channels: Channels, scenario: Scenario, found: Design, direct_F: Tensor, dtype: torch.dtype
) -> Design:
    """Repair a design in double precision, and switch the surface off where that is better.

    Args:
        channels: complex128 realizations.
        scenario: the constraints.
        found: a method's result, with F of any scale. It may hold anything, even NaN.
        direct_F: (B, N, K) the beamformers without a surface, of any scale.
        dtype: the precision of the result. The design stays feasible when rounded to it.
    """
    margin = 1 - 16 * torch.finfo(dtype).eps
    design = _repair(channels, scenario, found, margin)
    idle = torch.zeros_like(design.v)
    off, other = (
        Design.of(_at_power(F, scenario.power * margin), idle, idle.real, "surface-off-no-gain")
        for F in (direct_F, design.F)
    )
    rate, off_rate, other_rate = (_value(channels, scenario, x) for x in (design, off, other))
    powered = design.alpha.sum(-1) > 0
    off = other.where(other_rate > off_rate, off)
    off = off.flagged(~powered, "ok" if scenario.surface == "none" else "surface-off-unpowered")
    result = design.where(powered & (rate > torch.maximum(off_rate, other_rate)), off)
    return Design(result.F.to(dtype), result.v.to(dtype), result.alpha, result.status)


def _value(channels: Channels, scenario: Scenario, design: Design) -> Tensor:
    if scenario.robust:
        return certify(channels, design.F, design.v, design.alpha, scenario).sum_rate
    return sum_rate(channels, design.F, design.v, scenario)


def _finite(x: Tensor) -> Tensor:
    return torch.where(x.isfinite(), x, 0).to(torch.complex128)


def _at_power(F: Tensor, power: float) -> Tensor:
    F = _finite(F)
    norm = abs2(F).sum((1, 2), keepdim=True).sqrt()
    return F * torch.where(norm > 0, math.sqrt(max(power, 0)) / norm, 0)


def _repair(channels: Channels, scenario: Scenario, found: Design, margin: float) -> Design:
    circuit, power = Circuit.of(scenario), transmit_power(scenario, found.v.shape[1])
    F, alpha = _at_power(found.F, power * margin), ((found.alpha > 0.5) & (power > 0)).double()
    v = _finite(found.v) * alpha
    v = v * (circuit.max_amplitude * margin / abs2(v).sqrt().clamp_min(1e-300)).clamp_max(1)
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
    scale = (spare.clamp_min(0) / balance.amplifier).nan_to_num(1.0).clamp_max(1).sqrt()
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
