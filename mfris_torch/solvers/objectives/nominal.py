"""The weighted sum-rate on channels that are known exactly. The other objectives extend it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, off_diagonal, split_received
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import incident_power, weighted_gram
from mfris_torch.solvers.point import Point, Slopes, Supply

if TYPE_CHECKING:
    from mfris_torch.solvers.problem import ActiveProblem


@dataclass
class Objective(Rows):
    """All that a solver may ask of an objective. A subclass's tensors have one row a problem."""

    def value(self, active: ActiveProblem, rates: Tensor) -> Tensor:
        """What is maximised (B,), from the rates (B, K) in nats."""
        return rates @ active.rules.weights

    def powers(
        self, active: ActiveProblem, received: Tensor, gain: Tensor, F: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Signal, and noise with interference (B, K), from |Y|^2 (B, K, K) and |v|^2 (B, A)."""
        signal, interference = split_received(received)
        forwarded = (abs2(active.g) * gain[:, None]).sum(-1)
        return signal, 1 + interference + active.rules.circuit.amplifier_noise * forwarded

    def supply(self, active: ActiveProblem, F: Tensor) -> Supply:
        """The energy that F delivers."""
        circuit, incident = active.rules.circuit, incident_power(active.H_pairs, F)
        harvest = (
            active.harvesting * circuit.harvester.output(incident + circuit.thermal_noise)
        ).sum(-1)
        return Supply(
            incident, harvest + (circuit.supply - active.static), torch.ones_like(harvest)
        )

    def draw(self, active: ActiveProblem, supply: Supply, gain: Tensor) -> Tensor:
        """The mW (B,) that amplifiers with power gains (B, A) draw; linear in a common scale."""
        circuit, incident = active.rules.circuit, active.gather(supply.incident)
        return circuit.inefficiency * (gain * (incident + circuit.thermal_noise)).sum(-1)

    def slopes(self, active: ActiveProblem, point: Point) -> Slopes:
        """The first derivatives at a point."""
        circuit = active.rules.circuit
        own = active.rules.weights / (point.noise * (1 + point.sinr))
        harm = own * point.sinr
        others = off_diagonal(own.shape[1], own)
        received = torch.diag_embed(own) - harm[..., None] * others
        gain_harm = circuit.amplifier_noise * (harm[..., None] * abs2(active.g)).sum(1)
        zero = torch.zeros_like(point.F)
        if not active.balanced:
            return Slopes(received, gain_harm, zero, torch.zeros_like(gain_harm), zero)
        incident = point.incident + circuit.thermal_noise
        yields = (active.harvesting * circuit.harvester.slope(incident)).scatter_add(
            1, active.index, -circuit.inefficiency * abs2(point.v)
        )
        gain_cost = circuit.inefficiency * active.gather(incident)
        harvest = weighted_gram(active.H_pairs, yields) @ point.F
        return Slopes(received, gain_harm, zero, gain_cost, harvest)
