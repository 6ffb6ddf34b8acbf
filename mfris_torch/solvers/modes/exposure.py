"""How the errors on each user's channel grow with the coefficients of a shortlist."""

from dataclasses import dataclass

from torch import Tensor

from mfris_torch.physics.estimation import Variances
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Problem


@dataclass
class Exposure(Rows):
    """A user's error has the radius `fixed` + (`variance` + sum `paths` |u|^p)^(1/p).

    Errors of single elements add up in amplitude, p = 1. Gaussian errors and the paper's ball add
    up in power, p = 2, and the radius of the former is their standard deviation.

    Attributes:
        fixed, variance: (B, K, 1) the direct link's part, under bounded and Gaussian errors.
        paths: (B, K, L).
        spill: (B, L, 1) what a bounded error adds to an element's incident amplitude, relative.
        first_hop, second_hop: (B, K, L) for p = 1, the radii of a path's two errors. The second
            lets in only what a beam puts on the element, which `paths` takes at its most.
    """

    fixed: Tensor
    variance: Tensor
    paths: Tensor
    spill: Tensor | None = None
    first_hop: Tensor | None = None
    second_hop: Tensor | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        index: Tensor,
        g: Tensor,
        along: Tensor,
        incident: Tensor,
        per_unit: Tensor,
    ) -> "Exposure | None":
        """That of the elements `index` (B, L), whose second hop for each unit of u is `g`.

        Args:
            along, incident: (B, L) their mW with all power in the harvesting beam, and as usual.
            per_unit: (B, L) |v| for each unit of |u|.
        """
        if (errors := problem.errors) is None:
            return None
        direct, gain = errors.h[..., None], per_unit.square()[:, None]
        if isinstance(errors, Variances):
            second = errors.g[..., None] * incident[:, None] * gain
            paths = errors.H[:, None, None] * abs2(g) + second
            return cls(0 * direct, direct, paths / problem.rules.circuit.sides)
        if not errors.per_element:
            spill = (TUNED.errors.ball_spill * errors.H[:, None] * incident.rsqrt())[..., None]
            return cls(direct, 0 * direct, errors.cascade.square()[..., None] * gain, spill)
        size, rows = abs2(g).sqrt(), errors.H_rows.gather(1, index)
        first, second = (1 + errors.kappa_g) * size * rows[:, None], errors.kappa_g * size
        paths = first + second * along.sqrt()[:, None]
        second = second * incident.sqrt()[:, None]
        return cls(direct, 0 * direct, paths, (rows * incident.rsqrt())[..., None], first, second)

    @property
    def is_bounded(self) -> bool:
        """Whether the worst error counts, which also takes from the signal."""
        return self.spill is not None

    @property
    def is_linear(self) -> bool:
        """Whether p = 1."""
        return self.first_hop is not None

    def spread(self, energy: Tensor) -> tuple[Tensor, Tensor]:
        """The radius beyond `fixed` (B, K, S) at |u|^2 (B, L, S), and its slope in log |u|."""
        if self.is_linear:
            spread = self.paths.bmm(energy.sqrt())
            return spread, spread
        added = self.paths.bmm(energy)
        spread = (added + self.variance + TINY).sqrt()
        return spread, added / spread
