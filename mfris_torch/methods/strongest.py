"""`strongest`: the elements with the strongest second hop, in the best number."""

from mfris_torch.methods.ranked import best_count
from mfris_torch.methods.ranked import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes.starts import element_strength


def design(task: Task) -> Design:
    best = best_count(task, element_strength(task.problem))
    return Design.of(best.F, best.v, best.alpha)
