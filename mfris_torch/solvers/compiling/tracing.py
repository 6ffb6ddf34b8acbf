"""What a step may ask while it is being traced into a graph."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch

Tensors = TypeVar("Tensors", bound=tuple[Any, ...])

_tracing = ContextVar("tracing", default=False)


def is_tracing() -> bool:
    """Whether a step should prefer operations that fuse to calls of a library."""
    return _tracing.get()


@contextmanager
def tracing() -> Iterator[None]:
    """Make `is_tracing` true on this thread."""
    token = _tracing.set(True)
    try:
        yield
    finally:
        _tracing.reset(token)


def updated_if(switch: float, update: Callable[[], Tensors], state: Tensors) -> Tensors:
    """`update()` if `switch` is 1, and the named tuple `state` if it is 0.

    A kernel computes the update either way, which saves compiling one for each case.
    """
    if not isinstance(switch, torch.Tensor):
        return update() if switch else state
    pairs = zip(update(), state, strict=True)
    return type(state)(*(x if x is old else torch.where(switch > 0, x, old) for x, old in pairs))
