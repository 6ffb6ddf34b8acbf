"""What channel files hold, and every way in which they can be read."""

import math
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.catalog import DAMAGED, Catalog, as_paths, open_catalog
from mfris_torch.files.channels import MARKS, find_array, reading_hints, stored_name
from mfris_torch.files.formats.stored import Arrays, StoredArray
from mfris_torch.files.layout import AXES, MERGING, Hints, Reading, cascade_note, readings
from mfris_torch.limits import MAX_CHANNEL_ENTRIES

# The largest arrays are tried in every role; the triples grow as the cube of this.
_MOST_CANDIDATES = 10
_MOST_READINGS = 24
# How the names of a real and an imaginary part differ, in any letter case.
_PARTS = {"real": "imag", "re": "im", "r": "i", "i": "q"}


@dataclass
class Inspection:
    """What `inspect_files` found.

    Attributes:
        arrays: each one's `name`, `shape`, `kind` and `mean_gain_db`.
        readings: each one's `B`, `N`, `K` and `M`, its `command`, and the `options` that give it
            in `load_channels`. Those with the largest surface come first.
        left_out: how many more readings fit.
        cause: why no reading fits, if none does.
    """

    arrays: list[dict[str, Any]]
    readings: list[dict[str, Any]]
    left_out: int = 0
    cause: str | None = None


def inspect_files(
    path: PathLike | Sequence[PathLike],
    *,
    names: Mapping[str, str | Sequence[str]] | None = None,
    direct: bool = True,
    sizes: Mapping[str, int] | None = None,
) -> Inspection:
    """List the arrays in channel files, and the readings that fit their shapes.

    Shapes cannot tell which array is which link, nor whether it is conjugated or lacks its path
    loss. `names`, `direct` and `sizes`, as for `load_channels`, narrow the readings.
    """
    paths, given = as_paths(path), {role: stored_name(x) for role, x in (names or {}).items()}
    hints = reading_hints("auto", None, sizes, tuple(given))
    with open_catalog(paths[:1] if _are_draws(paths) else paths) as catalog:
        arrays = {name: x for name, x in catalog.everything().items() if name not in MARKS}
        rows = [_describe(name, array) for name, array in arrays.items()]
        whole = {x["name"]: arrays[x["name"]] for x in rows if x["kind"] != DAMAGED}
        candidates = _candidates(catalog, whole)
        candidates |= {name: find_array(catalog, role, name) for role, name in given.items()}
    conventional = {
        role: role for role in "hHg" if role in candidates and role not in given.values()
    }
    found: list[tuple[dict[str, str], Reading]] = []
    for roles in ("hHg", "Hg")[not direct :]:
        for fixed in (conventional | given, given):
            found = found or list(_fitting(candidates, roles, fixed, hints))
    cause = _cause(candidates, len(whole) < len(arrays), bool(found))
    found = [x for x in found if x[1].within_limits and len(whole) == len(arrays)] or [
        x for x in found if x[1].within_limits and "h" in x[0]
    ]
    found.sort(
        key=lambda x: (
            "C" not in x[1].axes["H"],
            -x[1].sizes["M"],
            x[1].mixes_rows_and_columns({role: candidates[n].shape for role, n in x[0].items()}),
            x[1].sizes["B"] > 1 and "B" not in x[1].axes["H"],
            -x[1].sizes["N"],
        )
    )
    shown = [_offer([str(x) for x in paths], *item) for item in found[:_MOST_READINGS]]
    return Inspection(rows, shown, len(found) - len(shown), None if found else cause)


def _are_draws(paths: Sequence[Path]) -> bool:
    """Whether there are several files with the same arrays, so that the first stands for all."""
    held = []
    for path in paths:
        with open_catalog([path]) as catalog:
            held.append({name: x.shape for name, x in catalog.everything().items()})
    return len(held[0]) > 1 and all(x == held[0] for x in held)


def _cause(candidates: Arrays, damaged: bool, fitted: bool) -> str:
    if damaged:
        return "A file is cut off or damaged"
    if fitted:
        return "Every reading that fits is over the size limits"
    shapes = {name: x.shape for name, x in candidates.items()}
    merging = f". {MERGING}" * any(len(x) > 3 for x in shapes.values())
    misfit = "No reading fits h (K, N), H (M, N) and g (K, M), in any order of the axes"
    return misfit + (cascade_note(shapes) or merging)


def _describe(name: str, array: StoredArray) -> dict[str, Any]:
    kind, gain = array.fault or ("real" if array.real else "complex"), None
    if not array.fault and 0 < math.prod(array.shape) <= MAX_CHANNEL_ENTRIES:
        try:
            values = array.read()
            if values.size == 1:
                kind = f"{kind}: {values.item():.4g}"
            else:
                with np.errstate(all="ignore"):
                    gain = float(10 * np.log10(np.mean(np.square(np.abs(values), dtype=float))))
        except InputError:
            kind = DAMAGED
    return {"name": name, "shape": list(array.shape), "kind": kind, "mean_gain_db": gain}


def _candidates(catalog: Catalog, arrays: Arrays) -> Arrays:
    """The arrays that could be a link, with real and imaginary parts joined."""
    usable = {name: x for name, x in arrays.items() if not x.fault and math.prod(x.shape) > 0}
    for name, partner in permutations([key for key, x in usable.items() if x.real][:200], 2):
        both = name in usable and partner in usable and arrays[name].shape == arrays[partner].shape
        if both and _are_parts(name, partner):
            usable[f"{name},{partner}"] = find_array(catalog, "H", f"{name},{partner}")
            del usable[name], usable[partner]
    order = sorted(
        usable, key=lambda x: (x not in AXES, usable[x].real, -math.prod(usable[x].shape))
    )
    return {name: usable[name] for name in order[:_MOST_CANDIDATES]}


def _are_parts(name: str, partner: str) -> bool:
    return any(
        re.fullmatch(
            f"{re.escape(name[: x.start()])}(?i:{imag}){re.escape(name[x.end() :])}", partner
        )
        for real, imag in _PARTS.items()
        for x in re.finditer(real, name, re.IGNORECASE)
    )


def _fitting(
    candidates: Arrays, roles: str, fixed: Mapping[str, str], hints: Hints
) -> Iterator[tuple[dict[str, str], Reading]]:
    for chosen in permutations(candidates, len(roles)):
        names = dict(zip(roles, chosen, strict=True))
        if all(fixed.get(role, name) == name for role, name in names.items()):
            shapes = {role: candidates[name].shape for role, name in names.items()}
            real = {role: candidates[name].real for role, name in names.items()}
            # Any scalars or vectors of one length would fit a surface of one element.
            yield from ((names, x) for x in readings(shapes, real, hints) if x.sizes["M"] > 1)


def _offer(paths: list[str], names: dict[str, str], reading: Reading) -> dict[str, Any]:
    renamed = {role: name for role, name in names.items() if role != name}
    words = ["mfris", "solve", *paths]
    words += ["--name", *(f"{role}={name}" for role, name in renamed.items())] * bool(renamed)
    words += [
        *reading.option.split(),
        *["--no-direct"] * ("h" not in names),
        "--out",
        "solution.npz",
    ]
    axes = {role: letters or "B" for role, letters in reading.axes.items()}
    return {axis: reading.sizes[axis] for axis in "BNKM"} | {
        "command": shlex.join(words),
        "options": {"names": renamed, "axes": axes, "direct": "h" in names},
    }
