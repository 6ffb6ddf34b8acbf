"""The steps on the users' powers and weights."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.uplink.reception import Reception
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes

# Gains of the controller that holds rates at their targets; about half the unstable values.
_POWER_GAIN, _WEIGHT_GAIN = 0.5, 0.35


def share_power(
    constants: Constants, starts: Starts, uplink: Reception, earned: Tensor, sizes: StepSizes
) -> Starts:
    """Give each user power in proportion to what it earns; under fairness, also to its need."""
    earned = earned * starts.served
    powers = torch.lerp(starts.powers, earned / earned.sum(1, keepdim=True), sizes.rebalance)
    if constants.floors is None:
        return starts._replace(powers=powers)
    rates, weights = -uplink.errors.log(), starts.weights
    reach = rates.sum(1, keepdim=True) / (constants.floors.sum() + TINY)
    targets = constants.floors * reach.clamp_max(1)
    if constants.max_min:
        targets = torch.maximum(targets, merit(constants, weights, rates)[0])
    gap = ((targets - rates) / torch.maximum(targets, rates).clamp(TINY, 1)).clamp(-1, 1)
    least = 1e-4 if constants.max_min else constants.weights + 1e-3
    gap = torch.where(weights > least, gap, gap.clamp_min(0))
    powers = powers * (_POWER_GAIN * gap).exp()
    return starts._replace(
        powers=powers / powers.sum(1, keepdim=True),
        weights=(weights * (_WEIGHT_GAIN * gap).exp()).clamp_min(least),
    )


def merit(constants: Constants, weights: Tensor, rates: Tensor) -> tuple[Tensor, Tensor | float]:
    """The objective (B, 1, S), and its slope in the weighted sum of the rates.

    A fair one is given by its Lagrangian, because the rates meet their targets only roughly.
    """
    total = (weights * rates).sum(1, keepdim=True)
    if constants.floors is None:
        return total, 1.0
    if constants.max_min:
        scale = 1 / weights.sum(1, keepdim=True)
        return total * scale, scale
    needed = (weights * constants.floors).sum(1, keepdim=True)
    # Starts that cannot reach the floors rank below all that can, and among themselves by fairness.
    scale = torch.where(total < needed, constants.floors.sum() / needed, 1)
    reached = total - needed + (constants.weights * constants.floors).sum()
    return torch.where(total < needed, (total - needed) * scale, reached), scale
