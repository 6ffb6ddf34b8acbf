"""Counting what a chunk would launch on a GPU, and how often it would wait for it."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from mfris_torch.api.solving import solve
from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.runs.threads import one_thread

# Functions that move values between the host and a device, or wait for one. Random numbers are
# drawn on the host.
_TRANSFERS = {
    *("item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__", "__index__"),
    *("tensor", "new_tensor", "rand", "randn", "linalg_eigvalsh"),
}
_CHUNK = 64


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # Inference mode hands over composite operations whole; count their parts.
        with self:
            result = function.decompose(*args, **kwargs or {})
        if result is not NotImplemented:
            return result
        self.count += not function.is_view
        return function(*args, **kwargs or {})


class _Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += getattr(function, "__name__", "") in _TRANSFERS
        return function(*args, **kwargs or {})


def count_operations(run: Callable[[], Any]) -> tuple[int, int]:
    """The tensor operations of a call, without views; and its transfers and synchronisations."""
    with one_thread(), _Operations() as operations, _Transfers() as transfers:
        run()
    return operations.count, transfers.count


def operations(bench: Bench) -> Iterator[Row]:
    """The counts for one chunk of `blocked`."""
    channels = bench.channels(BLOCKED, min(_CHUNK, bench.scaled(_CHUNK))).to(torch.device("cpu"))
    for method, kappa2 in (("learned-fast", 0.0), ("learned-fast", 1e-3), ("search", 0.0)):
        scenario = BLOCKED.replace(kappa2=kappa2)

        def run(method: str = method, scenario: Any = scenario) -> None:
            solve(channels, scenario, method, chunk_size=len(channels))

        if method != "search":
            run()  # Loading the checkpoint is not part of a chunk.
        launched, waits = count_operations(run)
        yield {
            "method": method,
            "kappa2": kappa2,
            "operations": launched,
            "synchronisations": waits,
        }
