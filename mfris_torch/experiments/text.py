"""Rows of figures as aligned text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_PERCENT_COLUMNS = (
    "outage",
    "agreement",
    "overlap",
    "share",
    "learned",
    "learned-fast",
    "rerank",
    "search",
)


def table(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, str] | None = None) -> str:
    """Aligned text. `columns` maps keys to headings; an interval joins the column of its mean."""
    keys = [key for key in rows[0] if not key.endswith(("_low", "_high"))]
    columns = columns or {key: key.replace("_", " ") for key in keys}
    shown = [key for key in columns if any(row.get(key) is not None for row in rows)]
    lines = [[columns[key] for key in shown], *([_cell(row, key) for key in shown] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligners = [str.ljust if isinstance(rows[0].get(key), str) else str.rjust for key in shown]
    return "\n".join(
        "  ".join(
            align(x, width) for align, x, width in zip(aligners, line, widths, strict=True)
        ).rstrip()
        for line in lines
    )


def _cell(row: Mapping[str, Any], key: str) -> str:
    value = row.get(key)
    if value is None or not isinstance(value, float):
        return "-" if value is None else str(value)
    if key.endswith(_PERCENT_COLUMNS) and "minus" not in key:
        return f"{value:.1%}"
    if row.get(f"{key}_high") is not None:
        return f"{value:.2f} +/- {row[f'{key}_high'] - value:.2f}"
    return f"{value:.0f}" if math.isfinite(value) and abs(value) >= 1000 else f"{value:.4g}"
