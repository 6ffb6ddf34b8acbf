"""`learned`: the network's pipeline, with the last refinement through cvxpylayers."""

from mfris_torch.methods.pipeline import best_design
from mfris_torch.methods.pipeline import width as width
from mfris_torch.methods.task import Task
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.refinement.candidates import polish
from mfris_torch.solvers.refinement.layer import LayerStepper

# A conic solve costs as much as all the rest, so only the last step of a search takes one.
_LAYER_STEPS, _LAYER_STEPS_FOR_MODES = 1, 3


def design(task: Task) -> Design:
    """With given modes, the last three steps go through the layer."""
    steps, layer = _LAYER_STEPS if task.modes is None else _LAYER_STEPS_FOR_MODES, LayerStepper()
    best = best_design(task, task.options.predictor, steps_left=1)
    best = polish(task.problem, best, steps, stepper=layer)
    assert layer.solved is not None
    return Design.of(best.F, best.v, best.alpha).flagged(~layer.solved, "solver-failed")
