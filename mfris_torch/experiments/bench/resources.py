"""Benchmarks of time and memory, of a GPU against the CPU, and the machine that they ran on."""

import platform
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import Any

import torch
from loky import ProcessPoolExecutor

from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.timing import seconds_each, timed_solve

_ELEMENTS = (120, 300, 600, 1200)
MEMORY_COUNT = 100_000
LARGE = BLOCKED.replace(antennas=64, users=8, elements=1024)
_SINGLES = 21


def machine(bench: Bench) -> dict[str, Any]:
    """The processor, the cores in use, the device and the versions."""
    name = _proc_field("/proc/cpuinfo", "model name") or platform.processor()
    return {
        "processor": name,
        "cores": bench.cores,
        "device": torch.cuda.get_device_name() if bench.device.startswith("cuda") else "cpu",
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "torch": str(torch.__version__),
    }


def one_at_a_time(bench: Bench) -> Iterator[Row]:
    """The median time of a call for a single realization."""
    for name, scenario, calls in (("blocked", BLOCKED, _SINGLES), ("N=64, K=8, M=1,024", LARGE, 1)):
        channels = bench.channels(scenario, min(calls, bench.count))
        for method in ("learned-fast", "learned"):
            options = {"device": bench.device, "checkpoint": bench.checkpoint}
            runs = [
                timed_solve(x, scenario, method, bench.cores, **options)
                for x in (channels[row] for row in range(len(channels)))
            ]
            yield {"scenario": name, "method": method, "ms": 1e3 * median(x.seconds for x in runs)}


def against_cpu(bench: Bench) -> Iterator[Row]:
    """The chosen device against the CPU on the same channels. Rounding may change an optimum."""
    cases = [
        ("learned-fast", 4096, False),
        ("learned-fast", 4096, True),
        ("learned", 256, False),
        ("search", 50, False),
    ]
    for method, count, compiled in cases if bench.device != "cpu" else ():
        own, cpu = (
            bench.run(BLOCKED, method, bench.scaled(count), device=device, compile=compiled)
            for device in (bench.device, "cpu")
        )
        difference = own.objective - cpu.objective
        yield {
            "method": method + ", compiled" * compiled,
            "agrees": bool(
                own.feasible.all() and difference.mean().abs() < 2e-3 * cpu.objective.mean()
            ),
            "mean_difference": float(difference.mean()),
            "worst_difference": float(difference.min()),
            "ms": 1e3 * seconds_each(own),
            "cpu_ms": 1e3 * seconds_each(cpu),
        }


def scaling(bench: Bench) -> Iterator[Row]:
    """The time of `learned-fast` in `blocked` against B and against M."""
    sizes = [(120, bench.scaled(count)) for count in (16, 128, 4096)]
    sizes += [(elements, bench.scaled(500)) for elements in _ELEMENTS]
    for elements, count in sizes:
        solution = bench.run(BLOCKED.replace(elements=elements), "learned-fast", count)
        yield {"elements": elements, "realizations": count, "ms": 1e3 * seconds_each(solution)}


def memory(bench: Bench) -> Iterator[Row]:
    """The peak memory of a new process that generates and solves many realizations."""
    fresh = replace(bench, _runs={})
    with ProcessPoolExecutor(1) as executor:
        yield executor.submit(_solve_many, fresh, bench.scaled(MEMORY_COUNT)).result()


def _solve_many(bench: Bench, count: int) -> Row:
    solution = bench.run(BLOCKED, "learned-fast", count, dtype=torch.complex128)
    return {
        "realizations": count,
        "peak_gb": _peak_bytes() / 1e9,
        "ms": 1e3 * seconds_each(solution),
        "feasible_share": float(solution.feasible.double().mean()),
    }


def _peak_bytes() -> int:
    # On Linux, getrusage would also count the peak of the process that started this one.
    if peak := _proc_field("/proc/self/status", "VmHWM"):
        return 1024 * int(peak.split()[0])
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _proc_field(path: str, name: str) -> str | None:
    text = Path(path).read_text() if Path(path).exists() else ""
    match = re.search(rf"^{name}\s*:\s*(.+)$", text, re.MULTILINE)
    return match[1] if match else None
