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
_SPREAD = 0.2


Case = tuple[mfris.Channels, mfris.Scenario]


def draw_cases(seed: int, count: int, size: int) -> list[Case]:
    families = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
    generators = (np.random.default_rng([VALIDATION, seed, case, 1]) for case in range(count))
    cases = (fresh_channels(families, size, rng, VALIDATION) for rng in generators)
    # Steps through autograd would take most of the time, and use the same scouting.
    return [case for case in cases if not case[1].general]


@torch.inference_mode()
def values(candidates: list[dict[str, float]], cases: list[Case]) -> np.ndarray:
    """Each candidate's mean value (candidates, cases) after a fixed amount of work.

    All candidates share a batch: a constant may be a tensor with a value for each row.
    """
    predictor, means, count = mfris.load_predictor(), [], len(candidates)
    for channels, scenario in cases:
        task, present = Task(channels, scenario), asdict(tuning.TUNED)
        plan = predictor.plan(task.problem, task.link)
        for key in present:
            column = task.link.affordable.new_tensor([x[key] for x in candidates])
            setattr(tuning.TUNED, key, column.repeat(len(channels))[:, None, None])
        repeated = (x.repeat(count) for x in (task.problem, task.link, plan))
        at, _ = search.first_pass(*repeated, predictor.revise, 1.0, task.draws)
        at, _ = search.improved(at, moves.breed(at, task.draws), 1.0)
        vars(tuning.TUNED).update(present)
        found = search.refined(at, 0.3).value.view(-1, count)
        # One start that fails must not decide the ranking.
        means.append(found.clamp_min(0.9 * found.amax(1, keepdim=True)).clamp_min(0).mean(0))
    return torch.stack(means, 1).double().numpy() + 1e-9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=20)
    parser.add_argument("--cases", type=int, default=8, help="scenarios in each generation")
    parser.add_argument("--size", type=int, default=6, help="realizations of each")
    arguments, present = parser.parse_args(), asdict(tuning.TUNED)
    warnings.simplefilter("ignore", mfris.RangeWarning)
    torch.set_num_threads(1)

    def constants(logs: np.ndarray) -> dict[str, float]:
        return {
            key: float(f"{x * math.exp(log):.3g}")
            for (key, x), log in zip(present.items(), logs, strict=True)
        }

    strategy = cma.CMAEvolutionStrategy(
        np.zeros(len(present)),
        _SPREAD,
        {"seed": 1, "popsize": 24, "CMA_diagonal": True, "verbose": -9},
    )
    for generation in range(1, arguments.generations + 1):
        cases, asked = draw_cases(generation, arguments.cases, arguments.size), strategy.ask()
        strategy.tell(asked, list(-np.log(values(list(map(constants, asked)), cases)).mean(1)))
        print(f"generation {generation}: {constants(strategy.mean)}", flush=True)
    unseen, tuned = draw_cases(0, 8 * arguments.cases, 8 * arguments.size), constants(strategy.mean)
    gains = np.subtract(*np.log(values([tuned, present], unseen)))
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    print(f"on unseen channels: {gains.mean():+.3%} +/- {error:.3%}")
    if gains.mean() > 2 * error:
        Path(tuning.__file__).with_suffix(".json").write_text(json.dumps(tuned, indent=2) + "\n")
        print("stored")


if __name__ == "__main__":
    main()
