"""One chunk of realizations through one method, the common repair, and the common scoring."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfris_torch.methods.registry import REGISTRY
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility
from mfris_torch.physics.rates import user_rates, weighted_sum
from mfris_torch.scenario import Scenario
from mfris_torch.solution import STATUSES, Solution
from mfris_torch.solvers.compiling.supply import with_kernels
from mfris_torch.solvers.finalize import Design, finalize


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend the caller's autocast: interference nulls do not survive half precision."""
    if not torch.amp.is_autocast_available(device.type):
        yield
        return
    with torch.autocast("cpu", enabled=False), torch.autocast(device.type, enabled=False):
        yield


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
    modes: Tensor | None = None,
    warm_start: Solution | None = None,
) -> Solution:
    """Solve on `device`, and return the solution in `dtype` on the device of the channels."""
    started, given = time.perf_counter(), channels.map(torch.detach).to(device)
    with full_precision(given.h.device):
        exact = given.to(dtype=torch.complex128)
        modes = None if modes is None else modes.to(exact.h.device)
        task, record = Task(exact, scenario, options, modes, warm_start), REGISTRY[method]
        # A copy has drawn no random numbers yet, and shares the history.
        found = with_kernels(lambda: _found(replace(task), method))

        def refine(rows: Tensor, alpha: Tensor) -> Design:
            return _found(Task(exact.take(rows), scenario, options, alpha), method)

        refines = "modes" in record.options and (record.batched or modes is not None)
        design = finalize(exact, scenario, found, dtype, refine if refines else None)
        if modes is not None:
            design = design.flagged(~modes.any(1), "ok")
        solution = scored(channels, exact, scenario, design, method, options.seed)
    return replace(solution, history=task.history, seconds=time.perf_counter() - started)


def scored(
    channels: Channels, exact: Channels, scenario: Scenario, design: Design, method: str, seed: int
) -> Solution:
    """Check and score a design as it stands, on the device of `channels`.

    `exact` holds the same channels in double precision, on the design's device.
    """
    home, real = channels.h.device, design.F.dtype.to_real()
    F, v = design.F.to(torch.complex128), design.v.to(torch.complex128)
    rates, certified = user_rates(exact, F, v, scenario), None
    if scenario.robust:
        # Rounding to the result's precision must not lift a lower bound.
        bound = certify(exact, F, v, design.alpha, scenario).sum_rate
        certified = (bound * (1 - torch.finfo(real).eps)).to(home, real)
    with torch.no_grad():
        check = check_feasibility(exact, F, v, design.alpha, scenario)
    design = design.flagged(~check.min_rate, "min-rate-missed").flagged(
        ~check.physical, "infeasible"
    )
    return Solution(
        F=design.F.to(home),
        v=design.v.to(home),
        alpha=design.alpha.to(home, torch.int8),
        rates=rates.to(home, real),
        sum_rate=weighted_sum(rates, scenario).to(home, real),
        feasible=check.ok.to(home),
        status=np.array(STATUSES)[design.status.numpy(force=True)],
        scenario=scenario,
        method=method,
        seed=seed,
        fingerprints=channels.fingerprints(),
        worst_case_sum_rate=certified,
    )


def _found(task: Task, method: str) -> Design:
    record, scenario = REGISTRY[method], task.scenario
    fixed_off = scenario.active_elements == 0 and scenario.surface != "passive"
    # The AO solves the direct link by its own method.
    own_way = not record.batched and scenario.surface == "none"
    if not own_way and (not task.can_run or (fixed_off and record.batched)):
        # `finalize` finds the beamformers without a surface.
        v = torch.zeros_like(task.channels.g[:, 0])
        return Design.of(torch.zeros_like(task.channels.h.mT), v, v.real)
    if scenario.robust or not record.batched or type(task.channels.h) is not Tensor:
        return record.code.design(task)
    # Without autograd's bookkeeping, each small operation starts sooner. The certificate's slopes
    # need autograd, and tensor subclasses need its version counters.
    with torch.inference_mode():
        return record.code.design(task)
