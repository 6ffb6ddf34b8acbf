"""Octave's own text format, which its plain `save` writes whatever the suffix; also gzipped."""

import gzip
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.formats.stored import (
    MOST_DEPTH,
    Arrays,
    StoredArray,
    Variables,
    cells,
    unusable,
)
from mfris_torch.limits import MAX_CHANNEL_ENTRIES

_MOST_BYTES, _BLOCK = 2**32, 2**20
# A variable's first two lines.
_HEADER = re.compile(rb"^# name: (.*)\n# type: (?:global )?(.*)\n", re.MULTILINE)
# The declared lengths of a full array or a cell array. A sparse one has other keywords first.
_LENGTHS = re.compile(
    rb"# type: .*\n(?:# rows: (\d+)\s+# columns: (\d+)|# ndims: \d+\s+([\d ]+))\s"
)
_NUMERIC = re.compile(
    r"(float )?(complex )?(matrix|scalar)|u?int\d+ (matrix|scalar)|bool( matrix)?"
)
_PUNCTUATION = bytes.maketrans(b"(),", b"   ")


@dataclass
class _Entry:
    """One variable, cell or field, with its text up to the next entry."""

    name: str
    kind: str
    text: bytes

    def keyword(self, word: str) -> int:
        found = re.search(rb"^# %b: (\d+)" % word.encode(), self.text, re.MULTILINE)
        if found is None:
            raise InputError(f"the file is cut off or damaged in '{self.name}'")
        return int(found[1])

    def layout(self) -> tuple[tuple[int, ...], bytes, bool]:
        """The shape, the text of the values, and whether they are listed column by column."""
        if self.text.startswith(b"# ndims"):
            _, lengths, values = [*self.text.split(b"\n", 2), b""][:3]
            return tuple(map(int, lengths.split())), values, True
        if self.text.startswith(b"# rows"):
            shape = (self.keyword("rows"), self.keyword("columns"))
            return shape, [*self.text.split(b"\n", 2), b""][2], False
        return (1, 1), self.text, False


@contextmanager
def open_octave_text(path: Path, zipped: bool) -> Iterator[Variables]:
    """The file's variables."""
    with (gzip.open if zipped else open)(path, "rb") as file:
        text = b"".join(_blocks(file))
    pieces = _HEADER.split(text.replace(b"\r\n", b"\n"))[1:]
    if not pieces:
        raise InputError("not Octave's text format; unpack it, or in Octave use save -v7")
    if not text.endswith(b"\n"):
        raise InputError("the file is cut off")
    entries = (
        _Entry(name.decode(errors="replace"), kind.decode(errors="replace"), body)
        for name, kind, body in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
    )
    yield {x.name: _arrays(x.name, x, entries, 0).copy for x in entries}


def _blocks(file: Any) -> Iterator[bytes]:
    """The text, up to the first header that declares too much."""
    tail, size = b"", 0
    while block := file.read(_BLOCK):
        for lengths in _LENGTHS.findall(tail + block):
            if (entries := math.prod(map(int, b" ".join(lengths).split()))) > MAX_CHANNEL_ENTRIES:
                raise InputError(
                    f"it declares an array of {entries:,} entries, over the limit of "
                    f"{MAX_CHANNEL_ENTRIES:,}"
                )
        if (size := size + len(block)) > _MOST_BYTES:
            raise InputError("it is too large for a text file; in Octave, use save -v7")
        tail = block[-1024:]
        yield block


def _arrays(name: str, entry: _Entry | None, rest: Iterator[_Entry], depth: int) -> Arrays:
    """What an entry holds. A cell or a struct takes its members from the entries that follow."""
    if entry is None or depth > MOST_DEPTH:
        raise InputError(f"the file is cut off or damaged in '{name}'")
    if entry.kind == "cell":
        shape = entry.layout()[0]
        items = [_arrays(name, next(rest, None), rest, depth + 1) for _ in range(math.prod(shape))]
        order = np.arange(len(items)).reshape(shape, order="F").ravel()
        return cells(name, [items[place] for place in order], shape)
    if entry.kind.endswith("struct"):
        arrays: Arrays = {}
        for _ in range(entry.keyword("length")):
            field = next(rest, None)
            arrays |= _arrays(f"{name}.{field.name if field else ''}", field, rest, depth + 1)
        return arrays
    if not _NUMERIC.fullmatch(entry.kind):
        return {name: unusable(f"is an Octave {entry.kind}, not a full numeric array")}
    return {
        name: StoredArray(
            entry.layout()[0], partial(_values, name, entry), "complex" not in entry.kind
        )
    }


def _values(name: str, entry: _Entry) -> np.ndarray:
    shape, text, by_columns = entry.layout()
    words = text.translate(_PUNCTUATION).replace(b"NA", b"NaN").split()
    parts, single = 1 + ("complex" in entry.kind), entry.kind.startswith("float")
    if len(words) != parts * math.prod(shape):
        raise InputError(f"the file is cut off or damaged in '{name}'")
    values = np.array(words).astype(np.float32 if single else np.float64)
    values = values if parts == 1 else values.view(np.complex64 if single else np.complex128)
    return values.reshape(shape, order="F" if by_columns else "C")
