"""What an objective itself charges for the active elements, and how many it then wants.

Scouting spends all of the surface's income. An objective that pays for the surface's draw, or
limits it, may want far fewer elements, and refinement cannot switch any off.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.aims.general import General, gradients
from mfris_torch.solvers.algebra import TINY, overlap
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.point import Point, Prices, Slopes
from mfris_torch.solvers.problem import ActiveProblem

# The parts of a slope that are taken for rounding, and for the draw of amplified noise.
_ROUNDING, _NOISE = 1e-4, 1e-2
# Of a limit that the beams share, the most for the circuits: a signal grows at most as P n^2.
_MOST_SHARED = 2 / 3


@dataclass
class Outlay:
    """At one design for each row: (B,) each.

    Attributes:
        count: of the elements that are on, and at least 1.
        allowance, circuits: the mW that the constraints leave the surface, and its circuits alone.
        charge: what the pieces pay for the elements' circuits and gains, in the Lagrangian.
        energy: what the surface's own balance charges for them.
        signal: the Lagrangian's slope in the log of the power of all wanted signals.
    """

    count: Tensor
    allowance: Tensor
    circuits: Tensor
    charge: Tensor
    energy: Tensor
    signal: Tensor

    @classmethod
    def at(
        cls, whole: ActiveProblem, point: Point, slopes: Slopes, prices: Prices, drawn: Tensor
    ) -> "Outlay":
        """At a point that has a slot for every element, and whose elements cost `drawn` (B,) mW."""
        pieces, alpha = slopes.pieces, 1 - whole.harvesting
        assert pieces is not None
        heeded = pieces.prices.map(lambda x: x.gather(1, pieces.index))
        harms = -_mode_slopes(whole, point, pieces.index) / heeded.scales[..., None]
        each, is_constraint = harms.mean(2), pieces.groups.sum(1) == 0
        gains = pieces.gain_harm.bmm(abs2(point.v)[..., None])[..., 0]
        paid = gains + harms.bmm(alpha[..., None])[..., 0]
        # What a piece pays for the beams themselves, as a limit on the total power does.
        beams = -overlap(pieces.beams, point.F[:, None]).sum((2, 3)) - gains
        signals = (pieces.received != 0).flatten(2).any(2)
        limits = is_constraint & (each > 0) & ~signals & (beams > -_NOISE * paid)
        room = (pieces.values + beams) * whole.rules.circuit.switching_draw / each
        allowances = torch.where(limits, drawn[:, None] + room, torch.inf)
        # A limit on the surface alone is a budget, whose multiplier holds for this count only.
        is_budget = limits & (beams < _ROUNDING * paid)
        charges = (each > 0) & ~is_budget
        return cls(
            count=alpha.sum(1).clamp_min(1),
            allowance=allowances.amin(1),
            circuits=torch.where(is_budget, allowances, _MOST_SHARED * allowances).amin(1),
            charge=(heeded.multipliers * paid * charges).sum(1),
            energy=prices.energy * drawn,
            signal=(slopes.received.clamp_min(0) * abs2(point.amplitudes)).sum((1, 2)),
        )

    def best_count(self, reach: Tensor, relayed: Tensor) -> Tensor:
        """The number (B,) of elements that earns the most, less their cost; M if that is slight.

        With x times the signals' amplitude, a rate gains log x, and the power for given rates falls
        as x^-2. The model -x^-bend lies between, and holds only near the present count.

        Args:
            reach: (B, M) the amplitude that the best 1, 2, ... elements relay, in any unit.
            relayed: (B,) the present elements' part of `signal`.
        """
        tuned, signal = TUNED.own, torch.maximum(self.signal, relayed)[:, None] + TINY
        added = reach / reach.gather(1, self.count.long()[:, None] - 1) - 1
        earned = -2 * signal / tuned.bend * (1 + added * relayed[:, None] / signal) ** -tuned.bend
        cost = ((self.charge + self.energy) / self.count)[:, None].expand_as(reach).cumsum(1)
        best, step = ((earned - cost).argmax(1) + 1).to(reach), 1 + tuned.most_change
        best = best.clamp(self.count / step, self.count * step)
        return torch.where(self.charge > tuned.least_charge * self.energy, best, reach.shape[1])


def _mode_slopes(whole: ActiveProblem, point: Point, index: Tensor) -> Tensor:
    """The slopes (B, R, M) of the pieces at `index` in alpha, at fixed coefficients."""
    point, alpha = point.map(torch.detach), (1 - whole.harvesting).detach().requires_grad_()
    with torch.enable_grad():
        static = whole.rules.circuit.static_draw(alpha)
        relaxed = General(replace(whole, harvesting=1 - alpha, static=static))
        terms, _ = relaxed.terms(abs2(point.amplitudes), abs2(point.v), point.F, point.v)
        (slopes,) = gradients(terms.pieces.gather(1, index).sum(0), [alpha], nested=False)
    return alpha.new_zeros(*index.shape, alpha.shape[1]) if slopes is None else slopes
