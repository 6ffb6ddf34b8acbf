"""Whether a move of the search is worth making.

Every move has an expected gain on every realization, as a share of what the surface adds. The
network predicts it from the progress so far, or a rule does. Each result then updates it. The move
is made while that gain passes its bar.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.modes.advisor import Advisor
from mfris_torch.solvers.modes.moves import FORESEEN, POOL_MOVES, Move, Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.progress import progress, surface_gain
from mfris_torch.solvers.modes.ranking import appraise
from mfris_torch.solvers.modes.scheduling import is_crowded
from mfris_torch.solvers.modes.stand_ins import proxy
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Rules

# This defines unit effort: the gain for which a move of unit cost is then worth making.
TOLERANCE = 7e-3
# What a critic expects before it is trained: enough for one try of most moves.
_UNTRAINED = 0.01
# A lucky move says no more of the next one than a move that gains this much.
_MOST_TELLING = 0.065


def expected_gains(advisor: Advisor | None, plan: Plan, signs: Tensor) -> Tensor:
    """What each foreseen move is expected to add (B, moves) to the rates, after this `progress`."""
    if advisor is not None:
        return _UNTRAINED * advisor.expect(plan, signs).nan_to_num(0.0).clamp(-6, 4).exp()
    unsettled = signs[:, :5:2].clamp_min(0).sum(1, keepdim=True)
    guesses = constant((getattr(TUNED.guesses, x.name) for x in FORESEEN), signs)
    return unsettled.clamp(TUNED.rule.least_progress, TUNED.rule.most_progress) * guesses


def for_pool(at: Position, advisor: Advisor | None) -> Tensor:
    """The expected gains (B, moves) of `POOL_MOVES` in the objective."""
    expected = expected_gains(advisor, at.plan, progress(at))[:, : len(POOL_MOVES)]
    worth = torch.full_like(at.value, _rates_worth(at))
    if at.power is not None and at.problem.rules.access != "noma":
        # An objective that saves power is steeper than the rates. NOMA's stand-in is steep itself.
        worth = worth.masked_fill(at.power < 1, TUNED.objectives.steep)
    expected, rules, users = expected * worth[:, None], at.problem.rules, at.problem.direct.shape[1]
    if rules.serves_all and users > 1 and not rules.shares_streams:
        # So few elements have to suit the weakest user and each other, which thinning cannot see.
        few = (at.pool.on[..., 0].sum(1) <= users) * at.link.relayed_part
        expected[:, 1:].clamp_min_(TUNED.objectives.doubt * few[:, None])
    return (expected * _surface_worth(at)[:, None]).clamp_min(_luck(at))


def for_design(at: Position, advisor: Advisor | None) -> Tensor:
    """The expected gains (B, moves) of `DESIGN_MOVES` in the objective."""
    expected = expected_gains(advisor, at.plan, progress(at))[:, len(POOL_MOVES) :]
    problem, doubt, rescouting = at.problem, TUNED.objectives.doubt, torch.zeros_like(at.value)
    expected = expected * _rates_worth(at)
    if at.power is not None:  # Nothing foretells the gains in an objective that was not scouted.
        excess = _excess(at)
        mismatch = torch.maximum(proxy.mismatch(problem, at.best, at.power), excess)
        unknown = torch.where(proxy.is_faithful(problem, at.power), mismatch, 1)
        ranking = unknown.clamp_min(TUNED.objectives.rough_ranking * _ranks_roughly(problem.rules))
        expected = expected.maximum(doubt * torch.stack([ranking, unknown], 1))
        expected[:, 0] *= 1 - excess
        # At a high effort, other powers are worth scouting even where the first one fits.
        rescouting = doubt * mismatch.clamp_min(TUNED.objectives.least_mismatch)
    rerounding = torch.full_like(rescouting, _luck(at))
    expected = torch.cat([expected, torch.stack([rescouting, rerounding], 1)], 1)
    return expected * _surface_worth(at)[:, None]


def bars(at: Position, planned: Sequence[Move], effort: float) -> Tensor:
    """The expected gain (B, moves) for which each move is made.

    Moves are cheaper with few active elements, less so through autograd.
    """
    tuned, rules = TUNED.payoff, at.problem.rules
    least = tuned.least_size if rules.original is None else TUNED.objectives.least_autograd_size
    size = (at.pool.on[..., :1].sum(1) / tuned.full_count).clamp(least, 1)
    unit = TOLERANCE * rules.circuit.sides / effort
    return size * constant((unit * getattr(TUNED.costs, x.name) for x in planned), size)


def surplus(at: Position, expected: Tensor, bars: Tensor) -> Tensor:
    """How far (B,) the `expected` gains (B, moves) pass their `bars`.

    On a design it is a share of the whole value, so that a small gain is not polished at length.
    """
    total = (expected - bars).clamp_min(0).sum(1)
    return total if at.best is None else total * surface_gain(at) / at.magnitude


def is_worthwhile(at: Position, expected: Tensor, bars: Tensor, effort: float) -> Tensor:
    """Where (B,) the `surplus` pays the entry fee: moves on a few rows are mostly overhead."""
    fee = TUNED.entry.pool if at.best is None else TUNED.entry.design
    return surplus(at, expected, bars) > fee * TOLERANCE / effort


def updated(expected: Tensor, gained: Tensor) -> Tensor:
    """What is expected of a move after it was made."""
    return TUNED.payoff.memory * expected + TUNED.payoff.surprise * gained.clamp_max(_MOST_TELLING)


def _ranks_roughly(rules: Rules) -> bool:
    """Whether a faithful stand-in still leaves runners-up worth refining.

    It does where its value is a power that is saved, as NOMA's is. Floors make NOMA's steps dear.
    """
    return rules.saves_power or (rules.access == "noma" and not rules.has_floors)


def _excess(at: Position) -> Tensor:
    """From 0 to 1 (B,), how far the design has more elements than its objective pays for."""
    if not at.chooses_count:
        return torch.zeros_like(at.value)
    ratio = at.best.alpha.sum(1) / appraise(at.problem, at.best).most
    return (ratio.log() / TUNED.own.wrong_count).clamp(0, 1)


def _rates_worth(at: Position) -> float:
    """What a gain in the scouted rates counts for.

    That is less where they only stand in for the objective, unless the users' own beams crowd each
    other: scouting then decides who is served and nulled. It is more with phase bits, where
    refinement mends little of a poor choice.
    """
    rules = at.problem.rules
    rigid = TUNED.objectives.rigid if rules.circuit.quantised else 1
    decides = rules.original is None or (is_crowded(at.problem) and not rules.shares_streams)
    return rigid * (1 if decides else TUNED.objectives.stand_in)


def _surface_worth(at: Position) -> Tensor:
    """From 0 to 1 (B,). Where power is spared beside a strong direct link, few gains are left."""
    if at.power is None or at.problem.rules.is_own:
        return torch.ones_like(at.value)
    return torch.where(at.power < 1, 2 * at.link.relayed_part, 1).clamp_max(1)


def _luck(at: Position) -> float:
    """What another rounding to a phase grid may add, which nothing foretells.

    With several users it evens out, and the nulls decide.
    """
    users = at.problem.direct.shape[1]
    return TUNED.objectives.doubt * at.problem.rules.circuit.quantised / users**2
