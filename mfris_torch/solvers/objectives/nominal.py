"""The weighted sum-rate on channels that are known exactly. The other objectives extend it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, off_diagonal, split_received
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import incident_power, weighted_gram_times
from mfris_torch.solvers.point import Point, Slopes, Supply

if TYPE_CHECKING:
    from mfris_torch.solvers.problem import ActiveProblem
    from mfris_torch.solvers.refinement.model import Prices


@dataclass
class Objective(Rows):
    """All that a solver may ask of an objective. A subclass's tensors have one row a problem.

    Attributes:
        serves_all: whether every user must have a beam.
        favours_few_users: whether serving fewer users than the antennas allow often wins.
    """

    serves_all: ClassVar[bool] = False
    favours_few_users: ClassVar[bool] = False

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

    def harvest(self, active: ActiveProblem, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mW harvested (B,), with `incident` and `reach` as in `Supply`."""
        circuit, incident = active.rules.circuit, incident_power(active.H_pairs, F)
        harvested = circuit.harvester.output(incident + circuit.thermal_noise)
        harvested = (active.harvesting * harvested).sum(-1)
        return harvested, incident, harvested

    def supply(self, active: ActiveProblem, F: Tensor) -> Supply:
        """The energy that F delivers."""
        harvested, incident, reach = self.harvest(active, F)
        return Supply(incident, harvested - active.static + active.rules.circuit.supply, reach)

    def draw(self, active: ActiveProblem, supply: Supply, gain: Tensor) -> Tensor:
        """The mW (B,) that amplifiers with power gains (B, A) draw; linear in a common scale."""
        circuit, incident = active.rules.circuit, active.gather(supply.incident)
        return circuit.inefficiency * (gain * (incident + circuit.thermal_noise)).sum(-1)

    def slopes(self, active: ActiveProblem, point: Point, weights: Tensor) -> Slopes:
        """The first derivatives at a point, of the rates under `weights` (B, K)."""
        circuit = active.rules.circuit
        own = weights / (point.noise * (1 + point.sinr))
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
        harvest = weighted_gram_times(active.H_pairs, yields, point.F)
        return Slopes(received, gain_harm, zero, gain_cost, harvest)

    def weights(self, active: ActiveProblem, point: Point, prices: Prices | None) -> Tensor:
        """The weights (B, K) of the rates whose sum the next step maximises."""
        return active.rules.weights.expand_as(point.sinr)

    def share_power(
        self, active: ActiveProblem, F: Tensor, v: Tensor, weights: Tensor | None
    ) -> Tensor:
        """F with its power shared as the objective demands. A sum-rate demands nothing."""
        return F

    # What scouting asks.

    @property
    def count_factor(self) -> float:
        """How many more elements than usual the best designs switch on."""
        return 1.0

    def targets(self) -> tuple[tuple[float, ...] | None, bool]:
        """The users' floors in nats, None for a plain sum; and whether the least rate counts."""
        return None, False

    def direct_value(self, snr: Tensor, weights: Tensor) -> Tensor:
        """A value (B,) that any useful surface beats, from the direct link's SNRs (B, K)."""
        return torch.log1p(snr) @ weights

    def first_weights(self, weights: Tensor) -> Tensor:
        """The weights (K,) at which scouting begins."""
        return weights

    def exposure(
        self, index: Tensor, g: Tensor, along_beam: Tensor, per_unit: Tensor
    ) -> tuple[Tensor | None, Tensor | None, Tensor]:
        """`radius` and `exposure` of a `Shortlist`, and g less what errors take from the signal.

        Args:
            index: (B, L) the elements.
            g: (B, K, L) their second hop, for each unit of u.
            along_beam: (B, L) their amplitude in the harvesting beam.
            per_unit: (B, L) |v| for each unit of |u|.
        """
        return None, None, g
