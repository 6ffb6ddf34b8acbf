"""Channels from the array layouts of Sionna and DeepMIMO. Neither package is imported.

Both give y = A x, while users here receive through conj(h) and conj(g), so those are conjugated.
Model the surface as a receiver with M antennas on the first hop and a transmitter on the second.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfris_torch.errors import DataWarning, InputError, require_count
from mfris_torch.physics.channels import Channels, as_tensor

_PASS_PATHS = "pass the Paths itself, or Paths.cfr(frequencies, normalize_delays=False)"
_LINKS = ("direct", "bs_surface", "surface_user")


def from_sionna(
    direct: Any,
    bs_surface: Any,
    surface_user: Any,
    *,
    time: int = 0,
    subcarrier: int = 0,
    frequency_offset: float = 0.0,
    users: Any = None,
) -> Channels:
    """Channels from Sionna RT's `Paths`, or from frequency responses that are not normalised.

    Prefer `Paths`. By default `Paths.cfr` moves each link's first path to zero delay, which
    removes the phase between the direct and the reflected path; a response must come from
    `cfr(..., normalize_delays=False)`, and nothing in the array shows whether it did.

    Args:
        direct, bs_surface, surface_user: each link's `Paths`, or a list with one for each
            realization. Or its response (batch, rx, rx antennas, tx, tx antennas, time steps,
            subcarriers), with or without the batch axis, complex or as a (real, imaginary) tuple.
            Users are receivers with one antenna. `direct` may be None.
        time, subcarrier: the narrowband sample to take of a response.
        frequency_offset: Hz from the carrier, at which to evaluate `Paths`.
        users: (B, K) the receivers that make up each realization, if one scene holds them all.
    """
    matrices: list[Tensor | None] = []
    for name, values in zip(_LINKS, (direct, bs_surface, surface_user), strict=True):
        if values is None and name == "direct":
            matrices.append(None)
            continue
        array = _tensor(name, _response(values, frequency_offset), (6, 7))
        array = array[None] if array.dim() == 6 else array
        _require_one(name, "transmitter", array.shape[3])
        if name == "bs_surface":
            _require_one(name, "receiver", array.shape[1])
        else:
            _require_one(name, "antenna for each user", array.shape[2])
        _warn_of_paths(name, array)
        require_count("time", time, 0, array.shape[5] - 1)
        require_count("subcarrier", subcarrier, 0, array.shape[6] - 1)
        matrix = array[:, :, :, 0, :, time, subcarrier].flatten(1, 2)
        if users is not None and name != "bs_surface":
            _require_one(name, "scene when users is given", len(matrix))
            matrix = _grouped(name, matrix[0], users)
        matrices.append(matrix)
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
            matrices.append(_grouped(name, array[:, 0], users))
    return _from_rows(*matrices)


def _response(values: Any, frequency_offset: float) -> Any:
    """One complex array from `Paths`, from a (real, imaginary) tuple, or from a list of either."""
    if hasattr(values, "cfr"):
        return values.cfr(
            [frequency_offset], normalize_delays=False, normalize=False, out_type="numpy"
        )
    if not isinstance(values, list | tuple) or not values:
        return values
    parts = [as_tensor("the response", _response(x, frequency_offset)) for x in values]
    if len(parts) == 2 and not parts[1].is_complex() and parts[1].dim() < parts[0].dim():
        raise InputError(f"this is the (a, tau) of Paths.cir(), not a response; {_PASS_PATHS}")
    if len({x.shape for x in parts}) > 1:
        raise InputError("the responses of one link differ in shape")
    if len(parts) == 2 and parts[0].dim() >= 6 and not any(x.is_complex() for x in parts):
        return parts[0] + 1j * parts[1]
    return torch.stack(parts)


def _warn_of_paths(name: str, array: Tensor) -> None:
    """The coefficients of `cir()` have a response's shape, with the paths where its time is."""
    powers = array.abs().square().sum((0, 1, 2, 3, 4, 6))
    if array.shape[6] == 1 and powers.max() > 10 * powers.min():
        message = (
            f"{name} varies over 10 dB between time steps; if these are the paths of "
            f"Paths.cir(), only one is used: {_PASS_PATHS}"
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def _grouped(name: str, rows: Tensor, users: Any) -> Tensor:
    groups = np.asarray(users)
    if groups.ndim != 2 or groups.dtype.kind not in "iu" or not groups.size or groups.min() < 0:
        raise InputError("users must be a (B, K) array of indices of user positions")
    if groups.max() >= len(rows):
        raise InputError(f"users holds {groups.max()}, but {name} has {len(rows)} positions")
    return rows[torch.from_numpy(groups.astype(np.int64))]


def _tensor(name: str, values: Any, axes: tuple[int, ...]) -> Tensor:
    array = as_tensor(name, values)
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
