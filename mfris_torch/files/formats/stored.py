"""What every reader returns: arrays by dotted name, each read only when it is asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mfris_torch.errors import InputError

# Structs and links may nest without end.
MOST_DEPTH = 16
# Cells of different shapes get a name each, as in c{2}, if there are no more than this.
_MOST_NAMED_CELLS = 16


@dataclass(frozen=True)
class StoredArray:
    """An array's shape as its author saw it, and a function that reads it.

    Attributes:
        real: whether it is stored without an imaginary part.
        fault: what it is instead, if it is not an array of numbers.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    real: bool = False
    fault: str | None = None


Arrays = dict[str, StoredArray]
# A file's variables. Each is looked into only on demand, so an odd one harms no other.
Variables = dict[str, Callable[[], Arrays]]


def unusable(fault: str, shape: tuple[int, ...] = ()) -> StoredArray:
    """Something that is not an array of numbers. `fault` completes "array 'x' ..."."""

    def refuse() -> np.ndarray:
        raise InputError(f"it {fault}")

    return StoredArray(shape, refuse, fault=fault)


def typed(shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray]) -> StoredArray:
    """An array of this dtype, which is usable if that is a kind of number."""
    if dtype.kind not in "biufc":
        return unusable(f"holds {dtype} values, not numbers", tuple(shape))
    return StoredArray(tuple(shape), read, real=dtype.kind != "c")


def held(array: np.ndarray) -> StoredArray:
    """An array that is already in memory."""
    return typed(array.shape, array.dtype, lambda: array)


def cells(name: str, items: Sequence[Arrays], shape: Sequence[int]) -> Arrays:
    """A cell or struct array as arrays with the cells' axes first.

    Args:
        name: of the variable.
        items: what each cell holds, under that same name, in C order.
        shape: of the cells. Its axes of length 1 are dropped.
    """
    if len(items) == 1:
        return items[0]
    if not items:
        return {name: unusable("is an empty cell array", tuple(shape))}
    outer, arrays = tuple(n for n in shape if n != 1), {}
    for key, first in items[0].items():
        parts = [item.get(key) for item in items]
        if all(x is not None and not x.fault and x.shape == first.shape for x in parts):
            arrays[key] = _stacked([x for x in parts if x], outer)
        else:
            arrays[key] = unusable("holds cells that are not arrays of one shape", tuple(shape))
    if (
        any(x.fault for x in arrays.values())
        and len(outer) == 1
        and len(items) <= _MOST_NAMED_CELLS
    ):
        for number, item in enumerate(items, 1):
            arrays |= {f"{name}{{{number}}}{key[len(name) :]}": x for key, x in item.items()}
    return arrays


def flattened(name: str, value: Any, leaf: Callable[[Any], StoredArray], depth: int = 0) -> Arrays:
    """The arrays in nested dicts, lists, and NumPy's object and record arrays."""
    if depth > MOST_DEPTH:
        return {}

    def inner(key: str, item: Any) -> Arrays:
        return flattened(key, item, leaf, depth + 1)

    if isinstance(value, dict):
        named = (inner(f"{name}.{key}" if name else str(key), x) for key, x in value.items())
        return {key: x for arrays in named for key, x in arrays.items()}
    if isinstance(value, list | tuple):
        return cells(name, [inner(name, x) for x in value], [len(value)])
    if isinstance(value, np.ndarray) and value.dtype.names:
        records = ({key: x[key] for key in value.dtype.names} for x in value.ravel())
        return cells(name, [inner(name, x) for x in records], value.shape)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return cells(name, [inner(name, x) for x in value.ravel()], value.shape)
    return {name: leaf(value)}


def _stacked(parts: list[StoredArray], outer: tuple[int, ...]) -> StoredArray:
    inner = parts[0].shape
    # MATLAB's vectors are matrices; with two axes of cells, the spare axis would be a fourth.
    shape = (*outer, *(inner if len(outer) + len(inner) <= 3 else (n for n in inner if n != 1)))
    assert math.prod(outer) == len(parts)
    return StoredArray(
        shape,
        lambda: np.stack([x.read() for x in parts]).reshape(shape),
        all(x.real for x in parts),
    )
