"""Tune the search's constants with CMA-ES, on validation channels of the whole range.

    python train/tune.py scouting
    python train/tune.py payoff

`scouting` sets the defaults of scouting's steps, for the best rate after a fixed amount of work.
`payoff` sets what decides on further moves, for the best rate less a price on the time. Run that on
an idle core. Both begin at the present values. They rewrite mfris_torch/solvers/modes/tuning.json
unless the result does worse, by more than the standard error, on channels that they have not seen.
"""

import argparse
import json
import math
import time
import warnings
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import cma
import numpy as np
import torch
from drawing import FAMILIES
from loky import ProcessPoolExecutor

import mfris_torch as mfris
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.generation import VALIDATION
from mfris_torch.solvers.modes import tuning
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.training.batches import fresh_channels
from mfris_torch.training.rollouts import leads, tried

Constants = dict[str, dict[str, float]]

_PRESENT = deepcopy(tuning.TUNED)
# The first spread of each constant's logarithm.
_SPREAD = 0.3
# The constants that act on a sum-rate with a network.
_PAYOFFS = [
    *(("costs", x) for x in ("restart", "exchange", "breed", "runners_up", "revise")),
    *(("payoff", x) for x in ("entry", "memory", "surprise", "full_count", "least_size")),
    *(("payoff", x) for x in ("visible", "most_hidden", "settled", "shortfall")),
]
# The share of the gain for which e times the time is just worth it. No setting should get slower,
# so beyond the timing's noise over the present constants' time, a higher price is added.
_TIME_PRICE, _SLOWING_PRICE, _TIMING_NOISE = 0.007, 0.04, 0.1
# A surface that adds less than this share of the rate counts as if it added that.
_LEAST_GAIN = 0.1


def scouting_constants(logs: np.ndarray) -> Constants:
    tuned = tuning.Tuning.of(torch.tensor(logs)[None])
    return {"scouting": {name: x.item() for name, x in tuned._asdict().items()}}


@torch.inference_mode()
def scouting_scores(task: Task, candidates: np.ndarray) -> np.ndarray:
    """Each candidate's mean lead after a fixed amount of work."""
    plan = Plan.by_rule(task.problem, task.link)
    shifts = plan.tactics.new_tensor(candidates).expand(len(task.problem), -1, -1)
    return leads(tried(task, plan, shifts), len(task.problem)).mean(0).double().numpy()


def payoff_constants(logs: np.ndarray) -> Constants:
    changed: Constants = {}
    for (part, name), log in zip(_PAYOFFS, logs, strict=True):
        changed.setdefault(part, {})[name] = _PRESENT[part][name] * math.exp(log)
    return changed


def payoff_scores(task: Task, candidates: np.ndarray) -> np.ndarray:
    """Each candidate's share of the gain with `learned-fast`, less the price of its time."""

    def solved(scenario: mfris.Scenario) -> tuple[float, float]:
        started = time.process_time()
        found = mfris.solve(task.channels, scenario, "learned-fast", seed=task.options.seed)
        return float(found.objective.mean()), time.process_time() - started

    direct, _ = solved(task.scenario.replace(surface="none", supply_mw=0, sides=None))
    candidates = np.vstack([candidates, 0 * candidates[0]])
    results = np.empty((len(candidates), 2))
    # In a random order, since the machine's speed drifts and the first call warms it up.
    for number in np.random.default_rng(task.options.seed).permutation(len(candidates)):
        adopt(payoff_constants(candidates[number]))
        results[number] = solved(task.scenario)
    values, seconds = results.T
    gain = max(values.max() - direct, _LEAST_GAIN * values.max(), 1e-9)
    shares = ((values - values.max()) / gain).clip(-0.05)
    slower = np.log(seconds / seconds[-1])
    return (shares - _TIME_PRICE * slower - _SLOWING_PRICE * (slower - _TIMING_NOISE).clip(0))[:-1]


class Part(NamedTuple):
    """What is tuned together: how many constants, and with how many candidates and realizations."""

    constants: Callable[[np.ndarray], Constants]
    scores: Callable[[Task, np.ndarray], np.ndarray]
    dimension: int
    population: int
    rows: int


PARTS = {
    "scouting": Part(scouting_constants, scouting_scores, len(tuning.TACTICS), 32, 3),
    "payoff": Part(payoff_constants, payoff_scores, len(_PAYOFFS), 10, 48),
}


def adopt(constants: Constants) -> None:
    for part, values in constants.items():
        tuning.TUNED[part].update({name: float(f"{x:.3g}") for name, x in values.items()})


def case_scores(name: str, candidates: np.ndarray, seed: int, rows: int, case: int) -> np.ndarray:
    """Each candidate's score in one random scenario."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng = np.random.default_rng([VALIDATION, seed, case, 1])
    # Steps through autograd would take most of the time, and use the same scouting.
    while (drawn := fresh_channels(FAMILIES, rows, rng, VALIDATION))[1].general:
        continue
    return PARTS[name].scores(Task(*drawn, Options(seed=seed + case)), candidates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--cases", type=int, default=12, help="scenarios in each generation")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    part, present = PARTS[arguments.part], np.zeros(PARTS[arguments.part].dimension)
    options = {"seed": 1, "popsize": part.population, "CMA_diagonal": True, "verbose": -9}
    strategy, means = cma.CMAEvolutionStrategy(present, _SPREAD, options), []
    with ProcessPoolExecutor(arguments.workers) as pool:

        def scores(candidates: list[np.ndarray], seed: int, rows: int, cases: int) -> np.ndarray:
            each = partial(case_scores, arguments.part, np.stack(candidates), seed, rows)
            return np.stack(list(pool.map(each, range(cases))))

        for generation in range(1, arguments.generations + 1):
            asked = strategy.ask()
            found = scores(asked, generation, part.rows, arguments.cases)
            strategy.tell(asked, list(-found.mean(0)))
            means.append(strategy.mean.copy())
            print(f"generation {generation}: factors {np.exp(strategy.mean).round(2)}", flush=True)
        # The mean wanders in the constants that matter little.
        tuned = np.mean(means[len(means) // 2 :], 0)
        unseen = scores([tuned, present], 0, max(part.rows, 30), 10 * arguments.cases)
    gains = np.subtract(*unseen.T)
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    print(f"on unseen channels: {gains.mean():+.3%} +/- {error:.3%}")
    if gains.mean() > -error:
        adopt(part.constants(tuned))
        tuning.TUNED_FILE.write_text(json.dumps(tuning.TUNED, indent=2) + "\n")
        print("stored")


if __name__ == "__main__":
    main()
