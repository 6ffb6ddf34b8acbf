"""CSV tables that open safely in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, atomic_path
from mfris_torch.files.reading import reading
from mfris_torch.files.text import decode

# Spreadsheets run a cell that starts like a formula, and convert one like a number or a date.
_CONVERTED = re.compile(r"[\t\r\n]|\s*([=+\-@]|[\d.,/:\- eE%]+$|(true|false)$)", re.IGNORECASE)


def write_csv(path: PathLike, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows with the columns of the first. Text stays text, by a leading apostrophe."""
    rows = iter(rows)
    first = next(rows)
    with atomic_path(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, first))
        writer.writerows([_cell(row[key]) for key in first] for row in chain([first], rows))


def read_csv(path: PathLike) -> list[dict[str, Any]]:
    """The rows that `write_csv` wrote, or that a spreadsheet saved, with numbers as numbers."""
    with reading(path, "table") as source:
        lines = decode(source.read_bytes()).splitlines(keepends=True)
        separator = max(",;\t", key=lines[0].count)
        header, *rows = (row for row in csv.reader(lines, delimiter=separator) if any(row))
        for number, row in enumerate(rows, 2):
            if len(row) != len(header):
                raise InputError(f"row {number} has {len(row)} cells for {len(header)} columns")
        names = [name.strip().removeprefix("'") for name in header]
        return [dict(zip(names, (_value(x, separator) for x in row), strict=True)) for row in rows]


def _value(text: str, separator: str) -> Any:
    if text.startswith("'") and _CONVERTED.match(text[1:]):
        return text[1:]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text if separator == "," else text.replace(",", "."))
    return {"": None, "true": True, "false": False}.get(text.strip().lower(), text)


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _CONVERTED.match(value) else value
