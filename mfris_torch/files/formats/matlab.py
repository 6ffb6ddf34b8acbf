"""MATLAB's formats before v7.3. SciPy reads the values, but its listing fails on any object."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.formats.stored import (
    Arrays,
    StoredArray,
    Variables,
    flattened,
    held,
    unusable,
)

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OPAQUE, _COMPLEX_FLAG = 1, 2, 17, 0x800
# Sparse, and the floating and integer classes.
_NUMERIC = range(5, 16)
# Enough for the flags, the dimensions and the name, compressed or not.
_HEADER_BYTES = 4096
_OBJECT = "is MATLAB text or an object, not a numeric array"


@contextmanager
def open_v5(path: Path) -> Iterator[Variables]:
    """The variables of a file saved with -v6 or -v7."""
    yield {
        name: partial(_variable, path, name, flags, shape) for name, flags, shape in _headers(path)
    }


@contextmanager
def open_v4(path: Path) -> Iterator[Variables]:
    """The matrices of a file saved with -v4."""
    from scipy.io import whosmat

    yield {name: partial(_loaded, path, name) for name, *_ in whosmat(path, appendmat=False)}


def _variable(path: Path, name: str, flags: int, shape: tuple[int, ...]) -> Arrays:
    if flags & 0xFF in (_CELL, _STRUCT):
        return _loaded(path, name)
    if flags & 0xFF not in _NUMERIC:
        return {name: unusable(_OBJECT, shape)}
    return {
        name: StoredArray(
            shape, lambda: _loaded(path, name)[name].read(), not flags & _COMPLEX_FLAG
        )
    }


def _loaded(path: Path, name: str) -> Arrays:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        # SciPy names every object "None", and warns of the duplicates.
        warnings.simplefilter("ignore")
        value = loadmat(path, variable_names=[name], appendmat=False)[name]
    return flattened(name, value, _leaf)


def _leaf(value: Any) -> StoredArray:
    value = value.toarray() if hasattr(value, "toarray") else value
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
    return held(value) if numeric else unusable(_OBJECT)


def _headers(path: Path) -> Iterator[tuple[str, int, tuple[int, ...]]]:
    """Each variable's name, flags and shape. A cut-off file must not pass for a shorter one."""
    size = path.stat().st_size
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag) if len(tag) == 8 else (0, size)
            if (end := file.tell() + length) > size:
                raise InputError("the file is cut off")
            head = file.read(min(length, _HEADER_BYTES))
            file.seek(end)
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEADER_BYTES)[8:]
            elif kind != _MATRIX:
                raise InputError("the file is damaged: it holds something that is no variable")
            fields = _fields(head, order)
            (flags,) = struct.unpack_from(f"{order}I", next(fields))
            # An object has a name but no dimensions.
            lengths = b"" if flags & 0xFF == _OPAQUE else next(fields)
            if name := next(fields).decode("latin-1"):
                yield name, flags, struct.unpack(f"{order}{len(lengths) // 4}i", lengths)


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    """The data of each element. One of up to four bytes may share a word with its tag."""
    place = 0
    while True:
        kind, length = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:
            yield data[place + 4 : place + 4 + (kind >> 16)]
            place += 8
        else:
            yield data[place + 8 : place + 8 + length]
            place += 8 + -(-length // 8) * 8
