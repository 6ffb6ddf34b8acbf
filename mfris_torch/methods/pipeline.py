"""What `learned`, `learned-fast`, `rerank` and `search` share: one search, at some effort."""

from dataclasses import replace

import torch

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.modes.trimming import trimmed
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore


def width(scenario: Scenario, effort: float) -> float:
    """That of the search."""
    return search.width(effort)


def best_design(task: Task, predictor: Predictor | None, effort: float) -> Candidates:
    """Each realization's design."""
    problem, link, modes = task.problem, task.link, task.fixed_modes
    advisor = predictor and predictor.on(link.beam.device)
    if modes is not None:
        modes = trimmed(problem, link, modes)
    best = search.search(problem, link, advisor, effort, task.draws, modes)
    if task.scenario.access != "rsma":
        return best
    # Without its common stream RSMA is SDMA, so the design for that is a candidate and a start.
    plain = best_design(
        replace(task, scenario=task.scenario.replace(access="sdma")), predictor, effort
    )
    for common in (0.0, 0.3):
        F = torch.cat([plain.F, common * plain.F.sum(2, keepdim=True)], 2)
        found = started(problem, F, plain.v, plain.alpha, 0)
        found = (
            restore(problem, polish(problem, found, 40, 1e-5, rival=best.value))
            if common
            else found
        )
        best = found.where(found.value > best.value, best)
    return best


def as_design(task: Task, best: Candidates) -> Design:
    """A design, flagged where given modes had to be trimmed."""
    design = Design.of(best.F, best.v, best.alpha)
    return (
        design
        if task.modes is None
        else design.flagged((best.alpha != task.modes).any(1), "repaired")
    )
