"""The whole AO for one realization: starts, passes over the modes, and the final alternation."""

import math
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from mfris_torch.ao_settings import AOSettings
from mfris_torch.solvers.ao.alternation import alternate
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.ao.modes import new_modes
from mfris_torch.solvers.ao.subproblems import Subproblems
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count, total_harvest
from mfris_torch.solvers.modes.starts import (
    Draws,
    element_strength,
    first_population,
    whole_count,
)
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import top_modes

# Closed-form starts are cheap, so many are drawn and only the best are alternated.
_DRAWN_PER_START = 8


def run_ao(
    problem: Problem,
    link: LinkBudget,
    settings: AOSettings,
    seed: int,
    warm_start: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    modes: Tensor | None = None,
) -> tuple[Incumbent, History]:
    """Solve a one-row, double-precision problem on the CPU.

    Args:
        problem: the realization.
        link: its link budget, with the refined beamformers of the direct link.
        settings: how hard to work.
        seed: for the phases of the starts.
        warm_start: F (N, K), v (M,) and alpha (M,) of one more start.
        modes: (1, M) modes to keep.

    Returns:
        The best design, and the history with its objective in bit/s/Hz of the scaled weights.
    """
    steps = Subproblems.of(Instance(problem), settings)
    starts = _starts(steps.instance, link, settings.starts, seed, modes)
    if warm_start is not None:
        starts.insert(0, steps.instance.score(*warm_start))
    design = _best(alternate(steps, start, settings.trial_rounds) for start in starts)
    steps.history.start_modes = np.flatnonzero(design.alpha).tolist()

    has_modes = problem.rules.circuit.has_modes and design.alpha.any() and modes is None
    for _ in range(settings.mode_passes if has_modes else 0):
        trials = [alternate(steps, new, settings.trial_rounds) for new in new_modes(steps, design)]
        if (best := _best([design, *trials])) is design:
            break
        design = best
    design = alternate(steps, design, settings.final_rounds)
    steps.history.objective = [max(value, 0) / math.log(2) for value in steps.history.objective]
    return design, steps.history


def _starts(
    instance: Instance, link: LinkBudget, count: int, seed: int, modes: Tensor | None
) -> list[Incumbent]:
    problem, direct_F = instance.problem, link.direct_F
    if not instance.circuit.max_amplitude or problem.rules.count == 0:
        idle = np.zeros(problem.elements)
        return [instance.score(direct_F[0].numpy(), idle.astype(complex), idle)]
    draws = Draws(seed, direct_F)
    drawn = first_population(problem, link, draws, count * _DRAWN_PER_START, 0, modes)
    designs = [
        instance.score(F.numpy(), v.numpy(), alpha.numpy())
        for F, v, alpha in zip(drawn.F, drawn.v, drawn.alpha, strict=True)
    ]
    aligned, others = designs[0], sorted(designs[1:], key=lambda design: -design.value)
    if problem.radii is None or not instance.circuit.has_modes:
        return [aligned, *others[: count - 1]]
    # Under errors, starts with few users look best at first but may not end best: vary the number.
    by_users = {int(design.F.any(0).sum()): design for design in reversed(others)}
    varied = [by_users[users] for users in sorted(by_users, reverse=True)]
    return [_best([aligned, _idle_start(instance, direct_F, modes)]), *varied, *others][:count]


def _idle_start(instance: Instance, direct_F: Tensor, modes: Tensor | None) -> Incumbent:
    """The direct link's beamformers, with elements on at no gain: its certified rate is not 0."""
    problem = instance.problem
    count = whole_count(problem, affordable_count(problem, total_harvest(problem, direct_F)) / 2)
    alpha = (top_modes(element_strength(problem), count) if modes is None else modes)[0].numpy()
    return instance.score(direct_F[0].numpy(), np.zeros(len(alpha), complex), alpha)


def _best(designs: Iterable[Incumbent]) -> Incumbent:
    return max(designs, key=lambda design: design.value)
