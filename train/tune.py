"""Tune the defaults of scouting's constants with CMA-ES, on validation channels of the whole range.

    python train/tune.py --generations 60

The defaults serve the search without a network; the tuner's factors apply to them. It begins at the
present values, and rewrites mfris_torch/solvers/modes/tuning.json unless the result does
worse, by more than the standard error, on further channels that the tuning has not seen.
"""

import argparse
import json
import math
import warnings
from pathlib import Path

import cma
import numpy as np
import torch

import mfris_torch as mfris
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.generation import VALIDATION
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.tuning import DEFAULTS, DEFAULTS_FILE, TACTICS, Tuning
from mfris_torch.training.batches import fresh_channels
from mfris_torch.training.recipe import load_recipe
from mfris_torch.training.rollouts import leads, tried

# The first spread of each constant's logarithm.
_SPREAD = 0.3


def draw_tasks(seed: int, count: int, size: int) -> list[Task]:
    families = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
    generators = (np.random.default_rng([VALIDATION, seed, case, 1]) for case in range(count))
    cases = (fresh_channels(families, size, rng, VALIDATION) for rng in generators)
    # Steps through autograd would take most of the time, and use the same scouting.
    return [Task(*x, Options(seed=seed + n)) for n, x in enumerate(cases) if not x[1].general]


@torch.inference_mode()
def scores(candidates: np.ndarray, tasks: list[Task]) -> np.ndarray:
    """The mean lead (tasks, candidates) of each row of tactics, after a fixed amount of work."""
    found = []
    for task in tasks:
        plan = Plan.by_rule(task.problem, task.link)
        shifts = plan.tactics.new_tensor(candidates).expand(len(task.problem), -1, -1)
        found.append(leads(tried(task, plan, shifts), len(task.problem)).mean(0))
    return torch.stack(found).double().numpy()


def constants(tactics: np.ndarray) -> dict[str, float]:
    tuned = Tuning.of(torch.tensor(tactics)[None])
    return {name: float(f"{x.item():.3g}") for name, x in tuned._asdict().items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=60)
    parser.add_argument("--cases", type=int, default=16, help="scenarios in each generation")
    parser.add_argument("--size", type=int, default=3, help="realizations of each")
    arguments, present = parser.parse_args(), np.zeros(len(TACTICS))
    warnings.simplefilter("ignore", mfris.RangeWarning)
    torch.set_num_threads(1)

    options = {"seed": 1, "popsize": 32, "CMA_diagonal": True, "verbose": -9}
    strategy, means = cma.CMAEvolutionStrategy(present, _SPREAD, options), []
    for generation in range(1, arguments.generations + 1):
        tasks, asked = draw_tasks(generation, arguments.cases, arguments.size), strategy.ask()
        strategy.tell(asked, list(-scores(np.array(asked), tasks).mean(0)))
        means.append(strategy.mean.copy())
        print(f"generation {generation}: {constants(strategy.mean)}", flush=True)
    # The mean wanders in the constants that matter little.
    tuned = np.mean(means[len(means) // 2 :], 0)
    unseen = draw_tasks(0, 10 * arguments.cases, 10 * arguments.size)
    gains = np.subtract(*scores(np.stack([tuned, present]), unseen).T)
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    print(f"on unseen channels: {gains.mean():+.3%} +/- {error:.3%}")
    if gains.mean() > -error:
        DEFAULTS_FILE.write_text(json.dumps(DEFAULTS | constants(tuned), indent=2) + "\n")
        print("stored")


if __name__ == "__main__":
    main()
