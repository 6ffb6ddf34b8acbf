"""Training batches. Each depends only on the seed, the step and the process's rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfris_torch.api.inputs import sized_scenario
from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.channels import load_channels
from mfris_torch.files.results import load_solution
from mfris_torch.methods.task import Options, Task
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.generation import TRAINING, generate_channels
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.solvers.modes.link_budget import affordable_count, first_hop, total_harvest
from mfris_torch.solvers.problem import Problem
from mfris_torch.training.recipe import Family

_MOST_REDRAWS = 20
# More held-out realizations than this would cost more time than the training between validations.
_MOST_HELD_OUT = 1024


def batch_of(
    channels: Channels, scenario: Scenario, rng: np.random.Generator, compile: bool
) -> Task:
    """Realizations of one scenario, with random numbers of their own."""
    return Task(channels, scenario, Options(seed=int(rng.integers(2**62)), compile=compile))


@dataclass
class LabelSet:
    """A label file: channels and the solver's designs for them."""

    channels: Channels
    solution: Solution

    @classmethod
    def load(cls, path: PathLike) -> "LabelSet":
        """Read a file that `label` wrote."""
        labels = cls(load_channels(path), load_solution(path))
        if not Circuit.of(scenario := labels.solution.scenario).has_modes:
            raise InputError(f"{path}: surface '{scenario.surface}' has no modes to learn")
        if not labels.solution.alpha.any():
            raise InputError(
                f"{path}: the surface is off in every label, so there is nothing to learn"
            )
        return labels

    def without(self, fingerprints: np.ndarray) -> "LabelSet":
        """The labels of all other realizations."""
        kept = ~np.isin(self.solution.fingerprints, fingerprints)
        return self if kept.all() else LabelSet(self.channels[kept], self.solution[kept])


@dataclass
class ChannelSet:
    """A user's realizations, split once into a part to train on and a part to validate on."""

    training: Channels
    validation: Channels

    @classmethod
    def of(cls, channels: Channels, held_out: float, seed: int) -> "ChannelSet":
        """Hold out a random share. Copies of one realization stay on one side."""
        distinct, group = np.unique(channels.fingerprints(), return_inverse=True)
        if len(distinct) < 2:
            raise InputError(
                "training needs at least two different realizations, one to validate on"
            )
        count = min(max(1, round(held_out * len(distinct))), len(distinct) - 1, _MOST_HELD_OUT)
        held = np.random.default_rng(seed).permutation(len(distinct))[group] < count
        return cls(channels[~held], channels[held])


def labelled_batch(
    sets: Sequence[LabelSet], size: int, rng: np.random.Generator
) -> tuple[Channels, Solution]:
    """Rows of one label set in which the surface is on."""
    usable = [labels.solution.alpha.any(1).nonzero()[:, 0] for labels in sets]
    choice = _weighted_choice([len(rows) for rows in usable], rng)
    rows = usable[choice][rng.integers(len(usable[choice]), size=size)]
    return sets[choice].channels[rows], sets[choice].solution[rows]


def own_channels(
    sets: Sequence[ChannelSet], families: Sequence[Family], size: int, rng: np.random.Generator
) -> tuple[Channels, Scenario]:
    """Training rows of one of the user's sets, under a random scenario."""
    channels = sets[_weighted_choice([len(x.training) for x in sets], rng)].training
    return channels[rng.integers(len(channels), size=size)], scenario_for(channels, families, rng)


def scenario_for(
    channels: Channels, families: Sequence[Family], rng: np.random.Generator
) -> Scenario:
    """A random scenario with the sizes of the channels."""
    family = families[_weighted_choice([x.share for x in families], rng)]
    return sized_scenario(family.draw(rng, channels.sizes), channels)


def fresh_channels(
    families: Sequence[Family], size: int, rng: np.random.Generator, stream: int = TRAINING
) -> tuple[Channels, Scenario]:
    """New channels of a random scenario, drawn again while its surface cannot power itself."""
    family = families[_weighted_choice([x.share for x in families], rng)]
    for _ in range(_MOST_REDRAWS):
        scenario = family.draw(rng)
        channels = generate_channels(scenario, size, int(rng.integers(2**62)), stream=stream)
        if affordable(channels, scenario).median() >= 1:
            break
    return channels, sized_scenario(scenario, channels)


@torch.no_grad()
def affordable(channels: Channels, scenario: Scenario) -> Tensor:
    """About how many elements (B,) each realization could power."""
    problem = Problem.of(channels, scenario)
    if not problem.rules.circuit.has_modes:
        return torch.full_like(problem.H_power[:, 0], problem.elements)
    return affordable_count(problem, total_harvest(problem, first_hop(problem)[0]))


def _weighted_choice(weights: Sequence[float], rng: np.random.Generator) -> int:
    return int(rng.choice(len(weights), p=np.array(weights) / sum(weights)))
