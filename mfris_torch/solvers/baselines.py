"""`strongest` and `random`: a fixed ranking of the elements, with the best count."""

import numpy as np
import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.solvers.candidates import Candidates, polish
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.starts import Draws, start_population

_COUNTS, _STARTS_PER_COUNT, _FINALISTS = 16, 2, 4
RANKED_WIDTH = _COUNTS * _STARTS_PER_COUNT


def best_count(problem: Problem, direct_F: Tensor, ranking: Tensor, seed: int) -> Candidates:
    """Try the top elements of `ranking` (B, M) in many numbers, refine each, keep the best."""
    low, high = (0.05, 0.8) if problem.rules.circuit.inefficiency else (0.3, 1.05)
    shares = torch.linspace(low, high, _COUNTS, dtype=ranking.dtype, device=ranking.device)
    population = start_population(
        problem,
        direct_F,
        Draws(seed, direct_F),
        ranking=ranking,
        shares=shares.repeat(_STARTS_PER_COUNT),
        aligned=torch.arange(RANKED_WIDTH, device=ranking.device) < _COUNTS,
        steps=20,
    )
    return polish(problem, population.best(len(problem), _FINALISTS), 60, 1e-5).best(len(problem))


def random_ranking(channels: Channels, seed: int) -> Tensor:
    """A random ranking (B, M), keyed by the seed and each realization's own values.

    A realization so gets the same ranking in any batch and at any place in a file.
    """
    generators = (np.random.default_rng([key, seed]) for key in channels.fingerprints().tolist())
    return torch.from_numpy(np.stack([rng.random(channels.H.shape[1]) for rng in generators]))
