"""The steps on the users' powers and weights."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes

# The weight above which a receiver without a stream is avoided.
_LEAST_AVOIDED = 0.1
# A weight grows without bound while its floor is out of reach, and then prices no margin.
_MOST_TRUSTED_WEIGHT = 4.0
# In nats. It keeps the weight of a user without a rate finite.
_LEAST_RATE = 0.01


def share_power(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    """Give each user power in proportion to what it earns; under fairness, also to its need."""
    most = earned.amax(1, keepdim=True)
    earned = earned.add(most, alpha=1e-6) * starts.served
    if constants.listeners is not None:
        # Only a receiver with some uplink power is kept clear of the streams.
        avoided = constants.listeners * (starts.weights > _LEAST_AVOIDED).to(most.dtype)
        earned = torch.maximum(earned, avoided * starts.weights * most)
    powers = torch.lerp(starts.powers, earned / earned.sum(1, keepdim=True), sizes.rebalance)
    if constants.floors is None and not constants.proportional:
        return starts._replace(powers=powers)
    rates, weights, tuned = uplink.sinr.log1p(), starts.weights, TUNED.objectives
    if constants.floors is None:  # The geometric mean's slopes are the rates' reciprocals.
        wanted = (constants.weights + 1e-3) / (rates + _LEAST_RATE)
        weights = torch.lerp((weights + TINY).log(), wanted.log(), tuned.weight_gain).exp()
        return starts._replace(powers=powers, weights=weights / weights.mean(1, keepdim=True))
    reach = rates.sum(1, keepdim=True) / (constants.floors.sum() + TINY)
    targets = constants.floors * (reach if constants.saves_power else reach.clamp_max(1))
    if constants.max_min:
        targets = torch.maximum(
            targets, (weights * rates).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        )
    gap = ((targets - rates) / torch.maximum(targets, rates).clamp(TINY, 1)).clamp(-1, 1)
    least = 1e-4 if constants.max_min or constants.saves_power else constants.weights + 1e-3
    gap = torch.where(weights > least, gap, gap.clamp_min(0))
    powers = powers * (tuned.power_gain * gap).exp()
    return starts._replace(
        powers=powers / powers.sum(1, keepdim=True),
        weights=(weights * (tuned.weight_gain * gap).exp()).clamp_min(least),
    )


def merit(constants: Constants, starts: Starts, rates: Tensor) -> tuple[Tensor, Tensor | float]:
    """The objective (B, 1, S), and its slope in the weighted sum of the rates.

    Fair rates meet their targets only roughly, so each SINR is taken to follow its own power there.
    """
    total = (starts.weights * rates).sum(1, keepdim=True)
    if constants.proportional:
        logs = (constants.weights * (rates + _LEAST_RATE).log()).sum(1, keepdim=True)
        mean = constants.weights.sum() * (logs / constants.weights.sum()).exp()
        return mean, mean / (total + TINY)
    if constants.floors is None:
        return total, 1.0
    effort = starts.powers / (rates.exp() - 1).clamp_min(TINY)
    scale = 1 / starts.weights.sum(1, keepdim=True)
    if constants.max_min:
        return _needed(starts, effort).reciprocal().log1p(), scale
    power = _needed(starts, effort * (constants.floors.exp() - 1))
    margins = starts.weights.clamp_max(_MOST_TRUSTED_WEIGHT) * (rates - constants.floors)
    above = margins.sum(1, keepdim=True).clamp_min(0)
    # Starts that cannot reach the floors rank below all that can, and among themselves by power.
    floored = (constants.floors > 0).sum()
    by_power = (power > 1) | constants.saves_power
    value = torch.where(by_power, -floored * power.log(), above)
    at_floors = (constants.weights * constants.floors).sum()
    return value + at_floors, torch.where(by_power, floored * scale, 1)


def _needed(starts: Starts, powers: Tensor) -> Tensor:
    """The sum of the users' `powers`, with a surcharge for one that is far above its present share.

    The others have not yet had to avoid that user.
    """
    total = powers.sum(1, keepdim=True) + TINY
    growth = (powers / (total * starts.powers + TINY)).amax(1, keepdim=True)
    return total * (growth / TUNED.objectives.trusted_growth).clamp_min(1).sqrt()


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
