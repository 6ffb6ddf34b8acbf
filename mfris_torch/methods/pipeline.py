"""What `learned`, `learned-fast`, `rerank` and `search` share: one search, at some effort."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.bounds import sdma_bound
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.stand_ins import probing, proxy
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.modes.trimming import trimmed
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.refinement.candidates import MISSED, Candidates, polish, restore
from mfris_torch.solvers.refinement.stopping import Race

# The steps that refine a common stream that is added to SDMA's beams.
_COMMON_STEPS = 12


def width(scenario: Scenario, effort: float) -> float:
    """That of the search."""
    return search.width(effort)


def best_design(task: Task, predictor: Predictor | None, effort: float) -> Candidates:
    """Each realization's design."""
    if task.scenario.access != "rsma":
        return _searched(task, slice(None), predictor, effort)
    own_effort = TUNED.objectives.rsma_effort * effort
    bound = sdma_bound(task.scenario.replace(access="sdma"), *task.problem.direct.shape[1:])
    if bound < math.inf:
        best = _searched(task, slice(None), predictor, own_effort)
        if len(rows := (best.value < bound).nonzero()[:, 0]):
            best = best.bettered(rows, _from_sdma(task, rows, predictor, effort)[0])
        return best
    best, promising = _from_sdma(task, slice(None), predictor, effort)
    if len(rows := promising.nonzero()[:, 0]):
        best = best.bettered(rows, _searched(task, rows, predictor, own_effort))
    return best


def as_design(task: Task, best: Candidates) -> Design:
    """A design, flagged where given modes had to be trimmed."""
    design = Design.of(best.F, best.v, best.alpha)
    return (
        design
        if task.modes is None
        else design.flagged((best.alpha != task.modes).any(1), "repaired")
    )


def _searched(
    task: Task, rows: Tensor | slice, predictor: Predictor | None, effort: float
) -> Candidates:
    problem, link, modes = task.problem.take(rows), task.link.take(rows), task.fixed_modes
    modes = None if modes is None else trimmed(problem, link, modes[rows])
    advisor = predictor and predictor.on(link.beam.device)
    found, groups = [], probing.stand_ins(problem, link, task.draws.copy())
    for stand_in, group in groups.items():
        own = slice(None) if len(group) == len(problem) else group
        part = problem.take(own).ruled(stand_in=stand_in), link.take(own)
        given = None if modes is None else modes[own]
        found.append(search.search(*part, advisor, effort, task.draws.copy(), given))
    if len(found) == 1:
        return found[0]
    return Candidates.cat(found).best_of(torch.cat(list(groups.values())))


def _from_sdma(
    task: Task, rows: Tensor | slice, predictor: Predictor | None, effort: float
) -> tuple[Candidates, Tensor]:
    """RSMA from the design for SDMA, which it never falls below; and where it may gain more."""
    sdma = replace(task, scenario=task.scenario.replace(access="sdma"))
    plain, problem = _searched(sdma, rows, predictor, effort), task.problem.take(rows)
    common = TUNED.objectives.common_amplitude * plain.F.sum(2, keepdim=True)
    private, split = (
        started(problem, torch.cat([plain.F, x], 2), plain.v, plain.alpha, 0)
        for x in (0 * common, common)
    )
    # These objectives are negative only where the floors are missed.
    private.value = private.value.masked_fill(plain.value < 0, 1e6 * MISSED)
    steps = math.ceil(_COMMON_STEPS * effort**0.5)
    split = polish(problem, split, steps, split.within(5e-4 / effort, Race(private.value)))
    best = restore(problem, split).better(private)
    promising = ~(best.value < (1 + TUNED.objectives.common_gain / effort) * private.value)
    if problem.rules.serves_all:
        multiplexing = proxy.multiplexing(problem, task.link.take(rows), private)
        promising = promising | (multiplexing < TUNED.objectives.little_multiplexing)
    return best, promising
