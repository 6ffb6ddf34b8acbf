"""Varying one scenario key over several curves, on common channels."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.inputs import ObjectiveLike, sized_scenario, with_objective
from mfris_torch.api.solving import prepare, solve, used_by, warn_if_unused
from mfris_torch.devices import gpus_of
from mfris_torch.errors import DataWarning, InputError, RangeWarning, require_count
from mfris_torch.experiments.channel_source import ChannelSource
from mfris_torch.experiments.curves import Curve as Curve
from mfris_torch.experiments.curves import Lines, as_curves
from mfris_torch.experiments.entrants import Entrant, name_of, resolve, run_function
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import interval
from mfris_torch.experiments.sweep_result import Sweep as Sweep
from mfris_torch.files.atomic import PathLike, as_path, check_output
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.limits import MAX_REALIZATIONS
from mfris_torch.methods.registry import REGISTRY
from mfris_torch.network.checkpoints import FORMER_WEIGHTS, weights_digest
from mfris_torch.network.predictor import Predictor
from mfris_torch.objective import Objective
from mfris_torch.physics.channels import Channels, ChannelsLike
from mfris_torch.physics.generation import generate_channels
from mfris_torch.runs.identity import digest_of
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import part_store
from mfris_torch.scenario import Scenario, scenario_key

_SAMPLES = 32
Part = Callable[[], dict[str, np.ndarray]]
Draw = Callable[[Scenario, int, int], ChannelsLike]


def sweep(
    scenario: ScenarioLike,
    key: str,
    values: Sequence[Any],
    curves: Lines = ("learned-fast",),
    *,
    channels: Draw | ChannelsLike | PathLike | None = None,
    objective: ObjectiveLike = None,
    out: PathLike | None = None,
    count: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    checkpoint: PathLike | Predictor | None = None,
    ao: AOSettings | None = None,
    compile: bool = False,
    progress: bool = False,
) -> Sweep:
    """Solve `count` realizations for each value and curve.

    Args:
        scenario, objective, seed, device, checkpoint, ao, compile, progress: as for `solve`.
        key: any scenario key.
        values: its values.
        curves: `Curve`s, or methods as `compare` takes them.
        channels: a function `draw(scenario, count, seed)` that returns the channels of one point;
            or fixed channels or their file, if the key does not change them. By default the
            scenario's own model.
        out: a path without a suffix, if `out`.csv, .png and .pdf are to be written. Finished work
            is then kept in the folder `out`.parts, so the same call resumes after any failure.
        count: realizations for each point: by default 100, or all fixed channels. All points
            share their seed.
        workers: local processes; all cores by default. On GPUs there is one for each.
        scheduler: the address of a Dask scheduler, used instead.
    """
    scenario, key, lines = with_objective(scenario, objective), scenario_key(key), as_curves(curves)
    values = [x.tolist() if hasattr(x, "tolist") else x for x in values]
    if count is not None:
        require_count("count", count, high=MAX_REALIZATIONS)
    if out is not None:
        check_output(f"{as_path(out)}.csv", (".csv",))
    if not values or not lines:
        raise InputError("a sweep needs at least one value, and curves with different labels")
    source = ChannelSource(channels, scenario, count, seed)
    given: dict[str, Any] = {"checkpoint": checkpoint, "ao": ao, "compile": compile}
    named = (x.method if isinstance(x.method, str) else "learned" for x in lines)
    warn_if_unused((resolve(name, scenario, {})[0] for name in named), given)

    # The parts of batched methods, which may run on a GPU, and those of the others.
    tasks: dict[bool, dict[str, Part]] = {True: {}, False: {}}
    points, weights = [], set()
    records = {curve.label: _record(curve) | {"position": i} for i, curve in enumerate(lines)}
    for (line, curve), (column, value) in product(enumerate(lines), enumerate(values)):
        drawn = source.at(actual := curve.scenario(source.scenario.replace(**{key: value})))
        sample = generate_channels(actual, 1, seed) if drawn is None else drawn
        actual, is_named = sized_scenario(actual, sample), isinstance(curve.method, str)
        method, assumed, own = resolve(
            str(curve.method) if is_named else "learned", actual, curve.options(given)
        )
        _, options = prepare(sample, assumed, method, seed=seed, **own)
        if options.predictor and curve.checkpoint is not None:
            records[curve.label]["checkpoint"] = weights_digest(options.predictor)
        elif options.predictor:
            weights.add(weights_digest(options.predictor))
        record, own = REGISTRY[method], own | used_by(method, {"checkpoint": options.predictor})
        own["device"] = device if record.batched else "cpu"
        run = partial(_solve_part, actual, assumed, method if is_named else curve.method, seed, own)
        parts: dict[str, Part] = {}
        for first in range(0, source.count, record.part_size):
            size = min(record.part_size, source.count - first)
            parts[f"{line}-{column}-{first}"] = partial(
                run, first, size, source.part(drawn, first, size)
            )
        tasks[record.batched] |= parts
        points.append((curve, _recorded(value), actual, list(parts)))

    settings = {
        "scenario": scenario.to_dict(),
        "key": key,
        "values": list(map(_identified, values)),
        "curves": records,
        "count": source.count,
        "seed": seed,
        "compile": compile,
        "checkpoint": sorted(weights),
        "ao": asdict(ao or AOSettings()),
        **({"channels": source.digests} if source.digests else {}),
        **(
            {"objective_code": digest_of(scenario.objective)}
            if isinstance(scenario.objective, Objective)
            else {}
        ),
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
            {
                "curve": curve.label,
                "method": name_of(curve.method),
                "surface": actual.surface,
                key: value,
            }
            | _summary([store.load(name) for name in names], actual)
            for curve, value, actual, names in points
        ]
        result = Sweep(key, rows)
        if out is not None:
            result.save(out)
    for row in rows:
        if row["feasible_share"] < 1 and not isinstance(
            lines[records[row["curve"]]["position"]].method, str
        ):
            message = f"curve '{row['curve']}' has infeasible designs; their rates cannot be had"
            warnings.warn(message, DataWarning, stacklevel=2)
    return result


def _recorded(value: Any) -> Any:
    """A value as a table shows it."""
    return (
        Scenario(objective=value).objective_name
        if isinstance(value, Objective) or callable(value)
        else value
    )


def _identified(value: Any) -> Any:
    """A value as a run records it: a function by its name and its checksum."""
    if isinstance(value, Objective) or callable(value):
        return f"{getattr(value, 'name', name_of(value))} {digest_of(value)}"
    return value.tolist() if hasattr(value, "tolist") else value


def _record(curve: Curve) -> dict[str, Any]:
    return {
        "label": curve.label,
        "method": _identified(curve.method),
        "changes": {key: _identified(x) for key, x in curve.changes.items()},
        "effort": curve.effort,
        "supply_share": curve.supply_share,
        **({} if curve.objective is None else {"own_objective": _identified(curve.objective)}),
    }


def _solve_part(
    actual: Scenario,
    assumed: Scenario,
    method: Entrant,
    seed: int,
    options: dict[str, Any],
    first: int,
    count: int,
    channels: Channels | None,
) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        # The process that leads the sweep warns of the scenario.
        for category in (RangeWarning, DataWarning):
            warnings.simplefilter("ignore", category)
        channels = channels or generate_channels(actual, count, seed, first=first)
        if isinstance(method, str):
            solution = solve(channels, assumed, method, seed=seed, **options)
        else:
            solution = run_function(
                name_of(method), method, channels, actual, 1, seed=seed, **options
            )
    return score(channels, solution, actual, _SAMPLES, first)


def _summary(parts: list[dict[str, np.ndarray]], scenario: Scenario) -> dict[str, Any]:
    # Parts stored by an earlier release lack the later scores.
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    scores = {name: np.concatenate([part[name] for part in parts]) for name in shared}
    return {
        "realizations": len(scores["objective"]),
        **interval("rate", scores["objective"]),
        "nominal_rate": mean_or_none(scores, "sum_rate"),
        **{x: mean_or_none(scores, x) for x in ("certified_rate", "sampled_rate", "outage")},
        "feasible_share": mean_or_none(scores, "feasible"),
        "surface_off_share": mean_or_none(scores, "surface_off"),
        "mean_active_elements": mean_or_none(scores, "active_elements"),
        **interval("least_rate", scores.get("least_rate")),
        "floor_met_share": mean_or_none(scores, "floor_met"),
        **interval("delivered_rate", scores.get("delivered_rate")),
        "objective": scenario.objective_name,
        **{x: mean_or_none(scores, x) for x in ("expected_rate", "users_served", "transmit_power")},
    }
