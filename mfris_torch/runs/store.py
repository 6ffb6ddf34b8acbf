"""A folder of finished parts, from which an interrupted run resumes."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.errors import InputError
from mfris_torch.files.arrays import write_arrays
from mfris_torch.files.atomic import PathLike, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format, reading


def claim_folder(folder: PathLike, settings: Mapping[str, Any]) -> None:
    """Record a run's settings in its folder, or refuse if it holds a run with other settings."""
    manifest = Path(folder) / "run.json"
    if not manifest.exists():
        write_json(manifest, {"format_version": FORMAT_VERSIONS["run"], "settings": settings})
        return
    with reading(manifest, "run"):
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        check_format("run", stored["format_version"])
        differences = describe_differences(stored["settings"], json.loads(json.dumps(settings)))
    if differences:
        raise InputError(
            f"{folder}: cannot resume with different settings: {'; '.join(differences[:4])}. "
            "Restore them or choose another output"
        )


def describe_differences(before: Any, now: Any, name: str = "") -> list[str]:
    """One phrase for each setting that differs between two nested dicts."""
    if not (isinstance(before, dict) and isinstance(now, dict)):
        return [] if before == now else [f"{name} was {before}, now {now}"]
    return [
        phrase
        for key in before | now
        for phrase in describe_differences(
            before.get(key), now.get(key), f"{name}.{key}" if name else key
        )
    ]


class PartStore:
    """Named groups of arrays, each written atomically by the process that leads the run."""

    def __init__(self, folder: PathLike, settings: Mapping[str, Any]) -> None:
        claim_folder(folder, settings)
        self._folder = Path(folder)

    def __contains__(self, key: str) -> bool:
        """Whether a part is there and whole. A damaged one is simply computed again."""
        try:
            with zipfile.ZipFile(self._path(key)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def save(self, key: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store a finished part."""
        write_arrays(self._path(key), arrays)

    def load(self, key: str) -> dict[str, np.ndarray]:
        """Read a part."""
        with reading(self._path(key), "run") as path, np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.npz"
