"""Several methods on the same channels."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.inputs import sized_scenario
from mfris_torch.api.solving import prepare, solve, warn_if_unused
from mfris_torch.errors import InputError, require_count
from mfris_torch.experiments.entrants import Entrants, named, resolve, run_function
from mfris_torch.experiments.plotting import (
    RATE_UNIT,
    add_legend,
    line_styles,
    new_figure,
    new_panels,
    plain_text,
    save_figure,
)
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import gain_share, interval
from mfris_torch.experiments.text import table
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.files.atomic import PathLike, check_output, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS
from mfris_torch.files.results import load_solution, save_solution
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.files.tables import write_csv
from mfris_torch.methods.registry import REGISTRY, methods_for
from mfris_torch.options import NON_ROBUST
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.runs.store import describe_differences, locked
from mfris_torch.runs.threads import default_threads
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.version import __version__

# Smaller gaps to the best design are drawn at this one, in bit/s/Hz.
_LEAST_GAP = 1e-3
_HEADINGS = {
    "floor_met_share": "floor met",
    "minus_ao": "minus AO",
    "gain_over_no_surface": "gain",
    "gain_share": "gain share",
    "feasible_share": "feasible",
    "surface_off_share": "off",
    "active_overlap": "AO's modes",
    "seconds_per_realization": "seconds",
}


@dataclass
class Comparison:
    """One row of figures for each method (docs/formats.md lists the columns), and the designs.

    `rates` holds what is compared, by method and for "no surface": (B,) values of the
    objective, certified when the channels are uncertain. `best` is their best feasible one.
    """

    scenario: Scenario
    rows: list[dict[str, Any]]
    solutions: dict[str, Solution]
    rates: dict[str, np.ndarray]
    best: np.ndarray | None = None

    def report(self) -> dict[str, Any]:
        """The content of compare.json."""
        return {
            "format_version": FORMAT_VERSIONS["report"],
            "version": __version__,
            "scenario": self.scenario.to_dict(),
            "no_surface_rate": float(self.rates["no surface"].mean()),
            "methods": self.rows,
        }

    def __repr__(self) -> str:
        return self.table()

    def table(self) -> str:
        """The main columns as aligned text."""
        maximised = "least rate" if self.scenario.objective == "max-min" else "sum-rate"
        columns = {"method": "method", "rate": "certified" if self.scenario.robust else maximised}
        if self.scenario.robust:
            columns |= {"nominal_rate": "nominal", "sampled_rate": "sampled", "outage": "outage"}
        else:
            other = "sum-rate" if maximised == "least rate" else "least rate"
            columns["nominal_rate" if other == "sum-rate" else "least_rate"] = other
        return table(self.rows, columns | _HEADINGS)

    def cdf_figure(self) -> Figure:
        """The distribution of each method's rate, and of its gap to the best on each realization.

        The rates vary far more between realizations than between good methods; the gap does not.
        """
        shares = "Share of realizations at or below"
        gap_label = f"Gap to the best of these ({RATE_UNIT})"
        figure, (whole, close) = new_panels(
            [(self._rate_label, shares, ""), (gap_label, shares, "")]
        )
        best = self.best if self.best is not None else np.max(list(self.rates.values()), 0)
        for (name, rates), style in zip(self.rates.items(), line_styles(self.rates), strict=True):
            for axes, values in ((whole, rates), (close, (best - rates).clip(_LEAST_GAP))):
                axes.step(
                    np.sort(np.append(values, values.min())),
                    np.arange(len(values) + 1) / len(values),
                    where="post",
                    label=plain_text(name),
                    markevery=max(1, len(values) // 8),
                    **style,
                )
        close.set_xscale("log")
        close.set_title(f"Gaps under {_LEAST_GAP:g} are drawn there", fontsize=9)
        add_legend(figure)
        return figure

    def time_figure(self) -> Figure:
        """Each method's mean rate against its time."""
        figure, axes = new_figure("Time for each realization (s)", self._rate_label)
        for row, style in zip(self.rows, line_styles(self.rates), strict=False):
            mean = row["rate"]
            half = (row["rate_high"] or mean) - mean
            axes.errorbar(
                row["seconds_per_realization"],
                mean,
                yerr=[[min(half, mean)], [half]],
                label=plain_text(row["method"]),
                capsize=3,
                markersize=9,
                **style | {"linestyle": "none"},
            )
        axes.axhline(self.rates["no surface"].mean(), color="k", linestyle=":", label="no surface")
        axes.set_xscale("log")
        add_legend(figure)
        return figure

    def save(self, folder: PathLike) -> None:
        """Write compare.csv, compare.json, both plots, and each method's result file."""
        folder = Path(folder)
        write_csv(folder / "compare.csv", self.rows)
        write_json(folder / "compare.json", self.report())
        save_figure(self.cdf_figure(), folder / "cdf")
        save_figure(self.time_figure(), folder / "rate_vs_time")
        for name, solution in self.solutions.items():
            target = folder / f"{re.sub(r'[^A-Za-z0-9_.-]', '-', name)}.npz"
            if not (self.rows_by_method[name]["stored"] and target.exists()):
                save_solution(solution, target)

    @property
    def rows_by_method(self) -> dict[str, dict[str, Any]]:
        """The rows, by the method's name."""
        return {row["method"]: row for row in self.rows}

    @property
    def _rate_label(self) -> str:
        if self.scenario.objective == "max-min":
            return f"Least user rate ({RATE_UNIT})"
        return f"{'Certified sum-rate' if self.scenario.robust else 'Sum-rate'} ({RATE_UNIT})"


def compare(
    channels: ChannelsLike,
    scenario: ScenarioLike = "paper",
    methods: Entrants | None = None,
    *,
    stored: Sequence[Solution | PathLike] = (),
    out: PathLike | None = None,
    samples: int = 100,
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    effort: float = 1.0,
    checkpoint: PathLike | None = None,
    ao: AOSettings | None = None,
    compile: bool = False,
    progress: bool = False,
) -> Comparison:
    """Run methods on the same channels and the same cores, and score them all anew.

    Args:
        channels, scenario, seed, device, effort, checkpoint, ao, compile, progress: as for `solve`.
        methods: a list, or a dict that names each; by default all that apply. Besides `METHODS`:
            `ao:paper`; `non-robust` or `non-robust:METHOD`, which takes the estimate as exact; and
            any function or `nn.Module` of the channels, or of the channels and the scenario. That
            returns a design (F, v, alpha), which is checked and scored as it stands, or modes or
            their logits (B, M), which `learned` refines.
        stored: result or label files for these channels, used instead of running their method.
        out: a folder for `Comparison.save`.
        samples: errors drawn for each realization when the channels are uncertain.
        workers: the cores for every method; all by default.
    """
    channels = as_channels(channels).map(lambda x: x.detach())
    scenario = sized_scenario(scenario, channels)
    if methods is None:
        methods = [name for name in methods_for(scenario) if REGISTRY[name].compared]
        methods += [NON_ROBUST] * scenario.robust
    cores = default_threads() if workers is None else workers
    require_count("workers", cores)
    require_count("samples", samples)
    if out is not None:
        check_output(out)
    reused = {x.method: x for x in (_reuse(item, channels, scenario) for item in stored)}
    entrants = named(methods)
    names = list(entrants | reused)
    if not names:
        raise InputError("there is no method to compare")
    options: dict[str, Any] = {
        "effort": effort,
        "checkpoint": checkpoint,
        "ao": ao,
        "compile": compile,
    }
    plans = {
        name: resolve(entrant, scenario, options)
        for name, entrant in entrants.items()
        if isinstance(entrant, str) and name not in reused
    }
    if not reused:
        warn_if_unused((method for method, *_ in plans.values()), options)
    # Whatever is wrong with the input shows before any method has run.
    for method, assumed, own in [("search", scenario, {}), *plans.values()]:
        prepare(channels, assumed, method, seed=seed, **own)

    def solution_of(name: str) -> Solution:
        common: dict[str, Any] = {"seed": seed, "device": device, "progress": progress}
        if name in reused:
            return reused[name]
        if callable(function := entrants[name]):
            return run_function(name, function, channels, scenario, cores, **common)
        method, assumed, own = plans[name]
        return timed_solve(channels, assumed, method, cores, **common | own)

    with nullcontext() if out is None else locked(out):
        solutions = {name: solution_of(name) for name in names}
        scores = {
            name: score(channels, x, scenario, samples, seed) for name, x in solutions.items()
        }
        bare = solve(channels, scenario.replace(surface="none"), "search", device=device)
        rates = {name: values["objective"] for name, values in scores.items()}
        rates["no surface"] = bare.objective.double().numpy(force=True)
        feasible = [x["objective"] * x["feasible"] for x in scores.values()]
        best = np.max([rates["no surface"], *feasible], 0)
        rows = [
            {"method": name} | _row(name, solutions, scores[name], rates, best, name in reused)
            for name in names
        ]
        comparison = Comparison(scenario, rows, solutions, rates, best)
        if out is not None:
            comparison.save(out)
    return comparison


def _row(
    name: str,
    solutions: dict[str, Solution],
    scores: dict[str, np.ndarray],
    rates: dict[str, np.ndarray],
    best: np.ndarray,
    stored: bool,
) -> dict[str, Any]:
    solution, ao, floor = solutions[name], solutions.get("ao"), rates["no surface"]
    agreement = overlap = None
    if ao is not None:
        own, theirs = solution.alpha.cpu() > 0, ao.alpha.cpu() > 0
        agreement = float((own == theirs).double().mean())
        overlap = float(((own & theirs).sum(1) / (own | theirs).sum(1)).nan_to_num(1.0).mean())
    return {
        "realizations": len(solution),
        **interval("rate", rates[name]),
        **interval("minus_ao", None if ao is None else rates[name] - rates["ao"]),
        "gain_over_no_surface": float((rates[name] - floor).mean()),
        "gain_share": gain_share(rates[name], floor, best),
        "feasible_share": float(scores["feasible"].mean()),
        "surface_off_share": float(scores["surface_off"].mean()),
        "mode_agreement": agreement,
        "active_overlap": overlap,
        "nominal_rate": float(scores["sum_rate"].mean()),
        **{key: mean_or_none(scores, key) for key in ("certified_rate", "sampled_rate", "outage")},
        "seconds_per_realization": seconds_each(solution),
        "cores": solution.cores,
        "stored": stored,
        **{key: mean_or_none(scores, key) for key in ("least_rate", "delivered_rate")},
        "floor_met_share": mean_or_none(scores, "floor_met"),
    }


def _reuse(source: Solution | PathLike, channels: Channels, scenario: Scenario) -> Solution:
    """The stored rows for these channels, if they were made for the same problem."""
    solution = source if isinstance(source, Solution) else load_solution(source)
    name = "a stored solution" if isinstance(source, Solution) else str(source)
    if len(solution) < len(channels):
        raise InputError(
            f"{name}: holds {len(solution)} realizations, not the {len(channels)} to compare; "
            f"use --limit {len(solution)}"
        )
    solution = solution.take(slice(len(channels)))
    if len(differing := np.flatnonzero(solution.fingerprints != channels.fingerprints())):
        raise InputError(f"{name}: realization {differing[0]} was solved for other channels")
    if differences := describe_differences(solution.scenario.problem(), scenario.problem()):
        raise InputError(f"{name}: solved for another scenario: {'; '.join(differences)}")
    return solution
