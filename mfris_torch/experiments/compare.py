"""Several methods on the same channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import prepare, solve
from mfris_torch.errors import InputError, require_count
from mfris_torch.experiments.plotting import (
    RATE_UNIT,
    add_legend,
    line_style,
    new_figure,
    save_figure,
)
from mfris_torch.experiments.scoring import mean_or_none, score
from mfris_torch.experiments.statistics import gain_share, interval
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.files.atomic import PathLike, check_output, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS
from mfris_torch.files.results import load_solution, save_solution
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.files.tables import write_csv
from mfris_torch.options import METHOD_SURFACES, NON_ROBUST, design_method
from mfris_torch.physics.channels import Channels
from mfris_torch.runs.store import describe_differences
from mfris_torch.runs.threads import available_cores
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.version import __version__

_DEFAULT_METHODS = ("learned", "learned-fast", "ao", "search", "strongest", "random")


@dataclass
class Comparison:
    """One row of figures for each method (docs/formats.md lists the columns), and the designs.

    `rates` holds what is compared, by method and for "no surface": (B,) sum-rates, certified
    ones when the channels are uncertain.
    """

    scenario: Scenario
    rows: list[dict[str, Any]]
    solutions: dict[str, Solution]
    rates: dict[str, np.ndarray]

    def report(self) -> dict[str, Any]:
        """The content of compare.json."""
        return {
            "format_version": FORMAT_VERSIONS["report"],
            "version": __version__,
            "scenario": self.scenario.to_dict(),
            "no_surface_rate": float(self.rates["no surface"].mean()),
            "methods": self.rows,
        }

    def cdf_figure(self) -> Figure:
        """The distribution of each method's rate."""
        figure, axes = new_figure(self._rate_label, "Share of realizations at or below")
        for index, (name, rates) in enumerate(self.rates.items()):
            shares = np.arange(len(rates) + 1) / len(rates)
            values = np.sort(np.append(rates, rates.min()))
            marks = max(1, len(rates) // 8)
            axes.step(
                values, shares, where="post", label=name, markevery=marks, **line_style(index)
            )
        add_legend(figure)
        return figure

    def time_figure(self) -> Figure:
        """Each method's mean rate against its time."""
        figure, axes = new_figure("Time for each realization (s)", self._rate_label)
        for index, row in enumerate(self.rows):
            mean = row["rate"]
            axes.errorbar(
                row["seconds_per_realization"],
                mean,
                yerr=(row["rate_high"] or mean) - mean,
                label=row["method"],
                capsize=3,
                markersize=9,
                **line_style(index) | {"linestyle": "none"},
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
            target = folder / f"{name.replace(':', '-')}.npz"
            if not (self.rows_by_method[name]["stored"] and target.exists()):
                save_solution(solution, target)

    @property
    def rows_by_method(self) -> dict[str, dict[str, Any]]:
        """The rows, by the method's name."""
        return {row["method"]: row for row in self.rows}

    @property
    def _rate_label(self) -> str:
        return f"{'Certified sum-rate' if self.scenario.robust else 'Sum-rate'} ({RATE_UNIT})"


def compare(
    channels: Channels,
    scenario: ScenarioLike = "paper",
    methods: Sequence[str] | None = None,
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
    progress: bool = False,
) -> Comparison:
    """Run methods on the same channels and the same cores, and score them all anew.

    Args:
        channels, scenario, seed, device, effort, checkpoint, ao, progress: as for `solve`.
        methods: by default all that apply. `non-robust` designs on the estimate as if it were
            exact; `non-robust:METHOD` says with which method.
        stored: result or label files for these channels, used instead of running their method.
        out: a folder for `Comparison.save`.
        samples: errors drawn for each realization when the channels are uncertain.
        workers: the cores for every method; all by default.
    """
    scenario = load_scenario(scenario, **channels.sizes)
    if methods is None:
        methods = [name for name in _DEFAULT_METHODS if scenario.surface in METHOD_SURFACES[name]]
        methods += [NON_ROBUST] * scenario.robust
    cores = available_cores() if workers is None else workers
    require_count("workers", cores)
    require_count("samples", samples)
    if out is not None:
        check_output(out)
    reused = {x.method: x for x in (_reuse(item, channels, scenario) for item in stored)}
    names = list(dict.fromkeys([*methods, *reused]))
    if not names:
        raise InputError("there is no method to compare")
    options: dict[str, Any] = {"seed": seed, "effort": effort, "checkpoint": checkpoint, "ao": ao}
    plans = {name: design_method(name, scenario) for name in names if name not in reused}
    for method, assumed in plans.values():
        prepare(channels, assumed, method, **options)

    options |= {"device": device, "progress": progress}
    solutions = reused | {
        name: timed_solve(channels, assumed, method, cores, **options)
        for name, (method, assumed) in plans.items()
    }
    solutions = {name: solutions[name] for name in names}
    scores = {name: score(channels, x, scenario, samples, seed) for name, x in solutions.items()}
    bare = solve(channels, scenario.replace(surface="none"), "search", device=device)
    rates = {name: values["objective"] for name, values in scores.items()}
    rates["no surface"] = bare.objective.double().numpy(force=True)
    feasible = [x["objective"] * x["feasible"] for x in scores.values()]
    best = np.max([rates["no surface"], *feasible], 0)
    rows = [
        {"method": name}
        | _row(name, solutions, scores[name], rates, best)
        | {"stored": name in reused}
        for name in names
    ]
    comparison = Comparison(scenario, rows, solutions, rates)
    if out is not None:
        comparison.save(out)
    return comparison


def _row(
    name: str,
    solutions: dict[str, Solution],
    scores: dict[str, np.ndarray],
    rates: dict[str, np.ndarray],
    best: np.ndarray,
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
