"""Whether a move of the search is worth making.

Every move has an expected gain on every realization, as a share of what the surface adds. The
network predicts it, or the first pass's progress suggests it. Each result then updates it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes import moves, proxy
from mfris_torch.solvers.modes.advisor import Advisor
from mfris_torch.solvers.modes.moves import Move, Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.refinement.candidates import MISSED

# At unit effort, the gain for which a move of unit cost is worth making.
TOLERANCE = 9e-3
# The cost of making any move at all, in moves. Moves on a few rows of a batch are mostly overhead.
_ENTRY = 0.2
# The factor on the bars where refinement mends less of a poor choice: with phase bits, or where
# chosen elements have no gain to set.
_RIGID = 0.6
# What is expected of a move after it was made: these parts of what was expected, and of its gain.
_MEMORY, _SURPRISE = 0.7, 0.2
# The count of elements at which a move has its full cost, and the least part of that cost.
_USUAL_COUNT, _LEAST_SIZE, _LEAST_AUTOGRAD_SIZE = 6, 0.2, 0.5
# The share of the objective below which the surface adds little, and the most that raises a bar.
_VISIBLE, _MOST_HIDDEN = 0.3, 2.5
# Steps by autograd cost so many times those in closed form.
_AUTOGRAD_COST = 5
# The expected gain where nothing foretells it, and where the surface has found no gain at all.
_UNKNOWN, _LOST = 0.015, 0.05
# Without a network, the part of what one stage of the search added that the next is to add.
_SEQUEL = 0.1
# Its factor for each foreseen move.
_GUESSES = (1.0, 2.0, 1.0, 0.3, 0.25, 0.25)
# At a high effort, other powers are worth scouting even where the first one fits.
_LEAST_MISMATCH = 0.25
# What a critic expects before it is trained: enough for one try of most moves.
_UNTRAINED = 0.01
# How much steeper than the rates an objective is that saves power, and how flat any other is.
_STEEP, _FLAT = 3.0, 0.1
# What plain starts are to add against the other design moves, where no network says.
_PLAIN = 1 / 6
_ROUNDING_MOVES = [float(x.make in (moves.breed, moves.revise)) for x in moves.FORESEEN]


def expected_gains(advisor: Advisor | None, plan: Plan, progress: Tensor) -> Tensor:
    """What each of the foreseen moves is expected to add (B, moves)."""
    if advisor is None:
        guess = _SEQUEL * progress[:, ::2].sum(1, keepdim=True).clamp(0.02, 0.1)
        return guess * constant(_GUESSES, guess)
    return _UNTRAINED * advisor.expect(plan, progress).nan_to_num(0.0).clamp(-6, 4).exp()


def for_pool(at: Position, foreseen: Tensor) -> tuple[Sequence[Move], Tensor]:
    """The moves on the pool, and their expected gains (B, moves)."""
    expected, rules = foreseen[:, : len(moves.POOL_MOVES)], at.problem.rules
    if rules.original is None:
        return moves.POOL_MOVES, expected
    if at.power is None:  # Under Gaussian errors the refinement is dear, and leaves little time.
        return moves.BRIEF_POOL_MOVES, expected
    steep = (at.power < 1) & (rules.access != "noma")  # NOMA's stand-in is steep itself.
    return moves.PROXY_POOL_MOVES, expected * torch.where(steep, _STEEP, _FLAT)[:, None]


def for_design(at: Position, foreseen: Tensor, refining: Tensor) -> Tensor:
    """The expected gains (B, moves) of `DESIGN_MOVES`, after refinement added `refining` (B,)."""
    problem, expected = at.problem, foreseen[:, len(moves.POOL_MOVES) :]
    shares = constant((1.0, 1.0, _PLAIN), refining)
    if at.proposer is rerank:  # The more refinement adds, the rougher a guide scouting was.
        expected = (expected + _SEQUEL / 2 * refining[:, None]) * shares
    if problem.rules.original is not None:
        expected = expected / _AUTOGRAD_COST
    rescouting = torch.zeros_like(refining)
    if at.power is not None:
        mismatch = proxy.mismatch(problem, at.best, at.power)
        doubt = _UNKNOWN * torch.where(proxy.is_faithful(problem, at.power), mismatch, 1)
        expected = expected.maximum(doubt[:, None] * shares)
        if problem.rules.saves_power:  # Scouting ranks by the power saved only roughly.
            expected = expected.maximum(constant((_UNKNOWN, 0.0, 0.0), doubt))
        rescouting = _UNKNOWN * mismatch.clamp_min(_LEAST_MISMATCH)
    return torch.cat([expected, rescouting[:, None]], 1)


def bars(at: Position, planned: Sequence[Move], effort: float) -> Tensor:
    """The expected gain (B, moves) for which each move is made.

    Moves are cheaper with few active coefficients. A gain counts for less where the surface adds
    little to the objective.
    """
    least = _LEAST_SIZE if at.problem.rules.original is None else _LEAST_AUTOGRAD_SIZE
    size = (at.pool.on[..., 0].sum(1) / _USUAL_COUNT).clamp(least, 1)
    hidden = (_VISIBLE * _magnitude(at) / surface_gain(at) / effort).nan_to_num(1.0)
    costs = constant((TOLERANCE / effort * x.cost for x in planned), size)
    circuit = at.problem.rules.circuit
    rigid = circuit.quantised or (circuit.has_modes and not circuit.amplifies)
    factor = circuit.sides * (_RIGID if rigid else 1)
    return (size * hidden.clamp(1, _MOST_HIDDEN) * factor)[:, None] * costs


def if_worthwhile(at: Position, foreseen: Tensor, effort: float) -> Tensor:
    """The foreseen gains (B, moves), or zero where together they hardly pass their bars."""
    least, circuit = bars(at, moves.FORESEEN, effort), at.problem.rules.circuit
    if circuit.quantised and not circuit.has_modes and at.problem.direct.shape[1] == 1:
        # One user's rate rests on the luck of rounding, which nothing foretells.
        return foreseen.maximum(_UNKNOWN * constant(_ROUNDING_MOVES, foreseen))
    if at.problem.rules.original is not None and at.power is None:
        least = least * _AUTOGRAD_COST
    surplus = (foreseen - least).clamp_min(0).sum(1, keepdim=True)
    return foreseen * (surplus > _ENTRY * least.mean(1, keepdim=True))


def measured(before: Position, after: Position) -> Tensor:
    """The share (B,) of the gain that a move has added."""
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(after.value > MISSED, surface_gain(after), -MISSED)
    return ((after.value - before.value) / scale).nan_to_num(0.0).clamp(-_LOST, _LOST + _UNKNOWN)


def updated(expected: Tensor, gained: Tensor) -> Tensor:
    """What is expected of a move after it was made."""
    return _MEMORY * expected + _SURPRISE * gained


def raised_if_lost(at: Position, expected: Tensor, effort: float) -> Tensor:
    """Whatever was expected, a surface that can run and gains nothing has not been found yet."""
    return expected.masked_fill(_is_lost(at)[:, None], _LOST / min(effort, 1))


def _magnitude(at: Position) -> Tensor:
    return at.value.abs() if at.best is None else at.best.magnitude


def surface_gain(at: Position) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    rules = at.problem.rules
    if at.problem.errors is not None or rules.serves_all or rules.original is not None:
        return _magnitude(at) / 2 + TINY
    return torch.maximum(at.value - at.link.direct_rate, 0.03 * at.value.clamp_min(0)) + TINY


def _is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain."""
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None and at.best is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all:
        floor = torch.zeros_like(floor)
    return ~(at.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
