"""Lightning's trainer, held to what a run promises: its devices, its files and its exit status."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader

from mfris_torch.errors import InputError, Terminated
from mfris_torch.files.atomic import atomic_path
from mfris_torch.files.reading import reading
from mfris_torch.runs.progress import progress_bar
from mfris_torch.training.module import TrainingModule


def device_choice(device: torch.device, count: int) -> int | list[int]:
    """Lightning's `devices` for `count` processes: on GPUs, those from the device's own index."""
    first = device.index or 0
    return list(range(first, first + count)) if device.type == "cuda" else count


def fit(module: TrainingModule, device: torch.device, devices: int, progress: bool) -> bool:
    """Train or resume. Returns whether this is the process that leads the run."""
    recipe, state = module.recipe, module.folder / "last.ckpt"
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings(), _own_rank(devices):
        # Lightning's advice on data loaders does not apply: batches are drawn inside the steps.
        warnings.filterwarnings("ignore", module="lightning")
        try:
            trainer = lightning.Trainer(
                accelerator=device.type,
                devices=device_choice(device, devices),
                strategy="ddp" if devices > 1 else "auto",
                max_steps=recipe.steps,
                max_epochs=-1,
                gradient_clip_val=2.0,
                logger=CSVLogger(module.folder, name="logs", flush_logs_every_n_steps=20),
                log_every_n_steps=min(10, recipe.validate_every),
                callbacks=[_Milestones(state, progress)],
                # Naming the environment stops Lightning from taking its processes from Slurm's.
                plugins=[_SafeCheckpointIO(), LightningEnvironment()],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
        except MisconfigurationException as error:
            raise InputError(" ".join(str(error).split())) from None
        epoch: Any = torch.arange(recipe.steps)
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(
                module,
                DataLoader(epoch, batch_size=None),
                ckpt_path=state if state.exists() else None,
            )
        except SystemExit as stop:
            # Lightning exits with 0 after SIGTERM. After Ctrl-C it exits with 1, deaf to another.
            if isinstance(stop.__context__, KeyboardInterrupt):
                if threading.current_thread() is threading.main_thread():
                    signal.signal(signal.SIGINT, on_interrupt)
                raise KeyboardInterrupt from None
            if trainer.received_sigterm:
                raise Terminated from None
            raise
    if trainer.received_sigterm and trainer.global_step < recipe.steps:
        raise Terminated
    return trainer.is_global_zero


@contextmanager
def _own_rank(devices: int) -> Iterator[None]:
    """Lightning's loggers take their rank from Slurm's variables on import, and write only at 0."""
    gate: Any = rank_zero_only
    before = gate.rank
    gate.rank = int(os.environ.get("LOCAL_RANK", 0)) if devices > 1 else 0
    try:
        yield
    finally:
        gate.rank = before


class _SafeCheckpointIO(TorchCheckpointIO):
    """Atomic writes, and reads that run no code."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        with reading(path, "training state") as source:
            return torch.load(source, map_location="cpu", weights_only=True)


class _Milestones(Callback):
    """Shows the progress, and at fixed steps validates and saves the state."""

    def __init__(self, state: Path, shown: bool) -> None:
        self._state, self._shown = state, shown

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        shown = self._shown and trainer.is_global_zero
        self._bar = progress_bar("training", trainer.max_steps, shown, trainer.global_step, "step")

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        # By the step, because a resumed run's epochs begin elsewhere.
        step = trainer.global_step
        self._bar.update()
        module.export_stage()
        if step % module.recipe.validate_every == 0 or step == trainer.max_steps:
            self._bar.set_postfix(validation=module.validate(), refresh=False)
            trainer.save_checkpoint(self._state, weights_only=False)
        elif trainer.received_sigterm and trainer.world_size == 1:
            # Saving waits for all processes, which hear the signal at different steps.
            trainer.save_checkpoint(self._state, weights_only=False)

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()
