"""The strengthened variant's modes: a ranking by Algorithm 2's relaxation, then its penalty."""

import math

import numpy as np

from mfris_torch.solvers.ao.instance import Incumbent
from mfris_torch.solvers.ao.subproblems import Subproblems
from mfris_torch.solvers.ao.surface import RelaxedSurface

BINARY_GAP = 1e-2


def new_modes(steps: Subproblems, design: Incumbent) -> list[Incumbent]:
    """Designs with other modes, for the beamformers of `design`.

    The first solve relaxes all M modes. A small alpha then buys a large gain, so rounding would
    leave almost no element on. The top of the relaxed amplitudes is taken instead, for a few
    counts. The penalty then runs on a shortlist, and seldom changes that choice.
    """
    instance, total = steps.instance, len(design.alpha)
    relaxed = penalised(steps, design, np.arange(total), design.alpha, steps.settings.penalty_start)
    if relaxed is None:
        return []
    order = np.argsort(-(np.abs(relaxed.v) ** 2) * instance.incident(design.F), kind="stable")
    now = int(design.alpha.sum())
    stride = max(1, round(0.15 * now))
    counts = {min(max(now + shift, 1), total) for shift in (-stride, 0, stride)}
    if instance.problem.rules.count is not None:
        counts = {now}
    # Elements far down the ranking are fixed to harvesting, and so drop out of U.
    shortlist = order[: 4 * math.ceil((max(counts) + 1) / 4)]
    found = []
    for count in sorted(counts):
        alpha = np.zeros(total)
        alpha[order[:count]] = 1
        if not np.array_equal(alpha, design.alpha):
            binary = _drive_to_binary(steps, design, shortlist, alpha)
            if instance.problem.rules.count is None and binary and (binary.alpha > 0.5).any():
                alpha = (binary.alpha > 0.5).astype(float)
            found.append(instance.score(design.F, (binary or relaxed).v, alpha))
    return found


def _drive_to_binary(
    steps: Subproblems, design: Incumbent, elements: np.ndarray, alpha: np.ndarray
) -> RelaxedSurface | None:
    settings, result = steps.settings, None
    rho, anchor = settings.penalty_start, alpha
    while rho < settings.penalty_max:
        rho = min(rho * settings.penalty_growth, settings.penalty_max)
        latest = penalised(steps, design, elements, anchor, rho)
        if latest is None:
            continue
        result = latest
        # Following alpha while rho is still too small to hold an element on would lose them all.
        anchor = np.maximum(alpha, result.alpha)
        if np.abs(result.alpha - alpha).sum() < BINARY_GAP:
            break
    return result


def penalised(
    steps: Subproblems, design: Incumbent, elements: np.ndarray, anchor: np.ndarray, rho: float
) -> RelaxedSurface | None:
    """One solve with rho sum (alpha - alpha^2), linearised at `anchor`."""
    result = steps.surface(design, elements, rho * (1 - 2 * anchor[elements]))
    if result is not None:
        steps.history.penalty.append(rho)
        steps.history.binary_gap.append(float(result.alpha @ (1 - result.alpha)))
    return result
