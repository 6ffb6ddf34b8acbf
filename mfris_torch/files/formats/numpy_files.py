""".npy and .npz, without pickle."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from mfris_torch.files.formats.stored import Arrays, Variables, typed


@contextmanager
def open_npy(path: Path) -> Iterator[Variables]:
    """The one array, under the file's stem."""
    yield {path.stem: partial(_array, path.stem, lambda: open(path, "rb"))}  # noqa: SIM115


@contextmanager
def open_npz(path: Path) -> Iterator[Variables]:
    """Each member under its name."""
    with zipfile.ZipFile(path) as archive:
        members = (name for name in archive.namelist() if name.endswith(".npy"))
        yield {x[:-4]: partial(_array, x[:-4], partial(archive.open, x)) for x in members}


def _array(name: str, opened: Callable[[], IO[bytes]]) -> Arrays:
    formats = np.lib.format

    def read() -> np.ndarray:
        with opened() as file:
            return formats.read_array(file, allow_pickle=False)

    with opened() as file:
        first_version = formats.read_magic(file) == (1, 0)
        header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
        shape, _, dtype = header(file)
    return {name: typed(shape, dtype, read)}
