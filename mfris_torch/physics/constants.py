"""Small tensors of settings, made on a device once and not for every chunk. Never write to one."""

from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache

import torch
from torch import Tensor


def constant(values: Iterable[float], like: Tensor) -> Tensor:
    """A vector of `values` with the dtype and device of `like`."""
    return _maker(like)(torch.tensor, like.dtype, like.device, tuple(values))


def identity_matrix(size: int, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`."""
    return _maker(like)(torch.eye, like.dtype, like.device, size)


def off_diagonal(receivers: int, like: Tensor, streams: int | None = None) -> Tensor:
    """A real (K, S) matrix of ones with a zero diagonal, in the precision of `like`."""
    return _maker(like)(_hollow, like.dtype.to_real(), like.device, receivers, streams or receivers)


def _hollow(rows: int, columns: int, *, dtype: torch.dtype, device: torch.device) -> Tensor:
    return 1 - torch.eye(rows, columns, dtype=dtype, device=device)


def _maker(like: Tensor) -> Callable[..., Tensor]:
    """`_shared`, but not for a subclass, which may hold state that must not outlive the call."""
    return _shared if type(like) is Tensor else _made


def _made(
    make: Callable[..., Tensor], dtype: torch.dtype, device: torch.device, *arguments: Hashable
) -> Tensor:
    return make(*arguments, dtype=dtype, device=device)


_shared = lru_cache(maxsize=256)(torch.inference_mode(False)(_made))
