"""Channels from the array layouts of Sionna and DeepMIMO. Neither package is imported.

Both give y = A x, while users here receive through conj(h) and conj(g), so those are conjugated.
Model the surface as a receiver with M antennas on the first hop and a transmitter on the second.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfris_torch.errors import InputError, require_count
from mfris_torch.physics.channels import Channels

_LINKS = ("direct", "bs_surface", "surface_user")


def from_sionna(
    direct: Any, bs_surface: Any, surface_user: Any, *, time: int = 0, subcarrier: int = 0
) -> Channels:
    """Channels from frequency responses of Sionna, which must not be normalised.

    Args:
        direct, bs_surface, surface_user: (batch, rx, rx antennas, tx, tx antennas, time steps,
            subcarriers) as `cir_to_ofdm_channel` returns, or the same without the batch axis.
            Users are receivers with one antenna. `direct` may be None.
        time, subcarrier: the narrowband sample to take.
    """
    matrices: list[Tensor | None] = []
    for name, values in zip(_LINKS, (direct, bs_surface, surface_user), strict=True):
        if values is None and name == "direct":
            matrices.append(None)
            continue
        array = _tensor(name, values, (6, 7))
        array = array[None] if array.dim() == 6 else array
        _require_one(name, "transmitter", array.shape[3])
        if name == "bs_surface":
            _require_one(name, "receiver", array.shape[1])
        else:
            _require_one(name, "antenna for each user", array.shape[2])
        require_count("time", time, 0, array.shape[5] - 1)
        require_count("subcarrier", subcarrier, 0, array.shape[6] - 1)
        matrices.append(array[:, :, :, 0, :, time, subcarrier].flatten(1, 2))
    return _from_rows(*matrices)


def from_deepmimo(
    direct: Any,
    bs_surface: Any,
    surface_user: Any,
    *,
    users: Any,
    total_subcarriers: int,
    subcarrier: int = 0,
) -> Channels:
    """Channels from the OFDM responses of DeepMIMO.

    Args:
        direct, surface_user: (user positions, 1, tx antennas, subcarriers). `direct` may be None.
        bs_surface: (1, M, N, subcarriers), which all realizations share.
        users: (B, K) the user positions that make up each realization.
        total_subcarriers: DeepMIMO's `ofdm.subcarriers`. It divides every path's power by this
            number; that is undone here, because harvesting needs absolute powers.
        subcarrier: the index, among those generated, of the one to take.
    """
    require_count("total_subcarriers", total_subcarriers)
    groups = np.asarray(users)
    if groups.ndim != 2 or groups.dtype.kind not in "iu" or not groups.size or groups.min() < 0:
        raise InputError("users must be a (B, K) array of indices of user positions")
    matrices: list[Tensor | None] = []
    for name, values in zip(_LINKS, (direct, bs_surface, surface_user), strict=True):
        if values is None and name == "direct":
            matrices.append(None)
            continue
        array = _tensor(name, values, (4,))
        require_count("subcarrier", subcarrier, 0, array.shape[3] - 1)
        array = array[..., subcarrier] * math.sqrt(total_subcarriers)
        if name == "bs_surface":
            _require_one(name, "receiver", len(array))
            matrices.append(array)
        else:
            _require_one(name, "antenna for each user", array.shape[1])
            if groups.max() >= len(array):
                raise InputError(
                    f"users holds {groups.max()}, but {name} has {len(array)} positions"
                )
            matrices.append(array[torch.from_numpy(groups.astype(np.int64)), 0])
    return _from_rows(*matrices)


def _tensor(name: str, values: Any, axes: tuple[int, ...]) -> Tensor:
    array = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    if array.dim() not in axes:
        expected = " or ".join(map(str, axes))
        raise InputError(f"{name} must have {expected} axes, not shape {tuple(array.shape)}")
    return array


def _require_one(name: str, what: str, count: int) -> None:
    if count != 1:
        raise InputError(f"{name} must have one {what}, not {count}")


def _from_rows(direct: Any, first_hop: Any, second_hop: Any) -> Channels:
    if len(first_hop) == 1:
        first_hop = first_hop.expand(len(second_hop), -1, -1)
    if direct is None:
        direct = second_hop.new_zeros(*second_hop.shape[:2], first_hop.shape[2])
    channels = Channels(direct.conj_physical(), first_hop.contiguous(), second_hop.conj_physical())
    channels.check_finite(dict(zip("hHg", _LINKS, strict=True)))
    return channels
