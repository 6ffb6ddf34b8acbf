"""Benchmarks under channel errors."""

from collections.abc import Iterator

import numpy as np

from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.scoring import score
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.physics.stress import worst_found
from mfris_torch.scenario import ONE_SIDED

CASES = [*(("per-element", x) for x in (1e-4, 1e-3, 1e-2, 1e-1)), ("paper", 1e-4), ("paper", 1e-1)]
_AO_KAPPA2 = 1e-3


def under_errors(bench: Bench) -> Iterator[Row]:
    """Robust `learned-fast` against `search`, and the certificate against the worst error found."""
    count = -(-bench.count // 2)
    for name, nominal in ONE_SIDED.items():
        perfect = bench.reference(nominal, "learned-fast", count)
        for model, kappa2 in CASES:
            scenario = nominal.replace(uncertainty=model, kappa2=kappa2)
            solution, channels = (
                bench.run(scenario, "learned-fast", count),
                bench.channels(scenario, count),
            )
            found, _ = worst_found(channels, solution.F, solution.v, solution.alpha, scenario)
            naive = score(channels, perfect, scenario, 100, bench.seed)
            yield {
                "scenario": name,
                "model": model,
                "kappa2": kappa2,
                "no_surface": float(bench.no_surface(scenario, count).objective.mean()),
                "certified": float(solution.objective.mean()),
                "worst_found": float(found.mean()),
                "gain_share": bench.share(scenario, solution, count),
                "worst_minus_search": bench.worst_minus(scenario, solution, "search", count),
                "surface_off_share": float(
                    np.char.startswith(solution.status, "surface-off").mean()
                ),
                "ms": 1e3 * seconds_each(solution),
                "non_robust_certified": float(naive["certified_rate"].mean()),
                "non_robust_outage": float(naive["outage"].mean()),
            }


def robust_ao(bench: Bench) -> Iterator[Row]:
    """The robust AO in `blocked`, with its share of the certified gain on its worst realization."""
    scenario, count = BLOCKED.replace(kappa2=_AO_KAPPA2), bench.few
    floor, best = (
        x.objective
        for x in (bench.no_surface(scenario, count), bench.reference(scenario, "search", count))
    )
    for method in ("ao", "learned-fast", "search"):
        solution = bench.reference(scenario, method, count)
        yield {
            "method": method,
            "realizations": count,
            "certified": float(solution.objective.mean()),
            "gain_share": bench.share(scenario, solution, count),
            "worst_share": float(
                ((solution.objective - floor) / (best - floor).clamp_min(1e-9)).min()
            ),
            "ms": 1e3 * seconds_each(solution),
        }
