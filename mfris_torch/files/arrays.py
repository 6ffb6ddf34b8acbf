"""Named arrays in .npz, .mat, HDF5 and .pt files. Shapes are read first, and no code is run."""

import math
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, atomic_path
from mfris_torch.limits import MAX_CHANNEL_ENTRIES

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAT_MOST_BYTES = 2**31
_MOST_BYTES = 32 * MAX_CHANNEL_ENTRIES


@dataclass(frozen=True)
class StoredArray:
    """An array's shape, as its author saw it, and a function that reads it."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


def open_arrays(path: Path) -> AbstractContextManager[dict[str, StoredArray]]:
    """The arrays in a file, by name. The format is told from the content, not the suffix."""
    with open(path, "rb") as file:
        head = file.read(520)
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        return _open_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            is_torch = any(name.endswith("data.pkl") for name in archive.namelist())
        return _open_torch(path) if is_torch else _open_npz(path)
    if head[126:128] in (b"IM", b"MI"):
        return _open_mat(path)
    raise InputError("not a .npz, .mat (v5 or v7.3), HDF5 or .pt file, or it is cut off")


def write_arrays(path: PathLike, arrays: Mapping[str, Any], compress: bool = False) -> None:
    """Write .npz or .mat, by the suffix, atomically."""
    is_mat = Path(path).suffix.lower() == ".mat"
    for name, array in arrays.items():
        if is_mat and np.asarray(array).nbytes >= _MAT_MOST_BYTES:
            raise InputError(f"{path}: array '{name}' is over a .mat file's 2 GB; write .npz")
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        if is_mat:
            from scipy.io import savemat

            savemat(file, {name: _for_matlab(x) for name, x in arrays.items()}, oned_as="column")
        else:
            (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, **arrays)


def check_npz_size(path: Path) -> None:
    """Refuse a .npz file whose headers promise more than the limit."""
    with _open_npz(path) as arrays:
        for name, array in arrays.items():
            if math.prod(array.shape) > MAX_CHANNEL_ENTRIES:
                raise InputError(f"array '{name}' of shape {array.shape} is over the size limit")


def _for_matlab(value: Any) -> np.ndarray:
    """Lists of text become cell arrays, which MATLAB does not pad with blanks."""
    array = np.asarray(value)
    return array.astype(str).astype(object) if array.dtype.kind in "US" and array.ndim else array


def _numeric(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "iufc":
        raise InputError(f"array '{name}' holds {dtype} values, not numbers")


@contextmanager
def _open_npz(path: Path) -> Iterator[dict[str, StoredArray]]:
    def read(member: str, dtype: np.dtype) -> np.ndarray:
        _numeric(member.removesuffix(".npy"), dtype)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        arrays = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                arrays[member[:-4]] = StoredArray(shape, partial(read, member, dtype))
        yield arrays


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    reader = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = reader(file)
    return shape, dtype


@contextmanager
def _open_mat(path: Path) -> Iterator[dict[str, StoredArray]]:
    from scipy.io import loadmat, whosmat

    def read(name: str, kind: str) -> np.ndarray:
        if kind in ("cell", "struct", "char", "object", "function", "opaque"):
            raise InputError(f"array '{name}' is a MATLAB {kind}, not a numeric array")
        array = loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if kind == "sparse" else array

    _check_mat_length(path)
    listed = whosmat(path, appendmat=False)
    yield {name: StoredArray(shape, partial(read, name, kind)) for name, shape, kind in listed}


def _check_mat_length(path: Path) -> None:
    """SciPy lists a cut-off file's first variables as if there had been no others."""
    with open(path, "rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            if (
                len(tag) < 8
                or file.seek(struct.unpack(f"{order}II", tag)[1], 1) > path.stat().st_size
            ):
                raise InputError("the file is cut off")


@contextmanager
def _open_hdf5(path: Path, matlab: bool) -> Iterator[dict[str, StoredArray]]:
    import h5py

    def read(name: str, dataset: Any) -> np.ndarray:
        if dataset.is_virtual or dataset.external:
            raise InputError(f"array '{name}' keeps its data in other files; store it in this one")
        parts = {part.lower()[0]: part for part in dataset.dtype.names or ()}
        if set(parts) == {"r", "i"} and len(dataset.dtype.names) == 2:
            _numeric(name, dataset.dtype[0])
            _numeric(name, dataset.dtype[1])
            stored = dataset[()]
            array = stored[parts["r"]].astype(np.result_type(dataset.dtype[0], np.complex64))
            array.imag = stored[parts["i"]]
        else:
            _numeric(name, dataset.dtype)
            array = np.asarray(dataset[()])
        return array.T if matlab else array

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            shape = (0,) if item.shape is None or item.attrs.get("MATLAB_empty") else item.shape
            # MATLAB writes column-major, so HDF5 shows its axes reversed.
            arrays[name] = StoredArray(shape[::-1] if matlab else shape, partial(read, name, item))

    arrays: dict[str, StoredArray] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield arrays


@contextmanager
def _open_torch(path: Path) -> Iterator[dict[str, StoredArray]]:
    import torch

    def read(tensor: torch.Tensor) -> np.ndarray:
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise InputError("the file unpacks to more than the size limit")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise InputError("it holds objects other than tensors, which could run code") from None
    if not isinstance(content, dict):
        raise InputError("a .pt file must hold a dict of tensors")
    yield {
        str(name): StoredArray(tuple(tensor.shape), partial(read, tensor))
        for name, tensor in content.items()
        if isinstance(tensor, torch.Tensor)
    }
