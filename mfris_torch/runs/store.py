"""A folder of finished parts, from which an interrupted run resumes."""

import json
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from mfris_torch.errors import InputError, OptionWarning
from mfris_torch.files.arrays import write_arrays
from mfris_torch.files.atomic import PathLike, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format, reading
from mfris_torch.runs.signals import stopping_on_sigterm
from mfris_torch.scenario import Scenario

# Settings that runs of earlier releases did not record, with the values that they ran under.
_LATER_SETTINGS = {
    **{key: x for key, x in Scenario().to_dict().items() if not isinstance(x, tuple)},
    "supply_share": 0.0,
    "variant": "strengthened",
    "channels": [],
    "reading": {},
    "held_out": 0.2,
}


@contextmanager
def locked(folder: PathLike) -> Iterator[None]:
    """Keep other runs out of a folder. The system drops the lock when its holder dies."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    lock = FileLock(Path(folder) / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{folder}: another run is writing here; wait for it, or choose another output"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claimed(
    folder: PathLike, settings: Mapping[str, Any], superseded: Mapping[str, Any] | None = None
) -> Iterator[None]:
    """Lock a folder and record a run's settings there; refuse if it holds other settings.

    The values in `superseded` are earlier releases' defaults: a stored one only gives a warning.
    """
    with locked(folder):
        manifest = Path(folder) / "run.json"
        if not manifest.exists():
            write_json(manifest, {"format_version": FORMAT_VERSIONS["run"], "settings": settings})
        with reading(manifest, "run"):
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            check_format("run", stored["format_version"])
            for key, former in (superseded or {}).items():
                if settings[key] != stored["settings"].get(key) in former:
                    message = f"{folder}: its finished parts were made with an earlier {key}"
                    warnings.warn(message, OptionWarning, stacklevel=5)
                    stored["settings"][key] = settings[key]
            # Earlier releases did not record it, so their runs may have had either value.
            if "compile" in settings:
                stored["settings"].setdefault("compile", settings["compile"])
            differences = describe_differences(stored["settings"], json.loads(json.dumps(settings)))
        if differences:
            raise InputError(
                f"{folder}: cannot resume with different settings: {'; '.join(differences[:4])}. "
                "Restore them or choose another output"
            )
        yield


def describe_differences(before: Any, now: Any, name: str = "") -> list[str]:
    """One phrase for each setting that differs between two nested dicts."""
    lists = isinstance(before, list) and isinstance(now, list) and len(before) == len(now)
    if lists and any(isinstance(item, dict) for item in now):
        before, now = dict(enumerate(before)), dict(enumerate(now))
    if not (isinstance(before, dict) and isinstance(now, dict)):
        return [] if before == now else [f"{name} was {before}, now {now}"]
    return [
        phrase
        for key in before | now
        for phrase in describe_differences(
            before.get(key, _LATER_SETTINGS.get(key)),
            now.get(key),
            f"{name}.{key}" if name else key,
        )
    ]


class PartStore:
    """Named groups of arrays, each written atomically by the process that leads the run.

    Without a folder, the parts are kept in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._held: dict[str, dict[str, np.ndarray]] = {}

    def __contains__(self, key: str) -> bool:
        """Whether a part is there and whole. A damaged one is simply computed again."""
        if self._folder is None:
            return key in self._held
        try:
            with zipfile.ZipFile(self._folder / f"{key}.npz") as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def save(self, key: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Store a finished part."""
        if self._folder is None:
            self._held[key] = dict(arrays)
        else:
            write_arrays(self._folder / f"{key}.npz", arrays)

    def load(self, key: str) -> dict[str, np.ndarray]:
        """Read a part."""
        if self._folder is None:
            return self._held[key]
        with (
            reading(self._folder / f"{key}.npz", "run") as path,
            np.load(path, allow_pickle=False) as arrays,
        ):
            return dict(arrays)


@contextmanager
def part_store(
    out: PathLike | None, settings: Mapping[str, Any], superseded: Mapping[str, Any] | None = None
) -> Iterator[PartStore]:
    """The store in the folder `out`.parts, held for the block; in memory if `out` is None."""
    if out is None:
        yield PartStore(None)
        return
    with claimed(folder := Path(f"{out}.parts"), settings, superseded), stopping_on_sigterm():
        yield PartStore(folder)
