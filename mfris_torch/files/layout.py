"""Telling which axis of a stored array is which."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from mfris_torch.errors import InputError

AXES = {"h": "KN", "H": "MN", "g": "KM"}
LAYOUTS = ("auto", "first", "last")
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Reading:
    """One way to read the stored shapes.

    Attributes:
        layout: whether the realization axis comes `first` or `last`.
        sizes: B, K, N and M.
        static: whether one H serves all realizations.
    """

    layout: str
    sizes: Mapping[str, int]
    static: bool

    def full_shape(self, name: str) -> Shape:
        """An array's stored shape with no axis dropped."""
        rows = 1 if name == "H" and self.static else self.sizes["B"]
        inner = tuple(self.sizes[axis] for axis in AXES[name])
        return (rows, *inner) if self.layout == "first" else (*inner, rows)

    def arrange(self, name: str, array: np.ndarray) -> np.ndarray:
        """A stored array with the realization axis first and every axis present."""
        array = array.reshape(self.full_shape(name))
        return array if self.layout == "first" else np.moveaxis(array, 2, 0)

    def describe(self, with_layout: bool) -> str:
        """The sizes, and the options that select them."""
        options = [f"--layout {self.layout}"] * with_layout or [
            f"--set {key}={self.sizes[axis]}"
            for key, axis in (("users", "K"), ("antennas", "N"), ("elements", "M"))
        ]
        sizes = ", ".join(f"{axis}={self.sizes[axis]}" for axis in "BKNM")
        return f"{sizes} ({' '.join(options)})"


def infer_reading(
    shapes: Mapping[str, Shape], layout: str = "auto", known: Mapping[str, int] | None = None
) -> Reading:
    """The only reading of the shapes of `h` (optional), `H` and `g`.

    `known` sizes, by axis letter, choose among several readings. Plain matrices that fit are one
    realization, unless `known` says that there is one user.
    """
    listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    found = [
        item
        for order in (LAYOUTS[1:] if layout == "auto" else (layout,))
        for item in _readings(shapes, order)
    ]
    if not found:
        where = "first or last" if layout == "auto" else layout
        raise InputError(
            f"shapes {listed} do not fit h (K, N), H (M, N) and g (K, M) with the realization "
            f"axis {where}"
        )
    fitting = [item for item in found if all(item.sizes[x] == n for x, n in (known or {}).items())]
    found = fitting or found
    matrices = all(len(shape) == 2 for shape in shapes.values())
    if matrices and any(item.sizes["B"] == 1 for item in found):
        found = [item for item in found if not (item.static and item.sizes["K"] == 1)]
    readings = {_meaning(reading): reading for reading in found}
    if len(readings) > 1:
        by_layout = len({reading.layout for reading in readings.values()}) == len(readings)
        choices = " or ".join(dict.fromkeys(x.describe(by_layout) for x in readings.values()))
        both = "" if by_layout else ", with --layout first or last"
        raise InputError(
            f"shapes {listed} can be read as {choices}; give the option that applies{both}"
        )
    return next(iter(readings.values()))


def _meaning(reading: Reading) -> object:
    """Equal for readings that put every stored value in the same place."""
    sizes = reading.sizes
    order_matters = sizes["B"] > 1 and math.prod(sizes[axis] for axis in "KNM") > 1
    return (*(sizes[axis] for axis in "BKNM"), reading.static, order_matters and reading.layout)


def _readings(shapes: Mapping[str, Shape], layout: str) -> Iterator[Reading]:
    """Each reading for one layout. Any axis of length 1 may be missing, as after `squeeze`."""
    lengths = sorted({1, *(length for shape in shapes.values() for length in shape)})
    for values in product(lengths, repeat=4):
        sizes = dict(zip("BKNM", values, strict=True))
        for static in (False, True) if sizes["B"] > 1 else (False,):
            reading = Reading(layout, sizes, static)
            if all(_is_squeezed(shape, reading.full_shape(name)) for name, shape in shapes.items()):
                yield reading


def _is_squeezed(shape: Shape, full: Shape) -> bool:
    """Whether dropping some axes of length 1 turns `full` into `shape`."""
    if len(shape) >= len(full):
        return shape == full
    return any(n == 1 and _is_squeezed(shape, full[:i] + full[i + 1 :]) for i, n in enumerate(full))
