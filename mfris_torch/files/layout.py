"""Telling which axis of a stored array is which."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from mfris_torch.errors import InputError, unknown
from mfris_torch.limits import check_sizes

AXES = {"h": "KN", "H": "MN", "g": "KM"}
LAYOUTS = ("auto", "first", "last")
SIZE_KEYS = {"K": "users", "N": "antennas", "M": "elements"}
MERGING = "To merge axes, repeat their letter, as in --axes h=BBKN H=BBMN g=BBKM"
Shape = tuple[int, ...]
_MOST_LISTED, _MOST_LISTED_IN_DOUBT = 4, 48


@dataclass(frozen=True)
class Reading:
    """One way to read the stored shapes.

    Attributes:
        axes: for each array, a letter for each of its axes that is longer than 1. C is the axis of
            the real and the imaginary part. An array without B serves all realizations. Axes
            with the same letter are merged, the first being the slowest.
        sizes: B, N, K and M.
    """

    axes: Mapping[str, str]
    sizes: Mapping[str, int]

    def arrange(self, name: str, array: np.ndarray, limit: int | None = None) -> np.ndarray:
        """A stored array as (B, rows, columns), with at most `limit` realizations."""
        stored, order = self.axes[name], f"CB{AXES[name]}"
        lengths, array = _factors(stored, array.shape), array.squeeze()
        array = array.transpose(sorted(range(len(stored)), key=lambda x: order.index(stored[x])))
        array = array.reshape([math.prod(lengths.get(x, ())) for x in order])[:, :limit]
        array = joined(array[0], array[1]) if "C" in stored else array[0]
        return np.broadcast_to(
            array, (min(self.sizes["B"], limit or self.sizes["B"]), *array.shape[1:])
        )

    @property
    def within_limits(self) -> bool:
        """Whether channels of these sizes can be solved."""
        try:
            check_sizes(*(self.sizes[x] for x in "BNKM"))
        except InputError:
            return False
        return True

    def mixes_rows_and_columns(self, shapes: Mapping[str, Shape]) -> bool:
        """Whether the users are rows in one of h and g, and columns in the other."""
        places = set()
        for name in shapes.keys() - {"H"}:
            plane = [x for x in self.axes[name] if x in AXES[name]]
            if "K" in plane and len(plane) == 2:
                places.add(plane.index("K"))
            elif self.axes[name] == "K" and len(shapes[name]) == 2:
                places.add(shapes[name].index(self.sizes["K"]))
        return len(places) > 1

    @property
    def option(self) -> str:
        """The option that selects this reading."""
        return "--axes " + " ".join(f"{name}={x or 'B'}" for name, x in self.axes.items())

    def __str__(self) -> str:
        return f"{', '.join(f'{x}={self.sizes[x]}' for x in 'BNKM')} ({self.option})"


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """A complex array from its parts, in their precision."""
    array = real.astype(np.result_type(real, imag, np.complex64))
    array.imag = imag
    return array


@dataclass(frozen=True)
class Hints:
    """What the user has said of the axes: `layout`, some arrays' `axes`, and `sizes` by letter."""

    layout: str
    axes: Mapping[str, str]
    sizes: Mapping[str, int]

    def __post_init__(self) -> None:
        if self.layout not in LAYOUTS:
            raise unknown("layout", str(self.layout), LAYOUTS)
        for name, letters in self.axes.items():
            if letters.count("C") > 1 or not set(letters) <= set(f"BC{AXES[name]}"):
                raise InputError(
                    f"the axes of {name} are B, {', '.join(AXES[name])} and at most one C; "
                    f"not '{letters}'"
                )


def readings(shapes: Mapping[str, Shape], real: Mapping[str, bool], hints: Hints) -> list[Reading]:
    """Every reading of the shapes of `h` (optional), `H` and `g` that agrees with the hints."""
    choices = [
        _assignments(name, shape, real[name], hints.axes.get(name))
        for name, shape in shapes.items()
    ]
    found = (
        _consistent(dict(zip(shapes, x, strict=True)), shapes, hints) for x in product(*choices)
    )
    return [reading for reading in found if reading is not None]


def choose_reading(
    shapes: Mapping[str, Shape], real: Mapping[str, bool], hints: Hints, ours: bool = False
) -> tuple[Reading, list[Reading]]:
    """The reading to use, and the others that fit too.

    Plain matrices that fit as one realization are one. Then the documented order, users as rows
    with the realizations first or last, goes before any other; then an order in which h and g
    agree. A file that is `ours` has the realizations first.
    """
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    found = readings(shapes, real, hints)
    if not found:
        raise InputError(f"shapes {listed} {_misfit(shapes, real, hints)}")
    layouts = ("first",) if ours else LAYOUTS[1:]
    layouts = layouts if hints.layout == "auto" else (hints.layout,)
    plain = max(map(len, shapes.values())) == len(shapes["H"]) == 2
    fitting = _preferring(found, lambda x: x.within_limits)
    fitting = _preferring(fitting, lambda x: plain and x.sizes["B"] == 1)
    fitting = _preferring(fitting, lambda x: plain and not x.mixes_rows_and_columns(shapes))
    usual = [x for x in fitting if any(_is_documented(x, shapes, layout) for layout in layouts)]
    if plain and len({x.sizes["M"] for x in fitting}) > 1:
        # A surface smaller than both other ends is more likely a pair of transposed matrices.
        usual = [x for x in usual if x.sizes["M"] >= min(x.sizes["N"], x.sizes["K"])]
    best = _preferring(usual or fitting, lambda x: not x.mixes_rows_and_columns(shapes))
    if plain and all(x.sizes == best[0].sizes for x in best):
        best = _preferring(best, lambda x: x.axes["H"] == AXES["H"])
    if len(best) > 1:
        by_layout = " (--layout first or --layout last may do)" * (len(usual) > 1)
        every = best + [x for x in found if x not in best and x.within_limits]
        raise InputError(
            f"shapes {listed} can be read as {listing(every, _MOST_LISTED_IN_DOUBT)}; "
            f"give the option that applies{by_layout}"
        )
    others = [x for x in found if x is not best[0]]
    if usual and best[0].sizes["B"] == 1 and all(len(shape) == 3 for shape in shapes.values()):
        # An axis of length 1 in the same place in every array is the realizations' own.
        others = [x for x in others if x.sizes["B"] == 1 and "C" not in x.axes["H"]]
    return best[0], [] if ours and usual else others


def listing(found: list[Reading], most: int = _MOST_LISTED) -> str:
    """The first few readings, for a message."""
    more = f" or in {len(found) - most} more ways" * (len(found) > most)
    return " or ".join(map(str, found[:most])) + more


def cascade_note(shapes: Mapping[str, Shape]) -> str:
    """A sentence on the array that looks like a cascade of both hops; empty if none does.

    A cascade has the axes of the direct link and one more, the elements', which no array of
    another shape has.
    """
    axes = {name: Counter(n for n in shape if n != 1) for name, shape in shapes.items()}
    links = {name: x for name, x in axes.items() if x.total() > 1}
    for name, own in links.items():
        others = [x for x in links.values() if x != own]
        extras = [own - x for x in others if x < own and own.total() == x.total() + 1]
        alone = not others and own.total() > 3
        if alone or any(all(x <= own - extra for x in others if x & extra) for extra in extras):
            return (
                f". '{name}' looks like a cascade. Both hops are needed on their own: a cascade "
                "does not say what power reaches the surface"
            )
    return ""


def _preferring(found: list[Reading], wanted: Callable[[Reading], bool]) -> list[Reading]:
    return [x for x in found if wanted(x)] or found


def _factors(letters: str, shape: Shape) -> dict[str, Shape]:
    """For each letter, the lengths of its axes that are longer than 1."""
    pairs = list(zip(letters, (n for n in shape if n != 1), strict=True))
    return {letter: tuple(n for x, n in pairs if x == letter) for letter in letters}


def _assignments(name: str, shape: Shape, real: bool, given: str | None) -> list[str]:
    """The letters that an array's axes longer than 1 can have."""
    lengths = [n for n in shape if n != 1]
    if given is None:
        options = map("".join, permutations(f"B{AXES[name]}" + "C" * real, len(lengths)))
        return [x for x in options if "C" not in x or lengths[x.index("C")] == 2]
    # MATLAB drops trailing axes of length 1, and `squeeze` drops all.
    full = tuple(lengths) if len(shape) > len(given) else shape
    full += (1,) * (len(given) - len(full))
    if len(full) != len(given):
        raise InputError(f"--axes {name}={given} names {len(given)} axes, but its shape is {shape}")
    if "C" in given and (not real or full[given.index("C")] != 2):
        raise InputError(
            f"the axis C of {name} must have length 2 in a real array; its shape is {shape}"
        )
    return ["".join(letter for letter, n in zip(given, full, strict=True) if n != 1)]


def _consistent(axes: dict[str, str], shapes: Mapping[str, Shape], hints: Hints) -> Reading | None:
    sizes, merged = dict(hints.sizes), dict[str, Shape]()
    for name, letters in axes.items():
        factors = _factors(letters, shapes[name])
        # Axes merged in another order would pair the wrong entries.
        if any(len(x) > 1 and merged.setdefault(key, x) != x for key, x in factors.items()):
            return None
        lengths = {letter: math.prod(x) for letter, x in factors.items()}
        # One H may serve all realizations; so may h or g, but only if the user says so.
        optional = name == "H" or (name in hints.axes and "B" not in hints.axes[name])
        for letter in AXES[name] + "B" * ("B" in letters or not optional):
            if sizes.setdefault(letter, lengths.get(letter, 1)) != lengths.get(letter, 1):
                return None
        ends = letters.replace("C", "")
        if "B" in ends and ends[{"first": 0, "last": -1}.get(hints.layout, ends.index("B"))] != "B":
            return None
    # Parts on an axis of their own are a habit of the whole file.
    guessed = {"C" in letters for name, letters in axes.items() if name not in hints.axes}
    return None if len(guessed) > 1 else Reading(axes, {"B": 1} | sizes)


def _is_documented(reading: Reading, shapes: Mapping[str, Shape], layout: str) -> bool:
    for name, letters in reading.axes.items():
        order = f"B{AXES[name]}" if layout == "first" else f"{AXES[name]}B"
        full = tuple(reading.sizes[x] if x in letters else 1 for x in order)
        if letters != "".join(x for x in order if x in letters) or shapes[name] not in _squeezed(
            full
        ):
            return False
    return True


def _squeezed(full: Shape) -> Iterator[Shape]:
    """The shapes that remain when any axes of length 1 are dropped."""
    for parts in product(*([(n,), ()] if n == 1 else [(n,)] for n in full)):
        yield sum(parts, ())


def _misfit(shapes: Mapping[str, Shape], real: Mapping[str, bool], hints: Hints) -> str:
    if free := readings(shapes, real, Hints("auto", {}, {})):
        said = [f"{SIZE_KEYS[letter]}={size}" for letter, size in hints.sizes.items()]
        said += [f"axes {name}={letters}" for name, letters in hints.axes.items()]
        said += [f"layout {hints.layout}"] * (hints.layout != "auto")
        return f"do not fit {', '.join(said)}; they can be read as {listing(free)}"
    cause = cascade_note(shapes)
    if not cause and any(sum(n != 1 for n in x) > 3 + real[name] for name, x in shapes.items()):
        cause = f". {MERGING}"
    given = " ".join(f"{name}={letters}" for name, letters in hints.axes.items())
    order = f"with --axes {given}" if given else "in any order of the axes"
    return f"do not fit h (K, N), H (M, N) and g (K, M) {order}{cause}"
