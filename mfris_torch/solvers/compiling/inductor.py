"""Compiling a graph with Inductor, the compiler of `torch.compile`.

For a CPU this runs as a process of its own, with an empty private folder as torch's cache. The
caller's process is then never patched, and nothing that a killed build leaves is met again.
"""

import json
import os
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from filelock import Timeout

from mfris_torch.solvers.compiling import cache
from mfris_torch.solvers.compiling.graphs import Signature, traced

_OPTIONS = {
    # The signature vouches for the shapes, and all indices come from sorts.
    "size_asserts": False,
    "assert_indirect_indexing": False,
    # Its patterns would put a layer's bias back into the product, which costs a copy.
    "pattern_matcher": False,
    # That cache is made of pickles.
    "fx_graph_cache": False,
}
_CPU_OPTIONS = {
    # With a C++ wrapper a step releases Python's lock, so that chunks on several threads overlap.
    "cpp_wrapper": True,
    "aot_inductor.compile_wrapper_opt_level": "O0",
    "cpp.threads": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
    "compile_threads": 1,
}


def compiled(signature: Signature) -> cache.Kernel:
    """The kernel, compiled in this process."""
    with warnings.catch_warnings(), torch.inference_mode(False), torch.no_grad():
        for category in (DeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module="torch")
        from torch import _inductor
        from torch._guards import TracingContext, tracing

        options = _OPTIONS | (_CPU_OPTIONS if signature.device.type == "cpu" else {})
        graph, inputs = traced(signature)
        with tracing(TracingContext(inputs[0].fake_mode)):
            return _inductor.compile(graph, inputs, options)


def _library(signature: Signature) -> bytes:
    """The native library of a kernel, which holds all of it."""
    from torch._inductor.codecache import CppWrapperCodeCache
    from torch._inductor.cpp_builder import get_cpp_compiler

    get_cpp_compiler()  # Fails at once, and not after tracing.
    CppWrapperCodeCache.cache_clear()
    before = set(sys.modules)
    compiled(signature)
    (module,) = (x for x in set(sys.modules) - before if x.endswith(".inductor_entry_cpp"))
    return Path(str(sys.modules.pop(module).__file__)).read_bytes()


def _serve(folder: Path, wanted: dict[str, Signature]) -> None:
    """Compile what no other process has or is about to, and report on each in a line of JSON."""
    report = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    # The second round waits for the others, and takes over from any that died.
    for blocking in (False, True):
        for name, signature in list(wanted.items()):
            with suppress(Timeout), cache.claim(folder, name).acquire(blocking=blocking):
                del wanted[name]
                if cache.find(folder, name) is None:
                    cause = None
                    try:
                        cache.store(folder, name, _library(signature))
                    except Exception as error:  # No compiler, or a torch whose compiler differs.
                        cause = str(error).strip() or type(error).__name__
                    print(json.dumps([name, cause]), file=report)


if __name__ == "__main__":
    import sympy

    def _expanded(expression: Any, **_: Any) -> Any:
        return sympy.expand(expression)

    # Inductor would spend 40% of its time simplifying indices, which need only be expanded.
    sympy.simplify = _expanded
    # From a pipe that only the parent process holds.
    _serve(Path(sys.argv[1]), pickle.load(sys.stdin.buffer))
