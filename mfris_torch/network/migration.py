"""Weights of format version 1, in today's network.

That network lacked the scheduler, the critic, and the last features and tactics. Here the new parts
are untrained and the rest have no weight, so it predicts what it did.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from mfris_torch.network.features import KIND_FEATURES
from mfris_torch.network.predictor import Predictor

_ADDED = ("scheduler.", "critic.")
_MORE_OUTPUTS, _ADDED_TACTICS = ("tuner.2.weight", "tuner.2.bias"), 3
_MORE_INPUTS = ("planner.context.0.weight", "reviser.context.0.weight", "tuner.0.weight")


def from_version_1(weights: Mapping[str, Tensor], width: int, depth: int) -> dict[str, Tensor]:
    """Today's weights, in the order of the network's parameters."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(0)
        fresh = Predictor(width, depth).state_dict()
    known = {name.replace("tactician.", "tuner."): x for name, x in weights.items()}
    return {
        name: x.to(known["planner.head.weight"])
        if name.startswith(_ADDED)
        else widened(name, known[name])
        for name, x in fresh.items()
    }


def as_version_1(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `from_version_1`."""
    narrowed = {name: weights[name][:, :-KIND_FEATURES] for name in _MORE_INPUTS}
    narrowed |= {name: weights[name][:-_ADDED_TACTICS] for name in _MORE_OUTPUTS}
    return {
        name.replace("tuner.", "tactician."): narrowed.get(name, x).contiguous()
        for name, x in weights.items()
        if not name.startswith(_ADDED)
    }


def widened(name: str, values: Tensor) -> Tensor:
    """A version 1 tensor in this parameter's shape, with zeros for new features and tactics."""
    if values.dim() and name in _MORE_INPUTS:
        return torch.nn.functional.pad(values, (0, KIND_FEATURES))
    if values.dim() and name in _MORE_OUTPUTS:
        return torch.cat([values, values.new_zeros(_ADDED_TACTICS, *values.shape[1:])])
    return values
