"""Designs over all M elements, and populations of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.aims.general import SIZE
from mfris_torch.solvers.point import Point, Prices
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.iteration import Iterate, Stepper, advance, refine
from mfris_torch.solvers.refinement.newton import newton_step
from mfris_torch.solvers.refinement.retraction import settle
from mfris_torch.solvers.refinement.stopping import Race, Stopping

# Ever shorter steps leave little error beyond the linear model, so the constraints end up met.
_RESTORING_STEPS, _RESTORING_DAMPING, _SHORTENING = 20, 3.0, 1.4
# The share of its static draw that a surface without amplifiers keeps spare against rounding.
_LEAST_SLACK = 2e-5
# The value of a design that misses its constraints is at most this.
MISSED = -1e25


@dataclass
class Candidates(Rows):
    """Designs in the solvers' units. A population of P lists each realization's P in succession.

    Attributes:
        F: (B, N, S) of a norm of at most 1.
        v, alpha: (B, sides M) and (B, M).
        value: (B,) the aim's `standing`, and never NaN.
    """

    F: Tensor
    v: Tensor
    alpha: Tensor
    value: Tensor
    prices: Prices

    @classmethod
    def of(cls, active: ActiveProblem, state: Iterate) -> "Candidates":
        """The design that a refinement has reached."""
        point = state.point
        value = aim_of(active).standing(point, state.prices).nan_to_num(nan=-torch.inf)
        return cls(point.F, active.scatter(point.v), 1 - active.harvesting, value, state.prices)

    def __len__(self) -> int:
        return len(self.value)

    @property
    def magnitude(self) -> Tensor:
        """The size (B,) of the values. A general objective may have any offset."""
        pieces = self.prices.pieces
        return self.value.abs() if pieces is None else 3 * SIZE * pieces.scales[:, 0]

    def within(self, tolerance: float, race: Race | None = None) -> Stopping:
        """The rule that stops each design at this share of its `magnitude`."""
        return Stopping(tolerance * self.magnitude, race)

    def best(self, realizations: int, keep: int = 1) -> "Candidates":
        """Each realization's `keep` best members, best first."""
        return self if len(self) == realizations else self.take(self.leaders(realizations, keep))

    def leaders(self, realizations: int, keep: int = 1) -> Tensor:
        """The rows of `best`."""
        values = self.value.view(realizations, -1)
        order = values.sort(dim=1, descending=True, stable=True).indices[:, :keep]
        first = torch.arange(0, len(self), values.shape[1], device=order.device)
        return (order + first[:, None]).flatten()

    def best_of(self, owners: Tensor) -> "Candidates":
        """The best member of each realization, where `owners` says whose each member is."""
        order = self.value.argsort(descending=True, stable=True)
        owners, places = owners[order].sort(stable=True)
        return self.take(order[places][owners.diff(prepend=owners[:1] - 1) > 0])

    def better(self, other: "Candidates") -> "Candidates":
        """The better of the two in each row; `other` in a tie."""
        return self.where(self.value > other.value, other)

    def bettered(self, rows: Tensor, found: "Candidates") -> "Candidates":
        """These designs, with those `found` for some `rows` where they are better."""
        return self.put(rows, found.better(self.take(rows)))

    def joined(self, other: "Candidates", realizations: int) -> "Candidates":
        """One population with the members of both."""
        return self.map(
            lambda *parts: torch.cat(
                [part.unflatten(0, (realizations, -1)) for part in parts], 1
            ).flatten(0, 1),
            other,
        )


class Trial(NamedTuple):
    """A population with its modes fixed, ready for a refinement step."""

    active: ActiveProblem
    state: Iterate

    @classmethod
    def at(cls, active: ActiveProblem, point: Point, prices: Prices | None = None) -> "Trial":
        """From a point."""
        return cls(active, Iterate.at(active, point, prices))

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates) -> "Trial":
        """From the same number of designs for each realization."""
        active = ActiveProblem.of(problem.repeat(len(candidates) // len(problem)), candidates.alpha)
        point = aim_of(active).evaluate(candidates.F, active.gather(candidates.v))
        return cls.at(active, point, candidates.prices)

    @property
    def designs(self) -> Candidates:
        """As they stand."""
        return Candidates.of(*self)

    def refined(
        self, steps: int, stopping: Stopping | None = None, stepper: Stepper = newton_step
    ) -> Candidates:
        """The designs after `refine`."""
        return Candidates.of(self.active, refine(*self, steps, stepper, stopping))


def polish(
    problem: Problem,
    candidates: Candidates,
    steps: int,
    stopping: Stopping | None = None,
    stepper: Stepper = newton_step,
) -> Candidates:
    """Refine a population further."""
    return Trial.of(problem, candidates).refined(steps, stopping, stepper)


def restore(
    problem: Problem,
    candidates: Candidates,
    rival: Tensor | None = None,
    steps: int = _RESTORING_STEPS,
) -> Candidates:
    """Bring designs that nearly meet their constraints inside them.

    These are a general objective's, and the energy balance where there is no gain to shrink.
    Designs that still miss either rank below all others. Those below `rival` (B,) are left.
    """
    prices, circuit = candidates.prices.pieces, problem.rules.circuit
    rigid = circuit.has_modes and not circuit.amplifies
    if not rigid and (prices is None or not prices.penalties.any()):
        return candidates
    active = ActiveProblem.of(problem.repeat(len(candidates) // len(problem)), candidates.alpha)
    point = settle(active, candidates.F, active.gather(candidates.v))
    state = Iterate.at(active, point, candidates.prices)
    hopeful = rival is None or candidates.value > rival

    def lacks_energy() -> Tensor:
        return (state.point.slack < _LEAST_SLACK * active.static) & rigid

    for step in range(steps):
        if not len(rows := (((state.violation > 0) | lacks_energy()) & hopeful).nonzero()[:, 0]):
            break
        state.damping = state.damping.clamp_min(_RESTORING_DAMPING * _SHORTENING**step)
        state = state.put(rows, advance(active.take(rows), state.take(rows)))
    result, missed = Candidates.of(active, state), state.violation
    # The least deficit costs a whole element, or all of a given count.
    toll = problem.rules.deficit_price * problem.rules.energy_scale
    value = result.value - lacks_energy() * (toll if prices is None else toll * prices.scales[:, 0])
    return replace(result, value=torch.where(missed > 0, MISSED * (1 + missed), value))


def top_modes(score: Tensor, count: Tensor) -> Tensor:
    """Binary modes (B, M) with the `count` (B,) highest scores active."""
    order = score.sort(dim=-1, descending=True, stable=True).indices
    return modes_by_rank(order, count).to(score.dtype)


def modes_by_rank(order: Tensor, count: Tensor) -> Tensor:
    """A mask (B, M) of the first `count` (B,) entries of each `order` (B, M)."""
    chosen = torch.arange(order.shape[1], device=order.device) < count[:, None]
    return torch.zeros_like(chosen).scatter(1, order, chosen)
