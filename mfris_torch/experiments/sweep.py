"""Varying one scenario key over several curves, on common random channels."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import prepare, solve, used_by, warn_if_unused
from mfris_torch.devices import gpus_of
from mfris_torch.errors import DataWarning, InputError, RangeWarning, require_count
from mfris_torch.experiments.entrants import resolve
from mfris_torch.experiments.plotting import RATE_UNIT, save_figure
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import interval
from mfris_torch.experiments.sweep_figure import sweep_figure
from mfris_torch.experiments.text import table
from mfris_torch.files.atomic import PathLike, as_path, check_output
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.files.tables import write_csv
from mfris_torch.limits import MAX_REALIZATIONS
from mfris_torch.methods.registry import REGISTRY, check_method
from mfris_torch.network.checkpoints import FORMER_WEIGHTS
from mfris_torch.physics.generation import generate_channels
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import part_store
from mfris_torch.scenario import Scenario, scenario_key

_SAMPLES = 32
Part = Callable[[], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Curve:
    """One line of a sweep: a method, as named in `compare`, under some changes to the scenario.

    `supply_share` of `power_dbm` is taken from the base station to supply the surface, for a
    comparison at equal total power.
    """

    label: str
    method: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 1.0
    supply_share: float = 0.0

    def scenario(self, base: Scenario) -> Scenario:
        """The scenario of this curve at one point."""
        changed = base.replace(**self.changes)
        if not self.supply_share:
            return changed
        if not 0 < self.supply_share < 1:
            raise InputError(f"supply_share must be from 0 to below 1, not {self.supply_share!r}")
        return changed.replace(
            supply_mw=1e3 * self.supply_share * changed.power,
            power_dbm=changed.power_dbm + 10 * math.log10(1 - self.supply_share),
        )


@dataclass
class Sweep:
    """One row for each curve and value; docs/formats.md lists the columns."""

    key: str
    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        return self.table()

    def table(self) -> str:
        """The main columns as aligned text."""
        columns = {
            "curve": "curve",
            self.key: self.key,
            "rate": RATE_UNIT,
            "least_rate": "least rate",
        }
        columns |= {"floor_met_share": "floor met", "outage": "outage", "surface_off_share": "off"}
        return table(self.rows, columns)

    def figure(self, title: str = "", x_label: str | None = None) -> Figure:
        """Mean rates with their 95% bands; channel errors and fairness get panels of their own."""
        return sweep_figure(self.key, self.rows, title, x_label)

    def save(self, stem: PathLike, title: str = "", x_label: str | None = None) -> None:
        """Write `stem`.csv, `stem`.png and `stem`.pdf."""
        write_csv(f"{stem}.csv", self.rows)
        save_figure(self.figure(title, x_label), stem)


def curves_for(
    methods: Sequence[str], surfaces: Sequence[str], scenario: Scenario, effort: float = 1.0
) -> list[Curve]:
    """Each method on each surface to which it applies; `search` where none of them does.

    Without `methods`, a surface with amplifiers gets `learned-fast` and any other `search`.
    """
    curves = []
    for changed in [scenario.replace(surface=x) for x in surfaces] or [scenario]:
        names = methods or ["learned-fast" if changed.surface in ("mf", "active") else "search"]
        if not surfaces:
            return [Curve(name, name, effort=effort) for name in names]
        usable = [
            x for x in names if changed.surface in REGISTRY[resolve(x, changed, {})[0]].surfaces
        ]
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
    out: PathLike | None = None,
    count: int = 100,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    checkpoint: PathLike | None = None,
    ao: AOSettings | None = None,
    compile: bool = False,
    progress: bool = False,
) -> Sweep:
    """Solve `count` realizations for each value and curve.

    Args:
        scenario, seed, device, checkpoint, ao, compile, progress: as for `solve`.
        key: any scenario key.
        values: its values.
        curves: `Curve`s, or the names of methods.
        out: a path without a suffix, if `out`.csv, .png and .pdf are to be written. Finished work
            is then kept in the folder `out`.parts, so the same call resumes after any failure.
        count: realizations for each point. All points share their random numbers.
        workers: local processes; all cores by default. On GPUs there is one for each.
        scheduler: the address of a Dask scheduler, used instead.
    """
    scenario, key = load_scenario(scenario), scenario_key(key)
    values = [x.tolist() if hasattr(x, "tolist") else x for x in values]
    lines = [
        Curve(x, x) if isinstance(x, str) else x
        for x in ([curves] if isinstance(curves, str) else curves)
    ]
    require_count("count", count, high=MAX_REALIZATIONS)
    if out is not None:
        check_output(f"{as_path(out)}.csv", (".csv",))
    if not all(isinstance(curve, Curve) for curve in lines):
        raise InputError("each of curves must be a Curve or the name of a method")
    if not values or not lines or len({curve.label for curve in lines}) < len(lines):
        raise InputError("a sweep needs at least one value, and curves with different labels")
    given: dict[str, Any] = {"checkpoint": checkpoint, "ao": ao, "compile": compile}
    warn_if_unused((resolve(curve.method, scenario, {})[0] for curve in lines), given)

    # The parts of batched methods, which may run on a GPU, and those of the others.
    tasks: dict[bool, dict[str, Part]] = {True: {}, False: {}}
    points, weights = [], set()
    for (line, curve), (column, value) in product(enumerate(lines), enumerate(values)):
        actual = curve.scenario(scenario.replace(**{key: value}))
        method, assumed, own = resolve(curve.method, actual, given | {"effort": curve.effort})
        check_method(method, actual if actual.fair else assumed)
        _, options = prepare(generate_channels(actual, 1, seed), assumed, method, seed=seed, **own)
        weights.add(options.predictor.description.get("sha256") if options.predictor else None)
        record, own = REGISTRY[method], own | used_by(method, {"checkpoint": options.predictor})
        run = partial(
            _solve_part,
            actual,
            assumed,
            method,
            seed,
            own | {"device": device if record.batched else "cpu"},
        )
        parts = {
            f"{line}-{column}-{first}": partial(run, first, min(record.part_size, count - first))
            for first in range(0, count, record.part_size)
        }
        tasks[record.batched] |= parts
        points.append((curve, value, actual, list(parts)))

    settings = {
        "scenario": scenario.to_dict(),
        "key": key,
        "values": values,
        "curves": {curve.label: asdict(curve) | {"position": i} for i, curve in enumerate(lines)},
        "count": count,
        "seed": seed,
        "compile": compile,
        "checkpoint": sorted(filter(None, weights)),
        "ao": asdict(ao or AOSettings()),
    }
    gpus = [] if scheduler else gpus_of(device)
    superseded = {"checkpoint": [[x] for x in FORMER_WEIGHTS]} if checkpoint is None else {}
    with part_store(out, settings, superseded) as store:
        missing = {
            kind: [x for x in own.items() if x[0] not in store] for kind, own in tasks.items()
        }
        total = sum(map(len, tasks.values()))
        done, title = total - sum(map(len, missing.values())), Path(out or key).name
        groups = (
            [(missing[True], gpus), (missing[False], [])]
            if gpus
            else [(missing[False] + missing[True], [])]
        )
        with progress_bar(title, total, progress, done, "part") as bar:
            for group, devices in groups:
                for name, scores in run_tasks(group, workers, scheduler, devices):
                    store.save(name, scores)
                    bar.update()
        rows = [
            {"curve": curve.label, "method": curve.method, "surface": actual.surface, key: value}
            | _summary([store.load(name) for name in names])
            | {"objective": actual.objective}
            for curve, value, actual, names in points
        ]
        result = Sweep(key, rows)
        if out is not None:
            result.save(out)
    return result


def _solve_part(
    actual: Scenario,
    assumed: Scenario,
    method: str,
    seed: int,
    options: dict[str, Any],
    first: int,
    count: int,
) -> dict[str, np.ndarray]:
    channels = generate_channels(actual, count, seed, first=first)
    with warnings.catch_warnings():
        # The process that leads the sweep has already warned of the scenario.
        for category in (RangeWarning, DataWarning):
            warnings.simplefilter("ignore", category)
        solution = solve(channels, assumed, method, seed=seed, **options)
    return score(channels, solution, actual, _SAMPLES, first)


def _summary(parts: list[dict[str, np.ndarray]]) -> dict[str, Any]:
    # Parts stored by an earlier release lack the later scores.
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    scores = {name: np.concatenate([part[name] for part in parts]) for name in shared}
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
        **interval("least_rate", scores.get("least_rate")),
        "floor_met_share": mean_or_none(scores, "floor_met"),
        **interval("delivered_rate", scores.get("delivered_rate")),
    }
