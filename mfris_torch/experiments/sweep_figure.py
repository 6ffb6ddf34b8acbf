"""The picture of a sweep: one panel for each quantity, so that like is compared with like."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfris_torch.experiments.plotting import (
    BAND,
    BAR,
    RATE_UNIT,
    add_legend,
    line_styles,
    new_panels,
    plain_text,
    styled,
)
from mfris_torch.options import NON_ROBUST
from mfris_torch.scenario import OWN

Rows = Sequence[Mapping[str, Any]]
_AXIS_LABELS = {
    "elements": "Elements $M$",
    "active_elements": "Amplifying or reflecting elements $M_A$",
    "antennas": "Antennas $N$",
    "users": "Users $K$",
    "power_dbm": "Power budget (dBm)",
    "direct_loss_db": "Extra loss on the direct link (dB)",
    "kappa2": r"Relative squared error $\kappa^2$",
    "nmse": "NMSE of the channel estimate",
    "phase_bits": "Phase bits",
    "min_rate": f"Floor on each rate ({RATE_UNIT})",
    **{f"surface_{axis}": f"Surface position {axis.upper()} (m)" for axis in "xyz"},
}
_UNITS = {"db": "dB", "dbm": "dBm", "mw": "mW"}
_SUM_RATE = f"Sum-rate ({RATE_UNIT})"
_LEAST_RATE = f"Least user rate ({RATE_UNIT})"
_OBJECTIVES = {
    "sum-rate": _SUM_RATE,
    "max-min": _LEAST_RATE,
    "proportional-fair": f"Geometric mean rate ({RATE_UNIT})",
    "energy-efficiency": f"Energy efficiency ({RATE_UNIT}/W)",
    "min-power": "1 / transmit power (1/W)",
    "secrecy": f"Secrecy sum-rate ({RATE_UNIT})",
}
_DELIVERED = f"Delivered sum-rate ({RATE_UNIT})"
# A curve under errors has the label of its counterpart with this added, and shares its style.
ROBUST_SUFFIX = ", robust"


def objective_label(name: str, errors: str = "") -> str:
    """The axis label for an objective; `errors` is "Certified" or "Expected" if there are any."""
    label = _OBJECTIVES.get(name) or plain_text(name.removeprefix(OWN))
    return f"{errors} {label[0].lower()}{label[1:]}" if errors else label


@styled()
def sweep_figure(key: str, rows: Rows, title: str = "", x_label: str | None = None) -> Figure:
    """Means with their 95% bands. A bar marks a point at which the surface is mostly off."""
    curves = {
        x: [row for row in rows if row["curve"] == x]
        for x in dict.fromkeys(row["curve"] for row in rows)
    }
    uncertain = [
        x for x, own in curves.items() if any(row.get("outage") is not None for row in own)
    ]
    panels = _panels(rows, [x for x in curves if x not in uncertain], uncertain)
    name, _, suffix = key.rpartition("_")
    x_label = x_label or _AXIS_LABELS.get(
        key, f"{name} ({_UNITS[suffix]})" if suffix in _UNITS else key
    )
    figure, all_axes = new_panels([(x_label, y, "") for _, y, _ in panels], title)

    values = [row[key] for row in rows]
    numeric = all(isinstance(value, int | float) and np.isfinite(value) for value in values)
    owners = {x.removesuffix(ROBUST_SUFFIX): _owner(own, rows) for x, own in curves.items()}
    styles = dict(zip(owners, line_styles(owners.values()), strict=True))
    for axes, (column, _, labels) in zip(all_axes, panels, strict=True):
        for label in labels:
            own = sorted(curves[label], key=lambda row: row[key]) if numeric else curves[label]
            x = [row[key] if numeric else str(row[key]) for row in own]
            shared = label.removesuffix(ROBUST_SUFFIX)
            _draw(axes, x, own, column, plain_text(shared), styles[shared])
        axes.set_gid(BAND)
        if numeric and min(values) > 0 and max(values) >= 100 * min(values):
            axes.set_xscale("log")
        elif all(isinstance(value, int) for value in values):
            axes.locator_params("x", integer=True)
        if column in ("outage", "floor_met_share"):
            axes.set_ylim(-0.04, 1.04)
    # The sum-rates under errors share a scale. That of perfect knowledge would flatten on it.
    rates = [
        axes
        for axes, (_, y, labels) in zip(all_axes, panels, strict=True)
        if labels == uncertain and "sum-rate" in y
    ]
    limits = np.array([axes.get_ylim() for axes in rates])
    for axes in rates:
        axes.set_ylim(max(limits.min(), -0.02 * limits.max()), limits.max())
    add_legend(figure)
    return figure


def _panels(rows: Rows, exact: list[str], uncertain: list[str]) -> list[tuple[str, str, list[str]]]:
    """Each panel's column, its y label and its curves."""
    objectives = {row["objective"] for row in rows if row.get("objective")} or {"sum-rate"}
    objective, *others = sorted(objectives)
    floors = any(row.get("floor_met_share") is not None for row in rows)
    if objectives <= {"sum-rate", "max-min"}:
        panels = [("nominal_rate" if "max-min" in objectives else "rate", _SUM_RATE, exact)]
        panels += [("least_rate", _LEAST_RATE, exact)] * (floors or "max-min" in objectives)
    else:
        panels = [
            ("rate", "Each curve's own objective" if others else objective_label(objective), exact)
        ]
    if uncertain:
        bounded = any(row.get("certified_rate") is not None for row in rows)
        gaussian = any(row.get("expected_rate") is not None for row in rows)
        errors = ("Certified or expected" if gaussian else "Certified") if bounded else "Expected"
        panels = panels * bool(exact) + [
            ("rate", objective_label("sum-rate" if others else objective, errors), uncertain),
            ("delivered_rate", _DELIVERED, uncertain),
            ("outage", "Probability of an energy outage", uncertain),
        ]
    return panels + [("floor_met_share", "Share that meets the floor", exact + uncertain)] * floors


def _owner(own: Rows, rows: Rows) -> str:
    """The surface or the method whose style a curve takes."""
    surface, method = own[0].get("surface"), own[0].get("method") or own[0]["curve"]
    if method.startswith(NON_ROBUST):
        return NON_ROBUST if surface != "none" else "random"
    several = (
        len({row.get("surface") for row in rows} - {None}) > 1
        and len({row.get("surface") for row in own}) == 1
    )
    return surface if several and surface else method


def _draw(
    axes: Axes, x: list[Any], rows: Rows, column: str, label: str, style: dict[str, Any]
) -> None:
    def values(name: str, otherwise: str = "") -> np.ndarray:
        return np.array(
            [row.get(otherwise) if row.get(name) is None else row[name] for row in rows], float
        )

    # Without errors, every error gives the rate itself and no outage.
    mean = values(column, "rate" if column in ("delivered_rate", "nominal_rate") else "")
    axes.plot(x, np.nan_to_num(mean) if column == "outage" else mean, label=label, **style)
    low, high = values(f"{column}_low"), values(f"{column}_high")
    low = low.clip(0) if not (mean < 0).any() else low
    if np.isfinite(high).any():
        axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    off = [
        i
        for i, row in enumerate(rows)
        if row.get("surface") != "none" and (row.get("surface_off_share") or 0) > 0.5
    ]
    if off and column == "rate":
        axes.plot([x[i] for i in off], mean[off], label="surface mostly off", **BAR)
