"""Training batches. Each depends only on the seed, the step and the process's rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.channels import load_channels
from mfris_torch.files.results import load_solution
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.generation import generate_channels
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.starts import Draws, affordable_count, harvest_beam
from mfris_torch.solvers.problem import Problem
from mfris_torch.training.recipe import Family

_MOST_REDRAWS = 20


@dataclass
class Batch:
    """Realizations of one scenario in the solvers' units, with random numbers of their own."""

    channels: Channels
    scenario: Scenario
    problem: Problem
    direct_F: Tensor
    draws: Draws

    @classmethod
    def of(cls, channels: Channels, scenario: Scenario, rng: np.random.Generator) -> "Batch":
        """Scale the channels and solve the direct link."""
        with torch.no_grad():
            direct_F = direct_beamformers(channels, scenario).to(torch.complex64)
        problem = Problem.of(channels, scenario, torch.complex64)
        return cls(channels, scenario, problem, direct_F, Draws(int(rng.integers(2**62)), direct_F))


@dataclass
class LabelSet:
    """A label file: channels and the solver's designs for them."""

    channels: Channels
    solution: Solution

    @classmethod
    def load(cls, path: PathLike) -> "LabelSet":
        """Read a file that `label` wrote."""
        labels = cls(load_channels(path), load_solution(path))
        if labels.solution.scenario.surface != "mf":
            raise InputError(f"{path}: the predictor trains on surface 'mf' only")
        if not labels.solution.alpha.any():
            raise InputError(
                f"{path}: the surface is off in every label, so there is nothing to learn"
            )
        return labels


def labelled_batch(
    sets: Sequence[LabelSet], size: int, rng: np.random.Generator, device: torch.device
) -> tuple[Batch, Tensor, Tensor, Tensor]:
    """A batch from one label set, with its F, v and alpha; only rows with the surface on."""
    usable = [labels.solution.alpha.any(1).nonzero()[:, 0] for labels in sets]
    sizes = np.array([len(rows) for rows in usable])
    choice = rng.choice(len(sets), p=sizes / sizes.sum())
    rows = usable[choice][rng.integers(sizes[choice], size=size)]
    solution = sets[choice].solution
    batch = Batch.of(sets[choice].channels.take(rows).to(device), solution.scenario, rng)
    F, v = (x[rows].to(batch.direct_F) for x in (solution.F, solution.v))
    return batch, F, v, solution.alpha[rows].to(batch.problem.H_pairs)


def fresh_channels(
    families: Sequence[Family], size: int, rng: np.random.Generator, stream: int
) -> tuple[Channels, Scenario]:
    """New channels of a random scenario, drawn again while its surface cannot power itself."""
    shares = np.array([family.share for family in families])
    family = families[rng.choice(len(families), p=shares / shares.sum())]
    for _ in range(_MOST_REDRAWS):
        scenario = family.draw(rng)
        channels = generate_channels(scenario, size, int(rng.integers(2**62)), stream=stream)
        problem = Problem.of(channels, scenario)
        if affordable_count(problem, harvest_beam(problem)).median() >= 1:
            break
    return channels, scenario
