"""When a refinement ends: row by row, on the progress that each has measured."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows

# The steps from one check to the next.
CHECK_EVERY = 2
# Gains that fall by 2% a step add up to so many times the last one.
_SLOW_CATCH_UP = 50.0
# Far outside its constraints, a value may yet rise by so many times its change between two checks.
_FAR_CATCH_UP = 5.0


@dataclass
class Race(Rows):
    """A row is given up once it gains too little to pass its rival.

    Attributes:
        rival: (B,) the standing to beat.
        heat: (B,) rows with the same number are each other's rivals too.
        catch_up: how many times its last gain a row may yet gain.
        far_outside: with a greater violation, a row's standing does not say what it may reach.
            Its value says more, once that has been seen twice.
        grace: the checks that are still to come before a row can be given up.
        last_value: (B,) at the check before.
    """

    rival: Tensor
    heat: Tensor | None = None
    catch_up: float = _SLOW_CATCH_UP
    far_outside: float = torch.inf
    grace: int = 0
    last_value: Tensor | None = None

    def checked(
        self, gain: Tensor, standing: Tensor, value: Tensor, violation: Tensor | None = None
    ) -> tuple[Tensor, "Race"]:
        """Which rows (B,) may yet win, and the race from here on."""
        if self.grace > 0:
            everyone = torch.ones_like(gain, dtype=torch.bool)
            return everyone, replace(self, grace=self.grace - 1, last_value=value)
        rival, reach = self._rival(standing), standing + self.catch_up * gain
        if violation is not None:
            reach = torch.where(violation > self.far_outside, self._far_reach(value), reach)
        return reach > rival, replace(self, rival=rival, last_value=value)

    def _rival(self, standing: Tensor) -> Tensor:
        if self.heat is None:
            return self.rival
        # A heat's rows lie together, so its first is a place to gather them in.
        first = torch.searchsorted(self.heat, self.heat)
        return self.rival.scatter_reduce(0, first, standing.nan_to_num(-torch.inf), "amax")[first]

    def _far_reach(self, value: Tensor) -> Tensor | float:
        if self.last_value is None:
            return torch.inf
        return value + _FAR_CATCH_UP * (value - self.last_value).abs()


@dataclass
class Stopping(Rows):
    """A row stops once a step gains less than `least_gain` (B,), or it has lost any `race`.

    Attributes:
        impatience: (B,) what each check adds to `least_gain`. A chunk waits for its slowest rows.
        steady: whether gains fall steadily, so that their forecast takes the last one's place.
    """

    least_gain: Tensor
    race: Race | None = None
    impatience: Tensor | float = 0.0
    steady: bool = False
