"""`train`: a resumable run from a recipe, from one's own channels, or from both."""

import hashlib
import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfris_torch.api.inputs import ObjectiveLike, with_objective
from mfris_torch.devices import resolve_device
from mfris_torch.errors import InputError, require_count
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.channels import load_channel_sets
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.network.checkpoints import (
    FORMER_WEIGHTS,
    is_shipped,
    load_predictor,
    weights_digest,
)
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.physics.plausibility import warn_if_implausible
from mfris_torch.runs.store import claimed
from mfris_torch.runs.threads import one_thread
from mfris_torch.training.batches import ChannelSet, LabelSet, affordable, scenario_for
from mfris_torch.training.fitting import fit
from mfris_torch.training.module import Materials, TrainingModule
from mfris_torch.training.recipe import Family, Recipe, fine_tuning_recipe, load_recipe


def train(
    recipe: Recipe | PathLike | None = None,
    out: PathLike | None = None,
    *,
    channels: ChannelsLike | PathLike | Sequence[Channels | PathLike] | None = None,
    scenario: ScenarioLike | None = None,
    objective: ObjectiveLike = None,
    checkpoint: PathLike | Predictor | None = None,
    steps: int | None = None,
    seed: int | None = None,
    compile: bool = False,
    accelerator: str = "auto",
    devices: int = 1,
    progress: bool = False,
) -> Path:
    """Train a predictor in the folder `out`, or resume the run that is there.

    With `channels` and no recipe, this fine-tunes the shipped predictor, and needs no labels.

    Args:
        recipe: a `Recipe` or its TOML file.
        out: receives the checkpoints, the training state and the metric logs.
        channels: realizations or their files, for the second stage and for validation.
        scenario, checkpoint, steps, seed: replace the recipe's `scenarios`, `checkpoint`,
            `improvement_steps` and `seed`.
        objective: one's own, as for `solve`, in every scenario.
        compile: as for `solve`. Each combination of N and K is compiled once.
        accelerator: `auto`, `cpu`, `cuda` (also `gpu`), or `cuda:N` to begin at that GPU.
        devices: processes under DDP; each draws different channels.
        progress: show a bar on standard error.

    Returns:
        The path of the checkpoint with the best validation sum-rate. Its description holds that
        rate as `validation_sum_rate`, and that of the weights at the start as `start_sum_rate`.
        `validation_modes_rate` and `start_modes_rate` are those of the predicted modes alone.
    """
    if out is None:
        raise InputError("train needs out, the folder for its results")
    if recipe is None and channels is None:
        raise InputError("give a recipe, or channels to fine-tune on")
    recipe = _recipe(recipe, scenario, steps, seed)
    if objective is not None:
        families = (
            replace(x, scenario=with_objective(x.scenario, objective)) for x in recipe.scenarios
        )
        recipe = replace(recipe, scenarios=tuple(families))
    device = resolve_device("cuda" if accelerator == "gpu" else accelerator)
    require_count("devices", devices, high=1024)
    check_output(out)
    materials = _materials(recipe, channels, checkpoint)
    module = TrainingModule(recipe, materials, Path(out), compile)
    _check_own(module)
    settings = _settings(recipe, materials) | {"compile": compile}
    shipped = is_shipped(recipe.checkpoint if checkpoint is None else checkpoint)
    superseded = {"checkpoint": [x[:12] for x in FORMER_WEIGHTS]} if shipped else {}
    # DDP starts the other processes with their rank; the folder is the first one's to hold.
    follows = devices > 1 and os.environ.get("LOCAL_RANK", "0") != "0"
    with nullcontext() if follows else claimed(out, settings, superseded), one_thread():
        leads = fit(module, device, devices, progress)
    if not leads:
        sys.exit(0)
    return Path(out) / "predictor.safetensors"


def _recipe(
    source: Recipe | PathLike | None,
    scenario: ScenarioLike | None,
    steps: int | None,
    seed: int | None,
) -> Recipe:
    families = None if scenario is None else (Family(load_scenario(scenario)),)
    given: dict[str, Any] = {"scenarios": families, "improvement_steps": steps, "seed": seed}
    changes = {key: value for key, value in given.items() if value is not None}
    if source is None:
        return replace(fine_tuning_recipe(), **changes)
    return (
        replace(source, **changes) if isinstance(source, Recipe) else load_recipe(source, **changes)
    )


def _materials(recipe: Recipe, channels: Any, checkpoint: PathLike | Predictor | None) -> Materials:
    sets = _channel_sets(recipe.channels if channels is None else channels, recipe)
    own = [
        ChannelSet.of(x.to("cpu").map(lambda t: t.detach()), recipe.held_out, recipe.seed)
        for x in sets
    ]
    labels = [LabelSet.load(path) for path in recipe.labels]
    if own:
        held = np.concatenate([x.validation.fingerprints() for x in own])
        labels = [x.without(held) for x in labels]
    start = recipe.checkpoint if checkpoint is None else checkpoint
    if start is not None and not isinstance(start, Predictor):
        start = load_predictor(start)
    return Materials(labels, own, start)


def _channel_sets(source: Any, recipe: Recipe) -> list[Channels]:
    items = list(source) if isinstance(source, list | tuple) else [source]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return load_channel_sets(items, **recipe.reading) if items else []
    sets = items if all(isinstance(item, Channels) for item in items) else [as_channels(source)]
    for channels in sets:
        channels.check_finite()
        warn_if_implausible(channels)
    return sets


def _check_own(module: TrainingModule) -> None:
    """Refuse channels that do not fit the scenario, or on which no mode would ever be chosen."""
    for own in module.materials.own:
        rng, sample = np.random.default_rng(0), own.training[:256]
        scenarios = [scenario_for(sample, [family], rng) for family in module.families]
        if all(affordable(sample, scenario).max() < 0.5 for scenario in scenarios):
            raise InputError(
                "the surface cannot power one element on these channels, so there is nothing to "
                "learn; check their gains and the scenario's power_dbm"
            )


def _settings(recipe: Recipe, materials: Materials) -> dict[str, Any]:
    """The recipe with checksums for its files, which may move but not change."""

    def digest(*arrays: np.ndarray) -> str:
        return hashlib.sha256(b"".join(x.tobytes() for x in arrays)).hexdigest()[:12]

    return asdict(replace(recipe, scenarios=(), labels=("",))) | {
        "scenarios": [vars(x) | {"scenario": x.scenario.to_dict()} for x in recipe.scenarios],
        "labels": [
            digest(x.solution.fingerprints, x.solution.alpha.numpy()) for x in materials.labels
        ],
        "channels": [
            digest(x.training.fingerprints(), x.validation.fingerprints()) for x in materials.own
        ],
        "reading": {},
        "checkpoint": materials.start and weights_digest(materials.start)[:12],
    }
