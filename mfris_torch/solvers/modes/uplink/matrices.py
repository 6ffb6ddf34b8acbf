"""Small complex matrices (B, rows, columns, S), with the starts innermost, one to a vector lane."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import eliminate, rounding
from mfris_torch.solvers.compiling.tracing import is_tracing
from mfris_torch.solvers.modes.uplink.seats import by_seat, by_user

# Up to this size, a CPU's matrix library spends more on packing than a fused loop takes.
_MOST_UNROLLED = 32
# Separate sums in one loop need not wait for each other's additions.
_SUMS_AT_ONCE = 8
# With more multiplications than this, a library's product is faster than one in lanes.
_MOST_IN_LANES = 500
# With fewer entries than this, launching the steps of an elimination or a product costs the most.
_LEAST_STEPWISE = 2048


def is_by_start(users: int, antennas: int) -> bool:
    """Whether K x N matrices lie start by start in memory, which a library needs."""
    return not is_tracing() and users * users * antennas > _MOST_IN_LANES


def from_shared(
    shared: Tensor, own: Tensor, offset: Tensor, count: int, users: Tensor | None
) -> Tensor:
    """The matrices whose real pairs are `shared` (B, 2KN, n) `own` (B, n, S) + `offset`.

    Of their K = `count` rows, only those of any seated `users` are kept.
    """
    shape = (count, shared.shape[1] // (2 * count), 2)
    if is_by_start(count if users is None else users.shape[1], shape[1]):
        flat = torch.baddbmm(offset.mT, own.mT, shared.mT)
        rows = torch.view_as_complex(flat.unflatten(2, shape))
        if users is not None:
            rows = rows.gather(2, _seat_index(users, shape[1]))
        return rows.movedim(1, 3)
    pairs = shared_product(shared, own) + offset if is_tracing() else offset.baddbmm(shared, own)
    real, imag = by_seat(pairs.unflatten(1, shape), users).unbind(3)
    if is_tracing() or real.numel() < _LEAST_STEPWISE:
        return torch.complex(real, imag)
    # With the batch beside the starts in memory, all later products run in longer loops.
    entries = real.new_empty(real.movedim(0, 2).shape, dtype=real.dtype.to_complex())
    return torch.complex(real, imag, out=entries.movedim(2, 0))


def to_pairs(x: Tensor, count: int, users: Tensor | None) -> Tensor:
    """The inverse: real pairs (B, 2KN, S) of all K = `count` rows."""
    if not is_by_start(*x.shape[1:3]):
        return by_user(torch.stack([x.real, x.imag], 3).flatten(2, 3), users, count).flatten(1, 2)
    rows, antennas = x.movedim(3, 1), x.shape[2]
    if users is not None:
        zeros = rows.new_zeros(*rows.shape[:2], count, antennas)
        rows = zeros.scatter_(2, _seat_index(users, antennas), rows)
    return torch.view_as_real(rows).flatten(2).mT


def _seat_index(users: Tensor, antennas: int) -> Tensor:
    return users.mT[..., None].expand(-1, -1, -1, antennas)


def squared(parts: Tensor) -> Tensor:
    """The sum of squares over axis 1."""
    first, *others = parts.unbind(1)
    return reduce(lambda total, x: torch.addcmul(total, x, x), others, first * first)


def product(a: Tensor, b: Tensor) -> Tensor:
    """The matrix product a b, in lanes."""
    if is_tracing() or b.numel() < _LEAST_STEPWISE:
        return (a[:, :, :, None] * b[:, None]).sum(2)
    (column, *columns), (row, *rows) = a.chunk(a.shape[2], 2), b.chunk(b.shape[1], 1)
    total = column * row
    for column, row in zip(columns, rows, strict=True):
        total.addcmul_(column, row)
    return total


def product_beside(channel: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """The product a b, in the layout of the K x N matrices `channel`."""
    if not is_by_start(*channel.shape[1:3]):
        return product(a, b)
    return (a.movedim(3, 1).contiguous() @ b.movedim(3, 1).contiguous()).movedim(1, 3)


def mixed(mix: Tensor, channel: Tensor, first: Tensor | None) -> Tensor:
    """`mix` times K x N matrices, with any `first` (B, K, S) added to the first column."""
    result = product_beside(channel, mix, channel)
    if first is not None and is_tracing():
        place = torch.arange(channel.shape[2], device=channel.device)[:, None]
        return torch.where(place == 0, result + first[:, :, None], result)
    if first is not None:
        result.select(2, 0).add_(first)
    return result


def product_adjoint(a: Tensor, b: Tensor) -> Tensor:
    """The product a b^H of K x N matrices."""
    if is_by_start(*a.shape[1:3]):
        return (a.movedim(3, 1) @ b.movedim(3, 1).mH).movedim(1, 3).contiguous()
    return product(a, b.conj_physical().transpose(1, 2))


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


def inverse(matrix: Tensor, added: Tensor, identity: Tensor) -> Tensor:
    """The inverse of Gram matrices, which it overwrites, with `added` (B, K, S) on their diagonal.

    `identity` is (K, K, 1).
    """
    own = diagonal(matrix.real)
    added = added.add(own, alpha=rounding(own))
    if not is_tracing():
        own.add_(added)
        if matrix.numel() >= _LEAST_STEPWISE:
            return eliminate(matrix)
        return linalg.inverse(matrix.movedim(3, 1)).movedim(1, 3).contiguous()
    # The same elimination without writing in place, which a kernel cannot.
    matrix = torch.addcmul(matrix, identity, added[:, None])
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
    by_start = key.mT.contiguous()
    if key.is_cpu and type(key) is Tensor:  # NumPy's vectorised sort takes a tenth of the time.
        ranked = torch.from_numpy(np.sort(by_start.numpy(force=True)))
    else:
        ranked = by_start.sort().values
    return (key >= ranked.gather(2, key.shape[1] - count.mT.long()).mT).to(key.dtype)
