"""Benchmarks of the sum-rate: against the AO, over the range, by ablation, and under errors."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from mfris_torch.experiments.scoring import score
from mfris_torch.experiments.statistics import gain_share, interval
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.files.atomic import PathLike
from mfris_torch.network.checkpoints import shipped_checkpoint
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.generation import generate_channels
from mfris_torch.physics.stress import worst_found
from mfris_torch.scenario import BUILT_IN, Scenario
from mfris_torch.solution import Solution

Row = dict[str, Any]
_BLOCKED = BUILT_IN["blocked"]
RANGE = {
    "M=32": _BLOCKED.replace(elements=32),
    "M=256": _BLOCKED.replace(elements=256),
    "30 dBm": _BLOCKED.replace(power_dbm=30),
    "45 dBm": _BLOCKED.replace(power_dbm=45),
    "15 dB loss": _BLOCKED.replace(direct_loss_db=15),
    "40 dB loss": _BLOCKED.replace(direct_loss_db=40),
    "Y=15 m, 40 dBm": _BLOCKED.replace(surface_y=15, power_dbm=40),
    "N=2, K=1": _BLOCKED.replace(antennas=2, users=1),
    "N=2, K=4": _BLOCKED.replace(antennas=2, users=4),
    "N=4, K=4": _BLOCKED.replace(users=4),
    "N=8, K=6": _BLOCKED.replace(antennas=8, users=6),
    "barely powered": _BLOCKED.replace(
        elements=64, antennas=5, users=5, direct_loss_db=20, surface_y=20
    ),
}
_ABLATED = {"paper": BUILT_IN["paper"], "blocked": _BLOCKED} | {
    x: RANGE[x] for x in ("M=32", "N=8, K=6")
}
_CALIBRATIONS = 3


@dataclass
class Bench:
    """Shared settings, and the runs that several parts need.

    `count` realizations go through the slow methods, and `fast_count` through the fast ones when
    their time is taken. Quality is always compared on the same realizations.
    """

    count: int
    fast_count: int
    cores: int
    seed: int
    device: str
    checkpoint: PathLike | None
    progress: bool
    _runs: dict[tuple[Scenario, str, int], Solution] = field(default_factory=dict)

    def channels(self, scenario: Scenario, count: int) -> Channels:
        """Evaluation channels."""
        return generate_channels(scenario, count, self.seed)

    def run(self, scenario: Scenario, method: str, count: int, **options: Any) -> Solution:
        """A timed solve; remembered unless it has options."""
        if not options and (scenario, method, count) in self._runs:
            return self._runs[scenario, method, count]
        common = {"device": self.device, "checkpoint": self.checkpoint, "progress": self.progress}
        channels = self.channels(scenario, count)
        solution = timed_solve(channels, scenario, method, self.cores, **common | options)
        if not options:
            self._runs[scenario, method, count] = solution
        return solution

    def share(self, scenario: Scenario, solution: Solution, count: int) -> float | None:
        """The gain share against `search` on the first `count` realizations."""
        floor = self.run(scenario.replace(surface="none"), "search", count).objective
        best = self.run(scenario, "search", count).objective
        return gain_share(solution.objective[:count], floor, best)


def against_ao(bench: Bench) -> Iterator[Row]:
    """Every main method on both built-in scenarios."""
    for name, scenario in BUILT_IN.items():
        ao = bench.run(scenario, "ao", bench.count)
        counts = {"learned-fast": bench.fast_count, "learned": bench.fast_count // 4}
        for method in ("ao", "search", "learned", "learned-fast", "strongest", "random"):
            solution = bench.run(scenario, method, max(bench.count, counts.get(method, 0)))
            rates = solution.objective[: bench.count]
            yield {
                "scenario": name,
                "method": method,
                "rate": float(rates.mean()),
                "gain_share": bench.share(scenario, solution, bench.count),
                **interval("minus_ao", rates - ao.objective),
                "feasible_share": float(solution.feasible.double().mean()),
                "ms": 1e3 * seconds_each(solution),
                "times_faster_than_ao": seconds_each(ao) / seconds_each(solution),
            }


def over_range(bench: Bench) -> Iterator[Row]:
    """The learned methods on variants of `blocked`."""
    for name, scenario in RANGE.items():
        row: Row = {"scenario": name}
        solutions = {
            x: bench.run(scenario, x, bench.count) for x in ("learned", "learned-fast", "rerank")
        }
        row |= {
            x: bench.share(scenario, solution, bench.count) for x, solution in solutions.items()
        }
        yield row | {
            "feasible_share": min(float(x.feasible.double().mean()) for x in solutions.values())
        }


def ablation(bench: Bench) -> Iterator[Row]:
    """What the network is worth. Methods without one get an effort that fills the same time."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(bench.seed)
        untrained = Predictor()
    checkpoints = {
        "untrained network": untrained,
        "AO labels only": shipped_checkpoint("ao-labels-only"),
    }
    count = 4 * bench.count
    for name, scenario in _ABLATED.items():
        trained = bench.run(scenario, "learned-fast", count)
        variants = {
            label: _at_equal_time(bench, scenario, method, trained)
            for label, method in (
                ("random modes", "random"),
                ("strongest", "strongest"),
                ("rule", "rerank"),
            )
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


def under_errors(bench: Bench) -> Iterator[Row]:
    """Robust `learned-fast` against `search`, and the certificate against the worst error found."""
    cases = [("per-element", x) for x in (1e-4, 1e-3, 1e-2, 1e-1)] + [
        ("paper", x) for x in (1e-4, 1e-1)
    ]
    for name, nominal in BUILT_IN.items():
        perfect = bench.run(nominal, "learned-fast", 4 * bench.count)
        for model, kappa2 in cases:
            scenario = nominal.replace(uncertainty=model, kappa2=kappa2)
            timed = bench.run(scenario, "learned-fast", 4 * bench.count)
            solution, channels = (
                timed.take(slice(bench.count)),
                bench.channels(scenario, bench.count),
            )
            found, _ = worst_found(channels, solution.F, solution.v, solution.alpha, scenario)
            naive = score(channels, perfect.take(slice(bench.count)), scenario, 100, bench.seed)
            bare = bench.run(scenario.replace(surface="none"), "search", bench.count)
            yield {
                "scenario": name,
                "model": model,
                "kappa2": kappa2,
                "no_surface": float(bare.objective.mean()),
                "certified": float(solution.objective.mean()),
                "worst_found": float(found.mean()),
                "gain_share": bench.share(scenario, solution, bench.count),
                "surface_off_share": float(
                    np.char.startswith(solution.status, "surface-off").mean()
                ),
                "time_over_perfect": seconds_each(timed) / seconds_each(perfect),
                "non_robust_certified": float(naive["certified_rate"].mean()),
                "non_robust_outage": float(naive["outage"].mean()),
            }


def _at_equal_time(bench: Bench, scenario: Scenario, method: str, rival: Solution) -> Solution:
    """The run whose time is nearest to the rival's among those that take at least as long."""
    effort, runs = 1.0 if method == "rerank" else 0.1, []
    for _ in range(_CALIBRATIONS):
        runs.append(bench.run(scenario, method, len(rival), effort=effort))
        effort *= 1.1 * rival.seconds / runs[-1].seconds
    enough = [run for run in runs if run.seconds >= rival.seconds]
    return min(enough or runs, key=lambda run: abs(run.seconds - rival.seconds))
