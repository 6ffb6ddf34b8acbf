"""`learned`: the search with the network, with the last refinement through cvxpylayers."""

from mfris_torch.methods.pipeline import as_design, best_design
from mfris_torch.methods.pipeline import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.refinement.candidates import polish, restore
from mfris_torch.solvers.refinement.layer import LayerStepper

# A conic solve costs as much as all the rest, so only the last step of a search takes one.
_LAYER_STEPS, _LAYER_STEPS_FOR_MODES = 1, 3


def design(task: Task) -> Design:
    """With given modes, the last three steps go through the layer."""
    steps, layer = _LAYER_STEPS if task.modes is None else _LAYER_STEPS_FOR_MODES, LayerStepper()
    best = best_design(task, task.options.predictor, task.options.effort)
    last = restore(task.problem, polish(task.problem, best, steps, stepper=layer))
    assert layer.solved is not None
    return as_design(task, last.where(last.value >= best.value, best)).flagged(
        ~layer.solved, "solver-failed"
    )
