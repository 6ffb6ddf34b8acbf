"""What the search finds for a batch under the network's plan: the second stage's training data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.solvers.modes import payoff, search
from mfris_torch.solvers.modes.moves import FORESEEN, POOL_MOVES, Position, breed
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.progress import added, progress
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.tuning import TACTICS
from mfris_torch.solvers.refinement.candidates import Candidates

# The size of the tactics' perturbations: enough for the rate's response to stand out from the luck
# of the starts.
_EXPLORATION = 0.3
# All moves are made on so many rows of a batch. The tactics need more rows, but fewer moves.
MOVED_ROWS = 12
# The effort of a refinement that only has to rank designs.
_ROUGH = 0.3
_WORST_LEAD = 0.1


@dataclass
class Moved:
    """What every foreseen move gains on R realizations.

    Attributes:
        first, last: the first pass's design, and a position with the best that any move found.
        progress: (R, 2, `PROGRESS`) before the moves on the pool, and before those on the design.
        gains: (R, moves).
    """

    first: Candidates
    last: Position
    progress: Tensor
    gains: Tensor


@dataclass
class Rollouts:
    """The results for B realizations, of which the first R made every foreseen move.

    Attributes:
        ascent: (B, T) the objective's noisy gradient in the tactics, in units of its spread.
        tried, best: (B P,) the designs behind it, and (B,) the best of all.
    """

    ascent: Tensor
    tried: Candidates
    best: Candidates
    moved: Moved


@torch.no_grad()
def roll_out(
    predictor: Predictor, batch: Task, plan: Plan, pairs: int = 1, rows: int = MOVED_ROWS
) -> Rollouts:
    """Search `rows` rows under `plan`, and all with `pairs` opposite shifts on its tactics."""
    plan, shifts = plan.map(torch.detach), exploring(batch, pairs)
    found, moved = tried(batch, plan, shifts), make_moves(predictor, batch, plan, slice(rows))
    best = found.best(len(batch.problem))
    searched = moved.last.best.better(best.take(slice(rows)))
    best = Candidates.cat([searched, best.take(slice(rows, None))])
    return Rollouts(ascent(found, shifts), found, best, moved)


@torch.no_grad()
def make_moves(predictor: Predictor, batch: Task, plan: Plan, rows: slice) -> Moved:
    """Each foreseen move once, from where the search would have stood."""
    problem, link, plan = batch.problem.take(rows), batch.link.take(rows), plan.take(rows)
    at = search.first_pass(problem, link, plan, predictor.revise, 1.0, batch.draws)
    signs, at = [progress(at)], search.refined(at, 1.0)
    first, best, gains = at.best, at.best, []
    for number, move in enumerate(FORESEEN):
        if number == len(POOL_MOVES):
            signs.append(progress(at))
        expected = payoff.expected_gains(predictor, plan, signs[-1])[:, number]
        after, _ = search.improved(at, move.make(at, batch.draws), 1.0)
        # Scouting's own values can mislead, so a move on the pool is judged by its refined design.
        after = search.refined(after, 1.0) if move in POOL_MOVES else after
        gains.append(added(after, at.value))
        best = after.best.better(best)
        at = after.where(expected > payoff.bars(at, [move], 1.0)[:, 0], at)
    return Moved(first, replace(at, best=best), torch.stack(signs, 1), torch.stack(gains, 1))


def foreseen(predictor: Predictor, plan: Plan, signs: Tensor) -> Tensor:
    """The gains (R, moves) that the critic expects after the `progress` of `Moved`."""
    on_pool, on_design = (payoff.expected_gains(predictor, plan, x) for x in signs.unbind(1))
    return torch.cat([on_pool[:, : len(POOL_MOVES)], on_design[:, len(POOL_MOVES) :]], 1)


def tried(batch: Task, plan: Plan, shifts: Tensor) -> Candidates:
    """P designs for each realization, from equal work with `shifts` (B, P, T) on its tactics."""
    size = shifts.shape[1]
    problem, link, plan = batch.problem.repeat(size), batch.link.repeat(size), plan.repeat(size)
    plan = replace(plan, tactics=plan.tactics + shifts.flatten(0, 1))
    at = search.first_pass(problem, link, plan, rerank, 1.0, batch.draws)
    at, _ = search.improved(at, breed(at, batch.draws), 1.0)
    return search.refined(at, _ROUGH).best


def leads(found: Candidates, realizations: int) -> Tensor:
    """Each design's lead (B, P) over its realization's mean, as a share of the best value."""
    values, best = found.value.view(realizations, -1), found.best(realizations)
    # One start that fails must not decide the ranking.
    shares = ((values - best.value[:, None]) / best.magnitude[:, None]).nan_to_num(0.0)
    shares = shares.clamp(-_WORST_LEAD, 0)
    return shares - shares.mean(1, keepdim=True)


def ascent(found: Candidates, shifts: Tensor) -> Tensor:
    """The noisy gradient (B, T) that `tried` shows, in units of the leads' usual spread."""
    lead = leads(found, len(shifts))
    # Scenarios differ a hundredfold in spread; the floor keeps rounding noise from counting.
    lead = lead / (lead.square().mean().sqrt() + 5e-4)
    return (lead[..., None] * shifts).mean(1) / _EXPLORATION


def exploring(batch: Task, pairs: int) -> Tensor:
    """Random `shifts` for `tried`, each with its opposite."""
    noise = batch.draws.normal(len(batch.problem), pairs, len(TACTICS)).sign()
    return _EXPLORATION * torch.cat([noise, -noise], 1)
