"""Small complex matrices (B, rows, columns, S), with the starts innermost, one to a vector lane.

`torch.compile` fuses only real tensors. While it traces, `from_parts` therefore gives a `Planes`
in place of a complex tensor, and the same source serves both.
"""

from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_compiling

# A complex tensor or `Planes`.
Complex = Any


class Planes:
    """A complex tensor held as two real ones, with the few operations that scouting needs."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    def __getitem__(self, index: Any) -> "Planes":
        return Planes(self.real[index], self.imag[index])

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Planes") -> "Planes":
        return Planes(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Planes") -> "Planes":
        return Planes(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conj_physical(self) -> "Planes":
        return Planes(self.real, -self.imag)

    def sum(self, dim: int) -> "Planes":
        return Planes(self.real.sum(dim), self.imag.sum(dim))


def from_parts(parts: Tensor) -> Complex:
    """The complex value of real and imaginary parts stacked on axis 1."""
    real, imag = parts.unbind(1)
    return Planes(real, imag) if is_compiling() else torch.complex(real, imag)


def to_parts(x: Complex) -> Tensor:
    """The inverse of `from_parts`."""
    return torch.stack([x.real, x.imag], 1)


def scaled(x: Complex, factor: Tensor) -> Complex:
    """x times a real factor."""
    return Planes(x.real * factor, x.imag * factor) if isinstance(x, Planes) else x * factor


def shifted(x: Complex, offset: Tensor) -> Complex:
    """x plus a real offset."""
    return Planes(x.real + offset, x.imag) if isinstance(x, Planes) else x + offset


def overlap(a: Complex, b: Complex) -> Tensor:
    """Re(a conj(b)), elementwise."""
    if isinstance(a, Planes):
        return a.real * b.real + a.imag * b.imag
    return (a * b.conj_physical()).real


def product(a: Complex, b: Complex) -> Complex:
    """The matrix product a b."""
    return (a[:, :, :, None] * b[:, None]).sum(2)


def product_adjoint(a: Complex, b: Complex) -> Complex:
    """The matrix product a b^H."""
    return (a[:, :, None] * b.conj_physical()[:, None]).sum(3)


def diagonal(x: Tensor) -> Tensor:
    """The diagonals (B, K, S) of real matrices."""
    return x.diagonal(dim1=1, dim2=2).mT


def inverse(matrix: Complex, identity: Tensor) -> Complex:
    """The inverse of positive definite matrices; `identity` is (K, K, 1)."""
    if not isinstance(matrix, Planes):
        return torch.linalg.inv_ex(matrix.movedim(3, 1)).inverse.movedim(1, 3).contiguous()
    # Gauss-Jordan in place, unrolled. A positive definite matrix needs no pivoting.
    for k in range(len(identity)):
        in_row, in_column = identity[:, k : k + 1], identity[k : k + 1]
        row, column = matrix[:, k : k + 1], matrix[:, :, k : k + 1]
        row = scaled(shifted(scaled(row, 1 - in_column), in_column), 1 / row.real[:, :, k : k + 1])
        column = shifted(scaled(column, 1 - in_row), -in_row)
        matrix = scaled(matrix, (1 - in_row) * (1 - in_column)) - column * row
    return matrix


def largest(key: Tensor, count: Tensor) -> Tensor:
    """1 for the `count` (B, 1, S) largest of distinct `key` (B, L, S), and 0 elsewhere."""
    if is_compiling():
        # Comparing every pair fuses into one loop, and a sort does not.
        return ((key[:, None] > key[:, :, None]).to(key.dtype).sum(2) < count).to(key.dtype)
    ranked = key.mT.contiguous().sort(descending=True).values
    return (key >= ranked.gather(2, count.mT.long() - 1).mT).to(key.dtype)
