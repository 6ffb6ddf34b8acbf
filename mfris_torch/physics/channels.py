"""A batch of channel realizations."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.limits import check_sizes
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import Scenario

_CHECK_ENTRIES = 2**22
_FINGERPRINT_ROWS = 1024
MAX_MAGNITUDE = 1e12


@dataclass
class Channels(Rows):
    """B realizations for N antennas, K users and M elements, as complex amplitude gains.

    NumPy arrays and real values are converted; all three take the widest precision among them.

    Attributes:
        h: (B, K, N) direct channels. User k receives through conj(h[k]).
        H: (B, M, N) base station to surface.
        g: (B, K, M) surface to users. User k receives through conj(g[k]).
    """

    h: Tensor
    H: Tensor
    g: Tensor
    # Whether `warn_if_implausible` has seen them.
    vetted = False
    # Whether several axes of a file, perhaps several surfaces, were merged into the elements'.
    merged_elements = False
    # The scenario that they were drawn for, if that is known.
    origin = cast(Scenario | None, None)

    def __post_init__(self) -> None:
        h, H, g = (_three_axes(name, getattr(self, name)) for name in "hHg")
        if H.shape[::2] != h.shape[::2] or g.shape != (*h.shape[:2], H.shape[1]):
            raise InputError(
                f"shapes h {tuple(h.shape)}, H {tuple(H.shape)} and g {tuple(g.shape)} do not "
                "fit (B, K, N), (B, M, N) and (B, K, M)"
            )
        if not h.device == H.device == g.device:
            raise InputError(f"h, H and g are on {h.device}, {H.device} and {g.device}")
        check_sizes(len(h), h.shape[2], h.shape[1], H.shape[1])
        double = any(x.dtype in (torch.float64, torch.complex128) for x in (h, H, g))
        dtype = torch.complex128 if double else torch.complex64
        self.h, self.H, self.g = h.to(dtype), H.to(dtype), g.to(dtype)

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, rows: Any) -> "Channels":
        index = row_index(rows, len(self))
        return self.take(index if isinstance(index, slice) else index.to(self.h.device))

    def __repr__(self) -> str:
        B, K, N = self.h.shape
        dtype = str(self.h.dtype).removeprefix("torch.")
        return f"Channels(B={B}, N={N}, K={K}, M={self.H.shape[1]}, {dtype}, {self.h.device})"

    @property
    def sizes(self) -> dict[str, int]:
        """N, K and M under their scenario keys."""
        return {"antennas": self.h.shape[2], "users": self.h.shape[1], "elements": self.H.shape[1]}

    @property
    def entries(self) -> int:
        """The number of complex entries in one realization."""
        return sum(x.shape[1] * x.shape[2] for x in (self.h, self.H, self.g))

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None
    ) -> "Channels":
        """The same channels on another device or in another complex dtype."""
        return self.map(lambda x: x.to(device=device, dtype=dtype))

    def arrays(self) -> dict[str, np.ndarray]:
        """h, H and g as NumPy arrays."""
        return {name: getattr(self, name).numpy(force=True) for name in "hHg"}

    def fingerprints(self) -> np.ndarray:
        """A checksum (B,) of each realization, the same in single and double precision."""
        sums = np.zeros(len(self), np.uint32)
        for first in range(0, len(self), _FINGERPRINT_ROWS):
            rows = slice(first, first + _FINGERPRINT_ROWS)
            parts = [x[rows].to(torch.complex64).flatten(1) for x in (self.h, self.H, self.g)]
            # Adding zero turns -0.0, which conjugation makes, into 0.0.
            sums[rows] = list(map(zlib.crc32, torch.cat(parts, 1).numpy(force=True) + 0))
        return sums

    def check_finite(self, names: Mapping[str, str] | None = None) -> None:
        """Raise at the first NaN, infinity or absurd magnitude, and name its realization."""
        block = max(1, _CHECK_ENTRIES // self.entries)

        def largest(part: Tensor) -> Tensor:
            return torch.view_as_real(part.detach().resolve_conj()).abs().flatten(1).amax(1)

        arrays = (self.h, self.H, self.g)
        sizes = torch.stack([torch.cat([largest(x) for x in y.split(block)]) for y in arrays])
        if len(bad := (~(sizes <= MAX_MAGNITUDE)).nonzero()):
            (array, row), fault = bad[0].tolist(), "NaN or infinity"
            if sizes[array, row].isfinite():
                fault = f"a gain over {MAX_MAGNITUDE:g}"
            name = "hHg"[array]
            raise InputError(
                f"array '{(names or {}).get(name, name)}' holds {fault} in "
                f"realization {row} (counted from 0)"
            )


ChannelsLike = Channels | Sequence[Any] | Mapping[str, Any]


def as_channels(value: ChannelsLike) -> Channels:
    """A `Channels` from itself, from (h, H, g), or from a mapping with those keys."""
    if isinstance(value, Channels):
        return value
    if isinstance(value, Mapping) and all(name in value for name in "hHg"):
        return Channels(*(value[name] for name in "hHg"))
    if isinstance(value, tuple | list) and len(value) == 3:
        return Channels(*value)
    raise InputError(
        f"channels must be a Channels or the arrays (h, H, g), not {type(value).__name__}; "
        "load_channels reads a file"
    )


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is; other numbers as one of at least single precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"array '{name}' is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"array '{name}' holds {array.dtype} values, not numbers")
    single = array.dtype.itemsize <= (8 if array.dtype.kind == "c" else 4)
    dtype = ("F" if single else "D") if array.dtype.kind == "c" else ("f" if single else "d")
    return torch.from_numpy(np.require(array, dtype, ["C", "W", "A"]))


def _three_axes(name: str, value: Any) -> Tensor:
    tensor = as_tensor(name, value)
    if tensor.dim() != 3:
        raise InputError(f"array '{name}' must have three axes, not shape {tuple(tensor.shape)}")
    return tensor


def row_index(rows: Any, count: int) -> slice | Tensor:
    """What `x[rows]` selects of `count` realizations: one, a slice, several, or a mask."""
    if isinstance(rows, slice):
        return rows
    index = np.asarray(rows.numpy(force=True) if isinstance(rows, Tensor) else rows)
    if index.dtype.kind not in "biu" or index.ndim > 1:
        raise InputError(
            f"realizations are chosen by an index, a slice, indices or a mask, not {rows!r}"
        )
    if index.ndim:
        return torch.from_numpy(np.arange(count)[index])
    row = range(count)[int(index)]
    return slice(row, row + 1)
