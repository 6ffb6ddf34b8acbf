"""The problem in the solvers' units: unit noise, a unit power budget, energy in mW, and nats."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from mfris_torch.objective import Objective
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import constant
from mfris_torch.physics.estimation import Variances
from mfris_torch.physics.objectives import reads_modes
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.physics.sides import facing, on_each_side
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.algebra import pairs

MILLIWATT = 1e-3
# What is scouted for a general objective: the scenario's own rates, their geometric mean, or the
# least SNR of receivers who share streams, in groups that disturb each other or all together.
StandIn = Literal["rates", "fair", "groups", "multicast"]


@dataclass(frozen=True)
class Original:
    """A problem in the user's units, in which a general objective is written."""

    channels: Channels
    scenario: Scenario
    power: float


@dataclass(frozen=True)
class Rules:
    """What all rows of a problem share.

    Attributes:
        circuit: the surface, in mW.
        weights: (K,) user weights, scaled to a largest value of 1; 0 without a stream.
        streams: S.
        count: the required number of active elements, if it is fixed.
        compiled: whether the inner steps run as compiled kernels.
        energy_scale: a typical power in mW: what it costs to switch one element on.
        floors: (K) in nats, if a floor or the least rate is asked for.
        has_floors, max_min: which of the two.
        facing: (K, 2) the side that each receiver sees, on a two-sided surface.
        original: given unless the objective is a plain sum or least rate.
        fixed_phases: whether only gains and beamformers may change.
        stand_in: what scouting raises.
    """

    circuit: Circuit
    weights: Tensor
    streams: int
    count: int | None
    compiled: bool
    energy_scale: float
    floors: tuple[float, ...] | None
    has_floors: bool
    max_min: bool
    facing: Tensor | None
    original: Original | None
    fixed_phases: bool = False
    stand_in: StandIn = "rates"

    @property
    def deficit_price(self) -> float:
        """The exact penalty, in nats for each mW, on a design that cannot power itself."""
        return 30 / self.energy_scale

    @property
    def serves_all(self) -> bool:
        """Whether every user must have a beam."""
        return self.floors is not None or self.stand_in != "rates"

    @property
    def favours_users(self) -> bool:
        """Whether the rates are summed, so that it may pay to hold some users at their floors."""
        return self.stand_in == "rates" and not (self.max_min or self.saves_power)

    @property
    def shares_streams(self) -> bool:
        """Whether a stream is meant for more than one receiver."""
        return self.access != "sdma" or self.stand_in in ("groups", "multicast")

    @property
    def objective(self) -> Objective | str | None:
        """The scenario's, unless it is a plain sum or least rate."""
        return None if self.original is None else self.original.scenario.objective

    @property
    def beyond_rates(self) -> bool:
        """Whether the objective is more than what scouting knows."""
        return self.original is not None and self.original.scenario.beyond_rates

    @property
    def is_own(self) -> bool:
        """Whether the objective is a user's function."""
        return isinstance(self.objective, Objective)

    @property
    def has_own_constraints(self) -> bool:
        """Whether it comes with a function for constraints."""
        return isinstance(self.objective, Objective) and self.objective.constraints is not None

    @property
    def saves_power(self) -> bool:
        """Whether the objective is the least power that meets the floors."""
        return self.has_floors and self.objective == "min-power"

    @property
    def may_spare_power(self) -> bool:
        """Whether power has a cost. Secrecy only seems to have one until the leaks are nulled."""
        return self.is_own or self.objective in ("energy-efficiency", "min-power")

    @property
    def pays_for_elements(self) -> bool:
        """Whether the objective or a constraint depends on how many elements are on."""
        original = self.original
        return self.count is None and original is not None and reads_modes(original.scenario)

    @property
    def access(self) -> str:
        """The scenario's."""
        return "sdma" if self.original is None else self.original.scenario.access

    @property
    def leads_with_common_stream(self) -> bool:
        """Whether RSMA is searched from a design in which that stream carries the rates."""
        return self.access == "rsma" and (self.max_min or self.saves_power)

    @property
    def first_weights(self) -> Tensor:
        """The weights (K,) of a first design. From a tiny one, a floor would be heard late."""
        if not self.serves_all:
            return self.weights
        return self.weights.clamp_min(1.0 if self.max_min else 0.3)

    def by_side(self, values: Tensor) -> Tensor:
        """Each receiver's values (B, K, M) as (B, K, sides M), zero on its far side."""
        if self.facing is None:
            return values
        return (values[:, :, None] * self.facing[..., None]).flatten(2)


@dataclass
class Problem(Rows):
    """Scaled channels. The combined channel is direct + (g * v) @ H.

    Attributes:
        direct: (B, K, N) conj(h).
        H: (B, M, N), such that ||H_m F||^2 is in mW.
        H_power: (B, M) ||H_m||^2.
        g: (B, K, M) conj(g).
        errors: of the channels, or None if they are known exactly.
        rows: (B,) each row's place in `rules.original`, if there is one.
    """

    direct: Tensor
    H: Tensor
    H_power: Tensor
    g: Tensor
    errors: Radii | Variances | None
    rows: Tensor | None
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
        kind = Radii if scenario.robust else Variances
        original = Original(channels, scenario, power) if scenario.general else None
        return cls(
            direct=h.conj_physical(),
            H=H,
            H_power=pairs(H, 2).square().sum(2),
            g=g.conj_physical(),
            errors=kind.of(Channels(h, H, g), scenario) if scenario.uncertain else None,
            rows=original and torch.arange(len(h), device=h.device),  # type: ignore[arg-type]
            rules=_rules(scenario, g.real, compiled, original),
        )

    def __len__(self) -> int:
        return len(self.direct)

    @property
    def radii(self) -> Radii | None:
        """The error set, if the errors are bounded."""
        return self.errors if isinstance(self.errors, Radii) else None

    @property
    def elements(self) -> int:
        """M."""
        return self.H.shape[1]

    def ruled(self, **changes: Any) -> "Problem":
        """The same channels under other rules."""
        return replace(self, rules=replace(self.rules, **changes))

    def at_power(self, share: Tensor) -> "Problem":
        """The channels for a share (B,) of the power budget. Not under bounded errors."""
        amplitude, errors = share.sqrt()[:, None, None], self.errors
        if isinstance(errors, Variances):
            errors = replace(errors, h=errors.h * share[:, None], H=errors.H * share)
        direct, H = self.direct * amplitude, self.H * amplitude
        return replace(
            self, direct=direct, H=H, H_power=self.H_power * share[:, None], errors=errors
        )


@dataclass
class ActiveProblem(Rows):
    """A problem with its modes fixed and its active elements gathered into A slots.

    On a two-sided surface an element has two slots, one in each half, and a receiver's g is zero
    in the half that it does not see. Everything that is linear in v is then as with one side.

    Attributes:
        whole_H: (B, M, N) the first hop of all elements, which harvest from it.
        g_power: (B, K, A) |g|^2.
        index: (B, A) the element in each slot.
        used: (B, A) 1 for a slot with an active element and 0 for padding, whose g is zero.
        harvesting: (B, M) 1 - alpha.
        static: (B,) the static draw in mW.
        balanced: whether the energy balance applies.
    """

    direct: Tensor
    H: Tensor
    whole_H: Tensor
    g: Tensor
    g_power: Tensor
    index: Tensor
    used: Tensor
    harvesting: Tensor
    static: Tensor
    errors: Radii | Variances | None
    rows: Tensor | None
    rules: Rules
    balanced: bool

    @classmethod
    def of(cls, problem: Problem, alpha: Tensor, slots: int | None = None) -> "ActiveProblem":
        """Fix the modes `alpha` (B, M). Counting the slots is the only host synchronisation."""
        slots = max(1, int(alpha.sum(-1).max())) if slots is None else slots
        index = alpha.sort(dim=-1, descending=True, stable=True).indices[:, :slots]
        used = alpha.gather(1, index)
        users, antennas = problem.direct.shape[1:]
        H = problem.H.gather(1, index[..., None].expand(-1, -1, antennas))
        g = problem.g.gather(2, index[:, None].expand(-1, users, -1)) * used[:, None]
        return cls._with_slots(problem, alpha, H, g, index, used)

    @classmethod
    def whole(cls, problem: Problem, alpha: Tensor) -> "ActiveProblem":
        """Fix the modes but keep a slot for every element, so that all of them have slopes."""
        index = torch.arange(problem.elements, device=alpha.device).expand_as(alpha)
        return cls._with_slots(problem, alpha, problem.H, problem.g, index, torch.ones_like(alpha))

    @classmethod
    def _with_slots(
        cls, problem: Problem, alpha: Tensor, H: Tensor, g: Tensor, index: Tensor, used: Tensor
    ) -> "ActiveProblem":
        circuit, g = problem.rules.circuit, problem.rules.by_side(g)
        return cls(
            direct=problem.direct,
            H=on_each_side(H, circuit.sides, 1),
            whole_H=problem.H,
            g=g,
            g_power=abs2(g),
            index=on_each_side(index, circuit.sides),
            used=on_each_side(used, circuit.sides),
            harvesting=1 - alpha,
            static=circuit.static_draw(alpha),
            errors=problem.errors,
            rows=problem.rows,
            rules=problem.rules,
            balanced=circuit.has_modes,
        )

    def combined(self, v: Tensor) -> Tensor:
        """The combined channel (B, K, N) for coefficients v (B, A)."""
        return torch.baddbmm(self.direct, self.g * v[:, None], self.H)

    def gather(self, values: Tensor) -> Tensor:
        """The elements' values (B, M), or coefficients (B, sides M), by slot; zero in padding."""
        by_side = self.rules.circuit.sides > 1 and values.shape[1] > self.harvesting.shape[1]
        return values.gather(1, self._places if by_side else self.index) * self.used

    def scatter(self, v: Tensor) -> Tensor:
        """Coefficients (B, A) by element (B, sides M), zero for harvesting elements."""
        rows, elements = self.harvesting.shape
        zeros = v.new_zeros(rows, self.rules.circuit.sides * elements)
        return zeros.scatter(1, self._places, v * self.used)

    @property
    def _places(self) -> Tensor:
        if self.rules.circuit.sides == 1:
            return self.index
        first, second = self.index.chunk(2, 1)
        return torch.cat([first, second + self.harvesting.shape[1]], 1)


def _rules(scenario: Scenario, like: Tensor, compiled: bool, original: Original | None) -> Rules:
    (_, receivers, elements), circuit = like.shape, Circuit.of(scenario, MILLIWATT)
    users, max_min = scenario.served(receivers), scenario.objective == "max-min"
    weights = (1.0,) * users if max_min else scenario.user_weights(users)
    floors = tuple(math.log(2) * x for x in scenario.rate_floors(users))
    listeners = (0.0,) * (receivers - users)
    return Rules(
        circuit=circuit,
        weights=constant((x / max(weights) for x in weights + listeners), like),
        streams=scenario.streams(receivers),
        count=scenario.active_elements if circuit.has_modes else elements,
        compiled=compiled,
        energy_scale=max(circuit.active_draw, 1e-2),
        floors=floors + listeners if scenario.fair else None,
        has_floors=any(floors),
        max_min=max_min,
        facing=facing(scenario, like),
        original=original,
    )


def _mean_power(hop: Tensor) -> Tensor:
    return 2 * pairs(hop, 1).square().mean(1)


def working_dtype(channels: Channels, scenario: Scenario) -> torch.dtype:
    """Single precision, which is about twice as fast, unless the SNR is too extreme for it."""
    h, H, g = (_mean_power(x) for x in (channels.h, channels.H, channels.g))
    elements, limit = channels.H.shape[1], Circuit.of(scenario).max_amplitude
    snr = (h + limit**2 * elements * H * g) * scenario.power / scenario.noise
    incident = H * scenario.power / MILLIWATT
    moderate = (snr > 1e-4) & (snr < 1e7) & (incident < 1e4)
    return torch.complex64 if moderate.all() else torch.complex128
