"""Benchmarks of the rate: against the AO, and for other hardware."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from mfris_torch.api.modes import predict_modes
from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.plotting import (
    RATE_UNIT,
    add_legend,
    new_figure,
    save_figure,
    style_of,
)
from mfris_torch.experiments.statistics import gain_share, interval
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.scenario import ONE_SIDED, Scenario
from mfris_torch.solution import Solution

HARDWARE = {
    "plain": BLOCKED,
    "1 bit": BLOCKED.replace(phase_bits=1),
    "2 bits": BLOCKED.replace(phase_bits=2),
    "max-min": BLOCKED.replace(objective="max-min"),
    "floor of 6": BLOCKED.replace(min_rate=6, weights=(4, 1, 1)),
    "active, 50 mW": BLOCKED.replace(surface="active", supply_mw=50),
    "self-sustaining": BLOCKED.replace(surface="self-sustaining"),
    "passive": BLOCKED.replace(surface="passive"),
    "linear harvester": BLOCKED.replace(harvester="linear"),
    "all at once": BLOCKED.replace(
        phase_bits=2,
        objective="max-min",
        supply_mw=10,
        harvest_curve=((0.1, 0.02), (1, 0.45), (10, 3)),
    ),
}
_PLAIN, _COMPILED = "predict, then refine", "learned-fast, compiled"


def against_ao(bench: Bench) -> Iterator[Row]:
    """Every main method on both built-in scenarios, and a picture of `blocked`."""
    for name, scenario in ONE_SIDED.items():
        ao, rows = bench.reference(scenario, "ao", bench.count), []
        for method, solution in _main_methods(bench, scenario):
            count = min(len(solution), bench.count)
            rates = solution.objective[:count]
            rows.append(
                {
                    "scenario": name,
                    "method": method,
                    "realizations": count,
                    "rate": float(rates.mean()),
                    "gain_share": bench.share(scenario, solution, count),
                    "worst_minus_search": bench.worst_minus(scenario, solution, "search", count),
                    "worst_minus_strongest": bench.worst_minus(
                        scenario, solution, "strongest", count
                    ),
                    **interval("minus_ao", rates - ao.objective[:count]),
                    "feasible_share": float(solution.feasible.double().mean()),
                    "batch": len(solution),
                    "ms": 1e3 * seconds_each(solution),
                    "times_faster_than_ao": seconds_each(ao) / seconds_each(solution),
                }
            )
        _draw(bench, name, rows, scenario)
        yield from rows


def other_hardware(bench: Bench) -> Iterator[Row]:
    """Other surfaces, phase grids, harvesters and fair rates, with times over the plain ones."""
    plain: dict[str, float] = {}
    methods = ("learned-fast", "learned")
    fastest = bench.fastest(
        {
            (name, x): partial(bench.run, scenario, x, bench.scaled(512))
            for name, scenario in HARDWARE.items()
            for x in methods
        }
    )
    for name, scenario in HARDWARE.items():
        runs = {x: fastest[name, x] for x in methods}
        runs["search"] = bench.reference(scenario, "search", bench.count)
        fast = runs["learned-fast"][: bench.count]
        plain = plain or {x: seconds_each(solution) for x, solution in runs.items()}
        continuous = scenario.replace(phase_bits=None)
        floor, best = (
            bench.no_surface(scenario, bench.count),
            bench.reference(continuous, "search", bench.count),
        )
        yield {
            "scenario": name,
            "rate": float(fast.objective.mean()),
            "least_rate": float(fast.rates.amin(1).mean()),
            "gain_share": gain_share(fast.objective, floor.objective, best.objective),
            "worst_minus_search": bench.worst_minus(scenario, fast, "search", bench.count),
            "feasible_share": float(fast.feasible.double().mean()),
            **{f"{x}_time": seconds_each(solution) / plain[x] for x, solution in runs.items()},
        }


def _main_methods(bench: Bench, scenario: Scenario) -> Iterator[tuple[str, Solution]]:
    yield (
        _COMPILED,
        bench.run(scenario, "learned-fast", max(bench.count, bench.scaled(4096)), compile=True),
    )
    yield "learned-fast", bench.run(scenario, "learned-fast", max(bench.count, bench.scaled(4096)))
    yield "learned", bench.run(scenario, "learned", count := max(bench.count, bench.scaled(256)))
    channels, started = bench.channels(scenario, count), time.perf_counter()
    modes = predict_modes(channels, scenario, checkpoint=bench.checkpoint)
    predicting, refined = (
        time.perf_counter() - started,
        bench.run(scenario, "learned", count, modes=modes),
    )
    yield _PLAIN, replace(refined, seconds=refined.seconds + predicting)
    for method in ("search", "ao", "strongest", "random"):
        yield method, bench.reference(scenario, method, bench.count)
    yield "ao:paper", bench.run(scenario, "ao:paper", bench.few)


def _draw(bench: Bench, name: str, rows: list[Row], scenario: Scenario) -> None:
    title = f"Scenario {name}, $M$ = {scenario.elements}, on {bench.cores} cores"
    figure, axes = new_figure(
        "Time for each realization (ms)", f"Mean sum-rate ({RATE_UNIT})", title
    )
    for row in rows:
        style = style_of(
            {_COMPILED: "learned-fast", _PLAIN: "learned"}.get(row["method"], str(row["method"]))
        )
        style |= {"markerfacecolor": style["color"]} if row["method"] in (_COMPILED, _PLAIN) else {}
        axes.plot(
            row["ms"], row["rate"], markersize=6, label=row["method"], **style | {"linestyle": ""}
        )
    floor = float(bench.no_surface(scenario, bench.count).objective.mean())
    axes.axhline(floor, label="no surface", **style_of("none") | {"marker": ""})
    axes.set_xscale("log")
    add_legend(figure)
    save_figure(figure, bench.out / f"rate-against-time-{name}")
