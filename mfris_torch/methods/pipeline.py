"""What `learned`, `learned-fast`, `rerank` and `search` share: one search, at some effort."""

import math
from dataclasses import replace

import torch

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.bounds import sdma_bound
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.modes.trimming import trimmed
from mfris_torch.solvers.refinement.candidates import Candidates, polish, restore

# The part of the effort for RSMA's own search: with antennas for all users, SDMA's starts it well.
_RSMA_SHARE, _OVERLOADED_SHARE = 0.25, 0.7
_COMMON_STEPS = 18


def width(scenario: Scenario, effort: float) -> float:
    """That of the search."""
    return search.width(effort)


def best_design(task: Task, predictor: Predictor | None, effort: float) -> Candidates:
    """Each realization's design."""
    problem, link, modes = task.problem, task.link, task.fixed_modes
    advisor = predictor and predictor.on(link.beam.device)
    if modes is not None:
        modes = trimmed(problem, link, modes)
    if task.scenario.access != "rsma":
        return search.search(problem, link, advisor, effort, task.draws, modes)
    users, antennas = problem.direct.shape[1:]
    share = _OVERLOADED_SHARE if users > antennas else _RSMA_SHARE
    best = search.search(problem, link, advisor, share * effort, task.draws, modes)
    # Without its common stream RSMA is SDMA, so the design for that is a candidate and a start.
    plain_task = replace(task, scenario=task.scenario.replace(access="sdma"))
    if not (open_ := ~(best.value > sdma_bound(plain_task.scenario, users, antennas))).any():
        return best
    plain = best_design(plain_task, predictor, effort)
    for common, steps in ((0.0, 0), (0.3, math.ceil(_COMMON_STEPS * effort**0.5))):
        F = torch.cat([plain.F, common * plain.F.sum(2, keepdim=True)], 2)
        found = started(problem, F, plain.v, plain.alpha, 0)
        if steps:
            found = restore(problem, polish(problem, found, steps, 1e-4 / effort, rival=best.value))
        best = found.where(open_ & (found.value > best.value), best)
    return best


def as_design(task: Task, best: Candidates) -> Design:
    """A design, flagged where given modes had to be trimmed."""
    design = Design.of(best.F, best.v, best.alpha)
    return (
        design
        if task.modes is None
        else design.flagged((best.alpha != task.modes).any(1), "repaired")
    )
