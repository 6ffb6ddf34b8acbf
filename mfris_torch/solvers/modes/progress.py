"""What the search measures of itself, mostly as shares of what the surface adds."""

from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.moves import Position
from mfris_torch.solvers.refinement.candidates import MISSED

# The columns of `progress`.
PROGRESS = 12
# The most that one move counts as losing or gaining.
_MOST_CHANGE = 0.25
# A surface that adds less than this share of the value counts as if it added that.
_LEAST_GAIN = 0.03


def surface_gain(at: Position) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    if at.problem.rules.serves_all or at.problem.rules.original is not None:
        return at.magnitude / 2 + TINY
    return torch.maximum(at.value - at.link.direct_rate, (_LEAST_GAIN * at.value).clamp_min(TINY))


def added(at: Position, before: Tensor) -> Tensor:
    """The share (B,) of the gain that has come since the value was `before`."""
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(at.value > MISSED, surface_gain(at), -MISSED)
    return ((at.value - before) / scale).nan_to_num(0.0).clamp(-_MOST_CHANGE, _MOST_CHANGE)


def progress(at: Position) -> Tensor:
    """(B, `PROGRESS`) signs of how much is left to find.

    As shares of the gain: what the last generation or the refinement added; and how far the pool's
    second, last and middle member, and any refined design, are behind its best. Then the gain's
    part of the value; the best member's elements and users, and the parts of each that the others
    do not share; its share of the power in the harvesting beam; and whether it is refined.
    """
    pool, gain, refined = at.pool, surface_gain(at), at.best is not None
    top = pool.value[:, 0]
    # The value of a stand-in cannot be compared with the objective's.
    reached = at.value if at.power is None else top
    others = torch.stack([*(pool.value[:, x] for x in (1, -1, (pool.size - 1) // 2)), reached], 1)
    scouted_gain = surface_gain(replace(at, best=None)) if refined else gain
    behind = (top[:, None] - others) / scouted_gain[:, None]
    shares = torch.cat([((at.value - at.earlier) / gain)[:, None], behind], 1)
    sizes = [gain / at.magnitude]
    for chosen in (pool.on, pool.heard.to(top)):
        count = chosen[..., 0].sum(1) + 1
        sizes += [count, (chosen.mean(2) - chosen[..., 0]).abs().sum(1) / count]
    sizes += [pool.beam_share[:, 0, 0], torch.full_like(top, refined)]
    return torch.cat([shares.clamp(-1, 1), torch.stack(sizes, 1)], 1).nan_to_num(1.0, 1.0, 1.0)


def is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain."""
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None and at.best is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all or rules.beyond_rates:
        floor = torch.zeros_like(floor)
    return ~(at.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
