"""The style of every figure: lines differ in dash and marker, so they survive grey print."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfris_torch.files.atomic import PathLike, atomic_path

_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#B07A00", "#000000", "#666666", "#56B4E9")
_MARKERS = "osv^DxP*"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (6, 2)), ":", (0, (1, 3)), (0, (3, 3)))
RATE_UNIT = "bit/s/Hz"
MIXED_RATE_LABEL = f"Sum-rate ({RATE_UNIT})\nunder errors: certified"


def new_figure(x_label: str, y_label: str, title: str = "") -> tuple[Figure, Axes]:
    """One pair of labelled axes. No pyplot state is touched."""
    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.grid(alpha=0.3)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Keyword arguments of `plot` for the index-th curve."""
    return {
        "color": _COLORS[index % len(_COLORS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[(index + index // len(_DASHES)) % len(_DASHES)],
        "markerfacecolor": "none",
    }


def add_legend(figure: Figure) -> None:
    """A legend under the axes, where it hides no curve."""
    figure.legend(loc="outside lower center", ncols=2, frameon=False, handlelength=3, fontsize=9)


def save_figure(figure: Figure, stem: PathLike, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write `stem`.png and `stem`.pdf atomically."""
    for suffix in formats:
        with atomic_path(Path(f"{stem}.{suffix}")) as temporary:
            figure.savefig(temporary, format=suffix, dpi=130)
