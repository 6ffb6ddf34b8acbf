"""`solve`: the one call behind every method."""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.inputs import (
    ArrayLike,
    ObjectiveLike,
    as_modes,
    sized_scenario,
    with_objective,
)
from mfris_torch.combinations import idle_keys
from mfris_torch.devices import resolve_device
from mfris_torch.errors import DataWarning, InputError, OptionWarning, require_count
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.chunk import solve_chunk
from mfris_torch.methods.chunking import chunk_rows, keep_freed_memory, within_memory
from mfris_torch.methods.registry import REGISTRY, check_method, find_method
from mfris_torch.methods.task import Options
from mfris_torch.network.checkpoints import predictor_for
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.harvesters import Logistic
from mfris_torch.physics.plausibility import warn_if_implausible
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.threads import available_cores, one_thread, run_on_threads, torch_threads
from mfris_torch.scenario import OWN, Scenario
from mfris_torch.solution import Solution

# The options that only some methods use, with the values that mean "not given".
_UNSET = {"effort": 1.0, "checkpoint": None, "ao": None, "compile": False}


def solve(
    channels: ChannelsLike,
    scenario: ScenarioLike = "paper",
    method: str = "learned",
    *,
    objective: ObjectiveLike = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    effort: float = 1.0,
    checkpoint: PathLike | Predictor | None = None,
    ao: AOSettings | None = None,
    warm_start: Solution | None = None,
    modes: ArrayLike | None = None,
    compile: bool = False,
    chunk_size: int | None = None,
    workers: int | None = 1,
    progress: bool = False,
) -> Solution:
    """Maximise the scenario's objective for each realization; the certified one if kappa2 > 0.

    The result is never worse than having no surface. It is feasible, unless no design was found
    that meets `min_rate` and the objective's constraints; `feasible` and `status` then say so.

    Args:
        channels: a `Channels`, or its arrays (h, H, g). Their sizes replace the scenario's.
        scenario: a `Scenario`, a built-in name, a TOML file or a dict of keys.
        method: one of `METHODS`.
        objective: an `Objective` of one's own, in place of the scenario's.
        seed: for the starts of a method. The same seed gives the same result.
        device: `auto`, `cpu` or `cuda` to compute on; by default that of the channels. The AO
            always runs on the CPU. The result is on the device of the channels.
        dtype: the complex dtype of the result; by default that of the channels.
        effort: scales the number of candidates, and so the time, of every method but `ao`.
        checkpoint: a .safetensors file or a `Predictor`; by default the shipped one.
        ao: the AO's settings.
        warm_start: a solution for the same channels, as one more start of the AO.
        modes: (B, M) or (M,) binary modes to keep. Only the repair may change them, and the
            status then says so.
        compile: run the inner steps as compiled kernels. The first call takes about a minute.
        chunk_size: realizations solved at once; by default chosen from the sizes and the memory.
        workers: processes that share the chunks; None means all cores. One process shares them
            among `torch.get_num_threads()` threads.
        progress: show a bar on standard error.
    """
    channels, threads = as_channels(channels), torch_threads()
    given: dict[str, Any] = {
        "effort": effort,
        "checkpoint": checkpoint,
        "ao": ao,
        "compile": compile,
    }
    record = find_method(method)
    device = resolve_device(device) if device else channels.h.device
    device, dtype = device if record.batched else torch.device("cpu"), dtype or channels.h.dtype
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be complex64 or complex128, not {dtype}")
    for name, value in (("warm_start", warm_start), ("modes", modes)):
        if value is not None and name not in record.options:
            able = ", ".join(f"'{x}'" for x, other in REGISTRY.items() if name in other.options)
            raise InputError(f"{name.replace('_', ' ')} applies to {able} only, not to '{method}'")
    if warm_start is not None:
        _check_warm_start(warm_start, channels)
    for name, number in (("workers", workers), ("chunk_size", chunk_size)):
        if number is not None:
            require_count(name, number)
    # Each process would hold a context of its own on a GPU.
    inline = record.batched and (workers == 1 or device.type != "cpu")
    cores = (threads if device.type == "cpu" else 1) if inline else workers or available_cores()

    # Entered once, since that takes as long as a thirtieth of one realization.
    with one_thread():
        sized, options = prepare(
            channels, with_objective(scenario, objective), method, seed=seed, **given
        )
        fixed = None if modes is None else as_modes(modes, channels, sized)
        count, started = len(channels), time.perf_counter()
        solver = partial(
            solve_chunk, scenario=sized, method=method, options=options, device=device, dtype=dtype
        )
        task = partial(_chunk_task, solver, channels, fixed, warm_start, not inline)
        size = chunk_size or chunk_rows(sized, method, options.effort, device, count, cores)
        spans = [slice(x, min(x + size, count)) for x in range(0, count, size)]
        cores = min(cores, len(spans))
        if inline:
            keep_freed_memory()
            halving = partial(within_memory, lambda rows: task(rows)())
            results = run_on_threads(((x.start, partial(halving, x)) for x in spans), cores)
        else:
            results = run_tasks(((x.start, task(x)) for x in spans), workers)
        solution = Solution.assemble(_with_progress(results, method, count, progress), count)
    if (solution.status == "objective-undefined").all():
        raise InputError(
            f"objective '{sized.objective_name.removeprefix(OWN)}' is NaN in every realization"
        )
    return replace(solution, seconds=time.perf_counter() - started, cores=cores)


def prepare(
    channels: Channels, scenario: ScenarioLike, method: str, *, seed: int = 0, **given: Any
) -> tuple[Scenario, Options]:
    """Check everything that can be checked before solving, and load the checkpoint.

    Args:
        given: `effort`, `checkpoint`, `ao` and `compile`, as for `solve`.

    Returns:
        The scenario with the sizes of the channels, and the options of `solve_chunk`.
    """
    scenario, given = sized_scenario(scenario, channels), _UNSET | given
    record = check_method(method, scenario)
    options = Options(seed, given["effort"], given["ao"] or AOSettings(), None, given["compile"])
    warn_if_unused([method], given)
    if "ao" in record.options:
        options.ao.check_size(scenario)
    channels.check_finite()
    warn_if_implausible(channels)
    _warn_of_hardware(scenario, channels)
    if "checkpoint" in record.options:
        options = replace(options, predictor=predictor_for(given["checkpoint"], scenario))
    return scenario, replace(options, compile=options.compile and "compile" in record.options)


def used_by(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` without the options that this method does not use."""
    used = find_method(method).options
    return {name: value for name, value in given.items() if name not in _UNSET or name in used}


def warn_if_unused(methods: Iterable[str], given: Mapping[str, Any]) -> None:
    """Warn of each option that was set and that none of the methods uses."""
    names = list(dict.fromkeys(methods))
    for option, unset in _UNSET.items():
        used = any(option in find_method(name).options for name in names)
        if names and not used and given.get(option, unset) != unset:
            listed = ", ".join(f"'{name}'" for name in names)
            message = f"the option {option} has no effect on method {listed}"
            warnings.warn(message, OptionWarning, stacklevel=4)


def _chunk_task(
    solver: Callable[..., Solution],
    channels: Channels,
    modes: Tensor | None,
    warm_start: Solution | None,
    pickled: bool,
    rows: slice,
) -> Callable[[], Solution]:
    def own(x: Tensor) -> Tensor:
        # A pickled slice would carry all the realizations with it.
        return x.detach().clone() if pickled else x

    return partial(
        solver,
        channels[rows].map(own),
        modes=None if modes is None else own(modes[rows]),
        warm_start=None if warm_start is None else warm_start.take(rows),
    )


def _warn_of_hardware(scenario: Scenario, channels: Channels) -> None:
    circuit = Circuit.of(scenario)
    harvester, messages = circuit.harvester, list(idle_keys(scenario))
    if circuit.has_modes and channels.merged_elements:
        message = (
            "several axes were merged into the elements; if they are separate surfaces, these "
            "now share one energy balance"
        )
        warnings.warn(message, DataWarning, stacklevel=4)
    if circuit.has_modes and isinstance(harvester, Logistic):
        if harvester.peak_efficiency > 1:
            message = (
                "the logistic harvester gives out more than it takes in, by a factor of up to "
                f"{harvester.peak_efficiency:.3g}; check harvest_max_mw, harvest_steepness and "
                "harvest_threshold_mw"
            )
            warnings.warn(message, DataWarning, stacklevel=4)
        if scenario.harvest_efficiency != Scenario.harvest_efficiency:
            messages.append("harvest_efficiency has no effect unless harvester is 'linear'")
    if scenario.surface == "active" and not scenario.supply_mw:
        messages.append("surface 'active' stays off, because supply_mw is 0")
    for message in messages:
        warnings.warn(message, OptionWarning, stacklevel=4)


def _with_progress(
    parts: Iterable[tuple[int, Solution]], name: str, count: int, shown: bool
) -> Iterator[tuple[int, Solution]]:
    with progress_bar(name, count, shown) as bar:
        for first, part in parts:
            bar.update(len(part))
            yield first, part


def _check_warm_start(start: Solution, channels: Channels) -> None:
    if not isinstance(start, Solution):
        raise InputError(f"warm_start must be a Solution, not {type(start).__name__}")
    if start.F.shape != channels.h.mT.shape or start.v.shape != channels.H.shape[:2]:
        raise InputError(
            f"the warm start's F {tuple(start.F.shape)} and v {tuple(start.v.shape)} do not fit "
            "the channels"
        )
