"""`rerank`: the search of `learned-fast` with rules in the network's place."""

from mfris_torch.methods.pipeline import as_design, best_design
from mfris_torch.methods.pipeline import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design


def design(task: Task) -> Design:
    return as_design(task, best_design(task, None, task.options.effort))
