"""Coordinates for a step in v, in which every limit of the hardware holds one of them fixed.

With one side they lie along each v_m and across it: its gain and its phase. With two, an element's
first complex coordinate lies along its pair of coefficients, and the second is orthogonal to that.
Their real parts then change the gain and the split, and their imaginary parts the common phase
and the difference of the phases.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.rates import abs2


@dataclass
class Frame:
    """Orthonormal coordinates (B, A) at given coefficients.

    Attributes:
        axes: (B, A) the phases; with two sides (B, 2, 2, A / 2), by coordinate and then by side.
        magnitude: (B, A) the coefficients themselves, in these coordinates.
    """

    axes: Tensor
    magnitude: Tensor

    @classmethod
    def at(cls, v: Tensor, circuit: Circuit) -> "Frame":
        """The frame at v (B, A)."""
        nudged = v + 1e-15
        magnitude = abs2(nudged).sqrt()
        phase = nudged * magnitude.reciprocal()
        if phase.requires_grad:
            # A zero coefficient has no phase; the gradient of the one it is given would be huge.
            phase = torch.where(magnitude > 1e-9, phase, phase.detach())
        if circuit.sides == 1:
            return cls(phase, magnitude)
        length = circuit.gains(nudged).sqrt()
        first, second = (magnitude.unflatten(1, (2, -1)) / length[:, None]).unbind(1)
        split = torch.stack([-second, first], 1) * (not circuit.switches)
        axes = torch.stack([torch.stack([first, second], 1), split], 1)
        return cls(axes * phase.unflatten(1, (1, 2, -1)), torch.cat([length, 0 * length], 1))

    def turned(self, g: Tensor) -> Tensor:
        """The channel (B, K, A) that each coordinate has."""
        return g * self.axes[:, None] if self._one_side else _mixed(self.axes, g)

    def of_slopes(self, slopes: Tensor) -> Tensor:
        """Slopes (B, R, A) in v, as slopes in the coordinates."""
        return self.turned(slopes.conj_physical()).conj_physical()

    def of_gain_slopes(self, slopes: Tensor) -> Tensor:
        """Slopes (B, R, A) in |v|^2, as slopes in the coordinates' real parts."""
        if self._one_side:
            return slopes * self.magnitude[:, None]
        length = self.magnitude.chunk(2, 1)[0][:, None, None]
        return _mixed((self.axes.conj_physical() * self.axes[:, :1]).real * length, slopes)

    def of_curvature(self, curvature: Tensor) -> Tensor:
        """A diagonal curvature (B, A) in v, as that of each coordinate."""
        return curvature if self._one_side else _mixed(abs2(self.axes), curvature[:, None])[:, 0]

    def to_step(self, coordinates: Tensor) -> Tensor:
        """The change of v (B, A), from the real and the imaginary coordinates (B, 2, A)."""
        coordinates = torch.complex(*coordinates.unbind(1))
        if self._one_side:
            return coordinates * self.axes
        return _mixed(self.axes.transpose(1, 2), coordinates[:, None])[:, 0]

    @property
    def _one_side(self) -> bool:
        return self.axes.dim() == 2


def _mixed(matrices: Tensor, values: Tensor) -> Tensor:
    """Each element's 2 x 2 matrix times its two entries of `values` (B, R, A)."""
    first, second = values[:, :, None].chunk(2, 3)
    return (matrices[:, None, :, 0] * first + matrices[:, None, :, 1] * second).flatten(2)
