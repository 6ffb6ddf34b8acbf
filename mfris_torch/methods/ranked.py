"""`strongest` and `random`: a fixed ranking of the elements, with the best count."""

import math

import numpy as np
import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.solvers.modes.starts import Draws, start_population
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish

_COUNTS, _FINALISTS = 16, 4


def ranked_width(effort: float) -> int:
    """The starts of one realization: two for each count."""
    return 2 * math.ceil(_COUNTS * effort)


def best_count(
    problem: Problem, direct_F: Tensor, ranking: Tensor, seed: int, effort: float = 1.0
) -> Candidates:
    """Try the top elements of `ranking` (B, M) in many numbers, refine each, keep the best."""
    counts = ranked_width(effort) // 2
    low, high = (0.02, 0.8) if problem.rules.circuit.inefficiency else (0.3, 1.1)
    member = torch.arange(2 * counts, dtype=ranking.dtype, device=ranking.device)
    population = start_population(
        problem,
        direct_F,
        Draws(seed, direct_F),
        ranking=ranking,
        shares=low + (high - low) * (member % counts + 0.5) / counts,
        aligned=member < counts,
        steps=20,
    )
    finalists = population.best(len(problem), math.ceil(_FINALISTS * effort))
    return polish(problem, finalists, 60, 1e-5).best(len(problem))


def random_ranking(channels: Channels, seed: int) -> Tensor:
    """A random ranking (B, M), keyed by the seed and each realization's own values.

    A realization so gets the same ranking in any batch and at any place in a file.
    """
    generators = (np.random.default_rng([key, seed]) for key in channels.fingerprints().tolist())
    return torch.from_numpy(np.stack([rng.random(channels.H.shape[1]) for rng in generators]))
