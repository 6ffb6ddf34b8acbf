"""Means with confidence intervals."""

from typing import Any

import numpy as np
from scipy.special import stdtrit


def interval(name: str, values: Any) -> dict[str, float | None]:
    """The mean as `name`, and Student's 95% interval as `name`_low and `name`_high.

    What cannot be computed from so few values is None.
    """
    values = np.asarray([] if values is None else values, dtype=float)
    mean = float(values.mean()) if len(values) else None
    if mean is None or len(values) < 2:
        return {name: mean, f"{name}_low": None, f"{name}_high": None}
    half = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))
    return {name: mean, f"{name}_low": mean - half, f"{name}_high": mean + half}


def gain_share(rate: Any, no_surface: Any, best: Any) -> float | None:
    """(mean rate - no surface) / (best - no surface); None where the surface gains nothing."""
    floor = float(no_surface.mean())
    gain = float(best.mean()) - floor
    return (float(rate.mean()) - floor) / gain if gain > 1e-6 * abs(floor) else None
