"""What `strongest` and `random` share: a fixed ranking of the elements, with the best count."""

import math

import torch
from torch import Tensor

from mfris_torch.methods.task import Task
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.modes.starts import start_population, top_shares
from mfris_torch.solvers.refinement.candidates import Candidates, polish

_COUNTS, _FINALISTS = 16, 4


def width(scenario: Scenario, effort: float) -> int:
    """Two starts for each count."""
    return 2 * math.ceil(_COUNTS * effort)


def best_count(task: Task, ranking: Tensor) -> Candidates:
    """Try the top elements of `ranking` (B, M) in many numbers, refine each, keep the best."""
    problem, link, effort = task.problem, task.refined_link, task.options.effort
    counts = width(task.scenario, effort) // 2
    low, high = (0.02, 0.8) if problem.rules.circuit.amplifies else (0.3, 1.1)
    member = torch.arange(2 * counts, dtype=ranking.dtype, device=ranking.device)
    shares = low + (high - low) * (member % counts + 0.5) / counts
    alpha = top_shares(problem, link, ranking, shares)
    population = start_population(problem, link, task.draws, ranking, alpha, member < counts, 20)
    finalists = population.best(len(problem), math.ceil(_FINALISTS * effort))
    return polish(problem, finalists, 60, 1e-5).best(len(problem))
