"""Small batched operations that all solvers share."""

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix
from mfris_torch.physics.energy import incident_field
from mfris_torch.physics.rates import squared_norm
from mfris_torch.solvers import linalg
from mfris_torch.solvers.compiling.tracing import is_tracing

TINY = 1e-18
# The orders at which `eliminate` beats LAPACK on a batch that is not laid out for it.
_ELIMINATED = range(5, 17)


def pairs(x: Tensor, start: int) -> Tensor:
    """A complex tensor as real pairs, flattened from axis `start`."""
    return torch.view_as_real(x.resolve_conj()).flatten(start)


def from_pairs(x: Tensor, *shape: int) -> Tensor:
    """The inverse of `pairs` for a last axis that stands for `shape`."""
    return torch.view_as_complex(x.unflatten(-1, (*shape, 2)).contiguous())


def repair_margin(dtype: torch.dtype) -> float:
    """The share by which a result stays inside its limits, so that it may be rounded to `dtype`."""
    return 16 * torch.finfo(dtype).eps


def rounding(like: Tensor) -> float:
    """A relative error that a few operations stay within. Added to a diagonal, it keeps a Gram
    matrix regular when users are alike or outnumber the antennas.
    """
    return 8 * torch.finfo(like.dtype).eps


def overlap(a: Tensor, b: Tensor) -> Tensor:
    """Re(a conj(b)), elementwise."""
    return (a * b.conj_physical()).real


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re <a, b> (B,) of matrices."""
    return (a * b.conj_physical()).sum((1, 2)).real


def weighted_gram_times(H: Tensor, weights: Tensor, F: Tensor) -> Tensor:
    """H^H diag(weights) H F (B, N, S), for real weights (B, M)."""
    weighted = incident_field(H, F).conj_physical() * weights.unsqueeze(1)
    return weighted.bmm(H).mT.conj_physical()


def solve_dominant(matrix: Tensor, sides: Tensor) -> Tensor:
    """matrix^-1 sides, for positive definite or diagonally dominant matrices (B, n, n)."""
    if not is_tracing():
        if (
            not matrix.is_complex()
            or matrix.shape[1] not in _ELIMINATED
            or len(matrix) < 16
            or torch.is_grad_enabled()
        ):
            return linalg.solve(matrix, sides)
        return (
            eliminate(matrix.permute(1, 2, 0).contiguous()[None])[0]
            .permute(2, 0, 1)
            .contiguous()
            .bmm(sides.contiguous())
        )
    # Gauss-Jordan, unrolled. Such matrices need no pivoting.
    rest, rows = torch.cat([matrix, sides], 2), torch.arange(matrix.shape[1], device=matrix.device)
    for k in range(matrix.shape[1]):
        column, rest = rest[:, :, :1], rest[:, :, 1:]
        row = rest[:, k : k + 1] * column[:, k : k + 1].real.reciprocal()
        rest = torch.where(rows[:, None] == k, row, rest - column * row)
    return rest


def solve_loaded(gram: Tensor, load: Tensor, sides: Tensor) -> Tensor:
    """(gram + diag(load))^-1 sides, with the `rounding` that keeps a Gram matrix regular."""
    added = load.add(gram.diagonal(dim1=1, dim2=2).real, alpha=rounding(load))
    system = torch.addcmul(gram, added[:, None], identity_matrix(gram.shape[1], added))
    return solve_dominant(system, sides)


def ridge(matrix: Tensor, target: Tensor) -> Tensor:
    """The x (B, n) of the least |matrix x - target|^2 + |x|^2, by the smaller Gram matrix."""
    adjoint, target = matrix.mH, target[..., None]
    ones = matrix.real.new_ones(len(matrix), min(matrix.shape[1:]))
    if matrix.shape[1] <= matrix.shape[2]:
        return adjoint.bmm(solve_loaded(matrix.bmm(adjoint), ones, target))[..., 0]
    return solve_loaded(adjoint.bmm(matrix), ones, adjoint.bmm(target))[..., 0]


def eliminate(matrix: Tensor) -> Tensor:
    """Overwrite positive definite matrices (B, n, n, S) with their inverses, all S at once.

    On small complex matrices LAPACK takes up to 15 times as long as this Gauss-Jordan.
    """
    order = matrix.shape[1]
    units = identity_matrix(order, matrix).view(order, order, 1, 1)
    pivots = matrix.real.diagonal(dim1=1, dim2=2)[:, None, None].unbind(4)
    lines = zip(matrix.chunk(order, 1), matrix.chunk(order, 2), units.unbind(), pivots, strict=True)
    for row, column, unit, pivot in lines:
        factors, ease = column.clone(), pivot.reciprocal()
        column.copy_(unit)
        scaled = row * ease
        matrix.addcmul_(factors, scaled, value=-1)
        row.copy_(scaled)
    return matrix


def unit_power(F: Tensor) -> Tensor:
    """F scaled to a Frobenius norm of 1."""
    return F * squared_norm(F, (1, 2), keepdim=True).clamp_min(TINY**2).rsqrt()


def leverage(rows: Tensor, gram: Tensor, floor: float, noise: float = 0.0) -> Tensor:
    """x (gram + shift I)^-1 x^H (B, M) for each row x of `rows` (B, M, n)."""
    trace = gram.diagonal(dim1=1, dim2=2).real.sum(1)[:, None, None] + (noise + TINY)
    identity = identity_matrix(gram.shape[1], trace)
    inverse = linalg.inverse(torch.addcmul(gram, floor * trace + noise, identity) / trace)
    columns = rows.mT.resolve_conj().contiguous()
    return (inverse.mT.bmm(columns) * columns.conj_physical()).sum(1).real.clamp_min(0)
