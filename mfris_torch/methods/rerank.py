"""`rerank`: the pipeline of `learned-fast` with tuned rules in the network's place."""

from mfris_torch.methods.pipeline import closed_form
from mfris_torch.methods.pipeline import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design


def design(task: Task) -> Design:
    return closed_form(task, None)
