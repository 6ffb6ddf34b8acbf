"""`random`: elements in a random order, in the best number, with optimised phases and gains."""

import numpy as np
import torch
from torch import Tensor

from mfris_torch.methods.ranked import best_count
from mfris_torch.methods.ranked import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design


def design(task: Task) -> Design:
    best = best_count(task, lots(task))
    return Design.of(best.F, best.v, best.alpha)


def lots(task: Task, each: int = 1) -> Tensor:
    """Uniform numbers (B, each M), keyed by a realization's values, whatever its batch."""
    keys, seed, count = (
        task.channels.fingerprints().tolist(),
        task.options.seed,
        each * task.problem.elements,
    )
    numbers = np.stack([np.random.default_rng([x, seed]).random(count) for x in keys])
    return torch.from_numpy(numbers).to(task.problem.H_power)
