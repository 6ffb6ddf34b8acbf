"""Every tuned constant of the search. `train/tune.py` sets them, and stores them in tuning.json."""

import json
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Tuning:
    """Values named first and later are for scouting's first generation and for the rest."""

    # The coefficients' step falls from its first value to the last, as the surface thins out.
    first_step: float
    later_step: float
    last_step: float
    momentum: float
    later_momentum: float
    power_step: float
    # Elements fade out below this part of the mean draw. It rises until about `count` pass it.
    first_threshold: float
    later_threshold: float
    last_threshold: float
    later_last_threshold: float
    # Powers of an element's probability: on its random start, and on its chance to stay.
    prior_power: float
    preference_power: float
    # How far a later generation's phases begin on their grid.
    later_snap: float
    # The energy's multiplier in the first starts, and its spread.
    multiplier: float
    multiplier_spread: float
    # What an offspring adds to it, for each element more and at random.
    multiplier_shift: float
    # The spread of the circuits' share of the income, and the most elements added to it.
    share_spread: float
    most_extra: float
    # Offspring: the noise on u over its norm, and the spread of the count, absolute and relative.
    noise: float
    dropout: float
    count_spread: float
    relative_count_spread: float
    # The chance that an offspring adds, drops or swaps a user, without and with crowding.
    user_change: float
    crowded_user_change: float


TUNED = Tuning(**json.loads(Path(__file__).with_suffix(".json").read_text(encoding="utf-8")))
