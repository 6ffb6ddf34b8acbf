"""The Lightning module that runs both stages."""

import math
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfris_torch.files.reading import FORMAT_VERSIONS, check_format
from mfris_torch.methods.chunk import solve_chunk
from mfris_torch.network.checkpoints import save_predictor
from mfris_torch.network.predictor import Predictor
from mfris_torch.options import Options
from mfris_torch.physics.generation import TRAINING, VALIDATION
from mfris_torch.training.batches import Batch, LabelSet, fresh_channels, labelled_batch
from mfris_torch.training.losses import improvement_losses, supervised_losses
from mfris_torch.training.recipe import Family, Recipe, trained_range

_WARMUP_STEPS = 20
# The supervised stage has no rollouts to pay for, so it can afford larger batches.
_SUPERVISED_BATCHES = 3


class TrainingModule(lightning.LightningModule):
    """Trains a `Predictor`, and exports the one with the best validation sum-rate to `folder`."""

    def __init__(self, recipe: Recipe, labels: list[LabelSet], folder: Path) -> None:
        super().__init__()
        self.recipe, self.labels, self.folder = recipe, labels, folder
        labelled = [Family(labels.solution.scenario) for labels in labels]
        self.families = list(recipe.scenarios) or labelled
        seen = labelled * bool(recipe.supervised_steps) + self.families * bool(
            recipe.improvement_steps
        )
        description = {
            "trained_range": trained_range(seen),
            "labelled_realizations": sum(len(item.channels) for item in labels),
            "seed": recipe.seed,
        }
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            self.predictor = Predictor(recipe.width, recipe.depth, description)
        self.best_rate = -math.inf
        self._rates: list[Tensor] = []

    def training_step(self, *_: Any) -> Tensor:
        recipe, step = self.recipe, self.global_step
        rng = np.random.default_rng([TRAINING, step, self.global_rank, recipe.seed])
        if step < recipe.supervised_steps:
            size = _SUPERVISED_BATCHES * recipe.batch_size
            batch, *label = labelled_batch(self.labels, size, rng, self.device)
            losses = supervised_losses(self.predictor, batch, *label)
        else:
            channels, scenario = fresh_channels(self.families, recipe.batch_size, rng, TRAINING)
            batch = Batch.of(channels.to(self.device), scenario, rng)
            # The layer is compiled for each size, so only the unvaried scenarios go through it.
            fixed = not scenario.robust and any(scenario == x.scenario for x in self.families)
            losses = improvement_losses(self.predictor, batch, recipe.layer_rows * fixed)
        for name, loss in losses.items():
            self.log(f"loss/{name}", loss.detach(), batch_size=1)
        checksum = torch.tensor(int(batch.channels.fingerprints().sum()), device=self.device)
        distinct = torch.as_tensor(self.all_gather(checksum)).unique().numel()
        self.log("distinct_batches", float(distinct), batch_size=1)
        return torch.stack(list(losses.values())).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One degenerate realization must not poison the weights.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step == self.recipe.supervised_steps:
            self._export("supervised")

    def validation_step(self, index: Tensor, *_: Any) -> None:
        rng = np.random.default_rng([VALIDATION, int(index), self.recipe.seed])
        channels, scenario = fresh_channels(
            self.families, self.recipe.validation_size, rng, VALIDATION
        )
        options = Options(predictor=self.predictor)
        solution = solve_chunk(channels.to(self.device), scenario, "learned-fast", options)
        self._rates.append(solution.objective.mean())

    def on_validation_epoch_end(self) -> None:
        rate = float(torch.stack(self._rates).mean())
        self._rates.clear()
        self.log("validation/sum_rate", rate, prog_bar=True, sync_dist=True)
        if rate > self.best_rate:
            self.best_rate = rate
            self._export("predictor", validation_sum_rate=rate)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.parameters(), self.recipe.learning_rate, weight_decay=0.01
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._pace(step))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSIONS["training state"]
        checkpoint["best_rate"] = self.best_rate

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format("training state", checkpoint["format_version"])
        self.best_rate = checkpoint["best_rate"]

    def _pace(self, step: int) -> float:
        """A warm-up and a cosine decay within each stage."""
        length = self.recipe.supervised_steps
        if step >= length:
            step, length = step - length, max(1, self.recipe.improvement_steps)
        return min(1, (step + 1) / _WARMUP_STEPS) * (
            0.51 + 0.49 * math.cos(math.pi * step / length)
        )

    def _export(self, name: str, **facts: float) -> None:
        if self.trainer.is_global_zero:
            self.predictor.description |= {"steps": self.global_step, **facts}
            save_predictor(self.predictor, self.folder / f"{name}.safetensors")
            for key in facts:
                del self.predictor.description[key]
