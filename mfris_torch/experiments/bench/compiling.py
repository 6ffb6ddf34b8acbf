"""Benchmarks of what compiling gains."""

import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from mfris_torch.experiments.bench.setting import BLOCKED, TIMINGS, Bench, Row
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.methods.task import Options, Task
from mfris_torch.network.checkpoints import predictor_for
from mfris_torch.runs.threads import one_thread
from mfris_torch.training.losses import improvement_losses
from mfris_torch.training.recipe import Recipe

# A label, the method, the changes to `blocked`, and the batch.
CASES: tuple[tuple[str, str, dict[str, Any], int], ...] = (
    ("plain", "learned-fast", {}, 4096),
    ("plain", "learned-fast", {}, 1),
    ("plain", "learned", {}, 1024),
    ("plain", "search", {}, 128),
    ("plain", "strongest", {}, 256),
    ("30 dBm", "learned-fast", {"power_dbm": 30}, 512),
    ("N = K = 8", "learned-fast", {"antennas": 8, "users": 8, "power_dbm": 40}, 256),
    ("max-min", "learned-fast", {"objective": "max-min"}, 1024),
    ("kappa2 = 0.001", "learned-fast", {"kappa2": 1e-3}, 512),
)


def compiled_against_eager(bench: Bench) -> Iterator[Row]:
    """The time for each realization with and without compiling, and what it does to the rate."""
    for label, method, changes, batch in CASES:
        scenario, count = BLOCKED.replace(**changes), min(batch, bench.scaled(batch))
        runs = {x: partial(bench.run, scenario, method, count, compile=x) for x in (False, True)}
        eager, compiled = bench.fastest(runs).values()
        difference = compiled.objective - eager.objective
        yield _row(label, method, count, seconds_each(eager), seconds_each(compiled)) | {
            "mean_difference": float(difference.mean()),
            "worst_difference": float(difference.min()),
        }
    count = bench.scaled(Recipe.batch_size)
    steps = (partial(_rollouts, bench, count, x) for x in (False, True))
    seconds = (min(timeit.repeat(x, repeat=3 * TIMINGS, number=1)) / count for x in steps)
    row = _row("plain", "training rollouts", count, *seconds)
    yield row | {"mean_difference": None, "worst_difference": None}


def _row(label: str, method: str, count: int, eager: float, compiled: float) -> Row:
    return {
        "scenario": label,
        "method": method,
        "batch": count,
        "eager_ms": 1e3 * eager,
        "compiled_ms": 1e3 * compiled,
        "times_faster": eager / compiled,
    }


def _rollouts(bench: Bench, count: int, compiled: bool) -> None:
    """The losses of one step of the second training stage, without its conic solves."""
    channels = bench.channels(BLOCKED, count).to(bench.device)
    predictor = predictor_for(bench.checkpoint, BLOCKED).on(torch.device(bench.device))
    batch = Task(channels, BLOCKED, Options(compile=compiled))
    with one_thread():
        improvement_losses(predictor, batch, layer_rows=0)["modes"].item()
