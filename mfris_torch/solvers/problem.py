"""The problem in the solvers' units: unit noise, a unit power budget, energy in mW, and nats."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.objectives.certified import Certified
from mfris_torch.solvers.objectives.fair import Fair
from mfris_torch.solvers.objectives.nominal import Objective

MILLIWATT = 1e-3


@dataclass(frozen=True)
class Rules:
    """What all rows of a problem share.

    Attributes:
        circuit: the surface, in mW.
        weights: (K,) user weights, scaled to a largest value of 1.
        count: the required number of active elements, if it is fixed.
        compiled: whether the inner steps run as compiled kernels.
        energy_scale: a typical power in mW: what it costs to switch one element on.
    """

    circuit: Circuit
    weights: Tensor
    count: int | None
    compiled: bool
    energy_scale: float

    @property
    def deficit_price(self) -> float:
        """The exact penalty, in nats for each mW, on a design that cannot power itself."""
        return 30 / self.energy_scale


@dataclass
class Problem(Rows):
    """Scaled channels. The combined channel is direct + (g * v) @ H.

    Attributes:
        direct: (B, K, N) conj(h).
        H: (B, M, N), such that ||H_m F||^2 is in mW.
        H_pairs: (B, 2N, M) the real and the imaginary part of H^T, for the loops over all M.
        g: (B, K, M) conj(g).
    """

    direct: Tensor
    H: Tensor
    H_pairs: Tensor
    g: Tensor
    objective: Objective
    rules: Rules

    @classmethod
    def of(
        cls,
        channels: Channels,
        scenario: Scenario,
        dtype: torch.dtype | None = None,
        power: float | None = None,
        compiled: bool = False,
    ) -> "Problem":
        """Scale `channels` for a transmit power of `power` watts (default: the whole budget)."""
        power, dtype = power or scenario.power, dtype or channels.h.dtype
        scales = (power / scenario.noise, power / MILLIWATT, MILLIWATT / scenario.noise)
        h, H, g = (
            (x.to(torch.complex128) * math.sqrt(scale)).to(dtype).contiguous()
            for x, scale in zip((channels.h, channels.H, channels.g), scales, strict=True)
        )
        weights = constant(scenario.user_weights(h.shape[1]), h.real)
        if scenario.objective == "max-min":
            weights = torch.ones_like(weights)
        circuit = Circuit.of(scenario, MILLIWATT)
        count = scenario.active_elements if circuit.has_modes else H.shape[1]
        energy_scale = max(circuit.active_draw, 1e-2)
        return cls(
            direct=h.conj_physical(),
            H=H,
            H_pairs=torch.cat([H.real.mT, H.imag.mT], 1),
            g=g.conj_physical(),
            objective=_objective(Channels(h, H, g), scenario),
            rules=Rules(circuit, weights / weights.max(), count, compiled, energy_scale),
        )

    def __len__(self) -> int:
        return len(self.direct)

    @property
    def radii(self) -> Radii | None:
        """The error set, or None with perfect channel knowledge."""
        return self.objective.radii if isinstance(self.objective, Certified) else None

    @property
    def elements(self) -> int:
        """M."""
        return self.H.shape[1]


@dataclass
class ActiveProblem(Rows):
    """A problem with its modes fixed and its active elements gathered into A slots.

    Attributes:
        index: (B, A) the element in each slot.
        used: (B, A) 1 for a slot with an active element and 0 for padding, whose g is zero.
        harvesting: (B, M) 1 - alpha.
        static: (B,) the static draw in mW.
        balanced: whether the energy balance applies.
    """

    direct: Tensor
    H: Tensor
    H_pairs: Tensor
    g: Tensor
    index: Tensor
    used: Tensor
    harvesting: Tensor
    static: Tensor
    objective: Objective
    rules: Rules
    balanced: bool

    @classmethod
    def of(cls, problem: Problem, alpha: Tensor, slots: int | None = None) -> "ActiveProblem":
        """Fix the modes `alpha` (B, M). Counting the slots is the only host synchronisation."""
        slots = max(1, int(alpha.sum(-1).max())) if slots is None else slots
        index = alpha.sort(dim=-1, descending=True, stable=True).indices[:, :slots]
        used = alpha.gather(1, index)
        users, antennas = problem.direct.shape[1:]
        return replace(
            cls.whole(problem, alpha),
            H=problem.H.gather(1, index[..., None].expand(-1, -1, antennas)),
            g=problem.g.gather(2, index[:, None].expand(-1, users, -1)) * used[:, None],
            index=index,
            used=used,
        )

    @classmethod
    def whole(cls, problem: Problem, alpha: Tensor) -> "ActiveProblem":
        """Fix the modes but keep a slot for every element, so that all of them have slopes."""
        return cls(
            direct=problem.direct,
            H=problem.H,
            H_pairs=problem.H_pairs,
            g=problem.g,
            index=torch.arange(problem.elements, device=alpha.device).expand_as(alpha),
            used=torch.ones_like(alpha),
            harvesting=1 - alpha,
            static=problem.rules.circuit.static_draw(alpha),
            objective=problem.objective,
            rules=problem.rules,
            balanced=problem.rules.circuit.has_modes,
        )

    def combined(self, v: Tensor) -> Tensor:
        """The combined channel (B, K, N) for coefficients v (B, A)."""
        return torch.baddbmm(self.direct, self.g * v[:, None], self.H)

    def gather(self, values: Tensor) -> Tensor:
        """Values (B, M) by slot (B, A), zero in padding."""
        return values.gather(1, self.index) * self.used

    def scatter(self, values: Tensor) -> Tensor:
        """Values (B, A) by element (B, M), zero for harvesting elements."""
        return values.new_zeros(self.harvesting.shape).scatter(1, self.index, values * self.used)


def _objective(scaled: Channels, scenario: Scenario) -> Objective:
    if scenario.robust:
        return Certified(Radii.of(scaled, scenario))
    if scenario.fair:
        floors = tuple(math.log(2) * x for x in scenario.rate_floors(scaled.h.shape[1]))
        return Fair(floors, any(floors), scenario.objective == "max-min")
    return Objective()


def working_dtype(channels: Channels, scenario: Scenario) -> torch.dtype:
    """Single precision, which is about twice as fast, unless the SNR is too extreme for it."""
    h, H, g = (abs2(x).flatten(1).mean(1) for x in (channels.h, channels.H, channels.g))
    elements, limit = channels.H.shape[1], Circuit.of(scenario).max_amplitude
    snr = (h + limit**2 * elements * H * g) * scenario.power / scenario.noise
    incident = H * scenario.power / MILLIWATT
    moderate = (snr > 1e-4) & (snr < 1e7) & (incident < 1e4)
    return torch.complex64 if moderate.all() else torch.complex128
