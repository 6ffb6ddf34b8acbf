"""The random numbers of the search."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

# More steps than one chunk of any method takes.
_CACHED = 128


class Draws:
    """Seeded random numbers that all realizations share.

    They are assigned by rank, never by position. A result therefore depends neither on the order
    of elements and users nor on the other realizations in its batch.
    """

    def __init__(self, seed: int, like: Tensor) -> None:
        self._state = _seeded(seed)
        self._dtype, self._device = like.dtype.to_real(), like.device
        # A subclass may hold state that must not outlive the call.
        self._drawn = _drawn if type(like) is Tensor else _drawn.__wrapped__

    def fork(self) -> "Draws":
        """A stream of its own, for a stage whose number of draws depends on the batch."""
        other = copy(self)
        other._state, self._state = _forked(self._state)
        return other

    def copy(self) -> "Draws":
        """A stream that repeats what this one would draw next."""
        return copy(self)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return self._draw(torch.rand, shape)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal."""
        return self._draw(torch.randn, shape)

    def strata(self, size: int) -> Tensor:
        """The middles of `size` equal parts of [0, 1] in random order, which no seed can bunch."""
        return self._draw(_strata, (size,))

    def spread(self, size: int) -> Tensor:
        """Standard normal values at the quantiles `strata`."""
        return self._draw(_spread, (size,))

    def _draw(self, sampler: Callable[..., Tensor], shape: tuple[int, ...]) -> Tensor:
        values, self._state = self._drawn(self._state, sampler, shape, self._dtype, self._device)
        return values.clone()


def _strata(shape: tuple[int], **options: Any) -> Tensor:
    return (torch.rand(shape, **options).argsort().double() + 0.5) / shape[0]


def _spread(shape: tuple[int], **options: Any) -> Tensor:
    return torch.special.ndtri(_strata(shape, **options))


# Every chunk repeats the draws of the first. Each step is therefore cached by the generator's
# state before it, and its numbers go to the device only once.
@lru_cache(maxsize=_CACHED)
def _seeded(seed: int) -> bytes:
    return _state_of(torch.Generator().manual_seed(seed))


@lru_cache(maxsize=_CACHED)
def _forked(state: bytes) -> tuple[bytes, bytes]:
    generator = _generator_at(state)
    seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
    return _seeded(seed), _state_of(generator)


@lru_cache(maxsize=_CACHED)
def _drawn(
    state: bytes,
    sampler: Callable[..., Tensor],
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, bytes]:
    generator = _generator_at(state)
    # One dtype and device for the draw itself, so that the numbers are the same everywhere.
    values = sampler(shape, generator=generator, dtype=torch.float32, device="cpu")
    return values.to(device, dtype), _state_of(generator)


def _state_of(generator: torch.Generator) -> bytes:
    return generator.get_state().numpy().tobytes()


def _generator_at(state: bytes) -> torch.Generator:
    return torch.Generator().set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
