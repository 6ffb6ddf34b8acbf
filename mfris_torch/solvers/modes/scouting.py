"""Scouting: many cheap starts that move modes, phases and powers together, with F eliminated.

Each generation thins a dense surface down to its count. The weak starts are then dropped, and
varied copies of the best take their places. docs/method.md has the derivation.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan, usual_count
from mfris_torch.solvers.modes.population import Counts, first_generation, next_generation, pick
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.starts import whole_count
from mfris_torch.solvers.modes.uplink.coefficients import select
from mfris_torch.solvers.modes.uplink.designs import downlink
from mfris_torch.solvers.modes.uplink.energy import funded
from mfris_torch.solvers.modes.uplink.iteration import iterate
from mfris_torch.solvers.modes.uplink.state import Constants, Pace, Starts
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import limit_amplitudes, settle

# An evolution strategy set these on validation channels. Pairs are for the first generation and
# for later ones, which begin near an optimum.
# A dense surface is smooth enough for long steps; a thin one oscillates above about 0.3.
_FIRST_STEPS, _LAST_STEP, _MOMENTUM, _REBALANCE = (0.65, 0.49), 0.23, 0.24, 0.8
# The threshold rises until about `count` elements pass it. Without amplifiers all amplitudes are
# equal, so it has to reach their mean.
_FIRST_THRESHOLDS, _LAST_THRESHOLD, _LAST_THRESHOLD_AT_LIMIT = (0.017, 0.04), 0.41, 1.0
_FIRST_SNAPS = (0.0, 0.3)
# The multiplier and the count move slowly, so their steps need not be paid for in every iteration.
_LEAN_EVERY, _COUNT_EVERY = 3, 4
# Among fewer elements than this, the network's errors begin to cost more than a longer list does.
_LEAST_SHORTLIST = 20
# The axis of the shortlist's length, which may change without another compilation.
_LIST_AXES = {
    f"{owner}.{name}": (axis, "listed")
    for owner, axis, names in (
        ("Shortlist", 1, ("index", "listed", "scale", "ceiling", "prior", "thrift")),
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
        kept, steps: the best `kept` starts of all generations get `steps` joint steps.
        breadth: the shortlist's length over the usual number of active elements.
        tolerance: a realization stops once a generation gains less than this share of its value.
        list_step: lengths are multiples of this. A batch is padded to its longest list, so it
            saves time if most realizations share that length.
    """

    starts: int
    iterations: tuple[int, ...]
    kept: int
    steps: int
    breadth: float = 5.0
    tolerance: float = 0.0
    list_step: int = 1


@dataclass
class _Best(Rows):
    """The best starts so far, best first on the last axis; the shapes are those of `downlink`."""

    value: Tensor
    u: Tensor
    on: Tensor
    beams: Tensor

    def top(self, count: int) -> "_Best":
        chosen = self.value.topk(min(count, self.value.shape[1])).indices
        return self.map(lambda x: pick(x, chosen))


def scout(
    problem: Problem, link: LinkBudget, plan: Plan, scouting: Scouting, draws: Draws
) -> Candidates:
    """A population of refined designs, `scouting.kept` for each realization."""
    tactics, constants, draws = plan.factors(), _constants(problem), draws.fork()
    thins = plan.modes is None and constants.has_modes
    whole = shortlist = _shortlist(problem, link, plan, tactics["share"][:, 0, 0], scouting)
    compiled = problem.rules.compiled

    def generation(starts: Starts, iterations: int, counts: Counts | None) -> tuple[Starts, _Best]:
        paces = _paces(problem, tactics, iterations, later=counts is None, thins=thins)
        leans = (float((iterations - n) % _LEAN_EVERY == 1) for n in range(iterations))
        turns = list(zip(paces, leans, strict=True))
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
        return starts, _Best(_promoted(problem, starts, value), starts.u, starts.on, beams)

    starts = first_generation(problem, link, shortlist, tactics, scouting.starts, draws)
    counts = Counts(problem, link, tactics, scouting.starts, draws)
    starts, latest = generation(starts, scouting.iterations[0], counts)
    best, rows = latest.top(scouting.kept), torch.arange(len(problem), device=latest.value.device)
    for number, iterations in enumerate(scouting.iterations[1:], 2):
        order = latest.value.argsort(dim=1, descending=True, stable=True)
        starts = next_generation(problem, shortlist, starts, order, thins, draws)
        (starts, latest), before = generation(starts, iterations, None), best.take(rows)
        after = before.map(lambda *x: torch.cat(x, -1), latest).top(before.value.shape[1])
        best = best.put(rows, after)
        if scouting.tolerance and number < len(scouting.iterations):
            gain = after.value[:, 0] - before.value[:, 0]
            moving = (gain > scouting.tolerance * after.value[:, 0].abs()).nonzero()[:, 0]
            if not len(moving):
                break
            rows, shortlist, latest = rows[moving], shortlist.take(moving), latest.take(moving)
            starts = Starts(*(x[moving] for x in starts))
            tactics = {name: x[moving] for name, x in tactics.items()}
    return _refined(problem, whole, best, scouting.steps)


def _shortlist(
    problem: Problem, link: LinkBudget, plan: Plan, share: Tensor, scouting: Scouting
) -> Shortlist:
    score = plan.score.nan_to_num(0.0)
    if plan.modes is not None:
        score = score.masked_fill(plan.modes == 0, -torch.inf)
        return Shortlist.of(problem, link, score, plan.modes.sum(1))
    count = whole_count(problem, usual_count(problem, link) * share)
    length = (count * (scouting.breadth / scouting.list_step)).round() * scouting.list_step
    length = length.clamp_min(_LEAST_SHORTLIST).clamp_max(problem.elements)
    return Shortlist.of(problem, link, score, length, plan.calibrated)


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
    floors, max_min = problem.objective.targets()
    return Constants(
        **dict(zip(numbers, constant(numbers.values(), like).unbind(), strict=True)),
        identity=torch.eye(users, dtype=like.dtype, device=like.device)[..., None],
        first_antenna=torch.eye(antennas, 1, dtype=like.dtype, device=like.device),
        weights=rules.weights[:, None],
        floors=None if floors is None else constant(floors, like)[:, None],
        max_min=max_min,
        amplifies=circuit.amplifies,
        has_modes=circuit.has_modes,
        quantised=circuit.quantised,
    )


def _paces(
    problem: Problem, tactics: dict[str, Tensor], iterations: int, later: bool, thins: bool
) -> list[Pace]:
    """Long steps on a dense surface, then short ones on a thin one; the last has fixed modes."""
    like, amplifies = tactics["step"], problem.rules.circuit.amplifies
    left = torch.linspace(1, 0, iterations, dtype=like.dtype, device=like.device).view(-1, 1, 1, 1)
    low = _FIRST_THRESHOLDS[later] / tactics["density"]
    high, open_ = _LAST_THRESHOLD if amplifies else _LAST_THRESHOLD_AT_LIMIT, left.sign()
    step = (_LAST_STEP + (_FIRST_STEPS[later] - _LAST_STEP) * left) * tactics["step"]
    columns = Pace(
        threshold=(low / high) ** left * (open_ * (high * thins)),
        step=step.clamp_max(0.9),
        momentum=_MOMENTUM * open_,
        rebalance=(_REBALANCE * tactics["rebalance"]).clamp_max(0.9),
        snap=1 - left * (1 - _FIRST_SNAPS[later]),
    )
    by_iteration = (x.contiguous().unbind() for x in torch.broadcast_tensors(*columns))
    return [Pace(*row) for row in zip(*by_iteration, strict=True)]


def _promoted(problem: Problem, starts: Starts, value: Tensor) -> Tensor:
    """The value, raised for the best start with each number of users if it cannot judge that."""
    value = value.nan_to_num(-1e9, -1e9, -1e9)
    if not problem.objective.favours_few_users:
        return value
    users = starts.served.sum(1, keepdim=True)
    rivals = value[:, None].masked_fill(users != users.mT, -torch.inf)
    return torch.where(value >= rivals.amax(-1), value + 1e3, value)


def _refined(problem: Problem, shortlist: Shortlist, best: _Best, steps: int) -> Candidates:
    """The best starts as designs over all M elements, after a few joint steps."""
    u, on, beams = (x.movedim(-1, 1) for x in (best.u, best.on, best.beams))
    F = shortlist.rotation[:, None] @ torch.complex(beams[:, :, 0], -beams[:, :, 1]).mT
    v = torch.complex(u[:, :, 0], u[:, :, 1]) / shortlist.scale.mT
    index = shortlist.index[:, None].expand_as(on)
    v, alpha = (
        x.new_zeros(*best.value.shape, problem.elements).scatter(2, index, x).flatten(0, 1)
        for x in (v, on)
    )
    active = ActiveProblem.of(problem.repeat(best.value.shape[1]), alpha)
    point = settle(active, F.flatten(0, 1), limit_amplitudes(active, active.gather(v)))
    return Candidates.of(active, refine(active, Iterate.at(active, point), steps))
