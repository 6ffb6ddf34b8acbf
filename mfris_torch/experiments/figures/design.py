"""One design: the surface as a grid of modes and gains, beside its energy budget."""

import numpy as np
import torch
from matplotlib.figure import Figure

from mfris_torch.api.physics import energy_balance
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.physics.generation import grid_columns
from mfris_torch.solution import Solution


@torch.no_grad()
def design_figure(channels: ChannelsLike, solution: Solution, row: int = 0) -> Figure:
    """Draw realization `row` of a solution."""
    one, scenario = solution[row], solution.scenario
    balance = energy_balance(as_channels(channels)[row], one.F, one.v, one.alpha, scenario)
    on = one.alpha[0].numpy(force=True) > 0
    gain_db = 20 * np.log10(np.maximum(np.abs(one.v[0].numpy(force=True)), 1e-3))
    z, y = np.divmod(np.arange(len(on)), grid_columns(len(on)))

    figure = Figure(figsize=(8.4, 4.8), layout="constrained")
    grid, budget = figure.subplots(1, 2, width_ratios=(3, 1.2))
    area = (190 / grid_columns(len(on))) ** 2
    grid.scatter(
        y[~on],
        z[~on],
        area / 3,
        facecolors="none",
        edgecolors="0.5",
        label="off" if scenario.surface == "active" else "harvests",
    )
    low, high = gain_db[on].min(initial=0), max(scenario.beta_max_db, 1)
    cells = grid.scatter(
        y[on],
        z[on],
        area,
        gain_db[on],
        marker="s",
        cmap="viridis",
        vmin=low,
        vmax=high,
        edgecolors="k",
        label="active",
    )
    figure.colorbar(cells, label=r"Gain $\beta$ (dB)")
    title = f"{on.sum()} of {len(on)} elements active, {float(one.sum_rate):.2f} bit/s/Hz"
    grid.set(xlabel="Column (along y)", ylabel="Row (along z)", title=title, aspect="equal")

    harvested, static, amplifier = (
        1e3 * float(x) for x in (balance.harvested, balance.static, balance.amplifier)
    )
    budget.bar(
        "in",
        harvested,
        color="0.85",
        edgecolor="k",
        label="harvest and supply" if scenario.supply_mw else "harvested",
    )
    budget.bar("out", static, color="0.45", edgecolor="k", label="circuits")
    budget.bar(
        "out", amplifier, bottom=static, color="w", edgecolor="k", hatch="//", label="amplifiers"
    )
    budget.set(ylabel="Power (mW)", title="Energy budget")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure
