"""Scouting: many cheap starts that move modes, phases and powers together, with F eliminated.

The first generation thins dense surfaces down to their counts. Later ones descend from the best so
far, and are shaken and thinned again, or exchange single elements. docs/method.md derives both.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import MOST_STRETCH, Plan, slowness
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.population import (
    Counts,
    first_generation,
    lots,
    offspring,
    shaken,
)
from mfris_torch.solvers.modes.scheduling import invites_users, scouted_weights
from mfris_torch.solvers.modes.shortage import Shortage, is_short
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED, Tuning
from mfris_torch.solvers.modes.uplink.admission import enlarged, reseated
from mfris_torch.solvers.modes.uplink.coefficients import select
from mfris_torch.solvers.modes.uplink.designs import downlink
from mfris_torch.solvers.modes.uplink.energy import funded
from mfris_torch.solvers.modes.uplink.exchange import exchanged
from mfris_torch.solvers.modes.uplink.iteration import iterate
from mfris_torch.solvers.modes.uplink.seats import seated
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, StepSizes
from mfris_torch.solvers.problem import Problem

# The members of a pool.
POOL = 16
# The multiplier moves slowly, so its step need not be paid for in every iteration.
_MULTIPLIER_EVERY = 3
# The first generation sets its counts again when so many iterations are left.
_SETTLING = 3
# Elements on a shortlist beside those of the parents.
_LEAST_UNTRIED = 12
# A batch is padded to its longest list, so lengths are multiples of this, which most then share.
_LIST_STEP = 4
# The axis of the shortlist's length, which may change without another compilation.
_LIST_AXES = {
    f"{owner}.{name}": (axis, "listed")
    for owner, axis, names in (
        (
            "Shortlist",
            1,
            ("index", "H", "listed", "scale", "ceiling", "intake", "prior", "preference"),
        ),
        ("Shortlist", 2, ("first_hop", "forwarding")),
        ("Exposure", 1, ("spill",)),
        ("Exposure", 2, ("paths", "first_hop", "second_hop")),
        ("Shortlist", 3, ("cascade", "g")),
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
        breadth, least: the shortlist's length over a small count, and its least length.
        exchanges: how many elements an offspring exchanges. With none it is thinned anew.
        brood: the least offspring of each parent. Few keep a pool varied, and many converge sooner.
        turns: whether all first starts turn their beams to the surface. Those that do not are
            ahead at first, and crowd the others out.
    """

    starts: int
    iterations: tuple[int, ...]
    breadth: float
    least: int = 20
    exchanges: int = 0
    brood: int = 2
    turns: bool = False


def scout(
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    scouting: Scouting,
    draws: Draws,
    parents: Pool | None = None,
) -> tuple[Pool, Tensor]:
    """The best of all generations, which descend from any `parents`; and each one's top (B, G).

    Rows that converge slowly get a multiple of the iterations.
    """
    tuned = Tuning.of(plan.tactics)
    count = plan.count(problem, link, tuned.share[:, 0, 0])
    stretches = slowness(count, link).sqrt().round().clamp_max(MOST_STRETCH)
    required = count if plan.modes is not None and not plan.trims else problem.rules.count or 1
    short = is_short(problem, link, required)
    least, stretch, any_short = map(int, torch.stack([*stretches.aminmax(), short.any()]).tolist())
    if least < stretch:
        groups = [(stretches == x).nonzero()[:, 0] for x in stretches.unique()]
        return _in_groups(groups, problem, link, plan, scouting, draws, parents)
    constants, draws = Constants.of(problem), draws.fork()
    shortage = Shortage.of(problem, link, required) if any_short else None
    # The iteration swings about a stiff optimum, by less as its last steps shrink.
    tuned = tuned._replace(last_step=tuned.last_step / stretch)
    thins = (plan.modes is None or plan.trims) and constants.has_modes
    shortlist = _shortlist(problem, link, plan, tuned, scouting, parents, count, shortage)
    compiled, size, seats = problem.rules.compiled, scouting.starts, len(constants.identity)
    weights = scouted_weights(problem.rules) if plan.weights is None else plan.weights

    def admitted(starts: Starts, later: bool) -> Starts:
        starts = funded(shortlist, constants, starts)
        if starts.users is not None:
            return reseated(shortlist, constants, starts, weights)
        if later and invites_users(problem):  # Some first starts serve fewer users on purpose.
            return enlarged(shortlist, constants, starts)
        return starts

    def generation(
        starts: Starts, iterations: int, later: bool, thins: bool, counts: Counts | None = None
    ) -> Pool:
        updates = (float((iterations - n) % _MULTIPLIER_EVERY == 1) for n in range(iterations))
        turns = list(zip(_step_sizes(tuned, iterations, later, thins), updates, strict=True))
        recount = (iterations - _SETTLING) * (counts is not None)
        # Between these iterations the starts are left to the kernel.
        stops = sorted({0, recount, (iterations - 1) * thins, iterations})
        starts = admitted(starts, later)
        for number, stop in pairwise(stops):
            if counts and number == recount:
                starts = funded(shortlist, constants, counts.set_for(starts))
            if thins and number == iterations - 1:
                starts = select(shortlist, constants, starts, compiled)
            starts = _ITERATE.in_turn(compiled, (shortlist, constants), starts, turns[number:stop])
        return Pool.of(*_DOWNLINK(compiled, shortlist, constants, starts), weights)

    def founders(iterations: int) -> Pool:
        starts = first_generation(
            problem, link, shortlist, tuned, weights, plan.users, size, scouting.turns, draws
        )
        counts = Counts(problem, link, shortlist, tuned, size, draws) if thins else None
        starts = seated(counts.set_for(starts) if counts else starts, seats)
        return generation(starts, iterations, later=False, thins=thins, counts=counts)

    def descendants(pool: Pool, iterations: int) -> Pool:
        starts = offspring(problem, shortlist, pool, tuned, size, draws, scouting.brood)
        starts = seated(starts, seats)
        if scouting.exchanges:
            starts = funded(shortlist, constants, starts)
            order = lots(problem, shortlist, size, draws)
            starts = exchanged(shortlist, constants, starts, order, scouting.exchanges)
            return generation(starts, iterations, later=True, thins=False)
        if not thins:
            starts = starts._replace(active=shortlist.length.expand_as(starts.active))
        starts = shaken(problem, shortlist, starts, tuned, thins, draws)
        return generation(starts, iterations, later=True, thins=thins)

    pool, tops = parents and parents.on_list(shortlist), []
    for iterations in (stretch * x for x in scouting.iterations):
        found = founders(iterations) if pool is None else pool.joined(descendants(pool, iterations))
        pool = found.best(POOL)
        tops.append(pool.value[:, 0])
    assert pool is not None
    return pool.on_surface(shortlist, problem.elements), torch.stack(tops, 1)


def _in_groups(
    groups: list[Tensor],
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    scouting: Scouting,
    draws: Draws,
    parents: Pool | None,
) -> tuple[Pool, Tensor]:
    """`scout` for each group of rows by itself, with the numbers that one call would draw."""

    def scouted(rows: Tensor) -> tuple[Pool, Tensor]:
        part = problem.take(rows), link.take(rows), plan.take(rows)
        return scout(*part, scouting, draws.copy(), parents and parents.take(rows))

    (pools, tops), order = zip(*map(scouted, groups), strict=True), torch.cat(groups).argsort()
    draws.fork()  # The caller's stream moves on as after one call.
    return Pool.cat(pools).take(order), torch.cat(tops)[order]


def _shortlist(
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    tuned: Tuning,
    scouting: Scouting,
    parents: Pool | None,
    count: Tensor,
    shortage: Shortage | None = None,
) -> Shortlist:
    score = plan.score.nan_to_num(0.0)
    if shortage:
        score = score - TUNED.shortage.listing * shortage.handicap
    breadth = scouting.breadth * (1 if plan.calibrated else TUNED.rule.breadth)
    # Only the ranks near the cut are in doubt, and their number grows as the count's root.
    doubtful = torch.minimum(count, (TUNED.starts.few_elements * count).sqrt())
    length = count + (breadth - 1) * doubtful
    if parents is not None:
        # Their elements lead, still in their order: a tie would leave their ranks to rounding.
        (least, top), taken = score.aminmax(dim=1, keepdim=True), parents.on.amax(2)
        score = torch.where(taken > 0, top + 0.01 * (score - least) + 0.01, score)
        length = torch.maximum(length, taken.sum(1) + _LEAST_UNTRIED)
    length = ((length / _LIST_STEP).round() * _LIST_STEP).clamp_min(scouting.least)
    if plan.modes is not None:
        score, given = score.masked_fill(plan.modes == 0, -torch.inf), plan.modes.sum(1)
        length = torch.minimum(length, given) if plan.trims else given
    logits = plan.calibrated and plan.modes is None
    length = length.clamp_max(problem.elements)
    return Shortlist.of(problem, link, score, length, tuned, logits, plan.most, shortage)


def _step_sizes(tuned: Tuning, iterations: int, later: bool, thins: bool) -> list[StepSizes]:
    """Long steps on a dense surface, then short ones on a thin one; the last has fixed modes."""
    like = tuned.last_step
    left = torch.linspace(1, 0, iterations, dtype=like.dtype, device=like.device).view(-1, 1, 1, 1)
    low = 1 / (tuned.later_density if later else tuned.first_density)
    high, open_ = tuned.later_last_threshold if later else tuned.last_threshold, left.sign()
    first, last = tuned.later_step if later else tuned.first_step, tuned.last_step
    thresholds = (low / high) ** left * (open_ * (high * thins))
    steps = torch.lerp(last, first, left).clamp_max(0.9)
    # A part of the last move, whose step was longer.
    momenta = (tuned.later_momentum if later else tuned.momentum) * open_ * steps.roll(1, 0) / steps
    snaps = 1 - left * (1 - tuned.later_snap * later)
    rows = zip(
        thresholds.unbind(), *(x[..., None].unbind() for x in (steps, momenta, snaps)), strict=True
    )
    return [StepSizes(threshold, tuned.power_step, *others) for threshold, *others in rows]
