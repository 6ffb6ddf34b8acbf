"""The style of every figure: one column of an IEEE journal, with fonts that its checks accept.

Lines differ in dash and marker too, so they survive grey print.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfris_torch.files.atomic import PathLike, atomic_path

RATE_UNIT = "bit/s/Hz"
BAND = "95% interval of the mean"
# In inches: the column, a panel's height, and that of a line of the legend.
_COLUMN, _PANEL, _LEGEND_LINE = 3.5, 2.25, 0.15
# Not SciencePlots: once it is installed Lightning imports it, with pyplot and deprecation warnings.
_STYLE: dict[Any, Any] = {
    # Type 42 is TrueType. STIX comes with Matplotlib and matches Times.
    **dict.fromkeys(("pdf.fonttype", "ps.fonttype"), 42),
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "text.usetex": False,
    **dict.fromkeys(("font.size", "axes.titlesize", "axes.labelsize", "figure.titlesize"), 8),
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), 8),
    **dict.fromkeys(("xtick.direction", "ytick.direction"), "in"),
    **dict.fromkeys(("axes.linewidth", "grid.linewidth", "patch.linewidth"), 0.5),
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "figure.dpi": 150,
    # A tight box would change the width.
    "savefig.bbox": "standard",
}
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
    "random-phases": ("#999933", "d", "-."),
    "rerank": ("#1B7837", "h", "--"),
    "non-robust": ("#E69F00", "*", _LONG),
}
_SPARE_COLORS = ("#E7298A", "#66A61E", "#A6761D", "#7570B3", "#1B9E77", "#444444", "#D95F02")
_SPARE_MARKERS = "X81234"
_SPARE_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", _LONG)
# Marks a point at which a curve stops meaning what its label says.
BAR: dict[str, Any] = {"marker": "|", "markersize": 10, "color": "0.35", "linestyle": "none"}


@contextmanager
def styled() -> Iterator[None]:
    """The settings under which figures are built and saved. Also a decorator."""
    with matplotlib.rc_context(_STYLE):
        yield


class StyledFigure(Figure):
    """A figure that keeps its fonts whoever saves it."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with styled():
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def new_figure(x_label: str, y_label: str, title: str = "") -> tuple[Figure, Axes]:
    """One pair of labelled axes. No pyplot state is touched."""
    figure, (axes,) = new_panels([(x_label, y_label, title)])
    return figure, axes


def new_panels(
    labels: Sequence[tuple[str, str, str]], title: str = ""
) -> tuple[Figure, list[Axes]]:
    """Axes for each (x label, y label, title), one above the other."""
    figure = StyledFigure(figsize=(_COLUMN, _PANEL * len(labels)), layout="constrained")
    panels = list(figure.subplots(len(labels), squeeze=False).ravel())
    for axes, (x_label, y_label, name) in zip(panels, labels, strict=True):
        axes.set(xlabel=x_label, ylabel=y_label, title=name)
        axes.grid(alpha=0.3)
    if title:
        figure.suptitle(title)
    return figure, panels


@styled()
def panels_alone(figure: Figure) -> list[Figure]:
    """A figure for each panel, with its own legend and without the common title."""
    copies = [deepcopy(figure) for _ in figure.axes]
    for number, own in enumerate(copies):
        kept = own.axes[number]
        for other in [x for x in own.axes if x is not kept]:
            own.delaxes(other)
        own.legends.clear()
        own.suptitle("")
        kept.set_subplotspec(own.add_gridspec()[0])
        add_legend(own)
    return copies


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
    if any(axes.collections for axes in figure.axes if axes.get_gid() == BAND):
        entries[BAND] = Patch(color="0.5", alpha=0.25, linewidth=0)
    columns = 1 if max(map(len, entries), default=0) > 27 else 2
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        handlelength=2.8,
        columnspacing=1,
        labelspacing=0.3,
    )
    figure.set_figheight(_PANEL * len(figure.axes) + _LEGEND_LINE * -(-len(entries) // columns))


def _is_note(handle: Any) -> bool:
    return isinstance(handle, Line2D) and handle.get_marker() == BAR["marker"]


def save_figure(figure: Figure, stem: PathLike, formats: Sequence[str] = ("png", "pdf")) -> None:
    """Write `stem`.png and `stem`.pdf atomically."""
    for suffix in formats:
        with atomic_path(Path(f"{stem}.{suffix}")) as temporary:
            figure.savefig(temporary, format=suffix, dpi=250)
