"""CSV tables that open safely in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from mfris_torch.files.atomic import PathLike, atomic_path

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


def _cell(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _CONVERTED.match(value) else value
