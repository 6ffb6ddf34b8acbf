"""`run_bench`: the chosen parts, one after another."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfris_torch.devices import resolve_device
from mfris_torch.errors import RangeWarning, require_count, unknown
from mfris_torch.experiments.bench import quality, resources
from mfris_torch.files.atomic import PathLike, check_output, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS
from mfris_torch.files.tables import write_csv
from mfris_torch.options import BENCH_PARTS
from mfris_torch.runs.threads import available_cores
from mfris_torch.version import __version__

_PARTS = {
    "ao": quality.against_ao,
    "range": quality.over_range,
    "ablation": quality.ablation,
    "robust": quality.under_errors,
    "scaling": resources.scaling,
    "memory": resources.memory,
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
    """Measure, and write bench.json and a CSV for each part to the folder `out` as they finish.

    `count` is the number of realizations for the slow methods; all other sizes scale with it.
    """
    for name in only:
        if name not in _PARTS:
            raise unknown("part", name, BENCH_PARTS)
    cores = available_cores() if workers is None else workers
    require_count("count", count)
    require_count("workers", cores)
    check_output(out)
    bench = quality.Bench(
        count, 20 * count, cores, seed, str(resolve_device(device)), checkpoint, progress
    )
    report: dict[str, Any] = {
        "format_version": FORMAT_VERSIONS["report"],
        "version": __version__,
        "hardware": resources.hardware(bench),
        "count": count,
        "seed": seed,
        "parts": {},
    }
    for name in only:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RangeWarning)
            report["parts"][name] = list(_PARTS[name](bench))
        write_csv(Path(out) / f"{name}.csv", report["parts"][name])
        write_json(Path(out) / "bench.json", report)
    return report
