"""Getting this process the kernels that it needs: from memory, from disk, or by compiling."""

import multiprocessing
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from mfris_torch.errors import OptionWarning
from mfris_torch.runs.pool import run_tasks
from mfris_torch.runs.threads import default_threads
from mfris_torch.solvers.compiling import kernels
from mfris_torch.solvers.compiling.graphs import Signature
from mfris_torch.solvers.compiling.kernels import Kernel

Result = TypeVar("Result")

_LOCK = threading.Lock()
_failed = threading.Event()
_kernels: dict[Signature, Kernel] = {}
_missing: ContextVar[list[Signature] | None] = ContextVar("missing", default=None)


def kernel_for(signature: Signature) -> Kernel | None:
    """The kernel, or None if the step has to run eagerly."""
    if (kernel := _kernels.get(signature)) is not None or _failed.is_set():
        return kernel
    missing = _missing.get()
    if missing is not None and signature in missing:
        return None
    with _LOCK, _eager_on_failure():
        if signature not in _kernels and (kernel := kernels.stored(signature)):
            _kernels[signature] = kernel
    if missing is None:
        _compile([signature])
    elif signature not in _kernels:
        missing.append(signature)
    return _kernels.get(signature)


def with_kernels(run: Callable[[], Result]) -> Result:
    """`run()`, with all the kernels that it lacks compiled at the same time.

    A first run finds them, with eager steps in their place. Its result is then dropped, because
    it is rounded differently from that of every later call.
    """
    token = _missing.set(missing := list[Signature]())
    try:
        result = run()
    finally:
        _missing.reset(token)
    if not missing:
        return result
    _compile(missing)
    return run()


def _compile(signatures: list[Signature]) -> None:
    with _LOCK, _eager_on_failure():
        # Steps in lanes take the longest, so they begin first.
        wanted = sorted((x for x in signatures if x not in _kernels), key=lambda x: not x.lanes)
        if not wanted or _failed.is_set():
            return
        kernels.require_compiler(wanted[0].device)
        started, names = time.perf_counter(), ", ".join(x.step.__name__ for x in wanted)
        _say(f"compiling {names}; this is done once, and takes about a minute")
        # The workers of a run share the steps among themselves, and a GPU has only one process.
        alone = multiprocessing.parent_process() is None and wanted[0].device.type == "cpu"
        tasks = ((x, partial(kernels.store_unless_claimed, x)) for x in wanted)
        if alone and (helpers := min(default_threads(), len(wanted))) > 1:
            finished = run_tasks(tasks, helpers)
        else:
            finished = ((signature, task()) for signature, task in tasks)
        for name in (signature.step.__name__ for signature, built in finished if built):
            _say(f"compiled {name} after {time.perf_counter() - started:.0f} s")
        _kernels.update((x, kernels.stored_or_built(x)) for x in wanted)


@contextmanager
def _eager_on_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # No compiler, or a version of torch whose compiler differs.
        _failed.set()
        cause = next(iter(str(error).splitlines()), type(error).__name__)[:200]
        message = f"compile has no effect: torch could not compile ({cause}); running eagerly"
        warnings.warn(message, OptionWarning, stacklevel=2)


def _say(text: str) -> None:
    print(f"mfris: {text}", file=sys.stderr, flush=True)
