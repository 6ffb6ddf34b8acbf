"""Train a checkpoint further, on stored rollouts of many scenarios at once.

    python train/calibrate.py out/run/last.safetensors out/calibrated.safetensors

A step of `mfris train` sees one scenario, once. Mixed batches, seen many times, tell the scenarios
apart far better. Each round searches new scenarios with the present weights, and then fits every
part but the reviser and the decoder. The same command resumes from the rounds in `--rollouts`.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from drawing import FAMILIES, draw_batch
from loky import ProcessPoolExecutor
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

import mfris_torch as mfris
from mfris_torch.network.features import user_features
from mfris_torch.network.predictor import score_elements, score_users
from mfris_torch.physics.generation import TRAINING
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.training.losses import gain_loss, mode_loss, served
from mfris_torch.training.recipe import trained_range
from mfris_torch.training.rollouts import (
    Moved,
    ascent,
    exploring,
    foreseen,
    leads,
    make_moves,
    roll_out,
    tried,
)

Record = dict[str, Tensor]
Loss = Callable[[mfris.Predictor, list[Record]], Tensor]

_PARTS = ["planner", "scheduler", "tuner", "critic"]
_ROWS, _PAIRS = 24, 3
# How far the tactics move along their gradient: about the reciprocal of its curvature.
_STRIDE = 2.5
# A design that is behind by this share of the value counts e times less as a label.
_TEMPERATURE = 0.005


@torch.no_grad()
def collect(checkpoint: Path, parts: list[str], number: int) -> Record:
    """One random scenario's features, and what the network's `parts` should have said."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng = np.random.default_rng([TRAINING, number, 1, 1, 2])
    batch = draw_batch(_ROWS, rng)
    predictor, problem, link = mfris.load_predictor(checkpoint), batch.problem, batch.link
    plan = predictor.plan(problem, link)
    if parts == ["critic"]:
        return for_critic(plan, make_moves(predictor, batch, plan, slice(None)))
    if parts == ["tuner"]:
        shifts = exploring(batch, _PAIRS)
        slope = ascent(tried(batch, plan, shifts), shifts)
        return {"overall": plan.features, "tactics": plan.tactics.float() + _STRIDE * slope.float()}
    found = roll_out(predictor, batch, plan, _PAIRS, _ROWS)
    designs = found.tried.joined(found.best, _ROWS)
    weights = (leads(designs, _ROWS) / _TEMPERATURE).softmax(1)[..., None]
    record = for_critic(plan, found.moved) | {
        "users": user_features(problem, link, plan.score),
        "served": (weights * served(designs).unflatten(0, (_ROWS, -1))).sum(1),
        "tactics": plan.tactics + _STRIDE * found.ascent,
    }
    if problem.rules.circuit.has_modes:
        modes = (weights * designs.alpha.unflatten(0, (_ROWS, -1))).sum(1)
        record |= {"elements": plan.element_features, "modes": modes}
    return {name: x.float() for name, x in record.items()}


def for_critic(plan: Plan, moved: Moved) -> Record:
    record = {"overall": plan.features, "progress": moved.progress, "gains": moved.gains}
    return {name: x.float() for name, x in record.items()}


def joined(records: list[Record], name: str) -> Tensor:
    return torch.cat([x[name] for x in records])


def planner_loss(predictor: mfris.Predictor, records: list[Record]) -> Tensor:
    logits = (score_elements(predictor.planner, x["elements"], x["overall"]) for x in records)
    return torch.stack(
        [mode_loss(x, y["modes"]) for x, y in zip(logits, records, strict=True)]
    ).mean()


def scheduler_loss(predictor: mfris.Predictor, records: list[Record]) -> Tensor:
    logits = [score_users(predictor.scheduler, x["users"], x["overall"]).flatten() for x in records]
    wanted = [x["served"].flatten() for x in records]
    return binary_cross_entropy_with_logits(torch.cat(logits), torch.cat(wanted))


def tuner_loss(predictor: mfris.Predictor, records: list[Record]) -> Tensor:
    tactics = predictor.tactics(joined(records, "overall"))
    return (tactics - joined(records, "tactics")).square().mean()


def critic_loss(predictor: mfris.Predictor, records: list[Record]) -> Tensor:
    overall = joined(records, "overall")
    plan = Plan(overall, overall, features=overall)
    expected = foreseen(predictor, plan, joined(records, "progress"))
    gains = torch.stack([x["gains"] for x in records])
    return gain_loss(expected.view_as(gains), gains)


def fit(
    predictor: mfris.Predictor, names: list[str], records: list[Record], new: int, length: int
) -> None:
    """Fit the named parts, after reporting each loss on the `new` records, so far unseen."""
    # Tactics and gains follow the weights that searched, so only the later ones still hold.
    recent, most = (records[-max(new, int(x * len(records))) :] for x in (0.5, 0.85))
    parts: dict[str, tuple[Loss, list[Record], int, int, float]] = {
        "planner": (planner_loss, [x for x in records if "modes" in x], 6, 600, 0.02),
        "scheduler": (scheduler_loss, records, 8, 200, 0.05),
        "tuner": (tuner_loss, recent, 64, 300, 0.3),
        # The rows of a scenario are alike, so more steps than scenarios would learn their luck.
        "critic": (critic_loss, most, 64, min(1600, math.ceil(len(most) / length)), 0.05),
    }
    rng = np.random.default_rng(len(records))
    for name in names:
        part, (loss, data, size, steps, decay) = predictor.get_submodule(name), parts[name]
        with torch.no_grad():
            before = loss(predictor, data[-new // 2 :])
        optimizer = torch.optim.AdamW(part.parameters(), weight_decay=decay)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 4e-3, length * steps, pct_start=0.1
        )
        for rows in rng.integers(len(data), size=(length * steps, size)):
            optimizer.zero_grad()
            loss(predictor, [data[x] for x in rows]).backward()
            nn.utils.clip_grad_norm_(part.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            print(f"{loss.__name__}: {before:.4f} to {loss(predictor, data[-new // 2 :]):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--rounds", type=int, default=47)
    parser.add_argument("--scenarios", type=int, default=160, help="in each round")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rollouts", type=Path, default=Path("out/rollouts"), help="a folder")
    arguments, records = parser.parse_args(), []
    arguments.rollouts.mkdir(parents=True, exist_ok=True)
    weights, count = arguments.checkpoint, arguments.scenarios
    torch.set_num_threads(1)
    with ProcessPoolExecutor(arguments.workers) as pool:
        for number in range(arguments.rounds):
            if not (stored := arguments.rollouts / f"{number}.pt").exists():
                scenarios = range(number * count, (number + 1) * count)
                collecting = partial(collect, weights, arguments.parts)
                part = stored.with_suffix(".part")
                torch.save(list(pool.map(collecting, scenarios)), part)
                part.replace(stored)
            records += torch.load(stored)
            if not (fitted := stored.with_suffix(".safetensors")).exists():
                print(f"round {number + 1}", flush=True)
                predictor = mfris.load_predictor(weights).requires_grad_()
                length = 5 if number + 1 == arguments.rounds else 1
                fit(predictor, arguments.parts, records, count, length)
                seen = trained_range(list(FAMILIES), predictor.description.get("trained_range", {}))
                total = predictor.description.get("calibrated_on", 0) + count
                predictor.description |= {"calibrated_on": total, "trained_range": seen}
                mfris.save_predictor(predictor, fitted)
            weights = fitted
    mfris.save_predictor(mfris.load_predictor(weights), arguments.out)


if __name__ == "__main__":
    main()
