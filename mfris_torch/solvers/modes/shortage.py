"""More elements must be on than the surface would choose: a given count, or a single one."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.link_budget import USUAL_BEAM_SHARE, LinkBudget
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Problem

# A surface that can afford so many times the count is not short of energy.
_AMPLE = 3.0
# The most that energy costs, over its price at a free count.
MOST_PRICE = 25.0
_MOST_BEAM_SHARE = 0.9


def is_short(problem: Problem, link: LinkBudget, count: Tensor | int) -> Tensor:
    """Where (B,) `count` elements would take much of the surface's income."""
    return link.affordable < _AMPLE * problem.rules.circuit.has_modes * count


class Shortage(NamedTuple):
    """How scouting meets it: with elements that give up little harvest, and with turned beams.

    Attributes:
        handicap: (B, M) the log of what each element's worth is divided by, beyond its usual cost.
        beam_share: (B, 1) the part of the transmit power that the harvesting beam will need.
    """

    handicap: Tensor
    beam_share: Tensor

    @property
    def least_margin(self) -> Tensor:
        """(B, 1) as in `Shortlist`. One user takes most of the power, or the others have to go."""
        left = ((1 - self.beam_share) / (1 - USUAL_BEAM_SHARE)) ** TUNED.shortage.boost
        return 1 - (1 - TUNED.energy.least_margin) * left

    @classmethod
    def of(cls, problem: Problem, link: LinkBudget, count: Tensor | int) -> "Shortage":
        """That of `count` (B,) elements. It changes nothing in a row that has none."""
        circuit, tuned, elements = problem.rules.circuit, TUNED.shortage, problem.elements
        short = is_short(problem, link, count)
        count = (count * torch.ones_like(link.affordable)).clamp(1, elements)
        yields, harvest = circuit.yields(link.along), link.harvest.at(1)
        cheapest = yields.sort(1).values.cumsum(1).gather(1, count.long()[:, None] - 1)[:, 0]
        kept = 1 - torch.lerp(count / elements, cheapest / (yields.sum(1) + TINY), tuned.saving)
        spare = kept * harvest + circuit.supply - circuit.static_draw_of(count, elements)
        spent = harvest + circuit.idle_balance(elements) - spare
        # A free count spends about as much as it leaves. Energy is dearer by the ratio of the two.
        price = spent / spare.clamp_min(TINY) * (tuned.price if circuit.amplifies else tuned.rigid)
        cost = (yields + problem.rules.energy_scale).log()
        handicap = (price.clamp(1, MOST_PRICE) - 1)[:, None] * (cost - cost.mean(1, keepdim=True))
        turning = (kept * (harvest - link.harvest.at(USUAL_BEAM_SHARE))).clamp_min(TINY)
        unturned = spare / turning * (tuned.unturned if circuit.amplifies else 1)
        share = (1 - (1 - USUAL_BEAM_SHARE) * unturned).clamp(USUAL_BEAM_SHARE, _MOST_BEAM_SHARE)
        return cls(handicap * short[:, None], torch.where(short, share, USUAL_BEAM_SHARE)[:, None])
