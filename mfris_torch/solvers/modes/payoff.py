"""Whether a move of the search is worth making.

Every move has an expected gain on every realization, as a share of what the surface adds. The
network predicts it, or the first pass's progress suggests it. Each result then updates it. The move
is made while that gain passes its bar.

The constants stand in tuning.json. "costs" are the moves' relative costs, "guesses" their expected
gains over the progress, and those of "payoff" are named where they act.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes import proxy
from mfris_torch.solvers.modes.advisor import Advisor
from mfris_torch.solvers.modes.moves import FORESEEN, POOL_MOVES, Move, Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.refinement.candidates import MISSED

# This defines unit effort: the gain for which a move of unit cost is then worth making.
TOLERANCE = 9e-3
# What a critic expects before it is trained: enough for one try of most moves.
_UNTRAINED = 0.01
# One lucky or failed move says no more than one that gains or loses this much.
_MOST_LOSS, _MOST_GAIN, _MOST_SHORTFALL = 0.05, 0.065, 0.1
# At a high effort, other powers are worth scouting even where the first one fits.
_LEAST_MISMATCH = 0.25
_PAYOFF = TUNED["payoff"]


def expected_gains(advisor: Advisor | None, plan: Plan, progress: Tensor) -> Tensor:
    """What each of the foreseen moves is expected to add (B, moves) to the scouted rates."""
    if advisor is None:
        guesses = constant((TUNED["guesses"][x.name] for x in FORESEEN), progress)
        return progress[:, ::2].sum(1, keepdim=True).clamp(0.02, 0.1) * guesses
    return _UNTRAINED * advisor.expect(plan, progress).nan_to_num(0.0).clamp(-6, 4).exp()


def if_worthwhile(at: Position, expected: Tensor, effort: float) -> Tensor:
    """What `expected_gains` are worth to the objective; zero where all hardly pass their bars.

    Moves on a few rows of a batch are mostly overhead, so making any costs an entry fee.
    """
    on_pool, others = expected.tensor_split([len(POOL_MOVES)], 1)
    factor = torch.full_like(at.value, _rates_worth(at))
    if at.power is None:
        factor = factor * _unsettled(at)
    elif at.problem.rules.access != "noma":
        # An objective that saves power is steeper than the rates. NOMA's stand-in is steep itself.
        factor = factor.masked_fill(at.power < 1, _PAYOFF["steep"])
    on_pool = (on_pool * factor[:, None]).clamp_min(_luck(at))
    worth = torch.cat([on_pool, others * _rates_worth(at)], 1)
    least = bars(at, FORESEEN, effort)
    surplus = (worth - least).clamp_min(0).sum(1, keepdim=True)
    return worth * (surplus > _PAYOFF["entry"] * least.mean(1, keepdim=True))


def for_design(at: Position, foreseen: Tensor, refining: Tensor) -> Tensor:
    """The expected gains (B, moves) of `DESIGN_MOVES`, after refinement added `refining` (B,)."""
    problem, expected = at.problem, foreseen[:, len(POOL_MOVES) :]
    shares, doubt = constant((1.0, 1.0, _PAYOFF["plain"]), refining), _PAYOFF["doubt"]
    if at.proposer is rerank:  # The more refinement adds, the rougher a guide scouting was.
        expected = (expected + _PAYOFF["refining"] * _rates_worth(at) * refining[:, None]) * shares
    rescouting = torch.zeros_like(refining)
    if at.power is None:  # Where scouting promised more than refinement finds, it has misled.
        shortfall = ((at.pool.value[:, 0] - at.value) / surface_gain(at)).clamp(0, _MOST_SHORTFALL)
        expected = expected.maximum(_PAYOFF["shortfall"] * shortfall[:, None] * shares)
    else:  # Nothing foretells the gains in an objective that was not scouted.
        mismatch = proxy.mismatch(problem, at.best, at.power)
        unknown = torch.where(proxy.is_faithful(problem, at.power), mismatch, 1)[:, None] * shares
        if problem.rules.saves_power:  # Scouting ranks by the power saved only roughly.
            unknown[:, 0] = 1
        expected = expected.maximum(doubt * unknown)
        rescouting = doubt * mismatch.clamp_min(_LEAST_MISMATCH)
    rerounding = torch.full_like(refining, _luck(at))
    return torch.cat([expected, torch.stack([rescouting, rerounding], 1)], 1)


def bars(at: Position, planned: Sequence[Move], effort: float) -> Tensor:
    """The expected gain (B, moves) for which each move is made.

    Moves are cheaper with few active coefficients, less so through autograd. A gain counts for
    less where the surface adds little to the objective.
    """
    rules = at.problem.rules
    least = _PAYOFF["least_size" if rules.original is None else "least_autograd_size"]
    size = (at.pool.on[..., 0].sum(1) / _PAYOFF["full_count"]).clamp(least, 1)
    hidden = (_PAYOFF["visible"] * _magnitude(at) / surface_gain(at) / effort).nan_to_num(1.0)
    unit = TOLERANCE * rules.circuit.sides / effort
    costs = constant((unit * TUNED["costs"][x.name] for x in planned), size)
    return (size * hidden.clamp(1, _PAYOFF["most_hidden"]))[:, None] * costs


def _unsettled(at: Position) -> Tensor:
    """A factor (B,) for a pool whose members lie far apart, against the gain of the best.

    Scouting has then not found its basin, and what is left to find may be more than all so far.
    """
    spread = at.pool.value[:, 0] - at.pool.value[:, (at.pool.size - 1) // 2]
    share = spread / surface_gain(replace(at, best=None))
    return (share / _PAYOFF["settled"]).nan_to_num(1.0).clamp(1, _PAYOFF["most_unsettled"])


def _rates_worth(at: Position) -> float:
    """What a gain in the scouted rates counts for.

    That is less where they only stand in for the objective, and more with phase bits, where
    refinement mends little of a poor choice.
    """
    rules = at.problem.rules
    rigid = _PAYOFF["rigid"] if rules.circuit.quantised else 1
    return rigid * (1 if rules.original is None else _PAYOFF["stand_in"])


def _luck(at: Position) -> float:
    """What another rounding to a phase grid may add, which nothing foretells.

    With several users it evens out, and the nulls decide.
    """
    return _PAYOFF["doubt"] * at.problem.rules.circuit.quantised / at.problem.direct.shape[1] ** 2


def measured(before: Position, after: Position) -> Tensor:
    """The share (B,) of the gain that a move has added."""
    # A design that misses its constraints has only its shortfall to go by.
    scale = torch.where(after.value > MISSED, surface_gain(after), -MISSED)
    return ((after.value - before.value) / scale).nan_to_num(0.0).clamp(-_MOST_LOSS, _MOST_GAIN)


def updated(expected: Tensor, gained: Tensor) -> Tensor:
    """What is expected of a move after it was made."""
    return _PAYOFF["memory"] * expected + _PAYOFF["surprise"] * gained


def _magnitude(at: Position) -> Tensor:
    return at.value.abs() if at.best is None else at.best.magnitude


def surface_gain(at: Position) -> Tensor:
    """About what the surface adds to the objective (B,)."""
    rules = at.problem.rules
    if at.problem.errors is not None or rules.serves_all or rules.original is not None:
        return _magnitude(at) / 2 + TINY
    return torch.maximum(at.value - at.link.direct_rate, 0.03 * at.value.clamp_min(0)) + TINY


def is_lost(at: Position) -> Tensor:
    """Where an element can be powered, but the design lacks energy, a floor, or any gain.

    Every move is then made, whatever was expected.
    """
    rules, floor = at.problem.rules, at.link.direct_rate
    if rules.original is not None and at.best is not None:
        floor = torch.full_like(floor, MISSED)
    elif at.problem.errors is not None or rules.serves_all:
        floor = torch.zeros_like(floor)
    return ~(at.value > floor) & ((at.link.affordable > 0.7) | (not rules.circuit.has_modes))
