"""The arrays of one or more files, pooled and looked up by name."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, as_path
from mfris_torch.files.formats import delimited
from mfris_torch.files.formats.matlab import open_v4, open_v5
from mfris_torch.files.formats.numpy_files import open_npy, open_npz
from mfris_torch.files.formats.octave_text import open_octave_text
from mfris_torch.files.formats.stored import Arrays, StoredArray, Variables, unusable
from mfris_torch.files.reading import reading

_MOST_NAMED = 6
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
DAMAGED = "cannot be read: the file is cut off or damaged"
_OLD_TORCH_SIGNATURE = b"\x80\x02\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19"


class Catalog:
    """Open files. A name may be qualified by its file, as in `run1.mat:H` or `run1:H`."""

    def __init__(self, files: dict[Path, Variables]) -> None:
        self._files = files
        self._expanded: dict[tuple[Path, str], Arrays] = {}

    def find(self, name: str) -> StoredArray | None:
        """The array of this name. Fields and groups may be joined by dots or by slashes."""
        found = {path: x for path in self._files if (x := self._find_in(path, name)) is not None}
        if len(found) > 1:
            first, second, *_ = found
            raise InputError(
                f"array '{name}' is in both {first} and {second}; say which, as in "
                f"{self._label(first)}:{name}"
            )
        return next(iter(found.values()), None)

    def everything(self) -> Arrays:
        """Every array, under a name that `find` takes."""
        listed = [
            (path, name, array)
            for path, variables in self._files.items()
            for variable in variables
            for name, array in self._or_fault(path, variable).items()
        ]
        names = [name for _, name, _ in listed]
        return {
            name if names.count(name) == 1 else f"{self._label(path)}:{name}": array
            for path, name, array in listed
        }

    def _label(self, path: Path) -> str:
        return path.stem if [x.stem for x in self._files].count(path.stem) == 1 else str(path)

    def _find_in(self, path: Path, name: str) -> StoredArray | None:
        for label in (str(path), path.name, path.stem):
            name = name.removeprefix(f"{label}:")
        wanted, variables = _dotted(name), self._files[path]
        for variable in variables:
            if f"{wanted}.".startswith((f"{_dotted(variable)}.", f"{_dotted(variable)}{{")):
                for key, array in self._expand(path, variable).items():
                    if _dotted(key) == wanted:
                        return array
        if name == path.stem and len(variables) == 1:
            # A file's only array answers to the file's name too, unless another array has it.
            taken = any(name in others for others in self._files.values())
            arrays = self._expand(path, next(iter(variables)))
            return next(iter(arrays.values())) if len(arrays) == 1 and not taken else None
        return None

    def _expand(self, path: Path, variable: str) -> Arrays:
        if (path, variable) not in self._expanded:
            with reading(path, "channel"):
                arrays = self._files[path][variable]()
            self._expanded[path, variable] = {key: _guarded(path, x) for key, x in arrays.items()}
        return self._expanded[path, variable]

    def _or_fault(self, path: Path, variable: str) -> Arrays:
        try:
            return self._expand(path, variable)
        except InputError:
            return {variable: unusable(DAMAGED)}


def as_paths(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    """One path or several as a list, each once."""
    items = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not items:
        raise InputError("no file was given")
    return list(dict.fromkeys(map(as_path, items)))  # type: ignore[arg-type]


@contextmanager
def open_catalog(paths: Sequence[Path]) -> Iterator[Catalog]:
    """Open files of any supported format. An error in the block is given their names."""
    with ExitStack() as stack:
        files = {}
        for path in paths:
            with reading(path, "channel"):
                files[path] = stack.enter_context(_open(path))
        try:
            yield Catalog(files)
        except MemoryError:
            raise InputError(f"{describe(paths)}: too large for this machine's memory") from None
        except InputError as error:
            if str(error).startswith(tuple(f"{path}: " for path in paths)):
                raise
            raise InputError(f"{describe(paths)}: {error}") from None


def describe(paths: Sequence[Path]) -> str:
    """The files' names for a message."""
    if len(paths) > _MOST_NAMED:
        return f"{paths[0]} and {len(paths) - 1} more files"
    return ", ".join(map(str, paths))


def _open(path: Path) -> AbstractContextManager[Variables]:
    """The format is told from the content, not the suffix."""
    with open(path, "rb") as file:
        head = file.read(520)
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        from mfris_torch.files.formats.hdf5 import open_hdf5

        return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
    zipped = head.startswith(b"PK")
    if head.startswith(_OLD_TORCH_SIGNATURE) or (zipped and _holds_pickle(path)):
        from mfris_torch.files.formats.torch_files import open_torch

        return open_torch(path, zipped)
    if zipped or head.startswith(b"\x93NUMPY"):
        return open_npz(path) if zipped else open_npy(path)
    if head.startswith(b"\x1f\x8b") or (head.startswith(b"#") and b"# name: " in head):
        return open_octave_text(path, zipped=not head.startswith(b"#"))
    if head.startswith(b"Octave-1-"):
        raise InputError("Octave's own binary format is not read; in Octave, use save -v7")
    if head[126:128] in (b"IM", b"MI"):
        return open_v5(path)
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:
        return open_v4(path)
    if path.suffix.lower() in delimited.SUFFIXES:
        return delimited.open_delimited(path)
    raise InputError("not a .npz, .npy, .mat, HDF5, .pt or .csv file, or it is cut off")


def _holds_pickle(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())


def _guarded(path: Path, array: StoredArray) -> StoredArray:
    def read() -> np.ndarray:
        with reading(path, "channel"):
            return array.read()

    return replace(array, read=read)


def _dotted(name: str) -> str:
    return name.strip().strip("/").replace("/", ".")
