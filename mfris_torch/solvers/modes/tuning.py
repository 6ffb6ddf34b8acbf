"""The tuned constants of the search. `train/tune.py` sets their values, in tuning.toml."""

import tomllib
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant


class Tuning(NamedTuple):
    """Each is (B, 1, 1). First and later stand for scouting's first generation and the rest."""

    # A factor on the circuits' share of the income, and so on the count.
    share: Tensor
    # The coefficients' step falls from its first value to the last, as the surface thins out.
    first_step: Tensor
    later_step: Tensor
    last_step: Tensor
    momentum: Tensor
    later_momentum: Tensor
    power_step: Tensor
    # Elements fade out below a threshold, which is a part of the mean draw. It begins at one over
    # the density, and rises until about `count` pass it.
    first_density: Tensor
    later_density: Tensor
    last_threshold: Tensor
    later_last_threshold: Tensor
    # Powers of an element's probability: on its random start, and on its chance to stay.
    prior_power: Tensor
    preference_power: Tensor
    # How far a later generation's phases begin on their grid.
    later_snap: Tensor
    # The energy's multiplier in the first starts, and its spread.
    multiplier: Tensor
    multiplier_spread: Tensor
    # What an offspring adds to it, for each element more and at random.
    multiplier_shift: Tensor
    # The spread of the circuits' share of the income, and the most elements added to it.
    share_spread: Tensor
    most_extra: Tensor
    # Offspring: the noise on u over its norm, and the spread of the count, absolute and relative.
    noise: Tensor
    dropout: Tensor
    count_spread: Tensor
    relative_count_spread: Tensor
    # The chance that an offspring adds, drops or swaps a user, if its parent serves all or not.
    user_change: Tensor
    further_user_change: Tensor

    @classmethod
    def of(cls, tactics: Tensor) -> "Tuning":
        """The defaults times exp(`tactics`) (B, T), and finite whatever a network said."""
        factors = tactics.nan_to_num(0.0).clamp(-3, 3).exp()
        values = factors * constant((getattr(TUNED.scouting, x) for x in TACTICS), factors)
        most = constant((_MOST.get(x, 1e9) for x in TACTICS), factors)
        return cls(*torch.minimum(values, most).mT[..., None, None].unbind())


TACTICS = Tuning._fields
TUNED_FILE = Path(__file__).with_suffix(".toml")
_TABLES = tomllib.loads(TUNED_FILE.read_text(encoding="utf-8"))
TUNED = SimpleNamespace(**{name: SimpleNamespace(**x) for name, x in _TABLES.items()})
# Beyond these an iteration would overshoot.
_MOST = dict.fromkeys(("power_step", "later_snap"), 0.95) | dict.fromkeys(
    ("momentum", "later_momentum"), 0.7
)
