"""The result of `compare`: its table, its figures and its files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.experiments.plotting import (
    add_legend,
    line_styles,
    new_figure,
    new_panels,
    plain_text,
    save_figure,
    styled,
)
from mfris_torch.experiments.sweep_figure import objective_label
from mfris_torch.experiments.text import table
from mfris_torch.files.atomic import PathLike, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS
from mfris_torch.files.results import save_solution
from mfris_torch.files.tables import write_csv
from mfris_torch.scenario import OWN, Scenario
from mfris_torch.solution import Solution
from mfris_torch.version import __version__

# Smaller gaps to the best design are drawn at this one, in bit/s/Hz.
_LEAST_GAP = 1e-3
_HEADINGS = {
    "users_served": "users served",
    "floor_met_share": "floor met",
    "minus_ao": "minus AO",
    "gain_over_no_surface": "gain",
    "gain_share": "gain share",
    "feasible_share": "feasible",
    "surface_off_share": "off",
    "active_overlap": "overlap with AO",
    "seconds_per_realization": "seconds",
}


@dataclass
class Comparison:
    """One row of figures for each method (docs/formats.md lists the columns), and the designs.

    `rates` holds what is compared, by method and for "no surface": (B,) values of the
    objective, certified or expected under errors. `best` is their best feasible one.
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
            "scenario": self.scenario.stored(),
            "no_surface_rate": float(self.rates["no surface"].mean()),
            "methods": self.rows,
        }

    def __repr__(self) -> str:
        return self.table()

    def table(self) -> str:
        """The main columns as aligned text."""
        scenario = self.scenario
        maximised = "least rate" if scenario.objective == "max-min" else scenario.objective_name
        columns = {"method": "method", "rate": self._errors.lower() or maximised.removeprefix(OWN)}
        if scenario.uncertain:
            columns |= {
                "nominal_rate": "nominal",
                "sampled_rate": "sampled",
                "delivered_rate": "delivered",
                "outage": "outage",
            }
        else:
            columns |= (
                {"least_rate": "least rate"}
                if maximised == "sum-rate"
                else {"nominal_rate": "sum-rate"}
            )
        if scenario.objective in ("min-power", "energy-efficiency"):
            columns["transmit_power"] = "watts"
        return table(self.rows, columns | _HEADINGS)

    @styled()
    def cdf_figure(self) -> Figure:
        """The distribution of each method's rate, and of its gap to the best on each realization.

        The rates vary far more between realizations than between good methods; the gap does not.
        """
        shares = "Cumulative share"
        gap_label = f"Gap to the best of these (drawn at {_LEAST_GAP:g} if less)"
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
        add_legend(figure)
        return figure

    @styled()
    def time_figure(self) -> Figure:
        """Each method's mean rate against its time."""
        figure, axes = new_figure("Time for each realization (s)", self._rate_label)
        for row, style in zip(self.rows, line_styles(self.rates), strict=False):
            mean = row["rate"]
            half = (row["rate_high"] or mean) - mean
            axes.errorbar(
                row["seconds_per_realization"],
                mean,
                yerr=[[half if mean < 0 else min(half, mean)], [half]],
                label=plain_text(row["method"]),
                capsize=3,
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
    def _errors(self) -> str:
        return "Certified" if self.scenario.robust else "Expected" * self.scenario.estimated

    @property
    def _rate_label(self) -> str:
        return objective_label(self.scenario.objective_name, self._errors)
