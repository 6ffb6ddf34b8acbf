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
class Stopping(Rows):
    """A row stops once a step gains less than `least_gain`, or too little to catch up.

    Attributes:
        least_gain, rival: (B,); `rival` is the standing to beat, if there is one.
        heat: (B,) rows with the same number are each other's rivals too.
        impatience: (B,) what each check adds to `least_gain`. A chunk waits for its slowest rows.
        catch_up: how many times its last gain a row may yet gain.
        steady: whether gains fall steadily, so that their forecast takes the last one's place.
        far_outside: with a greater violation, a row's standing does not say what it may reach.
            Its value says more, once that has been seen twice.
        grace: the checks that are still to come before a row can be given up for being behind.
        last_value: (B,) at the check before.
    """

    least_gain: Tensor
    rival: Tensor | None = None
    heat: Tensor | None = None
    impatience: Tensor | float = 0.0
    catch_up: float = _SLOW_CATCH_UP
    steady: bool = False
    far_outside: float = torch.inf
    grace: int = 0
    last_value: Tensor | None = None

    def checked(
        self,
        gain: Tensor,
        standing: Tensor | None,
        violation: Tensor | None = None,
        value: Tensor | None = None,
    ) -> tuple[Tensor, "Stopping"]:
        """The rows that go on, and the rule for them.

        `standing` (B,) is needed beside a rival, and the objective's `value` beside a `violation`.
        """
        moving, rival = gain > self.least_gain, self.rival
        if rival is not None and standing is not None and self.grace <= 0:
            if self.heat is not None:
                leading = standing.nan_to_num(-torch.inf)
                # A heat's rows lie together, so its first is a place to gather them in.
                first = torch.searchsorted(self.heat, self.heat)
                rival = rival.scatter_reduce(0, first, leading, "amax")[first]
            reach = standing + self.catch_up * gain
            if violation is not None and value is not None:
                reach = torch.where(violation > self.far_outside, self._far_reach(value), reach)
            moving = moving & (reach > rival)
        least, grace = self.least_gain + self.impatience, self.grace - 1
        rule = replace(self, least_gain=least, rival=rival, grace=grace, last_value=value)
        return moving.nonzero()[:, 0], rule

    def _far_reach(self, value: Tensor) -> Tensor | float:
        if self.last_value is None:
            return torch.inf
        return value + _FAR_CATCH_UP * (value - self.last_value).abs()
