"""Calling conic solvers so that a numerical failure is a status, and any other an exception."""

import warnings
from contextlib import nullcontext
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.solvers.ao.sdpa_process import Helper, HelperDied

_SDPA = Helper()
_CLARABEL_MOST_ELEMENTS = 9
_OPTIONS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        "max_threads": 1,
        "accept_unknown": True,
        "tol_gap_abs": 1e-6,
        "tol_gap_rel": 1e-6,
        "tol_feas": 1e-6,
    },
    "SDPA": {"numThreads": 1, "epsilonStar": 1e-6, "epsilonDash": 1e-6},
    "SCS": {"eps": 1e-5, "max_iters": 2500},
}


def surface_solver(choice: str, elements: int) -> str:
    """The cvxpy name of the solver for a surface program with this many elements."""
    has_sdpa = find_spec("sdpap") is not None
    if choice == "sdpa" and not has_sdpa:
        raise InputError("sdp_solver 'sdpa' needs the extra: pip install 'mfris-torch[sdpa]'")
    if choice != "auto":
        return choice.upper()
    if elements <= _CLARABEL_MOST_ELEMENTS:
        return "CLARABEL"
    return "SDPA" if has_sdpa else "SCS"


def solve_program(program: cp.Problem, values: dict[str, Any], solver: str = "CLARABEL") -> str:
    """Set the parameters by name and solve. Returns cvxpy's status, or `solver_error`."""
    if not all(np.isfinite(value).all() for value in values.values()):
        return "invalid_data"
    for name, parameter in program.param_dict.items():
        parameter.value = values[name]
    isolation = patch("sdpap.solve", _SDPA.solve) if solver == "SDPA" else nullcontext()
    with warnings.catch_warnings(), isolation:
        warnings.simplefilter("ignore")
        try:
            # A warm start would make a result depend on the realization solved before it.
            program.solve(solver=solver, warm_start=False, **_OPTIONS[solver])
        except BaseException as error:  # Clarabel's Rust panics do not derive from Exception.
            if not _is_numerical(error):
                raise
            return "solver_error"
    return str(program.status)


def _is_numerical(error: BaseException) -> bool:
    """Whether the numbers are at fault, and not the call or the installation."""
    if isinstance(error, cp.SolverError):
        return "not installed" not in str(error)
    if isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError):
        return any(words in str(error) for words in ("NaN", "invalid solution", "ScsWork"))
    panicked = type(error).__name__ == "PanicException"
    return panicked or isinstance(error, HelperDied | ArithmeticError | np.linalg.LinAlgError)


def solved(status: str) -> bool:
    """Whether a status comes with a usable solution. The true objective checks it anyway."""
    return status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def real_form(matrix: np.ndarray) -> np.ndarray:
    """[[Re, -Im], [Im, Re]] of complex matrices (..., n, n)."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
