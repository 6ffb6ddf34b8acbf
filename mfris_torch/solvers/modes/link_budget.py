"""What can be said of a realization before any element is on. Every later stage reads it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.energy import incident_field, incident_power
from mfris_torch.physics.rates import abs2, split_received, squared_norm
from mfris_torch.physics.rows import Rows
from mfris_torch.physics.sides import on_each_side
from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.model import element_slopes

# Raised to this power, a dominant eigenvalue stands alone.
_ISOLATING_POWER = 8
# Below this share of the greatest, rounding decides an eigenvalue.
_LEAST_GAIN = 1e-5
# The part of the transmit power that good designs usually put into the harvesting beam.
USUAL_BEAM_SHARE = 0.6


@dataclass
class Harvest(Rows):
    """The mW that all M elements harvest: a parabola in the share x of the power in the beam."""

    constant: Tensor
    linear: Tensor
    square: Tensor

    @classmethod
    def through(cls, none: Tensor, half: Tensor, full: Tensor) -> "Harvest":
        """From its values at 0, 1/2 and 1."""
        bend = 2 * (full + none) - 4 * half
        return cls(none, full - none - bend, bend)

    def at(self, share: Tensor | float) -> Tensor:
        """Its value."""
        if not isinstance(share, Tensor):
            return self.constant.add(self.linear, alpha=share).add(self.square, alpha=share**2)
        return torch.addcmul(self.constant, share, torch.addcmul(self.linear, share, self.square))

    def slope(self, share: Tensor) -> Tensor:
        """Its slope in x."""
        return torch.addcmul(self.linear, share, self.square, value=2)


@dataclass
class LinkBudget(Rows):
    """The energy that reaches the surface, and the direct link.

    Attributes:
        beam: (B, N, 1) the harvesting beam: the unit beam that puts the most power on the surface.
        along, across: (B, M) each element's mW with all power in that beam, and with all of it
            spread evenly over the other directions.
        stiffness: (B,) 1 for a first hop of rank one, and near 0 once a third misses that beam.
        condition: (B,) the first hop's gain in that beam, over that in the weakest of as many
            directions as there are streams to separate.
        harvest: with coefficients (B,).
        affordable: (B,) about how many elements could be on with all power in the beam.
        relayed_snr, relayed_part: (B,) about the most SNR that they could give one user, and the
            part that this would be of that user's signal.
        direct_F: (B, N, K) beamformers for the direct link.
        direct_sets: (B, P, K) its best sets of users, if they are known.
        direct_slope: (B, sides M) the slope of their rate in each v_m, without interference.
        direct_snr: (B, K) their SNRs.
        direct_rate: (B,) their weighted sum-rate in nats.
    """

    beam: Tensor
    along: Tensor
    across: Tensor
    stiffness: Tensor
    condition: Tensor
    harvest: Harvest
    affordable: Tensor
    relayed_snr: Tensor
    relayed_part: Tensor
    direct_F: Tensor
    direct_sets: Tensor | None
    direct_slope: Tensor
    direct_snr: Tensor
    direct_rate: Tensor

    @classmethod
    def of(
        cls, problem: Problem, direct_F: Tensor, direct_sets: Tensor | None = None
    ) -> "LinkBudget":
        """The budget of each realization, given beamformers for its direct link."""
        circuit, (beam, condition) = problem.rules.circuit, first_hop(problem)
        along = incident_power(problem.H, beam)
        across = (problem.H_power - along).clamp_min(0) / max(1, beam.shape[1] - 1)
        incident = torch.stack([across, (across + along) / 2, along], 1) + circuit.thermal_noise
        nominal = circuit.harvest(incident)
        if problem.errors is not None:
            nominal = nominal * (total_harvest(problem, beam)[:, None] / (nominal[:, 2:] + TINY))
        none, half, full = nominal.unbind(1)
        count = whole_count(problem, affordable := affordable_count(problem, full))
        output = along.mean(1) * count * circuit.max_amplitude**2
        output = output.minimum(full + circuit.supply) if circuit.amplifies else output
        relayed = abs2(problem.g).mean((1, 2)) * count * output
        return cls(
            beam,
            along,
            across,
            (along.sum(1) / problem.H_power.sum(1).clamp_min(TINY)) ** 6,
            condition,
            Harvest.through(none, half, full),
            affordable,
            relayed,
            relayed / (relayed + squared_norm(problem.direct, 2).mean(1) + TINY),
            direct_F,
            direct_sets,
            *direct_slopes(problem, direct_F),
        )

    def at_power(self, problem: Problem, share: Tensor) -> tuple[Problem, "LinkBudget"]:
        """This budget's `problem` at a `share` (B,) of the power, and the budget there."""
        scaled = problem.at_power(share)
        return scaled, self.of(scaled, self.direct_F, self.direct_sets)

    @property
    def direct_users(self) -> Tensor:
        """Whom (B, K) the direct link serves."""
        return self.direct_snr >= 1e-3 * self.direct_snr.amax(1, keepdim=True)

    def beam_share(self, F: Tensor) -> Tensor:
        """The part (B,) of the power of unit-norm beamformers that is in the harvesting beam."""
        return squared_norm(self.beam.mH.bmm(F), (1, 2))


def first_hop(problem: Problem) -> tuple[Tensor, Tensor]:
    """`LinkBudget.beam` and `LinkBudget.condition`."""
    gram = unit_power(problem.H.mH.bmm(problem.H))
    gains = linalg.eigenvalues(gram.detach().nan_to_num(0.0, 0.0, 0.0))
    users, antennas = problem.direct.shape[1:]
    # Under floors no user can be left out, however few the antennas are.
    separable = users <= antennas or not problem.rules.has_floors
    weakest = (gains[:, -min(users, antennas)] * separable).clamp_min(_LEAST_GAIN)
    gram = gram.matrix_power(_ISOLATING_POWER)
    column = squared_norm(gram, 1).argmax(-1)
    beam = gram.gather(2, column[:, None, None].expand(-1, gram.shape[1], 1))
    return unit_power(beam), gains[:, -1] / weakest


def total_harvest(problem: Problem, F: Tensor) -> Tensor:
    """The mW (B,) that F guarantees to a surface on which every element harvests."""
    idle = ActiveProblem.whole(problem, torch.zeros_like(problem.H_power))
    return knowledge_of(idle).harvest(F)


def affordable_count(problem: Problem, harvest: Tensor, forgone: Tensor | None = None) -> Tensor:
    """How many elements' circuits can run, if all M together would harvest `harvest` mW.

    Each gives up the part `forgone` of that, by default 1 / M. Without a static draw the answer is
    far above M.
    """
    circuit, elements = problem.rules.circuit, problem.elements
    spare = harvest + circuit.idle_balance(elements)
    each = (harvest / elements if forgone is None else harvest * forgone) + circuit.switching_draw
    return (spare / each.clamp_min(1e-9)).clamp(0, 100 * elements)


def direct_slopes(problem: Problem, direct_F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`direct_slope`, `direct_snr` and `direct_rate`."""
    amplitudes = problem.direct.bmm(direct_F)
    own, (snr, interference) = amplitudes.diagonal(dim1=1, dim2=2), split_received(abs2(amplitudes))
    rate = torch.log1p(snr / (1 + interference)) @ problem.rules.weights
    relayed = on_each_side(incident_field(problem.H, direct_F).mT, problem.rules.circuit.sides, 1)
    pull = torch.diag_embed(own * (problem.rules.weights / (1 + snr)))
    return element_slopes(problem.rules.by_side(problem.g), relayed, pull), snr, rate


def whole_count(problem: Problem, count: Tensor) -> Tensor:
    """`count` rounded to a possible number of active elements, or the required number."""
    if problem.rules.count is not None:
        return torch.full_like(count, problem.rules.count)
    if problem.rules.circuit.switches_on_free:
        return torch.full_like(count, problem.elements)
    return count.nan_to_num(1).round().clamp(1, problem.elements)
