"""The sides of a surface. Coefficients are (B, sides M): the reflecting, then any refracting."""

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.physics.constants import constant
from mfris_torch.scenario import SIDES, Scenario


def facing(scenario: Scenario, like: Tensor) -> Tensor | None:
    """(K, 2), with 1 for the side that each receiver sees. None for a one-sided surface."""
    if not scenario.sides:
        return None
    ones = (float(own == side) for own in scenario.sides for side in SIDES)
    return constant(ones, like.real if like.is_complex() else like).view(-1, 2)


def seen_by_receivers(v: Tensor, scenario: Scenario) -> Tensor:
    """The coefficients (B, K, M) of each receiver's own side; (B, 1, M) if there is one side."""
    if not scenario.sides:
        return v[:, None]
    parts = v.chunk(2, 1)
    return torch.stack([parts[SIDES.index(side)] for side in scenario.sides], 1)


def over_sides(values: Tensor, sides: int) -> Tensor:
    """Values (..., sides M) summed for each element (..., M)."""
    return values if sides == 1 else values.unflatten(-1, (sides, -1)).sum(-2)


def on_each_side(values: Tensor, sides: int, axis: int = -1) -> Tensor:
    """The elements' values, repeated along `axis` for each side."""
    return values if sides == 1 else torch.cat([values] * sides, axis)


def joined_sides(v: Tensor, v_refract: Tensor | None, scenario: Scenario) -> Tensor:
    """A design's coefficients, if it has those of exactly the scenario's sides."""
    if scenario.sides and v_refract is None:
        raise InputError("the scenario has sides, so the design needs v_refract too")
    if v_refract is not None and not scenario.sides:
        raise InputError("the design has v_refract, but the scenario has no sides")
    return v if v_refract is None else torch.cat([v, v_refract], 1)
