""".pt files of tensors: bare, or in nested dicts and lists."""

import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mfris_torch.errors import InputError
from mfris_torch.files.formats.stored import StoredArray, Variables, flattened, unusable
from mfris_torch.limits import MAX_CHANNEL_ENTRIES

_MOST_BYTES = 32 * MAX_CHANNEL_ENTRIES


@contextmanager
def open_torch(path: Path, zipped: bool) -> Iterator[Variables]:
    """The tensors by their keys; what is not in a dict takes the file's stem."""
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise InputError("the file unpacks to more than the size limit")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipped)
    except pickle.UnpicklingError:
        raise InputError("it holds objects other than tensors, which could run code") from None
    arrays = flattened("" if isinstance(content, dict) else path.stem, content, _leaf)
    yield {name: {name: array}.copy for name, array in arrays.items()}


def _leaf(value: Any) -> StoredArray:
    if not isinstance(value, torch.Tensor):
        return unusable("is not a tensor of numbers")

    def read() -> np.ndarray:
        # A copy: the mapped file may be overwritten while the channels are in use.
        dtype = torch.promote_types(value.dtype, torch.float32)
        return value.detach().to_dense().to(dtype, copy=True).numpy(force=True)

    return StoredArray(tuple(value.shape), read, not value.is_complex())
