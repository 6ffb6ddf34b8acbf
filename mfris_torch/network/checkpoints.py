"""Checkpoints: safetensors weights that carry their own JSON description."""

import hashlib
import json
import os
import warnings
import zipfile
from functools import lru_cache
from pathlib import Path

import torch
from safetensors import safe_open
from safetensors.torch import save

from mfris_torch.errors import InputError, RangeWarning
from mfris_torch.files.atomic import PathLike, atomic_path, write_json
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format, reading
from mfris_torch.limits import MAX_CHECKPOINT_BYTES
from mfris_torch.network.migration import upgraded
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.circuit import Circuit
from mfris_torch.scenario import Scenario
from mfris_torch.version import __version__

SHIPPED = "shipped"
# Checksums of the weights of earlier releases, with which a stored run may have begun.
FORMER_WEIGHTS = (
    "479e38ba9900675d373a329dd365765b92eef353a643684d38ac73048dd7457b",
    "86ac424f98ca7e5588d3ad28589897167ea930bb52da4207c05d11b6354f60eb",
    "e503fd5310f4b9e58b0768bd142561a250cdc3f6eab9c5473d6296debf52d0b7",
    "1a4d2edc7d274f542f097c0787f2951fc516a94e0f724da91ddee95b2021b2bb",
    "69cd1c006f26dd665ede2b89f6a60230f78fc350fee3a6f27e1c72554f1ca601",
    "ca59d4cdde037c24de0e32b6d2aba2abd30cd89d510186b6ed4105d4a2c76fc5",
    "7fdba09731f5caa919979c235904df75b1494f10197334c210275017bb42ac85",
    "c0ddb62fc234f2951381418fc28dd634d3c2dc8cbd8502657e691e34859f1686",
    "e362ac9436cf3f65b6321cb4103113776bffeb6d847fd64ae731681522110840",
    "7a574e92a6f9170cd0bdb5504c5744c056646b4e5a660269c941261365b394ed",
)
_METADATA_KEY = "mfris_torch"


def shipped_checkpoint(name: str = "predictor") -> Path:
    """The path of a checkpoint that comes with the package: `predictor` or `ao-labels-only`."""
    package = Path(__file__).parents[1]
    in_wheel, in_checkout = (
        x / "checkpoints" / f"{name}.safetensors" for x in (package, package.parent)
    )
    return in_wheel if in_wheel.exists() else in_checkout


def is_shipped(checkpoint: object) -> bool:
    """Whether a checkpoint's name stands for the shipped one."""
    return not checkpoint or (isinstance(checkpoint, str) and checkpoint.strip().lower() == SHIPPED)


def save_predictor(predictor: Predictor, path: PathLike) -> None:
    """Write the weights, and beside them a .json copy of the description for people to read."""
    if not isinstance(predictor, Predictor):
        raise InputError(f"predictor must be a Predictor, not {type(predictor).__name__}")
    weights = _weights(predictor)
    description = predictor.description | {
        "format_version": FORMAT_VERSIONS["checkpoint"],
        "version": __version__,
        "width": predictor.width,
        "depth": predictor.depth,
        "sha256": _digest(weights),
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, {_METADATA_KEY: json.dumps(description)}))
    write_json(Path(path).with_suffix(".json"), description)


def load_predictor(path: PathLike | None = None) -> Predictor:
    """Read a checkpoint; by default the shipped one."""
    with reading(shipped_checkpoint() if is_shipped(path) else path, "checkpoint") as source:  # type: ignore[arg-type]
        if _is_from_torch_save(source):
            raise InputError(
                "this is a file of torch.save, such as a training state, not a checkpoint; use "
                "the run's predictor.safetensors, or write one with save_predictor"
            )
        if source.stat().st_size > MAX_CHECKPOINT_BYTES:
            raise InputError(f"a checkpoint may hold at most {MAX_CHECKPOINT_BYTES:,} bytes")
        with safe_open(source, "pt") as file:
            metadata = file.metadata() or {}
            if _METADATA_KEY not in metadata:
                raise InputError("not a checkpoint of mfris-torch: it has no description")
            description = json.loads(metadata[_METADATA_KEY])
            check_format("checkpoint", description["format_version"])
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if _digest(weights) != description["sha256"]:
            raise InputError("the checkpoint is damaged: its weights do not match their checksum")
        if (version := description["format_version"]) < FORMAT_VERSIONS["checkpoint"]:
            weights = upgraded(weights, version, description["width"], description["depth"])
        with torch.device("meta"):
            predictor = Predictor(description["width"], description["depth"], description)
        predictor.load_state_dict(weights, assign=True)
    if version < FORMAT_VERSIONS["checkpoint"]:
        predictor.migrated = {weights_digest(predictor): description["sha256"]}
    return predictor.eval()


def predictor_for(checkpoint: PathLike | Predictor | None, scenario: Scenario) -> Predictor:
    """The predictor that `checkpoint` stands for, with a warning if `scenario` is new to it."""
    if isinstance(checkpoint, Predictor):
        predictor = checkpoint
    elif not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(
            f"checkpoint must be a file or a Predictor, not {type(checkpoint).__name__}"
        )
    else:
        predictor = _shipped() if checkpoint is None else load_predictor(checkpoint)
    values = scenario.scalars()
    outside = [
        f"{key}={values[key]:g} (trained on {low:g} to {high:g})"
        for key, (low, high) in predictor.description.get("trained_range", {}).items()
        if key in values and not low - 1e-9 <= values[key] <= high + 1e-9
    ]
    if outside and Circuit.of(scenario).has_modes:
        message = (
            f"outside the checkpoint's training range: {', '.join(outside)}; designs stay "
            "feasible, but check their rate against method 'search'"
        )
        warnings.warn(message, RangeWarning, stacklevel=4)
    return predictor


@lru_cache(maxsize=1)
def _shipped() -> Predictor:
    return load_predictor()


def weights_digest(predictor: Predictor) -> str:
    """The checksum of a predictor's present weights; that of their file, if it is an older one."""
    digest = _digest(_weights(predictor))
    return predictor.migrated.get(digest, digest)


def _weights(predictor: Predictor) -> dict[str, torch.Tensor]:
    return {name: x.detach().cpu().contiguous() for name, x in predictor.state_dict().items()}


def _digest(weights: dict[str, torch.Tensor]) -> str:
    return hashlib.sha256(
        b"".join(weights[x].numpy().tobytes() for x in sorted(weights))
    ).hexdigest()


def _is_from_torch_save(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("data.pkl") for name in archive.namelist())
