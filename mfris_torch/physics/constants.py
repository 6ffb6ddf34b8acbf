"""Small tensors of settings, sent to a device once and not for every chunk."""

from collections.abc import Iterable
from functools import lru_cache

import torch
from torch import Tensor


def constant(values: Iterable[float], like: Tensor) -> Tensor:
    """A vector of `values` with the dtype and device of `like`. It is shared: never write to it."""
    if type(like) is not Tensor:  # A subclass may hold state that must not outlive the call.
        return like.new_tensor(tuple(values))
    return _constant(tuple(values), like.dtype, like.device)


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)
