"""Telling whether a user's function is still the one that a stored run was begun with."""

import hashlib
from collections.abc import Iterator
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import torch

from mfris_torch.objective import Objective

_MOST_DEPTH = 4


def digest_of(function: Any) -> str:
    """A checksum of its code, and of the numbers, weights and functions that it refers to.

    Lists and dicts are left out, since they often only count calls.
    """
    return hashlib.sha256(b"".join(_parts(function, 0))).hexdigest()[:12]


def _parts(value: Any, depth: int) -> Iterator[bytes]:
    inner: list[Any] = []
    if isinstance(value, Number | str):
        yield repr(value).encode()
    elif isinstance(value, torch.Tensor):
        yield from _parts(value.detach().cpu().resolve_conj().to(torch.complex128).numpy(), depth)
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield value.tobytes()
    elif isinstance(value, CodeType):
        yield value.co_code + " ".join(value.co_names).encode()
        inner, depth = list(value.co_consts), depth - 1
    elif isinstance(value, tuple):
        inner, depth = list(value), depth - 1
    elif isinstance(value, Objective):
        inner = [getattr(x, "function", x) for x in (value.value, value.constraints, value.streams)]
    elif isinstance(value, torch.nn.Module):
        inner = [type(value).forward, *value.state_dict().values()]
    elif isinstance(value, partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, FunctionType) and not value.__module__.startswith(
        ("mfris_torch", "torch", "numpy")
    ):
        used = (value.__globals__.get(name) for name in value.__code__.co_names)
        inner = [value.__code__, value.__defaults__, *used]
        inner += [x.cell_contents for x in value.__closure__ or () if "empty" not in repr(x)]
    for item in inner if depth < _MOST_DEPTH else ():
        yield from _parts(item, depth + 1)
