"""One matrix as CSV or other delimited text, with complex numbers as MATLAB or NumPy write them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.formats.stored import Variables, held
from mfris_torch.files.text import decode, plain_ascii

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_MOST_BYTES = 2**28
_NUMBER = re.compile(r"\(?[+-]?\.?\d")
# What MATLAB writes, 1 + 2i, and older NumPy, 1+-2j.
_SPACED_SIGN, _DOUBLED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +"), re.compile(r"\+(?=-)")


@contextmanager
def open_delimited(path: Path) -> Iterator[Variables]:
    """The matrix, under the file's stem. Comments and headings above it are skipped."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError("it is too large for a text file; save it as .npz or .mat")
    text = plain_ascii(decode(path.read_bytes())).replace('"', "")
    text = _DOUBLED_SIGN.sub("", _SPACED_SIGN.sub(r"\1", text))
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(",;\t| \x1a") and not line.lstrip().startswith(("#", "%"))
    ]
    separator = next((x for x in ";\t|," if lines and x in lines[-1][1].strip()), None)
    rows = [(number, _cells(line, separator)) for number, line in lines]
    while rows and _is_heading(rows[0][1], rows[-1][1]):
        del rows[0]
    if not rows:
        raise InputError("it holds no numbers")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            cause = "; the file may be cut off" * (number == rows[-1][0])
            raise InputError(
                f"line {number} has {len(cells)} values, but line {rows[0][0]} has "
                f"{len(rows[0][1])}{cause}"
            )
    matrix = np.array([[_value(cell, number) for cell in cells] for number, cells in rows])
    if not text.endswith("\n") and matrix.imag.any() and not matrix[-1, -1].imag:
        raise InputError("its last number has no imaginary part; the file may be cut off")
    yield {path.stem: {path.stem: held(matrix if matrix.imag.any() else matrix.real)}.copy}


def _cells(line: str, separator: str | None) -> list[str]:
    return [x.strip() for x in line.rstrip(f"{separator or ''} ").split(separator)]


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """A row of words, or pandas' row of column numbers above complex values."""
    numbered = cells == list(map(str, range(len(last)))) and last[-1].endswith(("i", "j", ")"))
    return numbered or not any(_NUMBER.match(x) or x.lower() in ("nan", "inf") for x in cells)


def _value(cell: str, line: int) -> complex:
    try:
        # A comma that did not separate the cells is a decimal one.
        return complex(re.sub(r"[iI](?=\)?$)", "j", cell.replace(",", ".")))
    except ValueError:
        raise InputError(
            f"line {line}: {cell[:40]!r} is not a number such as 1e-3+2e-4i; the file must hold "
            "one matrix, with no labels beside its rows"
        ) from None
