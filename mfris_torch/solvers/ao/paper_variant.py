"""The AO as the paper prints it, with only the corrections without which it does not run.

One start; then Algorithm 1 and Algorithm 2 in turn, the latter over all M elements.
"""

from collections.abc import Iterator

import numpy as np

from mfris_torch.solvers.ao.alternation import better, converged, with_beams
from mfris_torch.solvers.ao.instance import Incumbent
from mfris_torch.solvers.ao.modes import BINARY_GAP, penalised
from mfris_torch.solvers.ao.subproblems import Subproblems


def alternate_as_printed(
    steps: Subproblems, design: Incumbent, other_points: Iterator[Incumbent], has_modes: bool
) -> Incumbent:
    """Alternate until the objective stalls; `other_points` are feasible ones to reinitialise at."""
    rho, values, latest = steps.settings.penalty_start, [design.value], design
    for _ in range(steps.settings.final_rounds):
        latest = with_beams(steps, latest, latest.v)
        design, elements = better(design, latest), np.flatnonzero(latest.alpha)
        if has_modes:
            latest, rho = _algorithm_2(steps, latest, other_points, rho)
        elif len(elements) and (surface := steps.surface(latest, elements, None)):
            latest = steps.instance.score(latest.F, surface.v, latest.alpha)
        design = better(design, latest)
        values.append(design.value)
        steps.history.objective.append(design.value)
        if converged(values, steps.settings.tolerance):
            break
    return design


def _algorithm_2(
    steps: Subproblems, design: Incumbent, other_points: Iterator[Incumbent], rho: float
) -> tuple[Incumbent, float]:
    """The surface for the beamformers of `design`, and the penalty factor reached.

    A run that misses the stopping criterion within T_max solves is reinitialised, and so is one
    that ends on worse modes, which the paper's convergence proof rules out. The listing never
    resets rho. On the same modes a loss is only rounding, which the next beamformers undo.
    """

    def usable(found: Incumbent | None) -> bool:
        return found is not None and (
            found.value >= design.value or np.array_equal(found.alpha, design.alpha)
        )

    pinned = rho >= _largest_penalty(steps)
    found, rho = _penalty_run(steps, design, rho)
    if not pinned and not usable(found):
        steps.history.reinitialisations += 1
        found, rho = _penalty_run(steps, design, _largest_penalty(steps))
    if found is None and (other := next(other_points, None)) is not None:
        steps.history.reinitialisations += 1
        found, rho = _penalty_run(steps, steps.instance.score(design.F, other.v, other.alpha), rho)
    return found if found and usable(found) else design, rho


def _largest_penalty(steps: Subproblems) -> float:
    # A tiny alpha buys a useful amplitude, so every harvesting element keeps a residue. Their sum
    # over all M needs a higher penalty than over the other variant's shortlist.
    return 100 * steps.settings.penalty_max


def _penalty_run(
    steps: Subproblems, point: Incumbent, rho: float
) -> tuple[Incumbent | None, float]:
    """Solves with a growing penalty, each linearised at the last modes, until they are binary."""
    settings, anchor = steps.settings, point.alpha
    for _ in range(settings.srocr_iterations):
        result = penalised(steps, point, np.arange(len(anchor)), anchor, rho)
        stuck = rho >= _largest_penalty(steps) and (
            result is None or np.allclose(result.alpha, anchor, atol=1e-3)
        )
        rho = min(rho * settings.penalty_growth, _largest_penalty(steps))
        if result is not None:
            anchor = result.alpha
            if anchor @ (1 - anchor) < BINARY_GAP:
                alpha = (anchor > 0.5).astype(float)
                if steps.instance.problem.rules.count in (None, alpha.sum()):
                    return steps.instance.score(point.F, result.v, alpha), rho
        if stuck:
            break
    return None, rho
