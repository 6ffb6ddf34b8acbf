"""Fit a checkpoint's tuner and critic again, to rollouts of many scenarios at once.

    python train/calibrate.py out/run/last.safetensors checkpoints/predictor.safetensors

A training step sees one scenario, and these two parts learn from very noisy results. Mixed
batches, seen many times, tell the scenarios apart far better.
"""

import argparse
import warnings
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import torch
from loky import ProcessPoolExecutor
from torch import Tensor
from tqdm import tqdm

import mfris_torch as mfris
from mfris_torch.physics.generation import TRAINING
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.search import expected_gains
from mfris_torch.training.batches import batch_of, fresh_channels
from mfris_torch.training.losses import gain_loss
from mfris_torch.training.recipe import load_recipe
from mfris_torch.training.rollouts import MOVED_ROWS, roll_out

_ROWS, _STEPS, _HELD_OUT = 24, 3000, 0.1
# How far the tactics move along their gradient: about the reciprocal of its curvature.
_STRIDE = 1.3


def collect(checkpoint: Path, number: int) -> dict[str, Tensor]:
    """One random scenario's features, better tactics, progress and gains."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng, predictor = (
        np.random.default_rng([TRAINING, number, 1, 1, 1]),
        mfris.load_predictor(checkpoint),
    )
    families = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
    batch = batch_of(*fresh_channels(families, _ROWS, rng), rng, compile=False)
    with torch.no_grad():
        plan = predictor.plan(batch.problem, batch.link)
    found = roll_out(predictor, batch, plan)
    assert plan.features is not None
    tactics = plan.tactics + _STRIDE * found.ascent
    data = {
        "features": plan.features,
        "tactics": tactics,
        "progress": found.progress,
        "gains": found.gains,
    }
    return {name: x.float() for name, x in data.items()}


def tuner_loss(predictor: mfris.Predictor, data: dict[str, Tensor]) -> Tensor:
    return (predictor.tactics(data["features"]) - data["tactics"]).square().mean()


def critic_loss(predictor: mfris.Predictor, data: dict[str, Tensor]) -> Tensor:
    features = data["features"][:, :MOVED_ROWS].flatten(0, 1)
    plan = Plan(features, features, features=features)
    expected = expected_gains(predictor, plan, data["progress"].flatten(0, 1))
    return gain_loss(expected, data["gains"].flatten(0, 1))


def fit(predictor: mfris.Predictor, data: dict[str, Tensor]) -> None:
    """Keep the weights of each part that do best on held-out scenarios."""
    held = int(_HELD_OUT * len(data["gains"]))
    unseen, generator = {x: y[:held] for x, y in data.items()}, torch.Generator().manual_seed(0)
    for part, loss in ((predictor.tuner, tuner_loss), (predictor.critic, critic_loss)):
        optimizer = torch.optim.AdamW(part.parameters(), 2e-3, weight_decay=0.3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
        tried = []
        for step in range(_STEPS + 1):
            if step % 100 == 0:
                tried.append((loss(predictor, unseen).item(), step, deepcopy(part.state_dict())))
            rows = torch.randint(held, len(data["gains"]), (96,), generator=generator)
            optimizer.zero_grad()
            loss(predictor, {x: y[rows] for x, y in data.items()}).backward()
            optimizer.step()
            schedule.step()
        least, step, weights = min(tried, key=lambda x: x[:2])
        part.load_state_dict(weights)
        print(f"{loss.__name__}: from {tried[0][0]:.4f} to {least:.4f}, at step {step}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--scenarios", type=int, default=800)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rollouts", type=Path, help="a file that keeps them for another fit")
    arguments = parser.parse_args()
    if arguments.rollouts and arguments.rollouts.exists():
        data = torch.load(arguments.rollouts)
    else:
        with ProcessPoolExecutor(arguments.workers) as pool:
            parts = pool.map(partial(collect, arguments.checkpoint), range(arguments.scenarios))
            found = list(tqdm(parts, total=arguments.scenarios))
        data = {name: torch.stack([x[name] for x in found]) for name in found[0]}
        if arguments.rollouts:
            torch.save(data, arguments.rollouts)
    predictor = mfris.load_predictor(arguments.checkpoint).requires_grad_()
    fit(predictor, data)
    predictor.description["calibrated_on"] = len(data["gains"])
    mfris.save_predictor(predictor, arguments.out)


if __name__ == "__main__":
    main()
