"""Running a step through `torch.compile`, and eagerly where that cannot be done."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from mfris_torch.errors import OptionWarning
from mfris_torch.physics.rows import Rows

Result = TypeVar("Result")

# Each combination of N, K, starts, precision and hardware is one graph of a step.
_MOST_GRAPHS = 64
# A call that takes longer than this is compiling, or loading from the disk cache.
_QUIET_SECONDS = 2.0
# With a C++ wrapper a step releases Python's lock, so that chunks on several threads overlap.
_OPTIONS: dict[str, Any] = {"cpp_wrapper": True}
_LOCK = threading.Lock()
_failed = threading.Event()


def fused(
    step: Callable[..., Result], wanted: bool, varying: Mapping[str, int] | None = None
) -> Callable[..., Result]:
    """`step`, compiled if that is `wanted`. Torch keeps compiled steps in a cache on disk.

    The first axis of every batched tensor may change without another compilation, and so may the
    axis that `varying` gives for a field's name. Batched tensors are those passed directly, in
    a `Rows` or in a named tuple.
    """
    if not wanted or _failed.is_set():
        return step
    return _fused(step, tuple((varying or {}).items()))


@cache
def _fused(
    step: Callable[..., Result], varying: tuple[tuple[str, int], ...]
) -> Callable[..., Result]:
    axes, seen = dict(varying), set()
    compiled = torch.compile(step, fullgraph=True, dynamic=False, options=_OPTIONS)

    def run(*arguments: Any) -> Result:
        tensors = list(_batched(arguments))
        # Torch would compile again for a length of 1, and one realization gains little anyway.
        lengths = [x.shape[axis] for name, x in tensors for axis in {0, axes.get(name, 0)}]
        if _failed.is_set() or min(lengths) < 2:
            return step(*arguments)
        for name, tensor in tensors:
            torch._dynamo.maybe_mark_dynamic(tensor, sorted({0, axes.get(name, 0)}))
        # What tells one graph from another, as far as is needed to foresee a compilation.
        kind = tuple(_switches(arguments)) + tuple(
            (
                name,
                x.dtype,
                *(n for axis, n in enumerate(x.shape) if axis not in (0, axes.get(name))),
            )
            for name, x in tensors
        )
        try:
            if kind in seen:
                return compiled(*arguments)
            with _LOCK, torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
                result = _announced(step.__name__, lambda: compiled(*arguments))
            seen.add(kind)
            return result
        except (
            torch._dynamo.exc.BackendCompilerFailed,
            torch._inductor.exc.InductorError,
        ) as error:
            _give_up(error)
        except torch._dynamo.exc.FailOnRecompileLimitHit:
            pass
        return step(*arguments)

    return run


def _batched(arguments: tuple[Any, ...]) -> Iterator[tuple[str, Tensor]]:
    for number, argument in enumerate(arguments):
        named = {str(number): argument}
        if isinstance(argument, Rows) or hasattr(argument, "_asdict"):
            named = vars(argument) if isinstance(argument, Rows) else argument._asdict()
        yield from ((name, x) for name, x in named.items() if isinstance(x, Tensor))


def _switches(arguments: tuple[Any, ...]) -> Iterator[Any]:
    for argument in arguments:
        values = vars(argument).values() if is_dataclass(argument) else [argument]
        yield from (x for x in values if x is None or isinstance(x, bool))


def _announced(name: str, call: Callable[[], Result]) -> Result:
    """Make the call, and say on standard error what takes so long, if it does."""
    started = time.perf_counter()
    notice = threading.Timer(_QUIET_SECONDS, _say, [f"compiling the step '{name}' ..."])
    notice.start()
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):
                warnings.filterwarnings("ignore", category=category, module="torch")
            result = call()
    finally:
        notice.cancel()
    if (seconds := time.perf_counter() - started) > _QUIET_SECONDS:
        _say(f"compiled the step '{name}' in {seconds:.0f} s")
    return result


def _say(text: str) -> None:
    print(f"mfris: {text}", file=sys.stderr, flush=True)


def _give_up(error: Exception) -> None:
    if not _failed.is_set():
        _failed.set()
        cause = next(iter(str(error).splitlines()), type(error).__name__)[:200]
        message = f"compile has no effect: torch could not compile ({cause}); running eagerly"
        warnings.warn(message, OptionWarning, stacklevel=2)
