"""Labelling channels with a solver, resumably."""

import hashlib
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import torch

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.solving import prepare
from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.results import save_solution, solution_arrays, solution_from_arrays
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.chunk import solve_chunk
from mfris_torch.methods.registry import REGISTRY, find_method
from mfris_torch.objective import Objective
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.runs.identity import digest_of
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import part_store
from mfris_torch.solution import Solution

# Stored runs resume by their parts, so this may not change.
_MOST_PART_SIZE = 16


def label(
    channels: ChannelsLike,
    scenario: ScenarioLike,
    out: PathLike,
    *,
    method: str = "ao",
    seed: int = 0,
    effort: float = 1.0,
    ao: AOSettings | None = None,
    compile: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Solution:
    """Solve every realization and write the solutions, with their channels, to `out` (.npz).

    Finished work is kept in the folder `out`.parts, so the same call resumes after any failure.

    Args:
        channels, scenario, seed, effort, ao, compile, progress: as for `solve`.
        out: the label file.
        method: `ao` or `search`.
        workers: local processes; all cores by default.
        scheduler: the address of a Dask scheduler, used instead.
    """
    if not find_method(method).labels:
        offered = " or ".join(f"'{name}'" for name, x in REGISTRY.items() if x.labels)
        raise InputError(f"labels come from method {offered}, not '{method}'")
    check_output(out, (".npz",))
    channels = as_channels(channels)
    scenario, options = prepare(
        channels, scenario, method, seed=seed, effort=effort, ao=ao, compile=compile
    )
    channels, record = channels.to("cpu").map(torch.detach), REGISTRY[method]
    size = min(record.part_size, _MOST_PART_SIZE)
    settings = {
        "scenario": scenario.to_dict(),
        "method": method,
        "seed": seed,
        "compile": options.compile,
        **(
            {"objective_code": digest_of(scenario.objective)}
            if isinstance(scenario.objective, Objective)
            else {}
        ),
        "count": len(channels),
        "channels": hashlib.sha256(channels.fingerprints().tobytes()).hexdigest()[:12],
        **({"ao": asdict(options.ao)} if "ao" in record.options else {"effort": effort}),
    }
    keys = {first: f"{first:08d}" for first in range(0, len(channels), size)}

    def tasks(missing: list[int]) -> Iterator[tuple[int, "partial[Solution]"]]:
        for first in missing:
            chunk = channels[first : first + size].map(torch.clone)
            yield first, partial(solve_chunk, chunk, scenario, method, options)

    with part_store(out, settings) as store:
        missing = [first for first, key in keys.items() if key not in store]
        done = len(channels) - sum(min(size, len(channels) - first) for first in missing)
        with progress_bar(f"labelling with {method}", len(channels), progress, done) as bar:
            for first, part in run_tasks(tasks(missing), workers, scheduler):
                store.save(keys[first], solution_arrays(part))
                bar.update(len(part))
        parts = ((first, solution_from_arrays(store.load(key))) for first, key in keys.items())
        solution = Solution.assemble(parts, len(channels))
        save_solution(solution, out, channels)
    return solution
