"""What all readers share: one-line errors that name the file, and format versions."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike, as_path

# The latest versions. A file is written in the earliest one that can hold it.
# Raise a number here only together with a migration and a stored sample in tests/formats.
FORMAT_VERSIONS = {
    "channels": 1,
    "result": 2,
    "scenario": 2,
    "recipe": 1,
    "checkpoint": 6,
    "training state": 6,
    "run": 1,
    "report": 1,
}


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Turn any failure in the block into an `InputError` that starts with the file's name."""
    path = as_path(path)
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    try:
        if not path.stat().st_size:
            raise InputError("the file is empty")
        yield path
    except InputError as error:
        named = str(error).startswith(f"{path}: ")
        raise InputError(str(error) if named else f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory") from None
    except Exception as error:  # Each library has its own exceptions for a damaged file.
        cause = next(iter(str(error).splitlines()), type(error).__name__)[:200]
        raise InputError(
            f"{path}: not a readable {kind} file; it may be damaged or cut off ({cause})"
        ) from error


def check_format(kind: str, version: Any) -> None:
    """Refuse a format version that this release does not know."""
    if version not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(
            f"{kind} format version {version} is unknown; this release reads up to version "
            f"{FORMAT_VERSIONS[kind]}, so upgrade mfris-torch"
        )
