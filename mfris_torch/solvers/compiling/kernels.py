"""Compiling a graph with Inductor, the compiler of `torch.compile`, and keeping it on disk."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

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


class Kernel(NamedTuple):
    """A compiled step, from contiguous real tensors to the outputs that `form` describes."""

    run: Callable[..., list[Tensor]]
    form: ResultForm


def stored(signature: Signature) -> Kernel | None:
    """The kernel from an earlier process, if there is one."""
    from torch._inductor import CompiledArtifact

    path = _path(signature)
    try:
        form = pickle.loads(path.with_suffix(".form").read_bytes())
        return Kernel(CompiledArtifact.load(path=str(path)), form)
    except Exception:  # Whatever is wrong with the files, compiling again mends it.
        return None


def build(signature: Signature) -> Kernel:
    """Compile the kernel, and store it for later processes."""
    graph, inputs, form = traced(signature)
    artifact, path = _compiled(graph, inputs), _path(signature)
    with suppress(OSError, RuntimeError):  # The cache may be full, or switched off.
        path.parent.mkdir(parents=True, exist_ok=True)
        artifact.save(path=str(path))
        path.with_suffix(".form").write_bytes(pickle.dumps(form))
    return Kernel(artifact, form)


def _compiled(graph: fx.GraphModule, inputs: list[Any]) -> Any:
    from unittest import mock

    from torch._guards import TracingContext, tracing
    from torch._inductor import standalone_compile

    options = {"config_patches": _OPTIONS | (_CPU_OPTIONS if inputs[0].is_cpu else {})}
    # Inductor would spend 40% of its time simplifying indices, which need only be expanded.
    with (
        mock.patch("sympy.simplify", _expanded),
        tracing(TracingContext(inputs[0].fake_mode)),
    ):
        return standalone_compile(
            graph, inputs, dynamic_shapes="from_tracing_context", options=options
        )


def _expanded(expression: Any, **_: Any) -> Any:
    from sympy import expand

    return expand(expression)


def _path(signature: Signature) -> Path:
    """A file in torch's cache, with a name that changes with all that the kernel depends on."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    hardware: Any = torch.backends.cpu.get_cpu_capability()
    if signature.device.type == "cuda":
        hardware = torch.cuda.get_device_name(signature.device)
    text = repr((_source_digest(), torch.__version__, hardware, signature[1:]))
    name = f"{signature.step.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    return Path(cache_dir()) / "mfris" / name


@cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(x.read_bytes() for x in sources)).hexdigest()
