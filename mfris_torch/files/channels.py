"""Channel files, in the forms in which researchers keep them."""

import math
import warnings
from collections.abc import Collection, Mapping

import numpy as np

from mfris_torch.errors import DataWarning, InputError, require_count, unknown
from mfris_torch.files.arrays import StoredArray, open_arrays, write_arrays
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.layout import AXES, LAYOUTS, infer_reading
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format, reading
from mfris_torch.limits import check_sizes
from mfris_torch.physics.channels import Channels

CHANNEL_SUFFIXES = (".npz", ".mat")
_MARK = "mfris_channels_version"
_ROLES = {"h": "the direct link", "H": "base station to surface", "g": "surface to users"}
_SIZE_AXES = {"users": "K", "antennas": "N", "elements": "M"}
# A mean power gain above -10 dB is no radio link.
_MOST_GAIN, _SAMPLED_ROWS = 0.1, 256


def load_channels(
    path: PathLike,
    *,
    names: Mapping[str, str] | None = None,
    layout: str = "auto",
    conjugated: Collection[str] = (),
    direct: bool = True,
    sizes: Mapping[str, int] | None = None,
    limit: int | None = None,
) -> Channels:
    """Read channels from .npz, .mat (v5 or v7.3), HDF5 or .pt. Other arrays are ignored.

    Args:
        path: the file.
        names: the stored name of `h`, `H` or `g` where it differs, such as {"H": "G"}.
        layout: whether the realization axis is `first` or `last`; `auto` if only one fits.
        conjugated: which of `h`, `H` and `g` are stored conjugated, as the rows h^H and g^H are.
        direct: False for no direct link; `h` is then zero.
        sizes: `users`, `antennas` or `elements`, to settle shapes that have several readings.
        limit: read only the first realizations.
    """
    for role in (*(names or {}), *conjugated):
        if role not in AXES:
            raise InputError(f"'{role}' is not one of the arrays h, H and g")
    if layout not in LAYOUTS:
        raise unknown("layout", layout, LAYOUTS)
    if limit is not None:
        require_count("limit", limit)
    wanted = {role: (names or {}).get(role, role) for role in ("hHg" if direct else "Hg")}
    with reading(path, "channel") as source, open_arrays(source) as stored:
        found = {role: _find(stored, role, name) for role, name in wanted.items()}
        if _MARK in stored and stored[_MARK].shape in ((), (1, 1)):
            check_format("channels", stored[_MARK].read().item())
        known = {_SIZE_AXES[key]: size for key, size in (sizes or {}).items() if key in _SIZE_AXES}
        shapes = {role: array.shape for role, array in found.items()}
        try:
            how = infer_reading(shapes, layout, known)
        except InputError:
            # Files written here have the realizations first, even when all sizes are equal.
            if layout != "auto" or _MARK not in stored:
                raise
            how = infer_reading(shapes, "first", known)
        B, K, N, M = (how.sizes[axis] for axis in "BKNM")
        check_sizes(B, N, K, M)
        B = min(B, limit or B)
        arrays = {role: how.arrange(role, array.read())[:B] for role, array in found.items()}
        real = [wanted[role] for role, x in arrays.items() if _is_real(x)]
        for role in set(conjugated) & set(arrays):
            arrays[role] = arrays[role].conj()
        arrays["H"] = np.broadcast_to(arrays["H"], (B, M, N)) if how.static else arrays["H"]
        arrays.setdefault("h", np.zeros((B, K, N), np.complex64))
        channels = Channels(**arrays)  # type: ignore[arg-type]
        channels.check_finite(wanted)
    if real:
        _warn(f"{path}: {', '.join(real)}: only real values; the imaginary part may have been lost")
    _check_gains(channels, wanted, path)
    return channels


def save_channels(channels: Channels, path: PathLike) -> None:
    """Write h, H and g as .npz or .mat, atomically, with the realization axis first."""
    check_output(path, CHANNEL_SUFFIXES)
    write_arrays(path, channel_arrays(channels))


def channel_arrays(channels: Channels) -> dict[str, np.ndarray]:
    """The arrays of a channel file."""
    return channels.arrays() | {_MARK: np.asarray(FORMAT_VERSIONS["channels"])}


def _find(stored: Mapping[str, StoredArray], role: str, name: str) -> StoredArray:
    array = stored.get(name.removeprefix("/"))
    if array is None:
        held = ", ".join(list(stored)[:12]) or "no arrays"
        other = ", or --no-direct if there is none" if role == "h" else ""
        raise InputError(
            f"no array '{name}' ({_ROLES[role]}); the file holds {held}. "
            f"Name it with --name {role}=NAME{other}"
        )
    if len(array.shape) > 3:
        raise InputError(f"array '{name}' has shape {array.shape}; at most three axes are read")
    if min(array.shape, default=1) <= 0:
        raise InputError(f"array '{name}' is empty: its shape is {array.shape}")
    return array


def _is_real(array: np.ndarray) -> bool:
    sample = array[:_SAMPLED_ROWS]
    return bool(sample.any()) and not sample.imag.any()


def _check_gains(channels: Channels, names: Mapping[str, str], path: PathLike) -> None:
    gains = {
        name: float(getattr(channels, role)[:_SAMPLED_ROWS].abs().double().square().mean())
        for role, name in names.items()
    }
    large = [f"{name} {10 * math.log10(x):+.0f} dB" for name, x in gains.items() if x > _MOST_GAIN]
    if large:
        _warn(
            f"{path}: mean gains ({', '.join(large)}) suggest missing path loss or division by "
            "the noise; harvesting needs absolute powers"
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def load_channel_sets(paths, **k):
    return [load_channels(x, **k) for x in paths]
