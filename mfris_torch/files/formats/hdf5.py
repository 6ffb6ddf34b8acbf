"""HDF5: plain, MATLAB's v7.3 and Octave's. The last two are column-major, so their axes reverse."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mfris_torch.files.formats.stored import (
    MOST_DEPTH,
    Arrays,
    StoredArray,
    Variables,
    cells,
    typed,
    unusable,
)

_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint", b"logical")


@contextmanager
def open_hdf5(path: Path, matlab: bool) -> Iterator[Variables]:
    """The file's top-level datasets and groups."""
    with h5py.File(path, "r") as file:
        yield {name: partial(_arrays, name, item, matlab) for name, item in _members(file)}


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Links to other files or places are not followed."""
    for name in group:
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _arrays(name: str, item: Any, reverse: bool, depth: int = 0) -> Arrays:
    if depth > MOST_DEPTH:
        return {}
    if isinstance(item, h5py.Dataset):
        if item.shape and h5py.check_ref_dtype(item.dtype):
            references = item[()].T if reverse else item[()]
            items = [_arrays(name, item.file[x], reverse, depth + 1) for x in references.ravel()]
            return cells(name, items, references.shape)
        return {name: _dataset(item, reverse)}
    if not isinstance(item, h5py.Group):
        return {}
    members = dict(_members(item))
    if "OCTAVE_NEW_FORMAT" in item.attrs and set(members) == {"type", "value"}:
        return _octave(name, members["type"][()].decode(), members["value"], depth + 1)
    separator = "." if reverse else "/"
    named = (
        _arrays(f"{name}{separator}{key}", x, reverse, depth + 1) for key, x in members.items()
    )
    return {key: x for arrays in named for key, x in arrays.items()}


def _octave(name: str, kind: str, value: Any, depth: int) -> Arrays:
    if kind == "cell" and isinstance(value, h5py.Group):
        members = dict(_members(value))
        shape = tuple(members.pop("dims")[()][::-1])
        keys = np.array(sorted(members, key=lambda key: int(key[1:]))).reshape(shape, order="F")
        return cells(
            name, [_arrays(name, members[key], True, depth) for key in keys.ravel()], shape
        )
    numeric = kind.endswith(("matrix", "scalar")) and isinstance(value, h5py.Dataset)
    if numeric or kind.endswith("struct"):
        return _arrays(name, value, True, depth)
    return {name: unusable(f"is an Octave {kind}, not a full numeric array")}


def _dataset(dataset: Any, reverse: bool) -> StoredArray:
    empty = dataset.attrs.get("MATLAB_empty") or dataset.attrs.get("OCTAVE_EMPTY_MATRIX")
    shape = (0,) if dataset.shape is None or empty else dataset.shape[:: -1 if reverse else 1]
    if dataset.is_virtual or dataset.external:
        return unusable("keeps its data in other files; store it in this one", shape)
    kind = dataset.attrs.get("MATLAB_class", b"double")
    if not (kind.encode() if isinstance(kind, str) else bytes(kind)).startswith(_MATLAB_NUMBERS):
        return unusable("is MATLAB text or an object, not a numeric array", shape)
    fields = dataset.dtype.names or ()
    parts = {field.lower()[:1]: field for field in fields}
    split = len(fields) == 2 and set(parts) == {"r", "i"}
    split = split and all(dataset.dtype[field].kind in "iuf" for field in fields)
    dtype = np.result_type(dataset.dtype[0], np.complex64) if split else dataset.dtype

    def read() -> np.ndarray:
        array = stored = np.asarray(dataset[()])
        if split:
            array = stored[parts["r"]].astype(dtype)
            array.imag = stored[parts["i"]]
        return array.T if reverse else array

    return typed(shape, dtype, read)
