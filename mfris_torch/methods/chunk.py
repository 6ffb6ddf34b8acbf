"""One chunk of realizations through one method, the common repair, and the common scoring."""

import math
import time
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfris_torch.methods import ranked as baselines
from mfris_torch.methods import search
from mfris_torch.options import Options
from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility
from mfris_torch.physics.rates import user_rates, weighted_sum
from mfris_torch.scenario import Scenario
from mfris_torch.solution import STATUSES, Solution
from mfris_torch.solvers.finalize import Design, finalize, transmit_power
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.starts import element_strength
from mfris_torch.solvers.problem import Problem, working_dtype

# Floats in all candidates of a chunk: enough to hide the cost of launching small operations.
_CHUNK_FLOATS = {"cpu": 2**25, "cuda": 2**28}


def chunk_size(scenario: Scenario, method: str, options: Options, device: torch.device) -> int:
    """How many realizations to solve at once, for a working set that does not grow with B."""
    if method == "ao":
        return 1
    N, K, M = scenario.antennas, scenario.users, scenario.elements
    widths = {
        "search": search.search_width(options.effort),
        "strongest": baselines.ranked_width(options.effort),
        "random": baselines.ranked_width(options.effort),
    }
    active = M if scenario.surface == "passive" else M // 4
    floats = M * (4 * N + 4 * K + 16) + 8 * active * K**2 + 8 * K**4 + 4 * N**2
    width = max(widths.get(method, math.ceil(5 * options.effort)), K)
    return max(1, _CHUNK_FLOATS[device.type] // (width * floats))


@torch.inference_mode(False)
@torch.no_grad()
def solve_chunk(
    channels: Channels,
    scenario: Scenario,
    method: str,
    options: Options,
    *,
    device: torch.device | None = None,
    dtype: torch.dtype = torch.complex128,
    warm_start: Solution | None = None,
) -> Solution:
    """Solve on `device`, and return the solution in `dtype` on the device of the channels."""
    started, home = time.perf_counter(), channels.h.device
    exact = channels.to(device, torch.complex128).map(torch.detach)
    direct_F = direct_beamformers(exact, scenario)
    power = transmit_power(scenario, scenario.elements)
    history: list[dict[str, Any]] = []
    if power <= 0 or _is_idle(scenario, method):
        idle = torch.zeros_like(exact.g[:, 0])
        found = Design.of(direct_F, idle, idle.real)
    elif method == "ao":
        problem = Problem.of(exact, scenario, power=power)
        found, history = _alternate(problem, direct_F, scenario, options, warm_start)
    else:
        problem = Problem.of(exact, scenario, working_dtype(exact, scenario), power)
        found = _optimise(problem, direct_F.to(problem.H.dtype), exact, method, options)
    design = finalize(exact, scenario, found, direct_F, dtype)

    F, v, real = design.F.to(torch.complex128), design.v.to(torch.complex128), dtype.to_real()
    rates, certified = user_rates(exact, F, v, scenario), None
    if scenario.robust:
        # Rounding to the result's precision must not lift a lower bound.
        bound = certify(exact, F, v, design.alpha, scenario).sum_rate
        certified = (bound * (1 - torch.finfo(real).eps)).to(home, real)
    return Solution(
        F=design.F.to(home),
        v=design.v.to(home),
        alpha=design.alpha.to(home, torch.int8),
        rates=rates.to(home, real),
        sum_rate=weighted_sum(rates, scenario).to(home, real),
        feasible=check_feasibility(exact, F, v, design.alpha, scenario).ok.to(home),
        status=np.array(STATUSES)[design.status.numpy(force=True)],
        scenario=scenario,
        method=method,
        seed=options.seed,
        fingerprints=channels.fingerprints(),
        worst_case_sum_rate=certified,
        history=history,
        seconds=time.perf_counter() - started,
    )


def _is_idle(scenario: Scenario, method: str) -> bool:
    """Whether the beamformers without a surface are already the answer."""
    fixed_off = scenario.active_elements == 0 and scenario.surface != "passive"
    return method != "ao" and (scenario.surface == "none" or fixed_off)


def _optimise(
    problem: Problem, direct_F: Tensor, channels: Channels, method: str, options: Options
) -> Design:
    if method == "search":
        best = search.search(problem, direct_F, options.seed, options.effort)
    elif method in ("strongest", "random"):
        ranking = element_strength(problem)
        if method == "random":
            ranking = baselines.random_ranking(channels, options.seed).to(ranking)
        best = baselines.best_count(problem, direct_F, ranking, options.seed, options.effort)
    else:
        from mfris_torch.methods.learned import predict_and_refine

        return predict_and_refine(problem, direct_F, method, options)
    return Design.of(best.F, best.v, best.alpha)


def _alternate(
    problem: Problem,
    direct_F: Tensor,
    scenario: Scenario,
    options: Options,
    warm_start: Solution | None,
) -> tuple[Design, list[dict[str, Any]]]:
    from mfris_torch.solvers.ao.driver import run_ao

    designs, records = [], []
    for row in range(len(problem)):
        rows, start = slice(row, row + 1), None
        if warm_start is not None:
            start = (
                warm_start.F[row].numpy(force=True).astype(complex),
                warm_start.v[row].numpy(force=True).astype(complex),
                (warm_start.alpha[row].numpy(force=True) > 0.5).astype(float),
            )
        beams = direct_F[rows].to(torch.complex128)
        best, history = run_ao(problem.take(rows), beams, options.ao, options.seed, start)
        F, v, alpha = (torch.from_numpy(x)[None] for x in (best.F, best.v, best.alpha))
        designs.append(Design.of(F, v, alpha, "solver-failed" if history.failed else "ok"))
        largest_weight = max(scenario.user_weights(scenario.users))
        history.objective = [largest_weight * value for value in history.objective]
        records.append(asdict(history))
    return Design.cat(designs), records
