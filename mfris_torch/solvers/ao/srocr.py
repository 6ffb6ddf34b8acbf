"""Sequential rank-one constraint relaxation, shared by the paper's Algorithms 1 and 2."""

from collections.abc import Callable

import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.solvers.ao.history import History

# Given cuts R_k, which demand Tr(R_k X_k) >= 0, or None: the matrices X (K, n, n), or None.
Relaxation = Callable[[np.ndarray | None], np.ndarray | None]


def principal(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The largest eigenvalue (K,), its eigenvector (K, n) and its share of the trace (K,)."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-300)
    return values[:, -1], vectors[:, :, -1], values[:, -1] / values.sum(1)


def srocr(relaxation: Relaxation, settings: AOSettings, history: History) -> np.ndarray | None:
    """Tighten e^H X e >= w Tr(X) until every X has rank one; halve the step when a solve fails.

    Returns:
        (K, n) vectors x with X close to x x^H, or None if the plain relaxation has no solution.
    """
    matrices = relaxation(None)
    if matrices is None:
        return None
    step = settings.srocr_step
    values, vectors, ratios = principal(matrices)
    history.rank_ratios.append(float(ratios.min()))
    for _ in range(settings.srocr_iterations):
        if ratios.min() >= 1 - settings.rank_tolerance:
            break
        # w = 1 would leave an interior-point solver no interior.
        demanded = np.minimum(1 - settings.rank_tolerance / 2, ratios + step)
        projectors = vectors[:, :, None] * vectors[:, None].conj()
        matrices = relaxation(projectors - demanded[:, None, None] * np.eye(vectors.shape[1]))
        if matrices is None:
            step /= 2
            continue
        step = settings.srocr_step
        values, vectors, ratios = principal(matrices)
        history.rank_ratios.append(float(ratios.min()))
    return vectors * np.sqrt(values)[:, None]
