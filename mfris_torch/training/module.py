"""The Lightning module that runs both stages."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from mfris_torch.api.modes import predicted
from mfris_torch.files.reading import FORMAT_VERSIONS, check_format
from mfris_torch.methods.chunk import solve_chunk
from mfris_torch.methods.chunking import chunk_rows
from mfris_torch.methods.task import Options, Task
from mfris_torch.network.checkpoints import save_predictor
from mfris_torch.network.migration import reshaped, upgraded
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.generation import TRAINING, VALIDATION
from mfris_torch.scenario import Scenario
from mfris_torch.training import batches
from mfris_torch.training.batches import ChannelSet, LabelSet
from mfris_torch.training.losses import improvement_losses, supervised_losses
from mfris_torch.training.recipe import Family, Recipe, trained_range

_WARMUP_STEPS = 20
# The supervised stage has no rollouts to pay for, so it can afford larger batches.
_SUPERVISED_BATCHES = 3


@dataclass
class Materials:
    """What a recipe's files hold: labels, the user's channels, and the weights to start from."""

    labels: list[LabelSet]
    own: list[ChannelSet]
    start: Predictor | None = None


class TrainingModule(lightning.LightningModule):
    """Trains a `Predictor`, and exports the one with the best validation sum-rate to `folder`."""

    def __init__(
        self, recipe: Recipe, materials: Materials, folder: Path, compile: bool = False
    ) -> None:
        super().__init__()
        self.recipe, self.materials, self.folder, self.compiled = recipe, materials, folder, compile
        labelled = [Family(labels.solution.scenario) for labels in materials.labels]
        self.families = list(recipe.scenarios) or labelled
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(recipe.seed)
            self.predictor = deepcopy(materials.start) or Predictor(recipe.width, recipe.depth)
        self.predictor.train().requires_grad_()
        self.predictor.description = self._description(labelled)
        self.best_rate = -math.inf
        self.start_rate: float | None = None
        self.start_modes_rate: float | None = None

    def losses(self, step: int, rank: int, device: torch.device) -> tuple[Task, dict[str, Tensor]]:
        """The batch of one step and process, and its losses."""
        recipe, materials = self.recipe, self.materials
        rng = np.random.default_rng([TRAINING, step, rank, recipe.seed])
        if step < recipe.supervised_steps:
            size = _SUPERVISED_BATCHES * recipe.batch_size
            channels, labels = batches.labelled_batch(materials.labels, size, rng)
            batch = batches.batch_of(channels.to(device), labels.scenario, rng, self.compiled)
            return batch, supervised_losses(self.predictor, batch, labels)
        if materials.own:
            drawn = batches.own_channels(materials.own, self.families, recipe.batch_size, rng)
        else:
            drawn = batches.fresh_channels(self.families, recipe.batch_size, rng)
        batch = batches.batch_of(drawn[0].to(device), drawn[1], rng, self.compiled)
        return batch, improvement_losses(self.predictor, batch, recipe.layer_rows)

    def training_step(self, *_: Any) -> Tensor:
        batch, losses = self.losses(self.global_step, self.global_rank, self.device)
        for name, loss in losses.items():
            self.log(f"loss/{name}", loss.detach(), batch_size=1)
        checksum = torch.tensor(int(batch.channels.fingerprints().sum()), device=self.device)
        distinct = torch.as_tensor(self.all_gather(checksum)).unique().numel()
        self.log("distinct_batches", float(distinct), batch_size=1)
        # DDP needs a gradient for every part of the network, and a batch need not use them all.
        idle = 0 * sum(x.sum() for x in self.parameters())
        return torch.stack([x.float() for x in losses.values()]).sum() + idle

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One degenerate realization must not poison the weights.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_start(self) -> None:
        if self.materials.start is not None and self.start_rate is None:
            self.start_rate = self.validation_rate(self.device)
            self.start_modes_rate = self.validation_rate(self.device, modes_alone=True)
            self._record(self.start_rate)

    def export_stage(self) -> None:
        """Export the weights if a stage has just ended."""
        if self.global_step == self.recipe.steps:
            self._export("last")
        # These weights are not validated, so a run from a checkpoint does not export them.
        if self.global_step == self.recipe.supervised_steps and self.materials.start is None:
            self._export("supervised")

    def validate(self) -> float:
        """Validate the present weights, and export them if they are the best so far."""
        self._record(rate := self.validation_rate(self.device))
        return rate

    def validation_rate(self, device: torch.device, modes_alone: bool = False) -> float:
        """The mean validation objective of `learned-fast`, or of the predicted modes."""
        options, rates = Options(predictor=self.predictor, compile=self.compiled), []
        for channels, scenario in self._validation_sets():
            size = chunk_rows(scenario, "learned-fast", 1.0, device, len(channels), 1)
            parts = (channels[first : first + size] for first in range(0, len(channels), size))
            for part in parts:
                modes = (
                    predicted(part.to(device), scenario, self.predictor) if modes_alone else None
                )
                solution = solve_chunk(
                    part, scenario, "learned-fast", options, device=device, modes=modes
                )
                rates.append(solution.objective)
        return float(torch.cat(rates).nanmean())

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.parameters(), self.recipe.learning_rate, weight_decay=0.01
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: self._rate_factor(step)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSIONS["training state"]
        checkpoint |= {"best_rate": self.best_rate, "start_rate": self.start_rate}
        checkpoint["start_modes_rate"] = self.start_modes_rate

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format("training state", checkpoint["format_version"])
        self.best_rate, self.start_rate = checkpoint["best_rate"], checkpoint.get("start_rate")
        self.start_modes_rate = checkpoint.get("start_modes_rate")
        if checkpoint["format_version"] < FORMAT_VERSIONS["training state"]:
            self._migrate(checkpoint)

    def _migrate(self, checkpoint: dict[str, Any]) -> None:
        """The parts that a version lacked are the last parameters, and have no moments yet."""
        stored = {x.removeprefix("predictor."): y for x, y in checkpoint["state_dict"].items()}
        version = checkpoint["format_version"]
        weights = upgraded(stored, version, self.predictor.width, self.predictor.depth)
        checkpoint["state_dict"] = {f"predictor.{name}": x for name, x in weights.items()}
        (optimizer,), names = checkpoint["optimizer_states"], list(weights)
        optimizer["param_groups"][0]["params"] = list(range(len(names)))
        for place, moments in optimizer["state"].items():
            moments |= {key: reshaped(names[place], x, version) for key, x in moments.items()}

    def _validation_sets(self) -> Iterator[tuple[Channels, Scenario]]:
        recipe, own = self.recipe, self.materials.own
        for index in range(len(own) or recipe.validation_scenarios):
            rng = np.random.default_rng([VALIDATION, index, recipe.seed])
            if own:
                held = own[index].validation
                yield held, batches.scenario_for(held, self.families, rng)
            else:
                yield batches.fresh_channels(self.families, recipe.validation_size, rng, VALIDATION)

    def _record(self, rate: float) -> None:
        if self.logger is not None:
            self.logger.log_metrics({"validation/sum_rate": rate}, max(0, self.global_step - 1))
        if rate > self.best_rate:
            self.best_rate = rate
            self._export(
                "predictor",
                validation_sum_rate=rate,
                start_sum_rate=self.start_rate,
                validation_modes_rate=self.validation_rate(self.device, modes_alone=True)
                if self.global_step
                else self.start_modes_rate,
                start_modes_rate=self.start_modes_rate,
            )

    def _description(self, labelled: list[Family]) -> dict[str, Any]:
        recipe, materials = self.recipe, self.materials
        families = [x.sized(own.training.sizes) for x in self.families for own in materials.own]
        seen = labelled * bool(recipe.supervised_steps)
        seen += (families or self.families) * bool(recipe.improvement_steps)
        before = {} if materials.start is None else materials.start.description
        description = {
            "trained_range": trained_range(seen, before.get("trained_range", {})),
            "labelled_realizations": sum(len(item.channels) for item in materials.labels),
            "seed": recipe.seed,
        }
        if materials.own:
            description["own_realizations"] = sum(len(x.training) for x in materials.own)
            description["held_out_realizations"] = sum(len(x.validation) for x in materials.own)
        return description | ({"started_from": before["sha256"]} if "sha256" in before else {})

    def _rate_factor(self, step: int) -> float:
        """A warm-up and a cosine decay within each stage."""
        length = self.recipe.supervised_steps
        if step >= length:
            step, length = step - length, max(1, self.recipe.improvement_steps)
        return min(1, (step + 1) / _WARMUP_STEPS) * (
            0.51 + 0.49 * math.cos(math.pi * step / length)
        )

    def _export(self, name: str, **facts: float | None) -> None:
        if self.trainer.is_global_zero:
            known = {key: value for key, value in facts.items() if value is not None}
            general = self.predictor.description
            self.predictor.description = general | {"steps": self.global_step, **known}
            save_predictor(self.predictor, self.folder / f"{name}.safetensors")
            self.predictor.description = general
