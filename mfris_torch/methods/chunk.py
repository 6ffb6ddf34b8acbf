"""One chunk of realizations through one method, the common repair, and the common scoring."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mfris_torch.methods.registry import REGISTRY
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.access import deliver
from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility, outcome_of
from mfris_torch.physics.link import link_of
from mfris_torch.physics.rates import weighted_sum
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
    F, v, alpha = design.F.to(torch.complex128), design.v.to(torch.complex128), design.alpha
    delivery = deliver(link_of(exact, F, v, alpha, scenario, expected=False), scenario)
    figures = vars(delivery) | {"sum_rate": weighted_sum(delivery.rates, scenario)}
    with torch.no_grad():
        check = check_feasibility(exact, F, v, alpha, scenario)
    design = design.flagged(~check.min_rate, "min-rate-missed")
    if scenario.robust:
        # Rounding to the result's precision must not lift a lower bound.
        bound = certify(exact, F, v, alpha, scenario).sum_rate
        figures["worst_case_sum_rate"] = bound * (1 - torch.finfo(real).eps)
    feasible = check.ok
    if scenario.general:
        outcome = outcome_of(exact, F, v, alpha, scenario)
        undefined = outcome.value.isnan() | outcome.violation.isnan()
        design = design.flagged(outcome.violation > 0, "constraint-missed")
        design, feasible = design.flagged(undefined, "objective-undefined"), feasible & ~undefined
        if scenario.objective not in ("sum-rate", "max-min"):
            figures["objective_value"] = outcome.value
        if scenario.estimated:
            figures["expected_rates"] = outcome.rates
            figures["expected_sum_rate"] = weighted_sum(outcome.rates, scenario)
    design = design.flagged(~check.physical, "infeasible")
    reflecting, *refracting = design.v.to(home).split(alpha.shape[1], 1)
    return Solution(
        F=design.F.to(home),
        v=reflecting.contiguous(),
        v_refract=refracting[0].contiguous() if refracting else None,
        alpha=alpha.to(home, torch.int8),
        feasible=feasible.to(home),
        status=np.array(STATUSES)[design.status.numpy(force=True)],
        scenario=scenario,
        method=method,
        seed=seed,
        fingerprints=channels.fingerprints(),
        **{
            name: x.to(home, real if x.is_floating_point() else None)
            for name, x in figures.items()
            if x is not None
        },
    )


def _found(task: Task, method: str) -> Design:
    record, scenario = REGISTRY[method], task.scenario
    fixed_off = scenario.active_elements == 0 and scenario.surface != "passive"
    # The AO solves the direct link by its own method.
    own_way = not record.batched and scenario.surface == "none"
    if not own_way and (not task.can_run or (fixed_off and record.batched)):
        return Design.off(task.channels, scenario)
    if not record.batched:
        return record.code.design(task)
    if scenario.general or type(task.channels.h) is not Tensor:
        return _where_powered(task, record.code.design)
    # Without autograd's bookkeeping, each small operation starts sooner. A general objective's
    # slopes need autograd, and tensor subclasses need its version counters.
    with torch.inference_mode():
        return _where_powered(task, record.code.design)


def _where_powered(task: Task, design: Callable[[Task], Design]) -> Design:
    """The method's design, with the surface off where no design could power it."""
    if (rows := task.powered_rows()) is None:
        return design(task)
    off = Design.off(task.channels, task.scenario)
    if not len(rows):
        return off
    found = design(task.take(rows))
    return off.map(Tensor.type_as, found).put(rows, found)
