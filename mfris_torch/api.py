"""`solve`: the one call behind every method."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from mfris_torch import limits
from mfris_torch.ao_settings import AOSettings
from mfris_torch.devices import resolve_device
from mfris_torch.errors import InputError, require_count
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.methods import chunk as methods
from mfris_torch.options import LEARNED_METHODS, Options, check_method
from mfris_torch.physics.channels import Channels
from mfris_torch.runs.pool import available_cores, run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution

if TYPE_CHECKING:
    from mfris_torch.network.predictor import Predictor


def solve(
    channels: Channels,
    scenario: ScenarioLike = "paper",
    method: str = "learned",
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    effort: float = 1.0,
    checkpoint: "PathLike | Predictor | None" = None,
    ao: AOSettings | None = None,
    warm_start: Solution | None = None,
    chunk_size: int | None = None,
    workers: int | None = 1,
    progress: bool = False,
) -> Solution:
    """Maximise the weighted sum-rate of each realization; the certified one if kappa2 > 0.

    The result is always feasible and never below the rate without a surface.

    Args:
        channels: the realizations. Their sizes replace the scenario's.
        scenario: a `Scenario`, a built-in name or a TOML file.
        method: one of `METHODS`.
        seed: for the starts of a method. The same seed gives the same result.
        device: `auto`, `cpu` or `cuda` to compute on; by default that of the channels. The AO
            always runs on the CPU. The result is on the device of the channels.
        dtype: the complex dtype of the result; by default that of the channels.
        effort: scales the number of candidates, and so the time, of every method but `ao`.
        checkpoint: a .safetensors file or a `Predictor`; by default the shipped one.
        ao: the AO's settings.
        warm_start: a solution for the same channels, as one more start of the AO.
        chunk_size: realizations solved at once; by default chosen from the sizes.
        workers: processes that share the chunks; None means all cores.
        progress: show a bar on standard error.
    """
    scenario, options = prepare(
        channels, scenario, method, seed=seed, effort=effort, checkpoint=checkpoint, ao=ao
    )
    device, dtype = resolve_device(device or channels.h.device), dtype or channels.h.dtype
    device = torch.device("cpu") if method == "ao" else device
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be complex64 or complex128, not {dtype}")
    if warm_start is not None:
        _check_warm_start(warm_start, channels, method)
    size = (
        methods.chunk_size(scenario, method, options, device) if chunk_size is None else chunk_size
    )
    require_count("chunk_size", size)
    inline = workers == 1 and method != "ao"

    def task(first: int) -> "partial[Solution]":
        rows = slice(first, first + size)
        # A pickled slice would carry all the realizations with it.
        chunk = channels[rows] if inline else channels[rows].map(lambda x: x.detach().clone())
        start = None if warm_start is None else warm_start.take(rows)
        keywords: dict[str, Any] = {"device": device, "dtype": dtype, "warm_start": start}
        return partial(methods.solve_chunk, chunk, scenario, method, options, **keywords)

    def parts() -> Iterator[tuple[int, Solution]]:
        tasks = ((first, task(first)) for first in range(0, len(channels), size))
        results = ((first, run()) for first, run in tasks) if inline else run_tasks(tasks, workers)
        with progress_bar(method, len(channels), progress) as bar:
            for first, part in results:
                bar.update(len(part))
                yield first, part

    started = time.perf_counter()
    solution = Solution.assemble(parts(), len(channels))
    chunks = -(-len(channels) // size)
    cores = torch.get_num_threads() if inline else min(workers or available_cores(), chunks)
    return replace(solution, seconds=time.perf_counter() - started, cores=cores)


def prepare(
    channels: Channels,
    scenario: ScenarioLike,
    method: str,
    *,
    seed: int = 0,
    effort: float = 1.0,
    checkpoint: "PathLike | Predictor | None" = None,
    ao: AOSettings | None = None,
) -> tuple[Scenario, Options]:
    """Check everything that can be checked before solving, and load the checkpoint.

    Returns:
        The scenario with the sizes of the channels, and the options of `solve_chunk`.
    """
    if not isinstance(channels, Channels):
        raise InputError("channels must be a Channels; use Channels(h, H, g) or load_channels")
    limits.check_sizes(len(channels), **channels.sizes)
    scenario = load_scenario(scenario, **channels.sizes)
    check_method(method, scenario.surface)
    scenario.user_weights(scenario.users)
    if (scenario.active_elements or 0) > scenario.elements:
        raise InputError(
            f"active_elements is {scenario.active_elements}, but the surface has only "
            f"{scenario.elements} elements"
        )
    options = Options(seed, effort, ao or AOSettings())
    if method == "ao":
        options.ao.check_size(scenario)
    if method == "learned" and scenario.antennas * scenario.users**3 > limits.MAX_LAYER_SIZE:
        raise InputError(
            f"method 'learned' takes N K^3 up to {limits.MAX_LAYER_SIZE:,}, which N="
            f"{scenario.antennas} and K={scenario.users} exceed; use method 'learned-fast'"
        )
    channels.check_finite()
    if method in LEARNED_METHODS:
        from mfris_torch.network.checkpoints import predictor_for

        options = replace(options, predictor=predictor_for(checkpoint, scenario))
    return scenario, options


def _check_warm_start(start: Solution, channels: Channels, method: str) -> None:
    if method != "ao":
        raise InputError(f"a warm start applies to method 'ao' only, not to '{method}'")
    if start.F.shape != channels.h.mT.shape or start.v.shape != channels.H.shape[:2]:
        raise InputError(
            f"the warm start's F {tuple(start.F.shape)} and v {tuple(start.v.shape)} do not fit "
            "the channels"
        )
