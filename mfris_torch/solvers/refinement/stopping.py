"""When a refinement ends: row by row, on the progress that each has measured."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows

# How many times its outlook a row may yet gain.
_CATCH_UP = 5


@dataclass
class Stopping(Rows):
    """A row stops once its outlook is below `least_gain`, or too small to catch up with its rivals.

    Attributes:
        least_gain, rival: (B,); `rival` is the standing to beat, if there is one.
        heat: (B,) rows with the same number are each other's rivals too.
        impatience: (B,) what each check adds to `least_gain`. A chunk waits for its slowest rows.
    """

    least_gain: Tensor
    rival: Tensor | None = None
    heat: Tensor | None = None
    impatience: Tensor | float = 0.0

    def checked(self, outlook: Tensor, standing: Tensor | None) -> tuple[Tensor, "Stopping"]:
        """The rows that go on, and the rule for them. `standing` (B,) is needed beside a rival."""
        moving, rival = outlook > self.least_gain, self.rival
        if rival is not None and standing is not None:
            if self.heat is not None:
                leading = standing.nan_to_num(-torch.inf)
                # A heat's rows lie together, so its first is a place to gather them in.
                first = torch.searchsorted(self.heat, self.heat)
                rival = rival.scatter_reduce(0, first, leading, "amax")[first]
            moving = moving & (standing + _CATCH_UP * outlook > rival)
        least_gain = self.least_gain + self.impatience
        return moving.nonzero()[:, 0], replace(self, least_gain=least_gain, rival=rival)
