"""Tune the search's constants with CMA-ES, on validation channels of the whole range.

    python train/tune.py payoff
    python train/tune.py rule --only rule.active_bonus rule.score_scale

`scouting` is tuned for the best rate after a fixed amount of work. Every other part is tuned for
the best objective less a price on the time, so run those on idle cores. Each begins at the present
values. It rewrites its tables of mfris_torch/solvers/modes/tuning.toml, unless the result does
worse, by more than the standard error, on channels that it has not seen.

The entry fees need no search: they are the least at which `blocked` and `paper` hardly ever make a
move. Each candidate gets its own, and `entry` sets them alone.
"""

import argparse
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import cma
import numpy as np
import tomlkit
import torch
from drawing import FAMILIES, OTHER_PROBLEMS, OWN_PROBLEMS, SHORT_OF_ENERGY, SLOW_DESIGNS
from loky import ProcessPoolExecutor

import mfris_torch as mfris
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.generation import VALIDATION
from mfris_torch.solvers.modes import payoff, tuning
from mfris_torch.solvers.modes.moves import DESIGN_MOVES, FORESEEN, POOL_MOVES, Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.tuning import TUNED_FILE, Tuning
from mfris_torch.training.batches import fresh_channels
from mfris_torch.training.recipe import Family
from mfris_torch.training.rollouts import leads, tried

# By table and key.
Constants = dict[tuple[str, str], float]

_PRESENT = deepcopy(tuning.TUNED)
# The spread of each constant's logarithm.
_SPREAD = 0.3
# The loss for which e times the time is just worth it. No setting should get slower, so beyond the
# timing's noise over the present constants' time, a higher price is added.
_TIME_PRICE, _SLOWING_PRICE, _TIMING_NOISE = 0.011, 0.04, 0.1
# No setting should fall far behind, so a gap of the first share of the gain counts twice. Its
# weight rises up to the second share.
_WIDE_GAP, _WIDEST_GAP = 0.02, 0.06
# One realization's gap counts up to this share.
_MOST_ROW_GAP = 0.3
# The factor on the effort of the run against which gaps are measured.
_YARDSTICK_EFFORT = 3
# One row's moves slow a chunk of 256 by a tenth. Only so many of so many rows may make any.
_STRAGGLERS, _ENTRY_ROWS = 8, 16384
# A surface that adds less than this share of the rate counts as if it added that.
_LEAST_GAIN = 0.1


class Part(NamedTuple):
    """The constants that are tuned together, and on what.

    Attributes:
        names: each constant's table and key.
        method: that solves, or None for a fixed amount of scouting.
        population, rows: the candidates in a generation, and the realizations of a scenario.
    """

    names: list[tuple[str, str]]
    families: Sequence[Family]
    method: str | None
    population: int = 10
    rows: int = 48
    effort: float = 1


def keys(*tables: str) -> list[tuple[str, str]]:
    return [(table, key) for table in tables for key in vars(getattr(_PRESENT, table))]


# Steps through autograd would take most of the time, and use the same scouting.
_PLAIN = [x for x in FAMILIES if not x.scenario.general and "nmse" not in x.vary]
_FAIR_AIMS = ("max-min", "proportional-fair")
_FAIR = [x for x in OTHER_PROBLEMS if "min_rate" in x.vary or x.scenario.objective in _FAIR_AIMS]
_LEAKING = [x for x in OTHER_PROBLEMS if x.scenario.streams(x.scenario.users) < x.scenario.users]
_COSTS = [("costs", x.name) for x in FORESEEN]
_OTHER_COSTS = [x for x in keys("costs") if x not in _COSTS]
PARTS = {
    "scouting": Part(keys("scouting"), _PLAIN, None, 32, 3),
    "steps": Part(keys("starts", "energy", "errors"), _PLAIN, "learned-fast", rows=32),
    "payoff": Part(keys("stopping", "payoff") + _COSTS, _PLAIN, "learned-fast"),
    "slowness": Part(keys("slowness"), SLOW_DESIGNS, "learned-fast", population=6, rows=24),
    "shortage": Part(keys("shortage"), SHORT_OF_ENERGY, "learned-fast", population=8, rows=16),
    # One of the six runs of `search`.
    "rule": Part(keys("rule", "guesses"), _PLAIN, "search", rows=24, effort=1 / 6),
    "objectives": Part(keys("objectives") + _OTHER_COSTS, OTHER_PROBLEMS, "learned-fast", rows=16),
    "leaks": Part(keys("leaks"), _LEAKING, "learned-fast", population=6, rows=16),
    "fairness": Part(keys("fairness"), _FAIR, "learned-fast", population=8, rows=12),
    "own": Part(keys("own"), OWN_PROBLEMS, "learned-fast", population=8, rows=12),
}


def values(part: Part, logs: np.ndarray) -> Constants:
    """The present constants times exp(`logs`), to three digits."""
    if part.method is None:  # Some of these have limits.
        found = [x.item() for x in Tuning.of(torch.tensor(logs)[None])]
    else:
        found = [getattr(getattr(_PRESENT, x), y) for x, y in part.names] * np.exp(logs)
    return {name: float(f"{x:.3g}") for name, x in zip(part.names, found, strict=True)}


def adopt(constants: Constants) -> None:
    for (table, key), value in constants.items():
        # Through the module: a worker gets only copies of this script's globals.
        setattr(getattr(tuning.TUNED, table), key, value)


@torch.inference_mode()
def scouting_scores(task: Task, candidates: np.ndarray) -> np.ndarray:
    """Each candidate's mean lead after a fixed amount of work."""
    plan = Plan.by_rule(task.problem, task.link)
    shifts = plan.tactics.new_tensor(candidates).expand(len(task.problem), -1, -1)
    return leads(tried(task, plan, shifts), len(task.problem)).mean(0).double().numpy()


def solving_scores(part: Part, task: Task, candidates: list[Constants]) -> np.ndarray:
    """Minus each candidate's gap to the best designs found, and minus the price of its time.

    The last one holds the present constants, and gets no score.
    """
    scenario, seed = task.scenario, task.options.seed

    def solved(constants: Constants, effort: float = part.effort) -> tuple[np.ndarray, float]:
        adopt(constants)
        started = time.process_time()
        found = mfris.solve(task.channels, scenario, part.method, seed=seed, effort=effort)
        objective = found.objective.masked_fill(~found.feasible, -math.inf)
        return objective.double().numpy(), time.process_time() - started

    best, _ = solved(candidates[-1], _YARDSTICK_EFFORT * part.effort)
    # In a random order, since the machine's speed drifts.
    order = np.random.default_rng(seed).permutation(len(candidates))
    results = {number: solved(candidates[number]) for number in order}
    found, seconds = map(np.array, zip(*(results[x] for x in sorted(results)), strict=True))
    best = np.maximum(best, found.max(0))
    if not (met := np.isfinite(best)).any():
        return np.zeros(len(candidates) - 1)
    gain = whole = np.abs(best[met]).mean() + 1e-9
    if not scenario.general:
        without = scenario.replace(surface="none", supply_mw=0, sides=None)
        direct = mfris.solve(task.channels, without, "learned-fast").objective.numpy()
        gain = max(whole - direct[met].mean(), _LEAST_GAIN * whole)
    gaps = ((best[met] - found[:, met]) / gain).clip(0, _MOST_ROW_GAP).mean(1)
    losses = gaps * (1 + gaps.clip(0, _WIDEST_GAP) / _WIDE_GAP)
    slower = np.log(seconds / seconds[-1])
    return -(losses + _TIME_PRICE * slower + _SLOWING_PRICE * (slower - _TIMING_NOISE).clip(0))[:-1]


def case_scores(part: Part, candidates: Any, seed: int, rows: int, case: int) -> np.ndarray:
    """Each candidate's score in one random scenario."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    rng = np.random.default_rng([VALIDATION, seed, case, 1])
    task = Task(*fresh_channels(part.families, rows, rng, VALIDATION), Options(seed=seed + case))
    if part.method is None:
        return scouting_scores(task, candidates)
    return solving_scores(part, task, candidates)


@cache
def entries(name: str) -> dict[str, list[tuple[Position, torch.Tensor]]]:
    """Chunks of a scenario before the moves on the pool and on the design, with expected gains."""
    scenario, found = mfris.load_scenario(name), defaultdict(list)
    channels = mfris.generate_channels(scenario, _ENTRY_ROWS, 0, stream=VALIDATION)

    def recorded(at: Position, expected: torch.Tensor, _: torch.Tensor) -> torch.Tensor:
        at = replace(at, pool=at.pool.map(lambda x: x[..., :1].clone()))
        found["pool" if at.best is None else "design"].append((at, expected))
        return torch.zeros_like(at.value)

    with patch.object(payoff, "surplus", recorded):
        mfris.solve(channels, scenario, "learned-fast")
    return found


def with_fees(constants: Constants) -> Constants:
    """Those, and the fees that only `_STRAGGLERS` realizations of either scenario can then pay."""
    scenarios, fees = [entries(name) for name in ("blocked", "paper")], {}
    adopt(constants)
    for name, moves in (("pool", POOL_MOVES), ("design", DESIGN_MOVES)):
        surpluses = [
            torch.cat([payoff.surplus(at, x, payoff.bars(at, moves, 1)) for at, x in found[name]])
            for found in scenarios
        ]
        fee = torch.stack(surpluses).topk(_STRAGGLERS + 1).values[:, -1].max() / payoff.TOLERANCE
        fees["entry", name] = float(f"{fee:.3g}")
    return constants | fees


def store(constants: Constants) -> None:
    document = tomlkit.parse(TUNED_FILE.read_text(encoding="utf-8"))
    for (table, key), value in constants.items():
        document[table][key] = value
    TUNED_FILE.write_text(tomlkit.dumps(document), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[*PARTS, "entry"])
    parser.add_argument(
        "--only", nargs="+", metavar="TABLE.KEY", help="a few constants stand out from the noise"
    )
    parser.add_argument("--generations", type=int, default=20)
    parser.add_argument("--cases", type=int, default=12, help="scenarios in each generation")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.part == "entry":
        store(fees := with_fees({}))
        print("stored", *fees.values())
        return
    part = PARTS[arguments.part]
    if arguments.only:
        known = {".".join(x): x for x in part.names}
        if part.method is None:
            parser.error("the constants of scouting are tuned only together")
        if unknown := [x for x in arguments.only if x not in known]:
            parser.error(f"{arguments.part} has no {unknown[0]}; it has {', '.join(known)}")
        part = part._replace(names=[known[x] for x in dict.fromkeys(arguments.only)])
    present = np.zeros(len(part.names))
    # Under this much noise, a free step size and whole steps of the mean lead to a random walk.
    options = {"CMA_diagonal": True, "CMA_cmean": 0.3, "AdaptSigma": False, "verbose": -9}
    options |= {"seed": 1, "popsize": part.population, "CMA_mirrors": 1}
    strategy = cma.CMAEvolutionStrategy(present, _SPREAD, options)
    means = []
    with ProcessPoolExecutor(arguments.workers) as pool:

        def scores(candidates: list[np.ndarray], seed: int, rows: int, cases: int) -> np.ndarray:
            trials = np.stack(candidates)
            if part.method is not None:
                trials = [with_fees(values(part, x)) for x in (*candidates, present)]
            each = partial(case_scores, part, trials, seed, rows)
            return np.stack(list(pool.map(each, range(cases))))

        for generation in range(1, arguments.generations + 1):
            asked = strategy.ask()
            found = scores(asked, generation, part.rows, arguments.cases)
            strategy.tell(asked, list(-found.mean(0)))
            means.append(strategy.mean.copy())
            print(f"generation {generation}: factors {np.exp(means[-1]).round(2)}", flush=True)
        # The mean wanders in the constants that matter little.
        tuned = np.mean(means[len(means) // 2 :], 0)
        unseen = scores([tuned, present], 0, max(part.rows, 24), 6 * arguments.cases)
    gains = np.subtract(*unseen.T)
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    print(f"on unseen channels: {gains.mean():+.3%} +/- {error:.3%}")
    if gains.mean() > -error:
        store(with_fees(values(part, tuned)))
        print("stored")


if __name__ == "__main__":
    main()
