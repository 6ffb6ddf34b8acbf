"""The weighted sum of the rates, which the other goals extend, and their geometric mean."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes

# Nobody's weight is lower, so that each can rise again.
LEAST_WEIGHT = 1e-3
# In nats. It keeps the weight of a user without a rate finite.
_LEAST_RATE = 0.01


@dataclass
class RateSum:
    """All that scouting may ask of a goal."""

    constants: Constants

    def aimed(self, starts: Starts, uplink: Reception) -> Reception:
        """With the weights for the rates that have come out, and any targets.

        At a low SNR a rate is convex in the coefficients. Under fair weights that lag, these would
        all turn to the user who is ahead.
        """
        return uplink

    def settled(self, starts: Starts, uplink: Reception) -> Reception:
        """With the weights from which a design's beams follow."""
        return uplink

    def share_power(
        self, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
    ) -> Starts:
        """A step on the powers and the weights.

        A negative weight stays. It is the price of a leak, and so an interferer's uplink power.
        """
        if not self.constants.has_listeners:
            return self._stepped(starts, uplink, earned, sizes)
        avoided, wanted = starts.weights < 0, starts._replace(weights=starts.weights.clamp_min(0))
        shared = self._stepped(wanted, uplink, earned, sizes)
        most = (shared.powers * ~avoided).amax(1, keepdim=True)
        powers = torch.where(avoided, -starts.weights * most, shared.powers)
        weights = torch.where(avoided, starts.weights, shared.weights)
        return starts._replace(powers=powers / powers.sum(1, keepdim=True), weights=weights)

    def merit(self, starts: Starts, rates: Tensor, earned: Tensor) -> tuple[Tensor, Tensor | float]:
        """The value (B, 1, S), and its slope in the weighted sum of the rates.

        `earned` (B, 1, S) is that sum's slope in the log of all the power.
        """
        return (starts.weights * rates).sum(1, keepdim=True), 1.0

    def appeal(self, starts: Starts, uplink: Reception, sinr: Tensor) -> Tensor:
        """What ranks (B, S, 1, L) one more element, by the `sinr` (B, S, K, L) that it gives."""
        return uplink.weights.mT[:, :, None] @ sinr.log1p()

    def _stepped(
        self, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
    ) -> Starts:
        """Each user gets power in proportion to what it earns."""
        earned = earned.add(earned.amax(1, keepdim=True), alpha=1e-6) * starts.served
        powers = torch.lerp(starts.powers, earned / earned.sum(1, keepdim=True), sizes.rebalance)
        return starts._replace(powers=powers)


class GeometricMean(RateSum):
    """Its slopes are the rates' reciprocals."""

    def aimed(self, starts: Starts, uplink: Reception) -> Reception:
        own = (self.constants.weights + LEAST_WEIGHT) * (starts.weights >= 0)
        weights = own / (uplink.sinr.log1p() + _LEAST_RATE)
        return uplink.weighted(weights / weights.mean(1, keepdim=True))

    def merit(self, starts: Starts, rates: Tensor, earned: Tensor) -> tuple[Tensor, Tensor | float]:
        rates, own = rates + _LEAST_RATE, self.constants.weights
        mean = own.sum() * ((own * rates.log()).sum(1, keepdim=True) / own.sum()).exp()
        return mean, mean / (starts.weights * rates).sum(1, keepdim=True)

    def appeal(self, starts: Starts, uplink: Reception, sinr: Tensor) -> Tensor:
        own = self.constants.weights * (starts.weights >= 0)
        return own.mT[:, :, None] @ (sinr.log1p() + _LEAST_RATE).log()

    def _stepped(
        self, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
    ) -> Starts:
        """Each power moves by the ratio of its own slope to its costs, which starves nobody."""
        price, saturation, harm = costs(uplink, earned)
        ratio = uplink.weights * saturation / (harm + price * starts.powers + TINY)
        powers = starts.powers * (TUNED.fairness.mean_gain * (ratio + TINY).log()).exp() + 1e-9
        return starts._replace(powers=powers / powers.sum(1, keepdim=True), weights=uplink.weights)


def costs(uplink: Reception, earned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The price (B, 1, S) of all the power; and in the log of each user's (B, K, S), their own
    rate's slope and the harm to the others. What it earns is the one less the other.
    """
    saturation = (1 - uplink.errors * uplink.softness).clamp(TINY, 1)
    harm = (uplink.weights * saturation - earned).clamp_min(0)
    return earned.sum(1, keepdim=True), saturation, harm
