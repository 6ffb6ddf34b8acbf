"""The surface's semidefinite program, solved through its dual.

With U = u u^H relaxed and u = (v, 1), the primal is

    minimise    sum_k factor_k / Tr(S_k U) + Tr(B U) + penalty . alpha
    subject to  U >= 0,  U_last = 1,  U_mm <= limit alpha_m,  alpha <= 1,  Tr(R U) >= 0,
                switch_cost . alpha + gain_cost . diag(U) <= budget.

U has (M + 1)^2 entries but there are only about 2M constraints, so the dual is far smaller. It is
posed in (v - center, 1): around the current design the interference terms no longer cancel.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from mfris_torch.solvers.ao.conic import real_form, solve_program, solved


@dataclass(frozen=True)
class SurfaceData:
    """The terms of the primal for m elements: `signals` (K, m+1, m+1) is S and `harm` is B."""

    factor: np.ndarray
    signals: np.ndarray
    harm: np.ndarray
    penalty: np.ndarray
    limit: float
    switch_cost: np.ndarray
    gain_cost: np.ndarray
    budget: float
    center: np.ndarray


@dataclass(frozen=True)
class SurfaceResult:
    """U (m+1, m+1) and the relaxed modes (m,), or None for both when the solve failed."""

    status: str
    U: np.ndarray | None = None
    alpha: np.ndarray | None = None


def solve_surface_sdp(data: SurfaceData, cut: np.ndarray | None, solver: str) -> SurfaceResult:
    """Solve the program, with the SROCR cut R if one is given."""
    size = len(data.harm)
    program = _dual_program(size - 1, len(data.factor))
    matrices = np.concatenate([data.signals, [0 * data.harm if cut is None else cut]])
    shift = np.eye(size, dtype=complex)
    shift[:-1, -1] = data.center
    matrices, harm = (shift.conj().T @ x @ shift for x in (matrices, data.harm))
    values = {
        "center_real": data.center.real,
        "center_imag": data.center.imag,
        "center_gain": np.abs(data.center) ** 2,
        "root_factor": np.sqrt(data.factor),
        "matrices": real_form(matrices).reshape(len(matrices), -1).T,
        "harm": real_form(harm).ravel(),
        "cut_slack": float(cut is None),
    }
    for name in ("penalty", "limit", "switch_cost", "gain_cost", "budget"):
        values[name] = getattr(data, name)
    status = solve_program(program, values, solver)
    if not solved(status):
        return SurfaceResult(status)
    real, alpha = (np.asarray(constraint.dual_value) for constraint in program.constraints[:2])
    U = real[:size, :size] + real[size:, size:] + 1j * (real[size:, :size] - real[:size, size:])
    if not np.isfinite(U).all():
        return SurfaceResult("solver_error")
    return SurfaceResult(status, shift @ U @ shift.conj().T, np.clip(alpha, 0, 1))


@lru_cache(maxsize=128)
def _dual_program(elements: int, users: int) -> cp.Problem:
    """Compiled once for each size. Its first two constraints have U and alpha as multipliers."""
    size, order = elements + 1, 2 * (elements + 1)
    weights = cp.Variable(users + 1, nonneg=True)
    diagonal, roots = cp.Variable(size), cp.Variable(users)
    price, excess = cp.Variable(nonneg=True), cp.Variable(elements, nonneg=True)

    def spread(values: cp.Expression, *places: tuple[Any, Any, int]) -> cp.Expression:
        """Vectorised, the matrix with sign * values at each (rows, columns, sign)."""
        count = values.size
        flat = np.concatenate([np.broadcast_to(i * order + j, count) for i, j, _ in places])
        signs = np.repeat([sign for *_, sign in places], count)
        source = np.tile(np.arange(count), len(places))
        return sparse.csr_array((signs, (flat, source)), shape=(order**2, count)) @ values

    real, imag, gain = (
        cp.multiply(cp.Parameter(elements, name=f"center_{part}"), diagonal[:-1])
        for part in ("real", "imag", "gain")
    )
    m, end = np.arange(elements), elements
    m2, end2 = m + size, end + size
    entries = (
        cp.Parameter(order**2, name="harm")
        - cp.Parameter((order**2, users + 1), name="matrices") @ weights
        + spread(diagonal[:-1], (m, m, 1), (m2, m2, 1))
        + spread(real, (m, end, 1), (end, m, 1), (m2, end2, 1), (end2, m2, 1))
        + spread(imag, (m2, end, 1), (end, m2, 1), (m, end2, -1), (end2, m, -1))
        + spread(diagonal[-1:], (end, end, 1), (end2, end2, 1))
    )
    limit_price = cp.Variable(elements, nonneg=True)
    constraints = [
        cp.reshape(entries, (order, order), order="C") >> 0,
        excess
        >= cp.Parameter(name="limit") * limit_price
        - price * cp.Parameter(elements, name="switch_cost")
        - cp.Parameter(elements, name="penalty"),
        # An inequality serves: a smaller diagonal only tightens the matrix constraint.
        diagonal[:-1] <= limit_price + price * cp.Parameter(elements, name="gain_cost"),
        *(cp.bmat([[weights[k], roots[k]], [roots[k], 1]]) >> 0 for k in range(users)),
    ]
    bound = (
        diagonal[-1]
        - cp.sum(gain)
        + price * cp.Parameter(name="budget")
        + cp.sum(excess)
        + weights[-1] * cp.Parameter(name="cut_slack")
        - 2 * cp.Parameter(users, name="root_factor") @ roots
    )
    return cp.Problem(cp.Minimize(bound), constraints)
