"""Compiling a graph with Inductor, the compiler of `torch.compile`, and keeping it on disk."""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import BaseFileLock, FileLock, Timeout
from torch import Tensor

from mfris_torch.solvers.compiling.graphs import ResultForm, Signature, traced

_OPTIONS = {
    # The signature vouches for the shapes, and all indices come from sorts.
    "size_asserts": False,
    "assert_indirect_indexing": False,
    # Its patterns would put a layer's bias back into the product, which costs a copy.
    "pattern_matcher": False,
}
_CPU_OPTIONS = {
    # With a C++ wrapper a step releases Python's lock, so that chunks on several threads overlap.
    "cpp_wrapper": True,
    "aot_inductor.compile_wrapper_opt_level": "O0",
    "cpp.threads": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
}
# Taken on import: a file edited later must not lend its name to a kernel of the code now running.
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(x.read_bytes() for x in sorted(Path(__file__).parents[2].rglob("*.py")))
).hexdigest()


class Kernel(NamedTuple):
    """A compiled step, from contiguous real tensors to the outputs that `form` describes."""

    run: Callable[..., list[Tensor]]
    form: ResultForm


def require_compiler(device: torch.device) -> None:
    """Raise at once if there is no C++ compiler for a CPU, and not after tracing a step."""
    from torch._inductor.cpp_builder import get_cpp_compiler

    if device.type == "cpu":
        get_cpp_compiler()


def stored(signature: Signature) -> Kernel | None:
    """The kernel from the disk, if it is there."""
    path = _path(signature)
    if not path.exists():
        return None
    from torch._inductor import CompiledArtifact

    # Whatever is wrong with the files, compiling again mends it.
    with suppress(Exception), _configured(signature):
        form = pickle.loads(path.with_suffix(".form").read_bytes())
        return Kernel(CompiledArtifact.load(path=str(path)), form)
    return None


def store_unless_claimed(signature: Signature) -> bool:
    """Compile the kernel to the disk, unless another process has or is about to. Says if it did."""
    with suppress(Timeout), _claim(signature).acquire(blocking=False):
        if stored(signature) is None:
            build(signature)
            return True
    return False


def stored_or_built(signature: Signature) -> Kernel:
    """The kernel, after waiting for any process that is compiling it."""
    with _claim(signature):
        return stored(signature) or build(signature)


def build(signature: Signature) -> Kernel:
    """Compile the kernel, and store it for later processes."""
    from unittest import mock

    from torch._guards import TracingContext, tracing
    from torch._inductor import standalone_compile

    # Inductor would spend 40% of its time simplifying indices, which need only be expanded.
    with _configured(signature), mock.patch("sympy.simplify", _expanded):
        graph, inputs, form = traced(signature)
        with tracing(TracingContext(inputs[0].fake_mode)):
            artifact = standalone_compile(graph, inputs, dynamic_shapes="from_tracing_context")
    with suppress(OSError, RuntimeError):  # The cache may be full, or switched off.
        _path(signature).with_suffix(".form").write_bytes(pickle.dumps(form))
        artifact.save(path=str(_path(signature)))
    return Kernel(artifact, form)


@contextmanager
def _configured(signature: Signature) -> Iterator[None]:
    """Loading needs the options too, or it would run the C++ compiler again with other flags."""
    with warnings.catch_warnings(), torch.inference_mode(False), torch.no_grad():
        for category in (DeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module="torch")
        from torch._inductor import config

        with config.patch(_OPTIONS | (_CPU_OPTIONS if signature.device.type == "cpu" else {})):
            yield


def _claim(signature: Signature) -> BaseFileLock:
    path = _path(signature)
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_suffix(".lock"))


def _expanded(expression: Any, **_: Any) -> Any:
    from sympy import expand

    return expand(expression)


def _path(signature: Signature) -> Path:
    """A file in torch's cache, with a name that changes with all that the kernel depends on."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    hardware: Any = torch.backends.cpu.get_cpu_capability()
    if signature.device.type == "cuda":
        hardware = torch.cuda.get_device_name(signature.device)
    text = repr((_SOURCE_DIGEST, torch.__version__, hardware, signature[1:]))
    name = f"{signature.step.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    return Path(cache_dir()) / "mfris" / name
