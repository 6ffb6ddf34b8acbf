"""Torch's batched decompositions, in parts that a GPU's library accepts.

cuSOLVER is reported to fail above about 32,000 matrices a call, and not for lack of memory.
"""

from collections.abc import Callable
from functools import wraps

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix

MOST_MATRICES = 2**14


def _in_parts(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function` of tensors with the same batch axes, which are those before a matrix's two."""

    @wraps(function)
    def bounded(*tensors: Tensor) -> Tensor:
        batch = tensors[0].shape[:-2]
        if tensors[0].is_cpu or batch.numel() <= MOST_MATRICES:
            return function(*tensors)
        parts = (x.flatten(0, len(batch) - 1).split(MOST_MATRICES) for x in tensors)
        return torch.cat([function(*x) for x in zip(*parts, strict=True)]).unflatten(0, batch)

    return bounded


@_in_parts
def solve(matrix: Tensor, sides: Tensor) -> Tensor:
    """matrix^-1 sides. A singular matrix gives values that are not finite, and no error."""
    return torch.linalg.solve_ex(matrix, sides).result


@_in_parts
def solve_lower(factor: Tensor, sides: Tensor) -> Tensor:
    """factor^-1 sides, for lower triangular matrices."""
    return torch.linalg.solve_triangular(factor, sides, upper=False)


@_in_parts
def inverse(matrix: Tensor) -> Tensor:
    """Of positive definite matrices. LU's pivoting would lose the small entries that a huge
    diagonal entry leaves, as that of a user without power.
    """
    identity = identity_matrix(matrix.shape[-1], matrix)
    return torch.cholesky_solve(identity, torch.linalg.cholesky_ex(matrix).L)


@_in_parts
def eigenvalues(matrix: Tensor) -> Tensor:
    """Of Hermitian matrices, in rising order."""
    eigenvalues: Tensor = torch.linalg.eigvalsh(matrix)
    return eigenvalues


@_in_parts
def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN where a matrix is not positive definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failure[..., None, None] != 0, torch.nan)
