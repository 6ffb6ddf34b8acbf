"""What an objective itself charges for the active elements, and how many it then wants.

Scouting spends all of the surface's income. An objective that pays for the surface's draw, or
limits it, may want far fewer elements, and refinement cannot switch any off.
"""

from collections.abc import Callable
from dataclasses import replace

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


class Outlay:
    """At a point that has a slot for every element, and an `income` (B,) in mW to spend on them."""

    def __init__(
        self, whole: ActiveProblem, point: Point, slopes: Slopes, prices: Prices, income: Tensor
    ) -> None:
        pieces, alpha, drawn = slopes.pieces, 1 - whole.harvesting, income - point.slack
        assert pieces is not None
        self._whole, self._income, self._count = whole, income, alpha.sum(1).clamp_min(1)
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
        # The mW (B, R) that each piece leaves the surface.
        self._allowances = torch.where(limits, drawn[:, None] + room, torch.inf)
        # A limit on the surface alone is a budget, whose multiplier holds for this count only.
        self._is_budget = limits & (beams < _ROUNDING * paid)
        # What the pieces, and the surface's own balance, charge for the elements.
        self._charge = (heeded.multipliers * paid * ((each > 0) & ~self._is_budget)).sum(1)
        self._energy = prices.energy * drawn
        # The Lagrangian's slope in the log of the power of all wanted signals.
        self._signal = (slopes.received.clamp_min(0) * abs2(point.amplitudes)).sum((1, 2))

    def allowed_count(self, count_for: Callable[[Tensor], Tensor]) -> Tensor:
        """The count (B,) to which the constraints hold the surface, or else M.

        `count_for` gives the best count for so many mW.
        """
        allowance, elements = self._allowances.amin(1), self._whole.harvesting.shape[1]
        allowed = torch.where(allowance < self._income, count_for(allowance), elements)
        if (each := self._whole.rules.circuit.switching_draw) <= 0:
            return allowed
        circuits = (self._allowances * torch.where(self._is_budget, 1, _MOST_SHARED)).amin(1)
        return allowed.minimum((circuits / each).floor().clamp_min(1))

    def best_count(self, reach: Tensor, relayed: Tensor) -> Tensor:
        """The number (B,) of elements that earns the most, less their cost; M if that is slight.

        With x times the signals' amplitude, a rate gains log x, and the power for given rates falls
        as x^-2. The model -x^-bend lies between, and holds only near the present count.

        Args:
            reach: (B, M) the amplitude that the best 1, 2, ... elements relay, in any unit.
            relayed: (B,) the present elements' part of the slope in the signals.
        """
        tuned, signal = TUNED.own, torch.maximum(self._signal, relayed)[:, None] + TINY
        added = reach / reach.gather(1, self._count.long()[:, None] - 1) - 1
        earned = -2 * signal / tuned.bend * (1 + added * relayed[:, None] / signal) ** -tuned.bend
        cost = ((self._charge + self._energy) / self._count)[:, None].expand_as(reach).cumsum(1)
        best, step = ((earned - cost).argmax(1) + 1).to(reach), 1 + tuned.most_change
        best = best.clamp(self._count / step, self._count * step)
        # Gains at their limit leave the energy any price, but it cannot earn more than the signals.
        slight = tuned.least_charge * torch.minimum(self._energy, 2 * relayed)
        return torch.where(self._charge > slight, best, reach.shape[1])


def _mode_slopes(whole: ActiveProblem, point: Point, index: Tensor) -> Tensor:
    """The slopes (B, R, M) of the pieces at `index` in alpha, at fixed coefficients."""
    point, alpha = point.map(torch.detach), (1 - whole.harvesting).detach().requires_grad_()
    with torch.enable_grad():
        static = whole.rules.circuit.static_draw(alpha)
        relaxed = General(replace(whole, harvesting=1 - alpha, static=static))
        terms, _ = relaxed.terms(abs2(point.amplitudes), abs2(point.v), point.F, point.v)
        (slopes,) = gradients(terms.pieces.gather(1, index).sum(0), [alpha], nested=False)
    return alpha.new_zeros(*index.shape, alpha.shape[1]) if slopes is None else slopes
