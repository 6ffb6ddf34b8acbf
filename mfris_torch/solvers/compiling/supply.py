"""Getting this process the kernels that it needs: from memory, from disk, or by compiling."""

import json
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch

from mfris_torch.errors import OptionWarning
from mfris_torch.runs.threads import default_threads
from mfris_torch.solvers.compiling import cache
from mfris_torch.solvers.compiling.cache import Kernel
from mfris_torch.solvers.compiling.graphs import Signature

Result = TypeVar("Result")

# The versions of torch on which the compiled path has run. On any other it is tried all the same.
TESTED_TORCH = "2.13"
_BUILDER = f"{__package__}.inductor"
_LOCK = threading.Lock()
# None for a step that could not be compiled.
_kernels: dict[Signature, Kernel | None] = {}
_missing: ContextVar[list[Signature] | None] = ContextVar("missing", default=None)


def kernel_for(signature: Signature) -> Kernel | None:
    """The kernel, or None if the step has to run eagerly."""
    missing = _missing.get()
    if signature not in _kernels and signature not in (missing or ()):
        with _LOCK:
            if signature not in _kernels and (
                path := cache.find(cache.home(), cache.name_of(signature))
            ):
                _keep(signature, lambda: cache.load(path))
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
    with _LOCK:
        # Steps in lanes take the longest, so they begin first.
        wanted = sorted((x for x in signatures if x not in _kernels), key=lambda x: not x.lanes)
        if wanted:
            names = ", ".join(x.step.__name__ for x in wanted)
            _say(f"compiling {names}; this is done once, and takes a minute or two")
            for signature, make in _makers(wanted).items():
                _keep(signature, make)


def _makers(signatures: list[Signature]) -> dict[Signature, Callable[[], Kernel]]:
    """For each step, a function that returns its kernel or raises the reason why there is none."""
    if signatures[0].device.type != "cpu":
        from mfris_torch.solvers.compiling.inductor import compiled

        return {x: partial(compiled, x) for x in signatures}
    folder, named = cache.writable_folder(), {cache.name_of(x): x for x in signatures}
    causes = _build(folder, named)

    def loaded(name: str) -> Kernel:
        if (path := cache.find(folder, name)) is None:
            raise RuntimeError(causes.get(name) or causes.get("") or "its process died")
        return cache.load(path)

    return {signature: partial(loaded, name) for name, signature in named.items()}


def _build(folder: Path, named: dict[str, Signature]) -> dict[str, str | None]:
    """Compile into `folder`, on several processes. Returns why each one failed; all, under ""."""
    causes, started = dict[str, str | None](), time.perf_counter()

    def helper(scratch: str, request: bytes) -> None:
        private = {"TMPDIR": scratch, "TORCHINDUCTOR_CACHE_DIR": os.path.join(scratch, "cache")}
        environment = os.environ | private | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command, pipe = [sys.executable, "-W", "ignore", "-m", _BUILDER, folder], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:  # type: ignore[arg-type]
            assert process.stdin and process.stdout
            with process.stdin:
                process.stdin.write(request)
            for name, cause in map(json.loads, process.stdout):
                causes[name] = cause
                if cause is None:
                    seconds = time.perf_counter() - started
                    _say(f"compiled {named[name].step.__name__} after {seconds:.0f} s")

    # The workers of a run share the steps among themselves.
    helpers = 1 if multiprocessing.parent_process() else min(default_threads(), len(named))
    try:
        with (
            tempfile.TemporaryDirectory(prefix="mfris-") as scratch,
            ThreadPoolExecutor(helpers) as pool,
        ):
            list(pool.map(helper, [scratch] * helpers, [pickle.dumps(named)] * helpers))
    except (OSError, pickle.PicklingError, AttributeError) as error:
        causes[""] = str(error)
    return causes


def _keep(signature: Signature, make: Callable[[], Kernel]) -> None:
    """A failure concerns this step alone."""
    try:
        _kernels[signature] = make()
    except Exception as error:  # No compiler, or a version of torch whose compiler differs.
        _kernels[signature] = None
        cause = next(iter(str(error).splitlines()), type(error).__name__)[:200]
        if not torch.__version__.startswith(f"{TESTED_TORCH}."):
            cause += f"; it has run on torch {TESTED_TORCH}, and this is {torch.__version__}"
        message = (
            f"compile has no effect on {signature.step.__name__}, which runs eagerly ({cause})"
        )
        warnings.warn(message, OptionWarning, stacklevel=2)


def _say(text: str) -> None:
    print(f"mfris: {text}", file=sys.stderr, flush=True)
