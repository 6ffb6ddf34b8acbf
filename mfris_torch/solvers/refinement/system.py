"""The linear system of a step: (1 / stiffness + J diag(ease) J^T) forces = targets.

J is the Jacobian of the K x S received amplitudes in v and F. Its part in F has one K x K block
for each stream. With few users the system is solved whole. With many, those blocks are inverted
and the Woodbury identity leaves a system in v, whose order does not grow with K.
"""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import from_pairs, pairs, rounding, solve_dominant
from mfris_torch.solvers.compiling.tracing import is_tracing
from mfris_torch.solvers.refinement.model import LocalModel

# Below this order, the whole system takes fewer operations than its parts.
_LEAST_SPLIT_ORDER = 40


def solve_forces(
    model: LocalModel, combined: Tensor, v_ease: Tensor, F_ease: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    """The forces (B, R, 2KS), and the moves of v (B, R, 2A) that they cause.

    Args:
        model: at the point.
        combined: (B, K, N).
        v_ease, F_ease: (B, 1, 2A) and (B, S), the reciprocals of the damped curvatures.
        targets: (B, R, 2KS).
    """
    order = targets.shape[2]
    if (
        order >= _LEAST_SPLIT_ORDER
        and not is_tracing()
        and v_ease.shape[2] <= order * (1 + model.phases_only)
    ):
        return _by_stream(model, combined, v_ease, F_ease, targets)
    forces = solve_dominant(_whole(model, combined, v_ease, F_ease), targets.mT).mT
    return forces, forces.bmm(model.jacobian.mT) * v_ease


def _whole(model: LocalModel, combined: Tensor, v_ease: Tensor, F_ease: Tensor) -> Tensor:
    (rows, users, _), streams = combined.shape, F_ease.shape[1]
    system = (model.jacobian.mT * v_ease).bmm(model.jacobian)
    turned = pairs(torch.stack([combined, -1j * combined], 2), 3).flatten(1, 2)
    gram = turned.bmm(turned.mT).view(rows, users, 2, users, 2, 1)
    blocks = system.view(rows, users, streams, 2, users, streams, 2)
    by_beam = torch.addcmul(blocks.diagonal(0, 2, 5), gram, F_ease.view(rows, 1, 1, 1, 1, streams))
    system = blocks.diagonal_scatter(by_beam, 0, 2, 5).view_as(system)
    diagonal = system.diagonal(0, 1, 2)
    return system.diagonal_scatter(_loaded(diagonal, model.compliance), 0, 1, 2)


def _by_stream(
    model: LocalModel, combined: Tensor, v_ease: Tensor, F_ease: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor]:
    (rows, users, _), streams, count = combined.shape, F_ease.shape[1], targets.shape[1]
    blocks = combined.bmm(combined.mH)[:, None] * F_ease[..., None, None]
    diagonal = _loaded(blocks.diagonal(0, 2, 3).real, model.slopes.stiffness.mT.reciprocal())
    blocks = blocks.diagonal_scatter(diagonal.to(blocks.dtype), 0, 2, 3).flatten(0, 1)
    # Where only phases move, the first half of the coordinates drops out.
    first = v_ease.shape[2] // 2 * model.phases_only
    root = v_ease[..., first:].clamp_min(1e-30).sqrt()
    stacked = torch.cat([targets, model.jacobian[:, first:] * root.mT], 1)
    by_stream = from_pairs(stacked, users, streams).permute(0, 3, 2, 1).flatten(0, 1)
    eased = solve_dominant(blocks, by_stream).unflatten(0, (rows, streams))
    eased = pairs(eased.permute(0, 3, 2, 1), 2)
    products = stacked[:, count:].bmm(eased.mT)
    system = products[..., count:]
    system = system.diagonal_scatter(_loaded(system.diagonal(0, 1, 2), 1.0), 0, 1, 2)
    moves = solve_dominant(system, products[..., :count]).mT
    forces = torch.baddbmm(eased[:, :count], moves, eased[:, count:], alpha=-1)
    return forces, torch.nn.functional.pad(moves * root, (first, 0))


def _loaded(diagonal: Tensor, added: Tensor | float) -> Tensor:
    return (diagonal + added).add(diagonal.detach(), alpha=rounding(diagonal))
