"""Goals that hold users at target rates: the least power, the least rate, and a sum with floors."""

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.goals.rates import LEAST_WEIGHT, RateSum, costs
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Starts, StepSizes

# The most by which an iteration multiplies or divides the power that a target needs.
_MOST_GROWTH = 8.0
# The most by which a weight is multiplied or divided for a rate that is off its target.
_MOST_URGENCY = 100.0
# Below this, single precision cannot tell a user from a silent one.
_LEAST_SINR = 1e-5


class LeastPower(RateSum):
    """The floors, all scaled to what is within reach, and the power that they would need."""

    # Whether a rate counts for more than reaching its target.
    sums_rates = False

    @property
    def floors(self) -> Tensor:
        """(K, 1) in nats."""
        assert self.constants.floors is not None
        return self.constants.floors

    def aimed(self, starts: Starts, uplink: Reception) -> Reception:
        sinr = uplink.sinr.clamp_min(TINY)
        targets = self._targets(uplink.weights, sinr.log1p())
        # This keeps each rate's slope in the log of its SINR at that which it has on its target.
        urgency = (1 - (-targets).exp()) * (1 + sinr) / sinr
        if self.sums_rates:  # Once the floors are within reach, any rate counts in full.
            urgency = urgency.maximum((targets >= self.floors).to(urgency))
        weights = uplink.weights * urgency.clamp(1 / _MOST_URGENCY, _MOST_URGENCY)
        return uplink._replace(targets=targets).weighted(weights)

    def settled(self, starts: Starts, uplink: Reception) -> Reception:
        """Those for which the powers are best. Only their beams have the uplink's SINRs.

        Each user then earns in proportion to its power, which is linear in the weights.
        """
        softness, before = uplink.softness, uplink.weights
        errors = uplink.errors * softness
        counted = softness * (is_user := starts.weights >= 0)
        coupling = abs2(uplink.covariance) * counted[:, None] * counted[:, :, None]
        inverse = matrices.inverse(-coupling, errors * (1 + _LEAST_SINR), self.constants.identity)
        weights = errors * (inverse * (starts.powers * is_user)[:, None]).sum(2)
        weights = weights * (before.sum(1, keepdim=True) / weights.sum(1, keepdim=True))
        return uplink.weighted(torch.where(weights.amin(1, keepdim=True) >= 0, weights, before))

    def merit(self, starts: Starts, rates: Tensor, earned: Tensor) -> tuple[Tensor, Tensor | float]:
        return self._by_power(starts, rates, earned)[:2]

    def by_saved_power(self, value: Tensor, relayed: Tensor, leverage: Tensor) -> Tensor:
        """`value` (B, 1, S), with its margin over the floors counted by the power that it saves.

        A start with more elements is steeper in the power, so the same margin saves less.

        Args:
            relayed: the slope of each user's rate in the log of the amplifiers' budget.
            leverage: the harvest over that budget.
        """
        at_floors, users = self._at_floors, (self.floors > 0).sum()
        relayed, leverage = relayed.clamp(0, 1), leverage.clamp(1, 30)
        growth = (at_floors - value) / users / (relayed + (1 - relayed) / leverage)
        power = 1 + (growth.clamp_max(9).exp() - 1) / leverage + TINY
        return at_floors - TUNED.objectives.usual_steepness * users * power.log()

    @property
    def _at_floors(self) -> Tensor:
        return (self.constants.weights * self.floors).sum()

    def _targets(self, weights: Tensor, rates: Tensor) -> Tensor:
        """(B, K, S) in nats."""
        return self.floors * (rates.sum(1, keepdim=True) / (self.floors.sum() + TINY))

    def _by_power(
        self, starts: Starts, rates: Tensor, earned: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`merit`, and where the floors need more power than there is."""
        power = _needed(starts, rates, self.floors.exp() - 1)
        # Where interference holds the SINRs down, a missing part takes much more power.
        elasticity = earned / (starts.weights * (1 - (-rates).exp()) + TINY).sum(1, keepdim=True)
        elasticity = torch.where(power > 1, elasticity.clamp(TUNED.fairness.least_elasticity, 1), 1)
        steepness = (self.floors > 0).sum() / elasticity
        slope = steepness / starts.weights.sum(1, keepdim=True)
        return self._at_floors - steepness * power.log(), slope, power > 1

    def _stepped(
        self, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
    ) -> Starts:
        """SINR balancing. A user at a target tends to the weight at which that power is best."""
        wanted_sinr, tuned = uplink.targets.exp() - 1, TUNED.fairness
        growth = (wanted_sinr / uplink.sinr.clamp_min(TINY)).clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
        needed = starts.powers * (tuned.power_gain * growth.log()).exp() * (uplink.targets > 0)
        price, saturation, harm = costs(uplink, earned)
        own = self.constants.weights * starts.served * self.sums_rates + LEAST_WEIGHT
        paying = (own * saturation - harm).clamp_min(0) / price
        paying = torch.lerp(starts.powers, paying, sizes.rebalance)
        powers = torch.maximum(needed, paying) + 1e-9
        powers = powers / powers.sum(1, keepdim=True)
        stationary = (price * powers + harm) / saturation.maximum(wanted_sinr / (1 + wanted_sinr))
        wanted = torch.maximum(stationary * (needed > paying), own)
        # Far from an optimum those weights follow the weakest user alone, and phases would swing.
        step = tuned.weight_gain * (wanted / (starts.weights + TINY)).log()
        weights = starts.weights * step.clamp(-tuned.most_step, tuned.most_step).exp() + 1e-9
        if not self.sums_rates:
            weights = weights / weights.mean(1, keepdim=True)
        return starts._replace(powers=powers, weights=weights)


class FlooredSum(LeastPower):
    """Starts that miss the floors rank below all others, and among themselves by power."""

    sums_rates = True

    def merit(self, starts: Starts, rates: Tensor, earned: Tensor) -> tuple[Tensor, Tensor | float]:
        value, slope, misses = self._by_power(starts, rates, earned)
        # The rates above the floors shrink alike until they have paid for those below.
        spare = (gaps := rates - self.floors).clamp_min(0)
        net, gross = ((starts.weights * x).sum(1, keepdim=True) for x in (gaps, spare))
        above = (self.constants.weights * spare).sum(1, keepdim=True) * net.clamp_min(0)
        above = above / (gross + TINY) + self._at_floors
        return torch.where(misses, value, above), torch.where(misses, slope, 1)

    def _targets(self, weights: Tensor, rates: Tensor) -> Tensor:
        return super()._targets(weights, rates).minimum(self.floors)


class LeastRate(LeastPower):
    """One level for all users, or their floors where those are higher."""

    def merit(self, starts: Starts, rates: Tensor, earned: Tensor) -> tuple[Tensor, Tensor | float]:
        level = _needed(starts, rates, 1.0).reciprocal().log1p()
        return level, 1 / starts.weights.sum(1, keepdim=True)

    def appeal(self, starts: Starts, uplink: Reception, sinr: Tensor) -> Tensor:
        return -(starts.powers.mT[:, :, None] @ sinr.clamp_min(1e-9).reciprocal()).log()

    def _targets(self, weights: Tensor, rates: Tensor) -> Tensor:
        level = (weights * rates).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return super()._targets(weights, rates).minimum(self.floors).maximum(level)


def _needed(starts: Starts, rates: Tensor, sinr: Tensor | float) -> Tensor:
    """The power (B, 1, S) for these SINRs, if each follows its own from the present `rates`.

    One far above its present share pays a surcharge: the others have not yet had to avoid it.
    """
    powers = starts.powers / (rates.exp() - 1).clamp_min(TINY) * sinr
    total = powers.sum(1, keepdim=True) + TINY
    growth = (powers / (total * starts.powers + TINY)).amax(1, keepdim=True)
    return total * (growth / TUNED.fairness.trusted_growth).clamp_min(1).sqrt()
