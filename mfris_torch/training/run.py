"""`train`: a resumable Lightning run from a recipe."""

import hashlib
import logging
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader

from mfris_torch.devices import resolve_device
from mfris_torch.errors import InputError, require_count
from mfris_torch.files.atomic import PathLike, atomic_path, check_output
from mfris_torch.files.reading import reading
from mfris_torch.runs.progress import progress_bar
from mfris_torch.runs.store import claim_folder
from mfris_torch.training.batches import LabelSet
from mfris_torch.training.module import TrainingModule
from mfris_torch.training.recipe import Recipe, load_recipe


def train(
    recipe: Recipe | PathLike,
    out: PathLike,
    *,
    accelerator: str = "auto",
    devices: int = 1,
    progress: bool = False,
) -> Path:
    """Train a predictor in the folder `out`, or resume the run that is there.

    Args:
        recipe: a `Recipe` or its TOML file.
        out: receives the checkpoints, the training state and the metric logs.
        accelerator: `auto`, `cpu`, or `cuda` (also `gpu`).
        devices: processes under DDP; each draws different channels.
        progress: show a bar on standard error.

    Returns:
        The path of the checkpoint with the best validation sum-rate.
    """
    recipe = recipe if isinstance(recipe, Recipe) else load_recipe(recipe)
    device = resolve_device("cuda" if accelerator == "gpu" else accelerator)
    require_count("devices", devices, high=1024)
    check_output(out)
    folder, labels = Path(out), [LabelSet.load(path) for path in recipe.labels]
    module = TrainingModule(recipe, labels, folder)
    checksums = [
        hashlib.sha256(x.solution.fingerprints.tobytes() + x.solution.alpha.numpy().tobytes())
        for x in labels
    ]
    claim_folder(folder, asdict(recipe) | {"labels": [x.hexdigest()[:12] for x in checksums]})

    state = folder / "last.ckpt"
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        # Lightning's advice on data loaders does not apply: batches are drawn inside the steps.
        warnings.filterwarnings("ignore", module="lightning")
        try:
            trainer = lightning.Trainer(
                accelerator=device.type,
                devices=devices,
                strategy="ddp" if devices > 1 else "auto",
                max_steps=recipe.steps,
                max_epochs=-1,
                gradient_clip_val=2.0,
                logger=CSVLogger(folder, name="logs", flush_logs_every_n_steps=20),
                log_every_n_steps=min(10, recipe.validate_every),
                callbacks=[_SaveState(state), _Progress(recipe.steps, progress)],
                plugins=[_SafeCheckpointIO()],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                num_sanity_val_steps=0,
                use_distributed_sampler=False,
                inference_mode=False,
            )
        except MisconfigurationException as error:
            raise InputError(" ".join(str(error).split())) from None
        checks = _counter(recipe.validation_scenarios)
        steps = _counter(min(recipe.validate_every, recipe.steps))
        trainer.fit(module, steps, checks, ckpt_path=state if state.exists() else None)
    if not trainer.is_global_zero:
        sys.exit(0)
    return folder / "predictor.safetensors"


def _counter(count: int) -> DataLoader[Any]:
    return DataLoader(torch.arange(count), batch_size=None)  # type: ignore[arg-type]


class _SafeCheckpointIO(TorchCheckpointIO):
    """Atomic writes, and reads that run no code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with reading(path, "training state") as source:
            return torch.load(source, map_location="cpu", weights_only=True)


class _SaveState(Callback):
    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)


class _Progress(Callback):
    def __init__(self, steps: int, shown: bool) -> None:
        self._steps, self._shown = steps, shown

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        shown = self._shown and trainer.is_global_zero
        self._bar = progress_bar("training", self._steps, shown, trainer.global_step, "step")

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()
