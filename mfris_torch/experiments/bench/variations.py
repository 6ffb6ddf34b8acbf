"""Benchmarks away from the defaults: in other settings, and for other problems."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from mfris_torch.api.evaluation import evaluate
from mfris_torch.api.modes import predict_modes
from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.methods.registry import REGISTRY
from mfris_torch.objective import Objective
from mfris_torch.physics.link import Link
from mfris_torch.physics.uncertainty import sample_channels
from mfris_torch.scenario import BUILT_IN, Scenario

_PAPER, _TWO_SIDED = BUILT_IN["paper"], BUILT_IN["two-sided"]
RANGE = {
    "M = 40": BLOCKED.replace(elements=40),
    "30 dBm": BLOCKED.replace(power_dbm=30),
    "Rayleigh": BLOCKED.replace(rician_db=-math.inf, power_dbm=40),
    "few paths": _PAPER.replace(scattering_paths=5, rician_bs_surface_db=20),
    "near the users": BLOCKED.replace(
        elements=100, power_dbm=46, noise_dbm=-60, rician_db=10, surface_y=38
    ),
    "no direct link": _PAPER.replace(
        direct_loss_db=math.inf, antennas=8, users=4, power_dbm=43, rician_db=10, surface_y=10
    ),
    "line of sight, K = 6": BLOCKED.replace(
        antennas=8, users=6, power_dbm=38, noise_dbm=-80, rician_db=20, surface_y=20
    ),
    "N = 16, K = 8": BLOCKED.replace(
        antennas=16, users=8, power_dbm=40, noise_dbm=-60, rician_db=0, surface_y=20
    ),
    "N = 4, K = 8": BLOCKED.replace(users=8, power_dbm=40, surface_y=10),
    "active, K = 8": _PAPER.replace(
        surface="active",
        antennas=8,
        users=8,
        elements=64,
        power_dbm=10,
        noise_dbm=-80,
        surface_y=38,
        supply_mw=10,
        beta_max_db=40,
    ),
    "active, M = 256": BLOCKED.replace(
        surface="active", elements=256, power_dbm=10, noise_dbm=-60, supply_mw=10
    ),
    "passive, K = 8": _PAPER.replace(
        surface="passive",
        antennas=8,
        users=8,
        elements=64,
        power_dbm=10,
        noise_dbm=-90,
        surface_y=20,
    ),
    "passive, M = 16": _PAPER.replace(
        surface="passive", users=8, elements=16, power_dbm=0, noise_dbm=-80
    ),
    "passive, line of sight": BLOCKED.replace(
        surface="passive", antennas=8, elements=256, power_dbm=30, rician_db=20
    ),
    "kappa2 = 0.001": BLOCKED.replace(kappa2=1e-3),
    "kappa2 = 0.1": BLOCKED.replace(kappa2=0.1),
}
# Above this many antennas for all users together, one realization takes the AO minutes.
_MOST_AO_SIZE = 16


def _total_rate(link: Link) -> torch.Tensor:
    return link.rates.sum(1)


def _sensing(link: Link) -> torch.Tensor:
    """At least 2 W more along the array's broadside than an even spread would send there."""
    return link.F.sum(1).abs().square().sum(1) - link.transmit_power - 2


_CROWDED = BLOCKED.replace(antennas=2, users=4, objective="max-min")
_STAR = _TWO_SIDED.replace(surface="passive", elements=64, power_dbm=20)
PROBLEMS = {
    "proportional-fair": BLOCKED.replace(users=6, objective="proportional-fair"),
    "energy-efficiency": BLOCKED.replace(objective="energy-efficiency", pa_efficiency=0.4),
    "energy-efficiency, active": BLOCKED.replace(
        objective="energy-efficiency", surface="active", supply_mw=200, circuit_power_dbm=15
    ),
    "min-power": BLOCKED.replace(objective="min-power", min_rate=5),
    "secrecy": BLOCKED.replace(objective="secrecy", eavesdroppers=1),
    "NOMA, max-min": _CROWDED.replace(access="noma"),
    "RSMA, max-min": _CROWDED.replace(access="rsma"),
    "NOMA, max-min, N = 4, K = 3": BLOCKED.replace(objective="max-min", access="noma"),
    "NOMA, floors, N = 4, K = 3": BLOCKED.replace(min_rate=1, access="noma"),
    "RSMA, max-min, N = 4, K = 3": BLOCKED.replace(objective="max-min", access="rsma"),
    "RSMA, sum-rate, N = 4, K = 3": BLOCKED.replace(access="rsma"),
    "own: sum-rate": BLOCKED.replace(objective=Objective(_total_rate)),
    "own: with a sensing beam": BLOCKED.replace(objective=Objective(_total_rate, _sensing)),
    "two-sided": _TWO_SIDED,
    "STAR": _STAR,
    "STAR, coupled": _STAR.replace(coupled_phases=True),
    "STAR, mode switching": _STAR.replace(protocol="mode-switching"),
    "nmse = 0.01": BLOCKED.replace(nmse=0.01),
    "nmse = 0.1": BLOCKED.replace(nmse=0.1),
}
OUTAGES = [(nmse, outage) for nmse in (0.01, 0.1) for outage in (0.1, 0.01, 0.001)]
_SAMPLES = 4000


def over_range(bench: Bench) -> Iterator[Row]:
    """`learned-fast` and the predicted modes on other sizes, powers, surfaces and propagation."""
    count = bench.count
    for name, scenario in RANGE.items():
        fast = bench.run(scenario, "learned-fast", max(count, bench.batch))
        modes = predict_modes(
            bench.channels(scenario, count), scenario, checkpoint=bench.checkpoint
        )
        row: Row = {
            "scenario": name,
            "gain_share": bench.share(scenario, fast, count),
            "worst_minus_search": bench.worst_minus(scenario, fast, "search", count),
            "predicted_modes_share": bench.share(
                scenario, bench.run(scenario, "learned-fast", count, modes=modes), count
            ),
            "feasible_share": float(fast.feasible.double().mean()),
            "ms": 1e3 * seconds_each(fast),
            "search_ms": 1e3 * seconds_each(bench.reference(scenario, "search", count)),
        }
        against: Row = {"minus_ao": None, "times_faster_than_ao": None}
        if (
            not REGISTRY["ao"].lacks(scenario)
            and scenario.antennas * scenario.users <= _MOST_AO_SIZE
        ):
            ao = bench.reference(scenario, "ao", bench.few)
            against["minus_ao"] = float((fast.objective[: len(ao)] - ao.objective).mean())
            against["times_faster_than_ao"] = seconds_each(ao) / seconds_each(fast)
        yield row | against


def other_problems(bench: Bench) -> Iterator[Row]:
    """Other objectives, two sides and estimates, timed against the sum-rate at their sizes."""
    count = -(-bench.count // 2)
    for name, scenario in PROBLEMS.items():
        pair: dict[str, Scenario] = {
            "own": scenario,
            "plain": scenario.plain()
            .nominal()
            .replace(sides=None, protocol="energy-splitting", coupled_phases=False),
        }
        runs: dict[str, Any] = {
            x: partial(bench.run, y, "learned-fast", bench.batch) for x, y in pair.items()
        }
        own, plain = bench.fastest(runs).values()
        best = bench.reference(scenario, "search", count).objective
        yield {
            "problem": name,
            "objective": float(own.objective[:count].mean()),
            "search_share": float(own.objective[:count].mean() / best.mean()),
            "worst_share": float((own.objective[:count] / best).min()),
            "feasible_share": float(own.feasible.double().mean()),
            "ms": 1e3 * seconds_each(own),
            "times_plain": seconds_each(own) / seconds_each(plain),
        }


def outages(bench: Bench) -> Iterator[Row]:
    """The expected rate and the outage of designs for Gaussian errors, against Monte Carlo."""
    count, samples = bench.few, bench.scaled(_SAMPLES) * 4
    for nmse, outage in OUTAGES:
        scenario, found = BLOCKED.replace(nmse=nmse, outage=outage), []
        solution, channels = (
            bench.run(scenario, "learned-fast", count),
            bench.channels(scenario, count),
        )
        for row in range(count):
            generator = torch.Generator().manual_seed(bench.seed + row)
            true = sample_channels(channels[row].repeat(samples), scenario, generator=generator)
            found.append(evaluate(solution[row], true))
        yield {
            "nmse": nmse,
            "asked": outage,
            "samples": count * samples,
            "measured": float(torch.cat([x.outage for x in found]).double().mean()),
            "expected_rate": float(solution.objective.mean()),
            "sampled_rate": float(torch.cat([x.sum_rate for x in found]).mean()),
            "delivered_rate": float(torch.cat([x.delivered for x in found]).mean()),
        }
