"""The AO's objective against its iterations."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import solve
from mfris_torch.experiments.plotting import MIXED_RATE_LABEL, add_legend, line_style, new_figure
from mfris_torch.physics.generation import generate_channels
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import PartStore
from mfris_torch.scenario import Scenario

_SETTINGS = AOSettings(starts=1, mode_passes=1, final_rounds=40)


def convergence_rows(
    scenario: Scenario, stem: Path, *, count: int, seed: int, progress: bool, **pool: Any
) -> list[dict[str, Any]]:
    """The mean objective of `count` single-start runs; `scenario` holds the channel errors."""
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
    store = PartStore(f"{stem}.parts", settings)
    tasks = [
        (name, partial(_trace, setup, seed, row))
        for line, setup in enumerate(curves.values())
        for row in range(count)
        if (name := f"{line}-{row}") not in store
    ]
    total = count * len(curves)
    with progress_bar(stem.name, total, progress, total - len(tasks)) as bar:
        for name, trace in run_tasks(tasks, **pool):
            store.save(name, {"objective": trace})
            bar.update()
    rows = []
    for line, label in enumerate(curves):
        traces = [store.load(f"{line}-{row}")["objective"] for row in range(count)]
        longest = max(map(len, traces))
        mean = np.mean([np.pad(x, (0, longest - len(x)), "edge") for x in traces], 0)
        rows += [
            {"curve": label, "iteration": i, "rate": x} for i, x in enumerate(mean.tolist(), 1)
        ]
    return rows


def convergence_figure(rows: list[dict[str, Any]], title: str) -> Figure:
    """One curve for each size and error setup."""
    figure, axes = new_figure("AO iteration", MIXED_RATE_LABEL, title)
    for index, label in enumerate(dict.fromkeys(row["curve"] for row in rows)):
        rates = [row["rate"] for row in rows if row["curve"] == label]
        axes.plot(range(1, len(rates) + 1), rates, label=label, markevery=6, **line_style(index))
    add_legend(figure)
    return figure


def _trace(scenario: Scenario, seed: int, row: int) -> np.ndarray:
    channels = generate_channels(scenario, 1, seed, first=row)
    solution = solve(channels, scenario, "ao", seed=seed, ao=_SETTINGS)
    trace = np.array(solution.history[0]["objective"])
    # With the surface off, the direct link's rate was the best design all along.
    return trace if solution.alpha.any() else np.full_like(trace, float(solution.objective))
