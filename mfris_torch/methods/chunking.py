"""Cutting a batch into chunks that fit the device, and halving one that does not."""

import math
from collections.abc import Callable

import torch

from mfris_torch.methods.registry import REGISTRY
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution

# On a CPU: enough floats to hide the cost of launching small operations, and few enough that
# most of them stay in the cache.
_CPU_FLOATS = 2**24
# The later moves take few of a chunk's rows, so large problems may fill eight times as much.
_LEAST_ROWS = 512
# On a GPU: the part of the free memory for the estimate below, which leaves out temporaries.
_GPU_SHARE = 1 / 8
# A thread with less than these parts of the cache and of a full chunk mostly waits for Python's
# lock. A general objective's steps hold it for longer, so there each thread must fill the cache.
_LEAST_FILL, _LEAST_PART = 0.4, 1 / 8


def working_floats(scenario: Scenario, method: str, effort: float) -> float:
    """About the most numbers that one realization holds at a time."""
    N, K = scenario.antennas, max(scenario.users, scenario.streams(scenario.users))
    M = scenario.elements * (2 if scenario.sides else 1)
    active = M // 4 if scenario.surface in ("mf", "self-sustaining") else M
    design = (
        M * (4 * N + 4 * K + 16)
        + 8 * active * K**2
        + min(8 * K**4, 32 * (active**2 + K**3))
        + 4 * N**2
    )
    # A general objective holds slopes for each of its terms, and NOMA a table of all subsets.
    design = design * (1 + scenario.general) + 4 * 2**K * K**2 * (scenario.access == "noma")
    scouting = 8 * M * K * N + 64 * K * N * K
    return max(REGISTRY[method].code.width(scenario, effort), K) * design + scouting


def chunk_rows(
    scenario: Scenario, method: str, effort: float, device: torch.device, count: int, threads: int
) -> int:
    """How many of `count` realizations to solve at once; on a CPU, in equal shares a thread."""
    floats = working_floats(scenario, method, effort)
    if device.type == "cuda" and torch.cuda.is_available():
        free = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
        free -= torch.cuda.memory_allocated(device)
        return max(1, int(_GPU_SHARE * free / 4 / floats))
    most = max(1, int(_CPU_FLOATS / floats), min(_LEAST_ROWS, int(8 * _CPU_FLOATS / floats)))
    fill = 1 if scenario.general else _LEAST_FILL
    least = max(1, fill * _CPU_FLOATS / floats, most * _LEAST_PART)
    threads = max(1, min(threads, int(count / least)))
    return math.ceil(count / (threads * math.ceil(count / (most * threads))))


def keep_freed_memory() -> None:
    """Make glibc reuse a chunk's temporaries, in place of unmapping and faulting them in again.

    It keeps freed memory up to twice the largest block it has seen freed, if that was below
    32 MB. This block is never touched, so it costs nothing.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def within_memory(run: Callable[[slice], Solution], rows: slice) -> Solution:
    """`run(rows)`, or its two halves if the device runs out of memory."""
    count = rows.stop - rows.start
    try:
        return run(rows)
    except torch.OutOfMemoryError:
        if count == 1:
            raise
    # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
    middle = rows.start + count // 2
    halves = (slice(rows.start, middle), slice(middle, rows.stop))
    return Solution.assemble(((x.start - rows.start, within_memory(run, x)) for x in halves), count)
