"""`search`: the same search without the network, and with much more effort."""

from mfris_torch.methods import pipeline
from mfris_torch.methods.task import Task
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.finalize import Design

_EFFORT = 9.0


def width(scenario: Scenario, effort: float) -> float:
    return pipeline.width(scenario, _EFFORT * effort)


def design(task: Task) -> Design:
    return pipeline.as_design(task, pipeline.best_design(task, None, _EFFORT * task.options.effort))
