"""Writing named arrays as .npz or .mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, atomic_path

_MAT_MOST_BYTES = 2**31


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


def _for_matlab(value: Any) -> np.ndarray:
    """Lists of text become cell arrays, which MATLAB does not pad with blanks."""
    array = np.asarray(value)
    return array.astype(str).astype(object) if array.dtype.kind in "US" and array.ndim else array
