"""One design: the surface as a grid of modes and gains for each side, above its energy budget."""

import numpy as np
import torch
from matplotlib.figure import Figure

from mfris_torch.api.physics import energy_balance
from mfris_torch.experiments.plotting import StyledFigure, styled
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.physics.generation import grid_columns
from mfris_torch.solution import Solution


@torch.no_grad()
@styled()
def design_figure(channels: ChannelsLike, solution: Solution, row: int = 0) -> Figure:
    """Draw realization `row` of a solution."""
    one, scenario = solution[row], solution.scenario
    on = one.alpha[0].numpy(force=True) > 0
    sides = one.coefficients[0].numpy(force=True).reshape(-1, len(on))
    gains_db = 20 * np.log10(np.maximum(np.abs(sides), 1e-2))
    z, y = np.divmod(np.arange(len(on)), columns := grid_columns(len(on)))

    figure = StyledFigure(figsize=(3.5, 1.3 + 2.5 * len(sides)), layout="constrained")
    *grids, budget = figure.subplots(len(sides) + 1, height_ratios=[4] * len(sides) + [1])
    names = ["Reflection: ", "Refraction: "] if len(sides) > 1 else [""]
    area, idle = (110 / columns) ** 2, "off" if scenario.surface == "active" else "harvests"
    limits = {"vmin": gains_db[:, on].min(initial=0), "vmax": gains_db.max(initial=1)}
    for grid, name, v, gain_db in zip(grids, names, sides, gains_db, strict=True):
        used, first = on & (v != 0), grid is grids[0]
        grid.scatter(
            y[~on], z[~on], area / 3, facecolors="none", edgecolors="0.5", label=idle * first
        )
        cells = grid.scatter(
            y[used],
            z[used],
            area,
            gain_db[used],
            marker="s",
            edgecolors="k",
            label="active" * first,
            **limits,
        )
        figure.colorbar(cells, label=r"Gain $\beta$ (dB)")
        title = f"{name}{used.sum()} of {len(on)} elements, {float(one.sum_rate):.2f} bit/s/Hz"
        grid.set(xlabel="Column (along y)", ylabel="Row (along z)", title=title, aspect="equal")

    balance = energy_balance(
        as_channels(channels)[row], one.F, one.v, one.alpha, scenario, v_refract=one.v_refract
    )
    harvested, static, amplifier = (
        1e3 * float(x) for x in (balance.harvested, balance.static, balance.amplifier)
    )
    income = "harvest and supply" if scenario.supply_mw else "harvested"
    budget.barh("out", static, color="0.45", edgecolor="k", label="circuits")
    budget.barh(
        "out", amplifier, left=static, color="w", edgecolor="k", hatch="//", label="amplifiers"
    )
    budget.barh("in", harvested, color="0.85", edgecolor="k", label=income)
    budget.set(xlabel="Power (mW)")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
