"""Small complex matrices (B, rows, columns, S), with the starts innermost, one to a vector lane."""

from functools import reduce

import torch
from torch import Tensor

from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import eliminate
from mfris_torch.solvers.compiling.tracing import is_tracing

# Up to this size, a CPU's matrix library spends more on packing than a fused loop takes.
_MOST_UNROLLED = 32
# Separate sums in one loop need not wait for each other's additions.
_SUMS_AT_ONCE = 8
# With more multiplications than this, a product's temporary leaves the cache.
_MOST_BROADCAST = 512
# With fewer entries than this, launching the steps of an elimination costs the most.
_LEAST_ELIMINATED = 2048


def from_parts(parts: Tensor) -> Tensor:
    """The complex value of real and imaginary parts stacked on axis 1."""
    return torch.complex(*parts.unbind(1))


def to_parts(x: Tensor) -> Tensor:
    """The inverse of `from_parts`."""
    return torch.stack([x.real, x.imag], 1)


def overlap(a: Tensor, b: Tensor) -> Tensor:
    """Re(a conj(b)), elementwise."""
    return (a * b.conj_physical()).real


def product(a: Tensor, b: Tensor) -> Tensor:
    """The matrix product a b."""
    if _is_large(a, b):
        return _by_library(a.movedim(3, 1), b.movedim(3, 1))
    return (a[:, :, :, None] * b[:, None]).sum(2)


def product_adjoint(a: Tensor, b: Tensor) -> Tensor:
    """The matrix product a b^H."""
    if _is_large(a, b):
        return _by_library(a.movedim(3, 1), b.conj_physical().movedim(3, 1).mT)
    return (a[:, :, None] * b.conj_physical()[:, None]).sum(3)


def _is_large(a: Tensor, b: Tensor) -> bool:
    return not is_tracing() and a.shape[1] * b.shape[1] * b.shape[2] > _MOST_BROADCAST


def _by_library(a: Tensor, b: Tensor) -> Tensor:
    return (a.contiguous() @ b.contiguous()).movedim(1, 3).contiguous()


def shared_product(a: Tensor, b: Tensor) -> Tensor:
    """The product of real matrices (B, rows, n) that all starts share, and their own (B, n, S)."""
    # While tracing, a length that varies is no int.
    few_rows, few_terms = (isinstance(x, int) and x <= _MOST_UNROLLED for x in a.shape[1:])
    if not (is_tracing() and a.is_cpu and (few_rows or few_terms)):
        return a.bmm(b)
    if few_terms:
        return reduce(torch.add, (a[:, :, i, None] * b[:, None, i] for i in range(a.shape[2])))
    return torch.cat([(x[..., None] * b[:, None]).sum(2) for x in a.chunk(_SUMS_AT_ONCE, 1)], 1)


def diagonal(x: Tensor) -> Tensor:
    """The diagonals (B, K, S) of real matrices."""
    return x.diagonal(dim1=1, dim2=2).mT


def inverse(matrix: Tensor, identity: Tensor) -> Tensor:
    """The inverse of positive definite matrices, which it overwrites; `identity` is (K, K, 1)."""
    if not is_tracing():
        if matrix.numel() >= _LEAST_ELIMINATED:
            return eliminate(matrix)
        return linalg.inverse(matrix.movedim(3, 1)).movedim(1, 3).contiguous()
    # The same elimination without writing in place, which a kernel cannot.
    for k in range(len(identity)):
        in_row, in_column = identity[:, k : k + 1], identity[k : k + 1]
        row, column = matrix[:, k : k + 1], matrix[:, :, k : k + 1]
        row = (row * (1 - in_column) + in_column) * row.real[:, :, k : k + 1].reciprocal()
        column = column * (1 - in_row) - in_row
        matrix = matrix * ((1 - in_row) * (1 - in_column)) - column * row
    return matrix


def largest(key: Tensor, count: Tensor) -> Tensor:
    """1 for the `count` (B, 1, S) largest of distinct `key` (B, L, S), and 0 elsewhere."""
    if is_tracing():
        # Comparing every pair fuses into one loop, and a sort does not.
        return ((key[:, None] > key[:, :, None]).to(key.dtype).sum(2) < count).to(key.dtype)
    ranked = key.mT.contiguous().sort(descending=True).values
    return (key >= ranked.gather(2, count.mT.long() - 1).mT).to(key.dtype)
