"""Channel files, in the forms in which researchers keep them."""

import json
import math
import shlex
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import DataWarning, InputError, require_count, unknown
from mfris_torch.files.arrays import write_arrays
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.catalog import Catalog, as_paths, describe, open_catalog
from mfris_torch.files.formats.stored import StoredArray
from mfris_torch.files.gains import amplitudes
from mfris_torch.files.layout import (
    AXES,
    SIZE_KEYS,
    Hints,
    cascade_note,
    choose_reading,
    joined,
    listing,
)
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format
from mfris_torch.limits import MAX_CHANNEL_ENTRIES, check_sizes
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.physics.plausibility import warn_if_implausible
from mfris_torch.scenario import Scenario

CHANNEL_SUFFIXES = (".npz", ".mat")
# The format's version, and the scenario that drew the channels as bytes of JSON.
MARKS = MARK, ORIGIN = "mfris_channels_version", "mfris_drawn_for"
_ROLES = {"h": "the direct link", "H": "base station to surface", "g": "surface to users"}
_MOST_NAMES = 12


def load_channels(
    path: PathLike | Sequence[PathLike],
    *,
    names: Mapping[str, str | Sequence[str]] | None = None,
    layout: str = "auto",
    axes: Mapping[str, str] | None = None,
    conjugated: Collection[str] = (),
    gain_db: Mapping[str, Any] | None = None,
    direct: bool = True,
    sizes: Mapping[str, int] | None = None,
    limit: int | None = None,
) -> Channels:
    """Read channels from .npz, .npy, .mat (MATLAB's or Octave's), HDF5, .pt or CSV.

    Other variables are ignored. `inspect_files` lists what a file holds and how it can be read.

    Args:
        path: a file, or several whose arrays are pooled. An unnamed array takes its file's stem.
            Files that each hold all the arrays give their realizations in turn.
        names: the stored name of `h`, `H` or `g` where it differs: "G", a struct's field as in
            "run.ch.G", or the real and the imaginary part as in "G_re,G_im".
        layout: whether the realization axis is `first` or `last`; `auto` if only one fits.
        axes: an array's axes, such as {"h": "NKB"}: B, N, K, M, and C for real and imaginary
            part. Needed only where several readings fit. A repeated letter merges axes.
        conjugated: which of `h`, `H` and `g` are stored conjugated, as the rows h^H and g^H are.
        gain_db: a power gain to apply to each, such as {"h": -95} for a path loss kept apart:
            a number, one for each user, or the name of an array that holds them.
        direct: False for no direct link; `h` is then zero.
        sizes: `users`, `antennas` or `elements` that the channels must have.
        limit: read only the first realizations.
    """
    paths, names, gain_db = as_paths(path), names or {}, gain_db or {}
    conjugated = conjugated.replace(",", "") if isinstance(conjugated, str) else conjugated
    hints = reading_hints(layout, axes, sizes, (*names, *conjugated, *gain_db))
    if limit is not None:
        require_count("limit", limit)
    wanted = _wanted(names, direct)
    groups = [[x] for x in paths] if _each_is_whole(paths, wanted) else [paths]
    parts: list[Channels] = []
    doubts, count = dict[str, str](), 0
    for group in groups:
        if count == limit:
            break
        part, doubt = _read(group, wanted, hints, conjugated, gain_db, limit and limit - count)
        if parts and part.sizes != parts[0].sizes:
            raise InputError(
                f"{group[0]}: its sizes {part.sizes} differ from those of {paths[0]}, "
                f"{parts[0].sizes}"
            )
        parts.append(part)
        count += len(part)
        check_sizes(count, *(part.sizes[key] for key in ("antennas", "users", "elements")))
        doubts.setdefault(doubt, describe(group))
    for doubt in filter(None, doubts):
        warnings.warn(f"{doubts[doubt]}: {doubt}", DataWarning, stacklevel=2)
    channels = Channels.cat(parts) if len(parts) > 1 else parts[0]
    warn_if_implausible(channels, wanted, describe(paths))
    return channels


def load_channel_sets(paths: Sequence[PathLike], **options: Any) -> list[Channels]:
    """One set for each file if every file holds a whole one; else the one set that they pool.

    Files of one realization each are joined, as far as their sizes agree.
    """
    wanted = _wanted(options.get("names") or {}, options.get("direct", True))
    if not _each_is_whole(as_paths(paths), wanted):
        return [load_channels(paths, **options)]
    sets: dict[Any, list[Channels]] = {}
    for number, part in enumerate(load_channels(x, **options) for x in paths):
        sets.setdefault(number if len(part) > 1 else tuple(part.sizes.values()), []).append(part)
    return [Channels.cat(x) if len(x) > 1 else x[0] for x in sets.values()]


def _wanted(names: Mapping[str, str | Sequence[str]], direct: bool) -> dict[str, str]:
    return {role: stored_name(names.get(role, role)) for role in ("hHg" if direct else "Hg")}


def _each_is_whole(paths: Sequence[Path], wanted: Mapping[str, str]) -> bool:
    """Whether there are several files, and the first two each hold all the arrays."""

    def is_whole(path: Path) -> bool:
        with open_catalog([path]) as catalog:
            return all(catalog.find(name.partition(",")[0]) for name in wanted.values())

    return len(paths) > 1 and all(map(is_whole, paths[:2]))


def _read(
    paths: Sequence[Path],
    wanted: Mapping[str, str],
    hints: Hints,
    conjugated: Collection[str],
    gain_db: Mapping[str, Any],
    limit: int | None,
) -> tuple[Channels, str]:
    """The channels that these files pool, and any doubt about their axes."""
    with open_catalog(paths) as catalog:
        found = {role: find_array(catalog, role, name) for role, name in wanted.items()}
        shapes, real = (
            {role: getattr(x, key) for role, x in found.items()} for key in ("shape", "real")
        )
        ours = len(paths) == 1 and _is_ours(catalog)
        try:
            how, others = choose_reading(shapes, real, hints, ours)
        except InputError as error:
            raise InputError(f"{error}; see '{inspect_command(paths)}'") from None
        B, N, K, M = (how.sizes[axis] for axis in "BNKM")
        check_sizes(B, N, K, M)
        factors = {x: amplitudes(x, _gains(catalog, x, gain), B, K) for x, gain in gain_db.items()}
        arrays = {role: how.arrange(role, x.read(), limit) for role, x in found.items()}
        for role, array in arrays.items():
            arrays[role] = array.conj() if role in conjugated else array
            if role in factors:
                precision = np.result_type(array.real, np.float32)
                arrays[role] = arrays[role] * factors[role][:limit].astype(precision)
        arrays.setdefault("h", np.zeros((len(arrays["g"]), K, N), np.complex64))
        channels = Channels(**arrays)  # type: ignore[arg-type]
        channels.check_finite(wanted)
        channels.merged_elements = any(x.count("M") > 1 for x in how.axes.values())
        if ours and (origin := catalog.find(ORIGIN)):
            channels.origin = Scenario.from_dict(json.loads(origin.read().tobytes()))
    doubt = f"read as {how}, but the shapes also fit {listing(others)}; give --axes to say which"
    return channels, f"{doubt} is meant" * bool(others)


def _gains(catalog: Catalog, role: str, gain_db: Any) -> Any:
    """The gains themselves, if `gain_db` names an array."""
    if not isinstance(gain_db, str):
        return gain_db
    array = catalog.find(gain_db)
    if array is None or array.fault or math.prod(array.shape) > MAX_CHANNEL_ENTRIES:
        raise InputError(
            f"the gain of {role} must be a number of dB, a list, or the name of an array of "
            f"them, not {gain_db!r}"
        )
    return array.read()


def save_channels(channels: ChannelsLike, path: PathLike) -> None:
    """Write h, H and g as .npz or .mat, atomically, with the realization axis first."""
    check_output(path, CHANNEL_SUFFIXES)
    channels = as_channels(channels)
    arrays = channel_arrays(channels)
    if channels.origin is not None:
        arrays[ORIGIN] = np.frombuffer(json.dumps(channels.origin.changes()).encode(), np.uint8)
    write_arrays(path, arrays)


def channel_arrays(channels: Channels) -> dict[str, np.ndarray]:
    """The arrays of a channel file."""
    return channels.arrays() | {MARK: np.asarray(FORMAT_VERSIONS["channels"])}


def reading_hints(
    layout: str,
    axes: Mapping[str, str] | None,
    sizes: Mapping[str, int] | None,
    roles: Sequence[str] = (),
) -> Hints:
    """The options about axes, checked; `roles` are the arrays that other options name."""
    for role in (*roles, *(axes or {})):
        if role not in AXES:
            raise InputError(f"'{role}' is not one of the arrays h, H and g")
    letters = {key: letter for letter, key in SIZE_KEYS.items()}
    for key, size in (sizes or {}).items():
        if key not in letters:
            raise unknown("size", key, letters)
        require_count(key, size)
    axes = {role: str(x).replace(",", "").upper() for role, x in (axes or {}).items()}
    return Hints(layout, axes, {letters[key]: int(size) for key, size in (sizes or {}).items()})


def stored_name(name: str | Sequence[str]) -> str:
    """A name, or the names of a real and an imaginary part, as one text."""
    return ",".join(map(str, name)) if isinstance(name, list | tuple) else str(name)


def find_array(catalog: Catalog, role: str, name: str) -> StoredArray:
    """The usable array of this name, or the one that two names give the parts of."""
    array = catalog.find(name)
    if array is None and name.count(",") == 1:
        real, imag = (find_array(catalog, role, part) for part in name.split(","))
        if real.shape != imag.shape or not (real.real and imag.real):
            raise InputError(
                f"the parts '{name}' must be real and of one shape, "
                f"not {real.shape} and {imag.shape}"
            )
        return StoredArray(real.shape, lambda: joined(real.read(), imag.read()))
    if array is None:
        raise _missing(catalog, role, name)
    if array.fault:
        raise InputError(f"array '{name}' {array.fault}")
    if min(array.shape, default=1) <= 0:
        raise InputError(f"array '{name}' is empty: its shape is {array.shape}")
    return array


def inspect_command(paths: Sequence[Path]) -> str:
    """The command that shows what these files hold."""
    return shlex.join(["mfris", "inspect", *map(str, paths)])


def _missing(catalog: Catalog, role: str, name: str) -> InputError:
    usable = {
        key: x.shape for key, x in catalog.everything().items() if not x.fault and key not in MARKS
    }
    held = ", ".join(list(usable)[:_MOST_NAMES]) + ", ..." * (len(usable) > _MOST_NAMES)
    more = ", or give --no-direct if there is none" if role == "h" else cascade_note(usable)
    return InputError(
        f"no array '{name}' ({_ROLES[role]}) among {held or 'no numeric arrays'}. Name it with "
        f"--name {role}=NAME{more}. 'mfris inspect' lists what fits"
    )


def _is_ours(catalog: Catalog) -> bool:
    mark = catalog.find(MARK)
    if mark is not None and mark.shape in ((), (1, 1)):
        check_format("channels", mark.read().item())
    return mark is not None
