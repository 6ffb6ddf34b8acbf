"""What the search finds for a batch under the network's plan: the second stage's training data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.moves import FORESEEN, POOL_MOVES, Position, breed
from mfris_torch.solvers.modes.plan import TACTICS, Plan
from mfris_torch.solvers.refinement.candidates import Candidates

# The size of the tactics' perturbations: enough for the rate's response to stand out from the luck
# of the starts.
_EXPLORATION = 0.25
# All moves are made on so many rows of a batch. The tactics need more rows, but only one move.
MOVED_ROWS = 12
# The effort of a refinement that only has to rank designs.
_ROUGH = 0.3


@dataclass
class Rollouts:
    """The results for B realizations, of which the first R made every foreseen move.

    Attributes:
        ascent: (B, T) the objective's noisy gradient in the tactics, in units of its spread.
        best: (B,) designs.
        first, last: (R,) the first pass's design, and the position after all moves.
        progress, gains: (R, 3) of the first pass, and (R, moves).
    """

    ascent: Tensor
    best: Candidates
    first: Candidates
    last: Position
    progress: Tensor
    gains: Tensor


@torch.no_grad()
def roll_out(predictor: Predictor, batch: Task, plan: Plan) -> Rollouts:
    """Search under `plan`, and under its tactics moved both ways."""
    problem, link, draws, few = batch.problem, batch.link, batch.draws, slice(MOVED_ROWS)
    plan, noise = plan.map(torch.detach), draws.normal(len(problem), len(TACTICS)).sign()
    found = _tried(predictor, batch, plan, noise)
    at, progress = search.first_pass(
        problem.take(few), link.take(few), plan.take(few), predictor.revise, 1.0, draws
    )
    first, gains = search.refined(at, _ROUGH).best, []
    for move in FORESEEN:
        at = at if move in POOL_MOVES else search.refined(at, _ROUGH)
        at, gain = search.improved(at, move.make(at, draws), 1.0)
        gains.append(gain)
    best = found.best(len(problem))
    moved = at.best.joined(best.take(few), len(first)).best(len(first))
    best = Candidates.cat([moved, best.take(slice(MOVED_ROWS, None))])
    return Rollouts(noise * _advantage(found), best, first, at, progress, torch.stack(gains, 1))


def _tried(predictor: Predictor, batch: Task, plan: Plan, noise: Tensor) -> Candidates:
    """Two designs for each realization, with its tactics moved along and against `noise` (B, T)."""
    problem, link, plan = batch.problem.repeat(2), batch.link.repeat(2), plan.repeat(2)
    plan.tactics = plan.tactics + _EXPLORATION * torch.stack([noise, -noise], 1).flatten(0, 1)
    at, _ = search.first_pass(problem, link, plan, predictor.revise, 1.0, batch.draws)
    at, _ = search.improved(at, breed(at, batch.draws), 1.0)
    return search.refined(at, _ROUGH).best


def _advantage(found: Candidates) -> Tensor:
    """By how much (B, 1) the first of two designs is the better, in units of the usual spread."""
    first, second = found.value.view(-1, 2).unbind(1)
    size = found.best(len(first)).magnitude
    lead = ((first - second) / size).nan_to_num(0.0).clamp(-0.1, 0.1)
    # Scenarios differ a hundredfold in spread; the floor keeps rounding noise from counting.
    return (lead / (lead.square().mean().sqrt() + 3e-3))[:, None]
