"""Varying one scenario key over several curves, on common random channels."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import prepare, solve
from mfris_torch.errors import InputError, RangeWarning, require_count
from mfris_torch.experiments.plotting import (
    MIXED_RATE_LABEL,
    RATE_UNIT,
    add_legend,
    line_style,
    new_figure,
    save_figure,
)
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import interval
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.files.tables import write_csv
from mfris_torch.limits import MAX_REALIZATIONS
from mfris_torch.options import METHOD_SURFACES, NON_ROBUST, Options, check_method, design_method
from mfris_torch.physics.generation import generate_channels
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import PartStore
from mfris_torch.scenario import Scenario, scenario_key

_PART_SIZES = {"ao": 1, "learned-fast": 256}
_PART_SIZE, _SAMPLES = 32, 32
_AXIS_LABELS = {
    "elements": "Elements $M$",
    "active_elements": "Amplifying or reflecting elements $M_A$",
    "antennas": "Antennas $N$",
    "users": "Users $K$",
    "power_dbm": "Power budget (dBm)",
    "direct_loss_db": "Extra loss on the direct link (dB)",
    "kappa2": r"Relative squared error $\kappa^2$",
    **{f"surface_{axis}": f"Surface position {axis.upper()} (m)" for axis in "xyz"},
}
_UNITS = {"db": "dB", "dbm": "dBm", "mw": "mW"}


@dataclass(frozen=True)
class Curve:
    """One line of a sweep: a method (or `non-robust`) under some changes to the scenario."""

    label: str
    method: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 1.0


@dataclass
class Sweep:
    """One row for each curve and value; docs/formats.md lists the columns."""

    key: str
    rows: list[dict[str, Any]]

    def figure(self, title: str = "", x_label: str | None = None) -> Figure:
        """Mean rates with their 95% bands. Curves under channel errors show the certified rate."""
        certified = any(row["certified_rate"] is not None for row in self.rows)
        y_label = MIXED_RATE_LABEL if certified else f"Sum-rate ({RATE_UNIT})"
        name, _, suffix = self.key.rpartition("_")
        plain = f"{name} ({_UNITS[suffix]})" if suffix in _UNITS else self.key
        figure, axes = new_figure(x_label or _AXIS_LABELS.get(self.key, plain), y_label, title)
        values = [row[self.key] for row in self.rows]
        numeric = all(isinstance(value, int | float) and np.isfinite(value) for value in values)
        for index, label in enumerate(dict.fromkeys(row["curve"] for row in self.rows)):
            rows = [row for row in self.rows if row["curve"] == label]
            rows = sorted(rows, key=lambda row: row[self.key]) if numeric else rows
            x = [row[self.key] if numeric else str(row[self.key]) for row in rows]
            mean, low, high = (
                np.array([row[name] for row in rows], float)
                for name in ("rate", "rate_low", "rate_high")
            )
            style, text = line_style(index), label.replace("$", r"\$")
            axes.plot(x, mean, label=text, **style)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
            if rows[0]["method"].startswith(NON_ROBUST) and certified:
                # Its certified rate is often zero, which says little about the usual case.
                sampled = [row["sampled_rate"] or row["rate"] for row in rows]
                thin = style | {"linestyle": "-", "linewidth": 0.7, "marker": "1"}
                axes.plot(x, sampled, label=f"{text}, mean over errors", **thin)
        if numeric and min(values) > 0 and max(values) >= 100 * min(values):
            axes.set_xscale("log")
        add_legend(figure)
        return figure

    def save(self, stem: PathLike, title: str = "", x_label: str | None = None) -> None:
        """Write `stem`.csv, `stem`.png and `stem`.pdf."""
        write_csv(f"{stem}.csv", self.rows)
        save_figure(self.figure(title, x_label), stem)


def curves_for(
    methods: Sequence[str], surfaces: Sequence[str], scenario: Scenario, effort: float = 1.0
) -> list[Curve]:
    """Each method on each surface to which it applies; `search` where none of them does."""
    if not surfaces:
        return [Curve(method, method, effort=effort) for method in methods]
    curves = []
    for surface in surfaces:
        changed = scenario.replace(surface=surface)
        plain = {name: design_method(name, changed)[0] for name in methods}
        for method in plain.values():
            check_method(method)
        usable = [name for name in methods if changed.surface in METHOD_SURFACES[plain[name]]]
        curves += [
            Curve(f"{changed.surface}: {name}", name, {"surface": changed.surface}, effort)
            for name in usable or ["search"]
        ]
    return curves


def sweep(
    scenario: ScenarioLike,
    key: str,
    values: Sequence[Any],
    curves: Sequence[Curve | str] = ("learned-fast",),
    *,
    out: PathLike,
    count: int = 100,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    checkpoint: PathLike | None = None,
    ao: AOSettings | None = None,
    progress: bool = False,
) -> Sweep:
    """Solve `count` realizations for each value and curve, and write `out`.csv, .png and .pdf.

    Finished work is kept in the folder `out`.parts, so the same call resumes after any failure.

    Args:
        scenario, seed, device, checkpoint, ao, progress: as for `solve`.
        key: any scenario key.
        values: its values.
        curves: `Curve`s, or the names of methods.
        out: the path of the outputs, without a suffix.
        count: realizations for each point. All points share their random numbers.
        workers: local processes; all cores by default.
        scheduler: the address of a Dask scheduler, used instead.
    """
    scenario, key = load_scenario(scenario), scenario_key(key)
    values = [x.tolist() if hasattr(x, "tolist") else x for x in values]
    lines = [Curve(x, x) if isinstance(x, str) else x for x in curves]
    require_count("count", count, high=MAX_REALIZATIONS)
    check_output(f"{out}.csv", (".csv",))
    if not values or not lines or len({curve.label for curve in lines}) < len(lines):
        raise InputError("a sweep needs at least one value, and curves with different labels")

    tasks: dict[str, Callable[[], dict[str, np.ndarray]]] = {}
    points, weights = [], set()
    for line, curve in enumerate(lines):
        for column, value in enumerate(values):
            actual = scenario.replace(**{key: value}).replace(**curve.changes)
            method, assumed = design_method(curve.method, actual)
            sample = generate_channels(actual, 1, seed)
            _, options = prepare(
                sample,
                assumed,
                method,
                seed=seed,
                effort=curve.effort,
                checkpoint=checkpoint,
                ao=ao,
            )
            weights.add(options.predictor.description.get("sha256") if options.predictor else None)
            size = _PART_SIZES.get(method, _PART_SIZE)
            parts = {
                f"{line}-{column}-{first}": partial(
                    _solve_part,
                    actual,
                    curve.method,
                    options,
                    device,
                    first,
                    min(size, count - first),
                )
                for first in range(0, count, size)
            }
            tasks |= parts
            points.append((curve, value, actual.surface, list(parts)))

    settings = {
        "scenario": scenario.to_dict(),
        "key": key,
        "values": values,
        "curves": {curve.label: asdict(curve) | {"position": i} for i, curve in enumerate(lines)},
        "count": count,
        "seed": seed,
        "checkpoint": sorted(filter(None, weights)),
        "ao": asdict(ao or AOSettings()),
    }
    store = PartStore(Path(f"{out}.parts"), settings)
    missing = [(name, task) for name, task in tasks.items() if name not in store]
    with progress_bar(
        Path(out).name, len(tasks), progress, len(tasks) - len(missing), "part"
    ) as bar:
        for name, scores in run_tasks(missing, workers, scheduler):
            store.save(name, scores)
            bar.update()
    rows = [
        {"curve": curve.label, "method": curve.method, "surface": surface, key: value}
        | _summary([store.load(name) for name in names])
        for curve, value, surface, names in points
    ]
    result = Sweep(key, rows)
    result.save(out)
    return result


def _solve_part(
    scenario: Scenario, name: str, options: Options, device: str, first: int, count: int
) -> dict[str, np.ndarray]:
    channels = generate_channels(scenario, count, options.seed, first=first)
    method, assumed = design_method(name, scenario)
    with warnings.catch_warnings():
        # The process that leads the sweep has already warned.
        warnings.simplefilter("ignore", RangeWarning)
        solution = solve(
            channels,
            assumed,
            method,
            seed=options.seed,
            device=device,
            effort=options.effort,
            checkpoint=options.predictor,
            ao=options.ao,
        )
    return score(channels, solution, scenario, _SAMPLES, first)


def _summary(parts: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {
        "realizations": len(scores["objective"]),
        **interval("rate", scores["objective"]),
        "nominal_rate": mean_or_none(scores, "sum_rate"),
        **{
            name: mean_or_none(scores, name)
            for name in ("certified_rate", "sampled_rate", "outage")
        },
        "feasible_share": mean_or_none(scores, "feasible"),
        "surface_off_share": mean_or_none(scores, "surface_off"),
        "mean_active_elements": mean_or_none(scores, "active_elements"),
    }
