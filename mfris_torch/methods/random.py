"""`random`: elements in a random order, in the best number."""

import numpy as np
import torch

from mfris_torch.methods.ranked import best_count
from mfris_torch.methods.ranked import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design


def design(task: Task) -> Design:
    """The order is keyed by a realization's own values, so it is the same in any batch or file."""
    keys, seed = task.channels.fingerprints().tolist(), task.options.seed
    order = np.stack([np.random.default_rng([x, seed]).random(task.problem.elements) for x in keys])
    best = best_count(task, torch.from_numpy(order).to(task.problem.H_pairs))
    return Design.of(best.F, best.v, best.alpha)
