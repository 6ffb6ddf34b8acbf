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
from mfris_torch.solvers.ao.paper_variant import alternate_as_printed
from mfris_torch.solvers.ao.starts import closed_form_starts, with_one_more_user
from mfris_torch.solvers.ao.subproblems import Subproblems
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.problem import Problem

# Feasible points that the paper's variant may reinitialise at, besides its start.
_SPARE_POINTS = 3
# A line below this part of the leader's value does not catch up.
_CLOSE = 0.8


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
        settings: the variant, and how hard to work.
        seed: for the phases of the starts.
        warm_start: F (N, K), v (M,) and alpha (M,) of one more start; of the only one, for the
            paper's variant.
        modes: (1, M) modes to keep.

    Returns:
        The best design, and the history with its objective in bit/s/Hz of the scaled weights.
    """
    steps, as_printed = Subproblems.of(Instance(problem), settings), settings.variant == "paper"
    count = 1 + _SPARE_POINTS if as_printed else settings.starts
    starts = closed_form_starts(steps.instance, link, count, seed, modes)
    if as_printed:
        starts.sort(key=lambda design: -design.value)
    if warm_start is not None:
        starts.insert(0, steps.instance.score(*warm_start))
    free = problem.rules.circuit.has_modes and modes is None
    if as_printed:
        steps.history.start_modes = np.flatnonzero(starts[0].alpha).tolist()
        design = alternate_as_printed(
            steps, starts[0], iter(starts[1:]), free and bool(starts[0].alpha.any())
        )
    else:
        design = _strengthened(steps, starts, free)
    steps.history.objective = [max(value, 0) / math.log(2) for value in steps.history.objective]
    return design, steps.history


def _strengthened(steps: Subproblems, starts: list[Incumbent], free: bool) -> Incumbent:
    settings = steps.settings

    def tried(design: Incumbent, others: Iterable[Incumbent]) -> Incumbent:
        return _best([design, *(alternate(steps, x, settings.trial_rounds) for x in others)])

    def with_best_modes(design: Incumbent) -> Incumbent:
        for _ in range(settings.mode_passes if free and design.alpha.any() else 0):
            if (best := tried(design, new_modes(steps, design))) is design:
                break
            design = best
        return design

    trials = [alternate(steps, start, settings.trial_rounds) for start in starts]
    steps.history.start_modes = np.flatnonzero(_best(trials).alpha).tolist()
    if steps.instance.problem.radii is None:
        design = with_best_modes(_best(trials))
    else:
        # Fewer users converge sooner, so they lead early: the best line with more goes on too.
        leader = _best(trials)
        fuller = [
            x for x in trials if _heard(x) > _heard(leader) and x.value > _CLOSE * leader.value
        ]
        design = _best(with_best_modes(x) for x in (leader, *([_best(fuller)] if fuller else [])))
        # A user whose certified signal is zero has no slope, and so could never return.
        design = tried(design, with_one_more_user(steps.instance, design))
    return alternate(steps, design, settings.final_rounds)


def _heard(design: Incumbent) -> int:
    return int((design.signal > design.noise).sum())


def _best(designs: Iterable[Incumbent]) -> Incumbent:
    return max(designs, key=lambda design: design.value)
