"""`run_bench`: the chosen parts, one after another."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfris_torch.devices import resolve_device
from mfris_torch.errors import RangeWarning, require_count, unknown
from mfris_torch.experiments.bench import (
    compiling,
    errors,
    network,
    operations,
    peer,
    quality,
    resources,
    variations,
)
from mfris_torch.experiments.bench.setting import Bench
from mfris_torch.experiments.plotting import styled
from mfris_torch.files.atomic import PathLike, check_output, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS
from mfris_torch.files.tables import write_csv
from mfris_torch.options import BENCH_PARTS
from mfris_torch.runs.store import locked
from mfris_torch.runs.threads import default_threads
from mfris_torch.version import __version__

_PARTS = {
    "ao": quality.against_ao,
    "compiling": compiling.compiled_against_eager,
    "range": variations.over_range,
    "problems": variations.other_problems,
    "outage": variations.outages,
    "ablation": network.ablation,
    "effort": network.over_effort,
    "hardware": quality.other_hardware,
    "passive": peer.against_lbfgs,
    "robust": errors.under_errors,
    "robust-ao": errors.robust_ao,
    "single": resources.one_at_a_time,
    "scaling": resources.scaling,
    "memory": resources.memory,
    "operations": operations.operations,
    "device": resources.against_cpu,
}


def run_bench(
    out: PathLike,
    *,
    only: Sequence[str] = BENCH_PARTS,
    count: int = 50,
    seed: int = 0,
    workers: int | None = None,
    device: str = "cpu",
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """Measure, and write bench.json, a CSV for each part and some pictures
    to the folder `out` as they finish.

    `count` is the number of realizations for the slow methods; all other sizes scale with it.
    """
    for name in only:
        if name not in _PARTS:
            raise unknown("part", name, BENCH_PARTS)
    cores = default_threads() if workers is None else workers
    require_count("count", count)
    require_count("workers", cores)
    check_output(out)
    bench = Bench(count, cores, seed, str(resolve_device(device)), checkpoint, progress, Path(out))
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSIONS["report"],
        "version": __version__,
        "hardware": resources.machine(bench),
        "count": count,
        "seed": seed,
        "parts": {},
    }
    with locked(out), styled(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RangeWarning)
        warnings.filterwarnings("ignore", "some users lie behind")
        for name in only:
            # On the CPU, the comparison with the CPU has no rows.
            if rows := list(_PARTS[name](bench)):
                report["parts"][name] = rows
                write_csv(Path(out) / f"{name}.csv", rows)
            write_json(Path(out) / "bench.json", report)
    return report
