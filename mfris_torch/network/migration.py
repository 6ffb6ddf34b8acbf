"""Weights of older format versions, in today's network.

Versions 1 to 4 lacked the decoder, 1 to 3 some of the last features, and version 1 the scheduler
and the critic. Versions 1 and 2 had only six tactics. All critics saw less of the progress, and
foresaw other moves. New parts are untrained and new inputs have no weight, so the network predicts
what it did.
"""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from mfris_torch.network.predictor import Predictor
from mfris_torch.solvers.modes.progress import PROGRESS
from mfris_torch.solvers.modes.tuning import TACTICS

# The first version with each part that was added.
_ADDED = {"scheduler": 2, "critic": 2, "decoder": 5}
# The layers that read a realization's features, with the number of inputs that follow those; and
# how many features each version lacked.
_MORE_INPUTS = {
    **{f"{x}.context.0.weight": 0 for x in ("planner", "reviser", "scheduler")},
    "tuner.0.weight": 0,
    "critic.0.weight": 3,
}
_LACKED = {1: 10, 2: 2, 3: 2, 4: 0, 5: 0}
_MORE_OUTPUTS = ("tuner.2.weight", "tuner.2.bias")
# The constants on which each of the six acts.
_FORMER_TACTICS = (
    ("share",),
    ("multiplier",),
    ("most_extra",),
    ("first_step", "later_step", "last_step"),
    ("first_density", "later_density"),
    ("power_step",),
)
# For each move that the critic foresees, the nearest of those that it foresaw in each version.
_CRITIC_OUTPUTS = ("critic.2.weight", "critic.2.bias")
_FORMER_MOVES = {2: [2, 3, 1, 0, 0], 3: [0, 1, 2, 3, 3], 4: [0, 1, 2, 3, 4], 5: [0, 1, 2, 3, 4]}


def upgraded(
    weights: Mapping[str, Tensor], version: int, width: int, depth: int
) -> dict[str, Tensor]:
    """Today's weights, in the order of the network's parameters."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        fresh = Predictor(width, depth).state_dict()
    known = {name.replace("tactician.", "tuner."): x for name, x in weights.items()}
    return {
        name: x.to(known["planner.head.weight"])
        if _is_newer(name, version)
        else reshaped(name, known[name], version)
        for name, x in fresh.items()
    }


def reshaped(name: str, values: Tensor, version: int) -> Tensor:
    """A stored parameter, or a moment of its optimizer, in today's layout."""
    if not values.dim():
        return values
    if name in _MORE_INPUTS:
        features, rest = values.tensor_split([values.shape[1] - _MORE_INPUTS[name]], 1)
        unseen = PROGRESS - rest.shape[1] if _MORE_INPUTS[name] else 0
        return torch.cat([pad(features, (0, _LACKED[version])), pad(rest, (0, unseen))], 1)
    if name in _MORE_OUTPUTS and version < 3:
        rows = {x: row for row, group in zip(values, _FORMER_TACTICS, strict=True) for x in group}
        return torch.stack([rows.get(x, 0 * values[0]) for x in TACTICS])
    if name in _CRITIC_OUTPUTS:
        return values[_FORMER_MOVES[version]]
    return values


def _is_newer(name: str, version: int) -> bool:
    return _ADDED.get(name.partition(".")[0], 1) > version
