"""What the simple baselines share: a fixed ranking of the elements, with the best count."""

import math

import torch
from torch import Tensor

from mfris_torch.methods.task import Task
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.modes.starts import start_population, top_shares
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore

_COUNTS, _FINALISTS = 16, 4


def width(scenario: Scenario, effort: float) -> int:
    """Two starts for each count."""
    return 2 * math.ceil(_COUNTS * effort)


def best_count(task: Task, ranking: Tensor, phases: Tensor | None = None) -> Candidates:
    """Try the top elements of `ranking` (B, M) in many numbers, refine each, keep the best.

    Every start takes `phases` (B, sides M), if they are given.
    """
    problem, link, effort = task.problem, task.refined_link, task.options.effort
    counts = width(task.scenario, effort) // 2
    low, high = (0.02, 0.8) if problem.rules.circuit.amplifies else (0.3, 1.1)
    member = torch.arange(2 * counts, dtype=ranking.dtype, device=ranking.device)
    shares = low + (high - low) * (member % counts + 0.5) / counts
    alpha = top_shares(problem, link, ranking, shares)
    phases = None if phases is None else phases.repeat_interleave(2 * counts, 0)
    population = start_population(
        problem, link, task.draws, ranking, alpha, member < counts, 20, phases
    )
    finalists = population.best(len(problem), math.ceil(_FINALISTS * effort))
    refined = polish(problem, finalists, 60, finalists.within(1e-6))
    return restore(problem, refined).best(len(problem))
