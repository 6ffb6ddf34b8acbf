"""Scouting: many cheap starts that move modes, phases and powers together, with F eliminated.

Each generation thins a dense surface down to its count. The weak starts are then dropped, and
varied copies of the best take their places. docs/method.md has the derivation.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan, usual_count
from mfris_torch.solvers.modes.population import (
    Counts,
    first_generation,
    like_parent,
    next_generation,
    pick,
)
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.starts import whole_count
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.modes.uplink.coefficients import select
from mfris_torch.solvers.modes.uplink.designs import downlink
from mfris_torch.solvers.modes.uplink.energy import funded
from mfris_torch.solvers.modes.uplink.iteration import iterate
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes
from mfris_torch.solvers.problem import Problem

# The multiplier and the count move slowly, so their steps need not be paid for in every iteration.
_MULTIPLIER_EVERY, _COUNT_EVERY = 3, 4
# Among fewer elements than this, the network's errors begin to cost more than a longer list does.
_LEAST_SHORTLIST = 20
# A batch is padded to its longest list, so lengths are multiples of this, which most then share.
_LIST_STEP = 4
_RULE_BREADTH = 3.0
# A receiver without a stream is scouted as a user of this weight, whom the others' beams avoid.
_LISTENER_WEIGHT = 0.2
# The axis of the shortlist's length, which may change without another compilation.
_LIST_AXES = {
    f"{owner}.{name}": (axis, "listed")
    for owner, axis, names in (
        ("Shortlist", 1, ("index", "listed", "scale", "ceiling", "prior", "preference")),
        ("Shortlist", 2, ("first_hop", "forwarding", "exposure")),
        ("Shortlist", 3, ("cascade",)),
        ("Starts", 1, ("on", "cost")),
        ("Starts", 2, ("u", "velocity")),
    )
    for name in names
}
_ITERATE, _DOWNLINK = Fusable(iterate, _LIST_AXES), Fusable(downlink, _LIST_AXES)


@dataclass(frozen=True)
class Scouting:
    """The work of one scouting.

    Attributes:
        starts: in each generation.
        iterations: of each generation.
        breadth: the shortlist's length over the usual number of active elements.
    """

    starts: int
    iterations: tuple[int, ...]
    breadth: float


@dataclass
class Scouted(Rows):
    """Starts of all generations, on the last axis; the shapes are those of `downlink`."""

    value: Tensor
    u: Tensor
    on: Tensor
    beams: Tensor
    served: Tensor
    shortlist: Shortlist

    def designs(self, count: int, elements: int) -> tuple[Tensor, Tensor, Tensor]:
        """F, v and alpha of each realization's `count` best starts, as `started` takes them."""
        chosen, shortlist = (
            self._ranking().topk(min(count, self.value.shape[1])).indices,
            self.shortlist,
        )
        u, on, beams = (pick(x, chosen).movedim(-1, 1) for x in (self.u, self.on, self.beams))
        F = shortlist.rotation[:, None] @ torch.complex(beams[:, :, 0], -beams[:, :, 1]).mT
        v = torch.complex(u[:, :, 0::2], u[:, :, 1::2]) / shortlist.scale.mT[:, None]
        v, alpha = (
            x.new_zeros(*x.shape[:3], elements).scatter(
                3, shortlist.index[:, None, None].expand_as(x), x
            )
            for x in (v, on[:, :, None])
        )
        return F.flatten(0, 1), v.flatten(2).flatten(0, 1), alpha.flatten(0, 2)

    def _ranking(self) -> Tensor:
        """The value; under bounded errors, with the best for each number of users ahead."""
        if self.shortlist.radius is None or self.shortlist.gaussian:
            return self.value
        rivals = self.value[:, None].masked_fill(self.served != self.served.mT, -torch.inf)
        return torch.where(self.value >= rivals.amax(-1), self.value + 1e3, self.value)


def scout(
    problem: Problem, link: LinkBudget, plan: Plan, scouting: Scouting, draws: Draws
) -> Scouted:
    """Every start of every generation."""
    tactics, constants, draws = plan.factors(), _constants(problem), draws.fork()
    thins = (plan.modes is None or plan.trims) and constants.has_modes
    shortlist = _shortlist(problem, link, plan, tactics["share"][:, 0, 0], scouting.breadth)
    compiled, found = problem.rules.compiled, []

    def generation(starts: Starts, iterations: int, counts: Counts | None) -> Starts:
        sizes = _step_sizes(problem, tactics, iterations, later=counts is None, thins=thins)
        updates = (float((iterations - n) % _MULTIPLIER_EVERY == 1) for n in range(iterations))
        turns = list(zip(sizes, updates, strict=True))
        recounts = range(0, iterations, _COUNT_EVERY) if thins and counts else range(0)
        # Between these iterations the starts are left to the kernel.
        stops = sorted({0, *recounts, (iterations - 1) * thins, iterations})
        for number, stop in pairwise(stops):
            if counts and number in recounts:
                starts = starts._replace(active=counts.at(shortlist, starts.beam_share))
            if number == 0 or number in recounts:
                starts = funded(shortlist, constants, starts)
            if thins and number == iterations - 1:
                starts = select(shortlist, constants, starts, compiled)
            starts = _ITERATE.in_turn(compiled, (shortlist, constants), starts, turns[number:stop])
        starts, beams, value = _DOWNLINK(compiled, shortlist, constants, starts)
        served = (starts.powers > 1e-3).sum(1, keepdim=True)
        found.append((value.nan_to_num(-1e9, -1e9, -1e9), starts.u, starts.on, beams, served))
        return starts

    weights = _weights(problem) if plan.weights is None else plan.weights
    starts = first_generation(
        problem, link, shortlist, tactics, weights, plan.users, scouting.starts, draws
    )
    counts = None if plan.parent else Counts(problem, link, tactics, scouting.starts, draws)
    if plan.parent:
        starts = like_parent(problem, link, shortlist, starts, plan.parent)
        starts = next_generation(
            problem, shortlist, starts, torch.zeros_like(starts.active[:, 0]).long(), thins, draws
        )
    starts = generation(starts, scouting.iterations[0], counts)
    for iterations in scouting.iterations[1:]:
        order = (
            Scouted(*found[-1], shortlist)._ranking().argsort(dim=1, descending=True, stable=True)
        )
        starts = generation(
            next_generation(problem, shortlist, starts, order, thins, draws), iterations, None
        )
    value, u, on, beams, served = (torch.cat(x, -1) for x in zip(*found, strict=True))
    return Scouted(value, u, on, beams, served, shortlist)


def _weights(problem: Problem) -> Tensor:
    weights, streams = problem.rules.first_weights, problem.rules.streams
    if streams >= len(weights):
        return weights
    return torch.cat([weights[:streams], torch.full_like(weights[streams:], _LISTENER_WEIGHT)])


def _shortlist(
    problem: Problem, link: LinkBudget, plan: Plan, share: Tensor, breadth: float
) -> Shortlist:
    score, most = plan.score.nan_to_num(0.0), torch.full_like(share, problem.elements)
    if plan.parent:
        # Its elements lead, still in their order: a tie would leave their ranks to rounding.
        least, top = score.aminmax(dim=1, keepdim=True)
        score = torch.where(plan.parent.alpha > 0, top + 0.01 * (score - least) + 0.01, score)
    if plan.modes is not None:
        score, most = score.masked_fill(plan.modes == 0, -torch.inf), plan.modes.sum(1)
        if not plan.trims:
            return Shortlist.of(problem, link, score, most)
    # Ranked by a rule, the list has to be longer to hold the right elements.
    breadth *= 1 if plan.calibrated or plan.parent else _RULE_BREADTH
    count = whole_count(problem, usual_count(problem, link) * share)
    length = ((count * (breadth / _LIST_STEP)).round() * _LIST_STEP).clamp_min(_LEAST_SHORTLIST)
    return Shortlist.of(problem, link, score, torch.minimum(length, most), plan.calibrated)


def _constants(problem: Problem) -> Constants:
    rules, circuit, like = problem.rules, problem.rules.circuit, problem.H_pairs
    users, antennas = problem.direct.shape[1:]
    numbers = {
        "elements": problem.elements,
        "income": circuit.supply - problem.elements * circuit.harvesting_draw,
        "switching": circuit.active_draw - circuit.harvesting_draw,
        "energy_scale": rules.energy_scale,
        "phase_step": circuit.phase_step,
    }
    tensors: dict[str, Any] = dict(zip(numbers, constant(numbers.values(), like), strict=True))
    return Constants(
        **tensors,
        identity=torch.eye(users, dtype=like.dtype, device=like.device)[..., None],
        first_antenna=torch.eye(antennas, 1, dtype=like.dtype, device=like.device),
        weights=rules.weights[:, None],
        floors=None if rules.floors is None else constant(rules.floors, like)[:, None],
        max_min=rules.max_min,
        **{
            x: getattr(circuit, x)
            for x in ("amplifies", "has_modes", "quantised", "switches", "coupled")
        },
    )


def _step_sizes(
    problem: Problem, tactics: dict[str, Tensor], iterations: int, later: bool, thins: bool
) -> list[StepSizes]:
    """Long steps on a dense surface, then short ones on a thin one; the last has fixed modes."""
    like, tuned = tactics["step"], TUNED
    left = torch.linspace(1, 0, iterations, dtype=like.dtype, device=like.device).view(-1, 1, 1, 1)
    low = (tuned.later_threshold if later else tuned.first_threshold) / tactics["density"]
    # Without amplifiers all amplitudes are equal, so the threshold has to reach their mean.
    high, open_ = tuned.last_threshold if problem.rules.circuit.amplifies else 1.0, left.sign()
    first = tuned.later_step if later else tuned.first_step
    columns = StepSizes(
        threshold=(low / high) ** left * (open_ * (high * thins)),
        step=((tuned.last_step + (first - tuned.last_step) * left) * tactics["step"]).clamp_max(
            0.9
        ),
        momentum=tuned.momentum * open_,
        rebalance=(tuned.power_step * tactics["rebalance"]).clamp_max(0.9),
        snap=1 - left * (1 - tuned.later_snap * later),
    )
    by_iteration = (x.contiguous().unbind() for x in torch.broadcast_tensors(*columns))
    return [StepSizes(*row) for row in zip(*by_iteration, strict=True)]
