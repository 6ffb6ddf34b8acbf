"""Splitting a step's arguments into the tensors that a kernel takes, and all that it fixes."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mfris_torch.physics.rows import Rows

# A tensor or a float, its `Class.field`, and whether its first axis is the batch.
Leaf = tuple[Any, str, bool]


def flatten(value: Any, leaves: list[Leaf], name: str = "", batched: bool = True) -> Any:
    """The skeleton of nested tuples, dataclasses and modules. Tensors and floats go to `leaves`.

    A float is a leaf so that another value needs no other kernel. Only the tensors of a `Rows`
    or a tuple have a batch axis.
    """
    if (is_tensor := isinstance(value, Tensor)) or isinstance(value, float):
        leaves.append((value, name, batched and is_tensor))
        return ...
    if (fields := _fields(value)) is None:
        return value
    batched = batched and isinstance(value, Rows | tuple)
    owner = type(value).__name__
    items = [flatten(x, leaves, f"{owner}.{field}", batched) for field, x in fields.items()]
    return type(value), tuple(fields), *items


def rebuild(skeleton: Any, values: Iterator[Any]) -> Any:
    """The inverse of `flatten`, with `values` in place of the leaves."""
    if skeleton is ...:
        return next(values)
    if not isinstance(skeleton, tuple):
        return skeleton
    kind, names, items = *skeleton[:2], [rebuild(item, values) for item in skeleton[2:]]
    if issubclass(kind, tuple):
        return tuple.__new__(kind, items)
    result = object.__new__(kind)
    if isinstance(result, nn.Module):
        nn.Module.__init__(result)
        for name, item in zip(names, items, strict=True):
            setattr(result, name, item)
    else:
        vars(result).update(zip(names, items, strict=True))
    return result


def as_real(x: Tensor) -> Tensor:
    """A complex tensor as real pairs, and any other as it is."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def _fields(value: Any) -> dict[str, Any] | None:
    """The parts of a container by name. Those of a plain tuple are named by their position."""
    if isinstance(value, tuple):
        names = getattr(value, "_fields", None) or map(str, range(len(value)))
        return dict(zip(names, value, strict=True))
    if isinstance(value, nn.Module):
        own = {name: x for name, x in vars(value).items() if name[0] != "_" and name != "training"}
        return own | value._parameters | value._modules
    if is_dataclass(value):
        # Neither cached properties nor class variables.
        return {name: x for name, x in vars(value).items() if name in value.__dataclass_fields__}
    return None
