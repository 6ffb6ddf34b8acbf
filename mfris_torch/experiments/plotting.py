"""The style of every figure. Lines differ in dash and marker too, so they survive grey print."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mfris_torch.files.atomic import PathLike, atomic_path

RATE_UNIT = "bit/s/Hz"
_LONG, _DOUBLE = (0, (6, 2)), (0, (5, 1, 1, 1, 1, 1))
# Colour, marker and dash of each surface and each method, the same in every figure.
_STYLES: dict[str, tuple[str, str, Any]] = {
    "mf": ("#0072B2", "o", "-"),
    "self-sustaining": ("#009E73", "v", "-."),
    "active": ("#CC79A7", "P", _DOUBLE),
    "passive": ("#D55E00", "s", "--"),
    "none": ("#000000", "x", ":"),
    "learned-fast": ("#0072B2", "o", "-"),
    "learned": ("#56B4E9", "D", _LONG),
    "search": ("#6A3D9A", "^", "-."),
    "ao": ("#B2182B", "s", "--"),
    "ao:paper": ("#E69F00", "p", _DOUBLE),
    "strongest": ("#8C6D31", "<", _LONG),
    "random": ("#777777", ">", ":"),
    "rerank": ("#1B7837", "h", "--"),
    "non-robust": ("#E69F00", "*", _LONG),
}
_SPARE_COLORS = ("#E7298A", "#66A61E", "#A6761D", "#7570B3", "#1B9E77", "#444444", "#D95F02")
_SPARE_MARKERS = "X8d1234"
_SPARE_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", _LONG)
# Marks a point at which a curve stops meaning what its label says.
BAR: dict[str, Any] = {"marker": "|", "markersize": 16, "color": "0.35", "linestyle": "none"}


def new_figure(x_label: str, y_label: str, title: str = "") -> tuple[Figure, Axes]:
    """One pair of labelled axes. No pyplot state is touched."""
    figure, (axes,) = new_panels([(x_label, y_label, title)])
    return figure, axes


def new_panels(
    labels: Sequence[tuple[str, str, str]], title: str = ""
) -> tuple[Figure, list[Axes]]:
    """Axes for each (x label, y label, title): up to three in a row, or four in a square."""
    rows, columns = (2, 2) if len(labels) == 4 else (1, len(labels))
    size = (6.4, 4.6) if len(labels) == 1 else (4.6 * columns, 0.9 + 3.5 * rows)
    figure = Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for axes, (x_label, y_label, name) in zip(panels, labels, strict=True):
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_title(name, fontsize=11)
        axes.grid(alpha=0.3)
    if title:
        figure.suptitle(title)
    return figure, panels


def style_of(name: str) -> dict[str, Any]:
    """Keyword arguments of `plot` for a surface or a method."""
    return line_styles([name])[0]


def line_styles(names: Iterable[str]) -> list[dict[str, Any]]:
    """A style for each curve: that of its surface or method, unless another curve has taken it."""
    styles, taken, spares = [], set(), 0
    for name in names:
        key = (
            "none" if name == "no surface" else name if name in _STYLES else name.partition(":")[0]
        )
        if key in _STYLES and _STYLES[key][:2] not in taken:
            color, marker, dash = _STYLES[key]
            taken.add((color, marker))
        else:
            color, marker, dash = (
                x[spares % len(x)] for x in (_SPARE_COLORS, _SPARE_MARKERS, _SPARE_DASHES)
            )
            spares += 1
        styles.append(
            {"color": color, "marker": marker, "linestyle": dash, "markerfacecolor": "none"}
        )
    return styles


def plain_text(label: str) -> str:
    """A user's label, safe from Matplotlib's mathematics."""
    return label.replace("$", r"\$")


def add_legend(figure: Figure) -> None:
    """One legend for all panels, under them, where it hides no curve."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {
            x: handle for handle, x in zip(handles, labels, strict=True) if x not in entries
        }
    # The entry for the bars explains the curves, so it follows them.
    entries = dict(sorted(entries.items(), key=lambda x: _is_note(x[1])))
    columns = 2 if len(figure.axes) == 1 else 3 if max(map(len, entries), default=0) > 16 else 4
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3,
        fontsize=9,
    )


def _is_note(handle: Any) -> bool:
    return isinstance(handle, Line2D) and handle.get_marker() == BAR["marker"]


def save_figure(figure: Figure, stem: PathLike, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write `stem`.png and `stem`.pdf atomically."""
    for suffix in formats:
        with atomic_path(Path(f"{stem}.{suffix}")) as temporary:
            figure.savefig(temporary, format=suffix, dpi=130)
