"""The objective of the paper's AO against its own iterations."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import solve
from mfris_torch.experiments.plotting import RATE_UNIT, add_legend, new_panels, style_of, styled
from mfris_torch.physics.generation import generate_channels
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import part_store
from mfris_torch.scenario import Scenario

_SETTINGS = AOSettings(variant="paper", final_rounds=40)


def convergence_rows(
    scenario: Scenario, stem: Path, *, count: int, seed: int, progress: bool, **pool: Any
) -> list[dict[str, Any]]:
    """The mean objective of `count` runs; `scenario` holds the channel errors."""
    exact = {"kappa2_bs_surface": 0, "kappa2_surface_user": 0}
    setups = {
        "perfect CSI": scenario.nominal(),
        "errors in h": scenario.replace(**exact),
        "errors in h, H, g": scenario,
    }
    curves = {
        f"M = {elements}, {name}": setup.replace(elements=elements)
        for elements in (scenario.elements, max(1, scenario.elements // 2))
        for name, setup in setups.items()
    }
    settings = {
        "scenario": scenario.to_dict(),
        "count": count,
        "seed": seed,
        "ao": asdict(_SETTINGS),
    }
    names = [[f"{line}-{row}" for row in range(count)] for line in range(len(curves))]
    with part_store(stem, settings) as store:
        tasks = [
            (name, partial(_trace, setup, seed, row))
            for own, setup in zip(names, curves.values(), strict=True)
            for row, name in enumerate(own)
            if name not in store
        ]
        total = count * len(curves)
        with progress_bar(stem.name, total, progress, total - len(tasks)) as bar:
            for name, trace in run_tasks(tasks, **pool):
                store.save(name, {"objective": trace})
                bar.update()
        runs = [[store.load(name)["objective"] for name in own] for own in names]
    # A run that has stopped keeps its last value, so that every curve spans the axis.
    longest = max(len(trace) for traces in runs for trace in traces)
    rows = []
    for label, traces in zip(curves, runs, strict=True):
        mean = np.mean([np.pad(x, (0, longest - len(x)), "edge") for x in traces], 0)
        rows += [
            {"curve": label, "iteration": i, "rate": x} for i, x in enumerate(mean.tolist(), 1)
        ]
    return rows


@styled()
def convergence_figure(rows: list[dict[str, Any]]) -> Figure:
    """A panel for each error setup, with a curve for each size."""
    labels = list(dict.fromkeys(row["curve"] for row in rows))
    setups = list(dict.fromkeys(label.partition(", ")[2] for label in labels))
    kinds = ["Sum-rate" if setup == "perfect CSI" else "Certified sum-rate" for setup in setups]
    figure, panels = new_panels(
        [
            ("AO iteration", f"{kind} ({RATE_UNIT})", x)
            for kind, x in zip(kinds, setups, strict=True)
        ]
    )
    for label in labels:
        size, _, setup = label.partition(", ")
        rates = [row["rate"] for row in rows if row["curve"] == label]
        smaller = {} if labels[0].startswith(f"{size},") else {"linestyle": ":", "alpha": 0.6}
        panels[setups.index(setup)].plot(
            range(1, len(rates) + 1),
            rates,
            label=f"ao:paper, {size}",
            markevery=6,
            **style_of("ao:paper") | smaller,
        )
    add_legend(figure)
    return figure


def _trace(scenario: Scenario, seed: int, row: int) -> np.ndarray:
    channels = generate_channels(scenario, 1, seed, first=row)
    solution = solve(channels, scenario, "ao", seed=seed, ao=_SETTINGS)
    return np.array(solution.history[0]["objective"] or [0.0])
