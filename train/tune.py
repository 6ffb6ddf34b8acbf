"""Tune the search's constants with CMA-ES, on validation channels of the training range.

    python train/tune.py --generations 20

It begins at the present values, and rewrites mfris_torch/solvers/modes/tuning.json only if the
result also does better on further channels that the tuning has not seen.
"""

import argparse
import json
import math
import warnings
from dataclasses import asdict
from pathlib import Path

import cma
import numpy as np
import torch

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.physics.generation import VALIDATION
from mfris_torch.solvers.modes import moves, search, tuning
from mfris_torch.training.batches import fresh_channels
from mfris_torch.training.recipe import load_recipe

# The first spread of each constant's logarithm.
_SPREAD = 0.15


def draw_cases(seed: int, count: int, size: int) -> list[tuple[mfris.Channels, mfris.Scenario]]:
    families = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
    generators = (np.random.default_rng([VALIDATION, seed, case, 1]) for case in range(count))
    return [fresh_channels(families, size, rng, VALIDATION) for rng in generators]


@torch.no_grad()
def values(
    constants: dict[str, float], cases: list[tuple[mfris.Channels, mfris.Scenario]]
) -> np.ndarray:
    """Each case's mean value after a fixed amount of work, so that no constant can buy more."""
    vars(tuning.TUNED).update(constants)
    predictor, means = mfris.load_predictor(), []
    for channels, scenario in cases:
        task = Task(channels, scenario)
        plan = predictor.plan(task.problem, task.link)
        best, _ = search.first_pass(task.problem, task.link, plan, 1.0, task.draws)
        at = moves.Position(task.problem, task.link, plan, best, predictor.revise, 1.0)
        best, _ = search.improved(at, moves.vary(at, task.draws), 1.0)
        means.append(float(best.value.clamp_min(0).mean()))
    return np.array(means) + 1e-9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=20)
    parser.add_argument("--cases", type=int, default=8, help="scenarios in each generation")
    parser.add_argument("--size", type=int, default=16, help="realizations of each")
    arguments, present = parser.parse_args(), asdict(tuning.TUNED)
    warnings.simplefilter("ignore", mfris.RangeWarning)
    torch.set_num_threads(1)

    def constants(logs: np.ndarray) -> dict[str, float]:
        return {
            key: float(f"{x * math.exp(log):.3g}")
            for (key, x), log in zip(present.items(), logs, strict=True)
        }

    strategy = cma.CMAEvolutionStrategy(np.zeros(len(present)), _SPREAD, {"seed": 1, "verbose": -9})
    for generation in range(1, arguments.generations + 1):
        cases, asked = draw_cases(generation, arguments.cases, arguments.size), strategy.ask()
        strategy.tell(asked, [-np.log(values(constants(x), cases)).mean() for x in asked])
        print(f"generation {generation}: {constants(strategy.mean)}", flush=True)
    unseen, tuned = draw_cases(0, 6 * arguments.cases, arguments.size), constants(strategy.mean)
    gains = np.log(values(tuned, unseen) / values(present, unseen))
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    print(f"on unseen channels: {gains.mean():+.3%} +/- {error:.3%}")
    if gains.mean() > 2 * error:
        Path(tuning.__file__).with_suffix(".json").write_text(json.dumps(tuned, indent=2) + "\n")
        print("stored")


if __name__ == "__main__":
    main()
