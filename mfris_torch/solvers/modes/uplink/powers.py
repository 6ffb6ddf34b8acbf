"""The steps on the users' powers and weights."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes

# The most by which an iteration multiplies or divides the power that a target needs.
_MOST_GROWTH = 8.0
# Nobody's weight is lower, so that each can rise again.
_LEAST_WEIGHT = 1e-3
# The most by which a weight is multiplied or divided for a rate that is off its target.
_MOST_URGENCY = 100.0
# In nats. It keeps the weight of a user without a rate finite.
_LEAST_RATE = 0.01


def aimed(constants: Constants, starts: Starts, uplink: Reception) -> Reception:
    """With a fair objective's targets, and with its weights for the rates that have come out.

    At a low SNR a rate is convex in the coefficients. Under weights that lag, these would all turn
    to the user who is ahead.
    """
    if constants.floors is not None:
        sinr = uplink.sinr.clamp_min(TINY)
        uplink = uplink._replace(targets=_targets(constants, uplink.weights, sinr.log1p()))
        # This keeps each rate's slope in the log of its SINR at that which it has on its target.
        urgency = (1 - (-uplink.targets).exp()) * (1 + sinr) / sinr
        if constants.sums_rates:  # Once the floors are within reach, any rate counts in full.
            urgency = urgency.maximum((uplink.targets >= constants.floors).to(urgency))
        weights = uplink.weights * urgency.clamp(1 / _MOST_URGENCY, _MOST_URGENCY)
    elif constants.proportional:  # The geometric mean's slopes are the rates' reciprocals.
        own = (constants.weights + _LEAST_WEIGHT) * (starts.weights >= 0)
        weights = own / (uplink.sinr.log1p() + _LEAST_RATE)
        weights = weights / weights.mean(1, keepdim=True)
    else:
        return uplink
    return uplink._replace(weights=weights, emphasis=weights / uplink.errors)


def share_power(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    """Give each user power in proportion to what it earns, or else what its target needs.

    A negative weight stays. It is the price of a leak, and so an interferer's power in the uplink.
    """
    step = _by_ratio if constants.proportional else _by_earnings
    step = step if constants.floors is None else _balanced
    if not constants.has_listeners:
        return step(constants, starts, uplink, earned, sizes)
    avoided, wanted = starts.weights < 0, starts._replace(weights=starts.weights.clamp_min(0))
    shared = step(constants, wanted, uplink, earned, sizes)
    most = (shared.powers * ~avoided).amax(1, keepdim=True)
    powers = torch.where(avoided, -starts.weights * most, shared.powers)
    weights = torch.where(avoided, starts.weights, shared.weights)
    return starts._replace(powers=powers / powers.sum(1, keepdim=True), weights=weights)


def _by_earnings(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    earned = earned.add(earned.amax(1, keepdim=True), alpha=1e-6) * starts.served
    powers = torch.lerp(starts.powers, earned / earned.sum(1, keepdim=True), sizes.rebalance)
    return starts._replace(powers=powers)


def _by_ratio(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    """Each power moves by the ratio of its own slope to its costs, which starves nobody."""
    price, saturation, harm = _costs(uplink, earned)
    ratio = uplink.weights * saturation / (harm + price * starts.powers + TINY)
    powers = starts.powers * (TUNED.fairness.mean_gain * (ratio + TINY).log()).exp() + 1e-9
    return starts._replace(powers=powers / powers.sum(1, keepdim=True), weights=uplink.weights)


def _costs(uplink: Reception, earned: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The price (B, 1, S) of all the power; and in the log of each user's (B, K, S), their own
    rate's slope and the harm to the others. What it earns is the one less the other.
    """
    saturation = (1 - uplink.errors * uplink.softness).clamp(TINY, 1)
    harm = (uplink.weights * saturation - earned).clamp_min(0)
    return earned.sum(1, keepdim=True), saturation, harm


def _balanced(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    """SINR balancing. A user held at a target tends to the weight at which that power is best."""
    sinr = uplink.sinr.clamp_min(TINY)
    targets, tuned = uplink.targets, TUNED.fairness
    wanted_sinr = targets.exp() - 1
    growth = (wanted_sinr / sinr).clamp(1 / _MOST_GROWTH, _MOST_GROWTH)
    needed = starts.powers * (tuned.power_gain * growth.log()).exp() * (targets > 0)
    price, saturation, harm = _costs(uplink, earned)
    own = constants.weights * starts.served * constants.sums_rates + _LEAST_WEIGHT
    paying = (own * saturation - harm).clamp_min(0) / price
    paying = torch.lerp(starts.powers, paying, sizes.rebalance)
    powers = torch.maximum(needed, paying) + 1e-9
    powers = powers / powers.sum(1, keepdim=True)
    stationary = (price * powers + harm) / saturation.maximum(wanted_sinr / (1 + wanted_sinr))
    wanted = torch.maximum(stationary * (needed > paying), own)
    # Far from an optimum those weights follow the weakest user alone, and the phases would swing.
    step = tuned.weight_gain * (wanted / (starts.weights + TINY)).log()
    weights = starts.weights * step.clamp(-tuned.most_step, tuned.most_step).exp() + 1e-9
    if not constants.sums_rates:
        weights = weights / weights.mean(1, keepdim=True)
    return starts._replace(powers=powers, weights=weights)


def _targets(constants: Constants, weights: Tensor, rates: Tensor) -> Tensor:
    """The floors (B, K, S), scaled to what is within reach; or the common level if higher."""
    assert constants.floors is not None
    reach = rates.sum(1, keepdim=True) / (constants.floors.sum() + TINY)
    targets = constants.floors * (reach if constants.saves_power else reach.clamp_max(1))
    if not constants.max_min:
        return targets
    level = (weights * rates).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    return torch.maximum(targets, level)


def merit(
    constants: Constants, starts: Starts, rates: Tensor, earned: Tensor
) -> tuple[Tensor, Tensor | float]:
    """The objective (B, 1, S), and its slope in the weighted sum of the rates.

    Fair rates meet their targets only roughly, so each SINR is taken to follow its own power there.
    `earned` (B, 1, S) is the weighted sum's slope in the log of all the power.
    """
    rates = rates + _LEAST_RATE if constants.proportional else rates
    total = (starts.weights * rates).sum(1, keepdim=True)
    if constants.proportional:
        logs = (constants.weights * rates.log()).sum(1, keepdim=True)
        mean = constants.weights.sum() * (logs / constants.weights.sum()).exp()
        return mean, mean / total
    if constants.floors is None:
        return total, 1.0
    effort = starts.powers / (rates.exp() - 1).clamp_min(TINY)
    scale = 1 / starts.weights.sum(1, keepdim=True)
    if constants.max_min:
        return _needed(starts, effort).reciprocal().log1p(), scale
    power = _needed(starts, effort * (constants.floors.exp() - 1))
    # The rates above the floors shrink alike until they have paid for those below.
    spare = (gaps := rates - constants.floors).clamp_min(0)
    net, gross = ((starts.weights * x).sum(1, keepdim=True) for x in (gaps, spare))
    above = (constants.weights * spare).sum(1, keepdim=True) * net.clamp_min(0) / (gross + TINY)
    # Starts that cannot reach the floors rank below all that can, and among themselves by power.
    floored = (constants.floors > 0).sum()
    by_power = (power > 1) | constants.saves_power
    # Where interference holds the SINRs down, a missing part takes much more power.
    elasticity = earned / (starts.weights * (1 - (-rates).exp()) + TINY).sum(1, keepdim=True)
    floored = floored / torch.where(
        power > 1, elasticity.clamp(TUNED.fairness.least_elasticity, 1), 1
    )
    value = torch.where(by_power, -floored * power.log(), above)
    at_floors = (constants.weights * constants.floors).sum()
    return value + at_floors, torch.where(by_power, floored * scale, 1)


def _needed(starts: Starts, powers: Tensor) -> Tensor:
    """The sum of the users' `powers`, with a surcharge for one that is far above its present share.

    The others have not yet had to avoid that user.
    """
    total = powers.sum(1, keepdim=True) + TINY
    growth = (powers / (total * starts.powers + TINY)).amax(1, keepdim=True)
    return total * (growth / TUNED.fairness.trusted_growth).clamp_min(1).sqrt()


def by_saved_power(
    constants: Constants, value: Tensor, relayed: Tensor, leverage: Tensor
) -> Tensor:
    """`value` (B, 1, S), with its margin over the floors counted by the power that it would save.

    A start with more elements is steeper in the power, so the same margin saves less.

    Args:
        relayed: the slope of each user's rate in the log of the amplifiers' budget.
        leverage: the harvest over that budget.
    """
    assert constants.floors is not None
    at_floors, users = (constants.weights * constants.floors).sum(), (constants.floors > 0).sum()
    relayed, leverage = relayed.clamp(0, 1), leverage.clamp(1, 30)
    budget = ((at_floors - value) / users / (relayed + (1 - relayed) / leverage)).clamp_max(9).exp()
    power = 1 + (budget - 1) / leverage + TINY
    return at_floors - TUNED.objectives.usual_steepness * users * power.log()
