"""Training batches for the scripts of this folder, over the scenarios of recipe.toml."""

from pathlib import Path

import numpy as np
import torch

from mfris_torch.methods.task import Task
from mfris_torch.physics.channels import Channels
from mfris_torch.training.batches import batch_of, fresh_channels
from mfris_torch.training.recipe import load_recipe

FAMILIES = load_recipe(Path(__file__).with_name("recipe.toml")).scenarios
# The chance of a narrow angular spread with few paths and otherwise, and its range in nepers.
_NARROW_WITH_PATHS, _NARROW, _DECAY = 0.7, 0.1, (1.0, 3.5)


def draw_batch(rows: int, rng: np.random.Generator) -> Task:
    """Realizations of one random scenario."""
    channels, scenario = fresh_channels(FAMILIES, rows, rng)
    if rng.random() < (_NARROW_WITH_PATHS if scenario.scattering_paths else _NARROW):
        channels = narrowed(channels, rng)
    return batch_of(channels, scenario, rng, compile=False)


def narrowed(channels: Channels, rng: np.random.Generator) -> Channels:
    """The channels as a base station sees them through a narrow sector, at the same powers.

    The surface then lies among the users, so beams that null those can hardly turn to it.
    """
    rows, _, antennas = channels.h.shape
    normal = torch.from_numpy(rng.standard_normal((rows, antennas, antennas, 2)))
    basis = torch.linalg.qr(torch.view_as_complex(normal)).Q.to(channels.h)
    gains = (-rng.uniform(*_DECAY) * torch.linspace(0, 1, antennas).square()).exp()
    mixing = (basis * gains) @ basis.mH

    def mixed(hop: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
        before, after = (x.norm(dim=(1, 2), keepdim=True) for x in (hop, hop @ matrix))
        return hop @ matrix * (before / after).nan_to_num(0.0)

    return Channels(mixed(channels.h, mixing.conj()), mixed(channels.H, mixing), channels.g)
