"""Benchmarks of what the network is worth."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from matplotlib.ticker import LogLocator

from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.bench.variations import RANGE
from mfris_torch.experiments.plotting import add_legend, new_figure, save_figure, style_of
from mfris_torch.experiments.statistics import interval
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.network.checkpoints import shipped_checkpoint
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import BUILT_IN, Scenario
from mfris_torch.solution import Solution

ABLATED = {"paper": BUILT_IN["paper"], "blocked": BLOCKED, "few paths": RANGE["few paths"]}
EFFORTS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_LEVELS = (0.98, 0.99)
_CALIBRATIONS = 3


def ablation(bench: Bench) -> Iterator[Row]:
    """Other weights, and methods without a network at an effort that fills the same time."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(bench.seed)
        untrained = Predictor()
    checkpoints = {
        "untrained network": untrained,
        "AO labels only": shipped_checkpoint("ao-labels-only"),
    }
    count = 4 * bench.count
    for name, scenario in ABLATED.items():
        trained = bench.run(scenario, "learned-fast", count)
        rivals = {"random modes": "random", "strongest": "strongest", "rule": "rerank"}
        variants = {
            x: _at_equal_time(bench, scenario, method, trained) for x, method in rivals.items()
        }
        for label, checkpoint in checkpoints.items():
            variants[label] = bench.run(scenario, "learned-fast", count, checkpoint=checkpoint)
        for label, solution in (variants | {"both stages": trained}).items():
            yield {
                "scenario": name,
                "variant": label,
                "gain_share": bench.share(scenario, solution, count),
                **interval("minus_both_stages", solution.objective - trained.objective),
                "ms": 1e3 * seconds_each(solution),
            }


def over_effort(bench: Bench) -> Iterator[Row]:
    """Gain share against time in `blocked`, and the time that each level of it takes."""
    figure, axes = new_figure(
        "Time for each realization (ms)", "Gain share (%)", "Scenario blocked"
    )
    count = 16 * bench.count
    labels = {"learned-fast": "the network", "rerank": "the rule"}
    fastest = bench.fastest(
        {
            (method, x): partial(bench.run, BLOCKED, method, count, effort=x)
            for x in EFFORTS
            for method in labels
        }
    )
    for method, label in labels.items():
        runs = [fastest[method, x] for x in EFFORTS]
        shares = [bench.share(BLOCKED, x, count) or 0.0 for x in runs]
        times = [1e3 * seconds_each(x) for x in runs]
        axes.plot(times, 100 * np.array(shares), label=f"{method}: {label}", **style_of(method))
        points = [*zip(EFFORTS, shares, times, strict=True)]
        for effort, share, ms in points + [(None, x, _time_to(x, shares, times)) for x in _LEVELS]:
            yield {"method": method, "effort": effort, "gain_share": share, "ms": ms}
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    add_legend(figure)
    save_figure(figure, bench.out / "effort")


def _time_to(level: float, shares: list[float], times: list[float]) -> float | None:
    """When the curve first reaches `level`, interpolated in log time; None if it never does."""
    first = next((i for i, share in enumerate(shares) if share >= level), None)
    if not first:
        return None if first is None else times[0]
    pair = slice(first - 1, first + 1)
    return math.exp(np.interp(level, shares[pair], np.log(times[pair])))


def _at_equal_time(bench: Bench, scenario: Scenario, method: str, rival: Solution) -> Solution:
    """The run whose time is nearest to the rival's among those that take at least as long."""
    effort, runs = 1.0 if method == "rerank" else 0.1, []
    for _ in range(_CALIBRATIONS):
        runs.append(bench.run(scenario, method, len(rival), effort=effort))
        effort *= 1.1 * rival.seconds / runs[-1].seconds
    enough = [run for run in runs if run.seconds >= rival.seconds]
    return min(enough or runs, key=lambda run: abs(run.seconds - rival.seconds))
