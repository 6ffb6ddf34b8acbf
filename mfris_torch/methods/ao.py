"""`ao`: the alternating optimization of `solvers.ao`, one realization at a time."""

from dataclasses import asdict

import torch

from mfris_torch.methods.task import Task
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.ao.driver import run_ao
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.link_budget import LinkBudget


def width(scenario: Scenario, effort: float) -> float:
    """The programs dwarf the designs, so a chunk is one realization."""
    return float("inf")


def design(task: Task) -> Design:
    problem, options, given = task.problem_in(torch.complex128), task.options, task.warm_start
    link = LinkBudget.of(problem, direct_beamformers(task.channels, task.scenario).to(problem.H))
    largest_weight, designs = max(task.scenario.user_weights(task.scenario.users)), []
    for row in range(len(problem)):
        rows, start = slice(row, row + 1), None
        modes = None if task.modes is None else task.modes[rows].double()
        if given is not None:
            beams, gains = (x[row].numpy(force=True).astype(complex) for x in (given.F, given.v))
            on = given.alpha[row] > 0.5 if modes is None else modes[0]
            start = (beams, gains, on.numpy(force=True).astype(float))
        best, history = run_ao(
            problem.take(rows), link.take(rows), options.ao, options.seed, start, modes
        )
        F, v, alpha = (torch.from_numpy(x)[None] for x in (best.F, best.v, best.alpha))
        designs.append(Design.of(F, v, alpha, "solver-failed" if history.failed else "ok"))
        history.objective = [largest_weight * value for value in history.objective]
        task.history.append(asdict(history))
    return Design.cat(designs)
