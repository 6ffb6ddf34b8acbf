"""`random-phases`: random phases that stay as they are, with optimised beamformers.

Where the surface has modes, the elements are in a random order too, and their number and their
gains are optimised.
"""

import math

import torch

from mfris_torch.methods.random import lots
from mfris_torch.methods.ranked import best_count
from mfris_torch.methods.ranked import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design


def design(task: Task) -> Design:
    circuit = task.problem.rules.circuit
    order, angles = lots(task, 1 + circuit.sides).tensor_split([task.problem.elements], 1)
    task.problem = task.problem.ruled(fixed_phases=True)
    phases = torch.exp(2j * math.pi * angles)
    if circuit.switches:
        first, second = angles.chunk(2, 1)
        phases = phases * torch.cat([1e-3 + (first + second) % 1, 1 - (first + second) % 1], 1)
    best = best_count(task, order, circuit.snap(phases) + 1e-12)
    return Design.of(best.F, best.v, best.alpha)
