"""Rewriting a graph so that it works on several rows at once, one to a vector lane.

Matrices of three or four users are too small for vector instructions, but the batch is not. Every
tensor therefore gets a last axis: (B, ...) becomes (B / LANES, ..., LANES), and a tensor that all
rows share ends in an axis of length 1.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

aten = torch.ops.aten

LANES = 16


def operations(names: str) -> set[Any]:
    """The operations of torch with these names, each with all its overloads."""
    return {getattr(aten, name) for name in names.split()}


_FACTORIES = operations("arange eye full ones scalar_tensor zeros")
_RESIZING = operations("_unsafe_view expand new_zeros view")
# Operations that need only their axes counted anew. Pointwise ones have none.
_BY_AXIS = operations(
    "_to_copy all amax amin any cat clone diagonal expand_as full_like gather ones_like "
    "scatter_add select select_scatter slice slice_scatter split squeeze stack sum sym_size "
    "transpose unbind unsqueeze zeros_like"
)
_EVERY_AXIS_UNLESS_TOLD = operations("all amax amin any squeeze sum")
_AXIS_NAMES = ("dim", "dim0", "dim1", "dim2")


def into_lanes(rows: Tensor) -> Tensor:
    """Real (B, ...) as (B / LANES, ..., LANES). Copies of the last row fill the last lanes."""
    if spare := -len(rows) % LANES:
        rows = torch.cat([rows, rows[-1:].expand(spare, *rows.shape[1:])])
    return rows.unflatten(0, (-1, LANES)).movedim(1, -1).contiguous()


def out_of_lanes(lanes: Tensor, count: int) -> Tensor:
    """The inverse of `into_lanes`, for `count` rows."""
    return lanes.movedim(-1, 1).contiguous().flatten(0, 1)[:count]


class InLanes(fx.Transformer):
    """The same real graph, for tensors with a last axis of lanes."""

    def call_function(self, target: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        kind = getattr(target, "overloadpacket", None)
        if kind is None:  # Python's own operators, on sizes or pointwise
            return super().call_function(target, args, kwargs)
        if kind in _RULES:
            return _RULES[kind](*args, **kwargs)
        if kind in _FACTORIES:
            return _last(super().call_function(target, args, kwargs))
        if kind in _RESIZING:
            resize = aten.reshape.default if kind in (aten.view, aten._unsafe_view) else target
            return resize(args[0], [*args[1], aten.sym_size.int(args[0], -1)], **kwargs)
        mixes_lanes = kind in _EVERY_AXIS_UNLESS_TOLD and len(args) < 2
        if mixes_lanes or not (kind in _BY_AXIS or torch.Tag.pointwise in target.tags):
            raise NotImplementedError(f"{target} has no rule in lanes")
        names = (argument.name for argument in target._schema.arguments)
        args = [
            _axis(x) if name in _AXIS_NAMES else x for name, x in zip(names, args, strict=False)
        ]
        result = super().call_function(target, tuple(args), kwargs)
        return aten.transpose.int(result, -1, -2) if kind is aten.diagonal else result


def _axis(axis: Any) -> Any:
    """An axis that is counted from the end now has the lanes behind it."""
    return axis - (axis < 0) if isinstance(axis, int) else [_axis(x) for x in axis]


def _last(x: Any) -> Any:
    return aten.unsqueeze.default(x, -1)


def _matrix_product(a: Any, b: Any) -> Any:
    terms = aten.unsqueeze.default(a, 3) * aten.unsqueeze.default(b, 1)
    return aten.sum.dim_IntList(terms, [2])


def _diagonal_matrices(x: Any, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Any:
    return aten.diag_embed.default(aten.transpose.int(x, -1, -2), offset, *_axis([dim1, dim2]))


def _with_diagonal(x: Any, diagonal: Any, offset: int = 0, dim1: int = 0, dim2: int = 1) -> Any:
    diagonal = aten.transpose.int(diagonal, -1, -2)
    return aten.diagonal_scatter.default(x, diagonal, offset, *_axis([dim1, dim2]))


_RULES: dict[Any, Callable[..., Any]] = {
    aten.bmm: _matrix_product,
    aten.baddbmm: lambda offset, a, b: offset + _matrix_product(a, b),
    aten.diag_embed: _diagonal_matrices,
    aten.diagonal_scatter: _with_diagonal,
    aten.mv: lambda a, b: aten.sum.dim_IntList(a * b, [1]),
    aten.permute: lambda x, axes: aten.permute.default(x, [*_axis(axes), len(axes)]),
    aten.constant_pad_nd: lambda x, pad, *value: aten.constant_pad_nd.default(
        x, [0, 0, *pad], *value
    ),
}
