"""Benchmarks of time and memory against size, and the machine that they ran on."""

import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from loky import ProcessPoolExecutor

from mfris_torch.experiments.bench.quality import Bench, Row
from mfris_torch.experiments.timing import seconds_each
from mfris_torch.scenario import BUILT_IN

_ELEMENTS = (120, 300, 600, 1200)
_MEMORY_FACTOR = 100


def hardware(bench: Bench) -> dict[str, Any]:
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


def scaling(bench: Bench) -> Iterator[Row]:
    """The time of `learned-fast` in `blocked` against B and against M."""
    sizes = [(120, bench.fast_count * times) for times in (1, 4)]
    sizes += [(elements, bench.fast_count // 2) for elements in _ELEMENTS]
    for elements, count in sizes:
        solution = bench.run(BUILT_IN["blocked"].replace(elements=elements), "learned-fast", count)
        yield {"elements": elements, "realizations": count, "ms": 1e3 * seconds_each(solution)}


def memory(bench: Bench) -> Iterator[Row]:
    """The peak memory of a new process that generates and solves many realizations."""
    fresh = Bench(**{name: value for name, value in vars(bench).items() if name != "_runs"})
    with ProcessPoolExecutor(1) as executor:
        yield executor.submit(_solve_many, fresh, _MEMORY_FACTOR * bench.fast_count).result()


def _solve_many(bench: Bench, count: int) -> Row:
    solution = bench.run(BUILT_IN["blocked"], "learned-fast", count, dtype=torch.complex128)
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
