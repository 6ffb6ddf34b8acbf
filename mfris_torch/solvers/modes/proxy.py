"""The problem that is scouted in place of the true one, and how far the two are apart."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.objective import Objective
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2, plain_rates
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.aims.general import General
from mfris_torch.solvers.algebra import TINY, inner
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.scouting import scouted_weights
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates

# The factor on the channels' amplitudes in quiet scouting, and those on a design's power.
_QUIET, _POWER_FACTORS = 0.1, (1.0, 0.8, 0.8, 1.0, 1.2, 0.8)
# The logs of the factors on the power that are tried, upward and downward.
_LADDER = (4.5, 3.0, 2.2, 1.6, 1.2, 0.9, 0.7, 0.5, 0.35, 0.2, 0.1)
# Twice the power feeds twice the elements, each a little weaker, with twice the energy.
_HARVEST_EXPONENT = 0.8
# In nats for each user.
_HEADWAY = 0.2
# The surface is scouted only where it can run. The direct link is solved by itself.
_LEAST_AFFORDABLE = 1.5


def is_unlike_rates(problem: Problem) -> bool:
    """Whether the objective is more than a sum or the least of the rates that scouting knows."""
    original = problem.rules.original
    return original is not None and original.scenario.nominal().general


def unpriced_harvest(problem: Problem, link: LinkBudget) -> Tensor:
    """From 0 to 1 (B,), how well other beams would do than the one that scouting prices."""
    others = (link.harvest_at(0) / (link.harvest_at(1) + TINY)).clamp(0, 1)
    return others.square() * (problem.rules.circuit.has_modes and problem.direct.shape[2] > 1)


def is_faithful(problem: Problem, power: Tensor) -> Tensor:
    """Where (B,) the objective trades the scouted rates against power, and nothing else."""
    return (power < 1) & (not _is_own(problem))


def _is_own(problem: Problem) -> bool:
    original = problem.rules.original
    return original is not None and isinstance(original.scenario.objective, Objective)


def quietened(problem: Problem, swapped: Tensor | None = None) -> Problem:
    """With NOMA and RSMA, which decode interference, an SNR so low that nothing is nulled.

    Rows that are `swapped` (B,) get the other treatment.
    """
    if (original := problem.rules.original) is None:
        return problem
    factor = torch.ones_like(problem.H_pairs[:, 0, 0])
    quiet = (factor == 0 if swapped is None else swapped) ^ (original.scenario.access != "sdma")
    factor = factor.masked_fill(quiet, _QUIET)[:, None, None]
    return replace(problem, direct=problem.direct * factor, g=problem.g * factor)


def suitable_power(problem: Problem, link: LinkBudget, pool: Pool, power: Tensor) -> Tensor:
    """The share (B,) of the budget at which designs like the pool's, of `power`, would be best.

    Refinement alone cannot find it, since a design's count of elements holds its power up.
    """
    design = started(problem, *pool.designs(link, slice(1)), 0, power)
    active, steps = ActiveProblem.of(problem, design.alpha), constant(_LADDER, power)
    steps, v = torch.cat([steps, 0 * steps[:1], -steps]), active.gather(design.v)
    combined, harvest = active.combined(v), link.harvest_at(1)
    relayed = 1 - inner(active.direct, active.direct) / (inner(combined, combined) + TINY)
    harvested = harvest / (harvest + problem.rules.circuit.supply + TINY)
    # What a surface relays on harvested power grows faster than the power.
    exponent = (1 + _HARVEST_EXPONENT * relayed.clamp(0, 1) * harvested)[:, None]
    shares = (power[:, None] * steps.exp()).clamp_max(1)
    factors, received = shares / power[:, None], abs2(combined.bmm(design.F))
    if _is_own(problem):
        # One's own function is promised a true link, so the growth can only shorten the step.
        growth, shares = factors, power[:, None] * factors ** (1 / exponent)
    else:
        growth = factors**exponent
    if problem.rules.has_floors and not _is_own(problem):
        # Unrefined, the design falls short of its scouted value, and later moves will add to that.
        rates, weights = plain_rates(received) * math.log(2), problem.rules.weights
        shortfall = (pool.value[:, 0] - rates @ weights[: rates.shape[1]]) / weights.sum()
        growth = growth * (shortfall.clamp(0, 1) + _HEADWAY).exp()[:, None]
    terms, _ = General(active.repeat(len(steps))).terms(
        (received[:, None] * growth[..., None, None]).flatten(0, 1),
        abs2(v).repeat_interleave(len(steps), 0),
        (design.F[:, None] * factors.sqrt()[..., None, None]).flatten(0, 1),
        v.repeat_interleave(len(steps), 0),
    )
    # Refinement will share the rates out, so only their total has to pass the floors.
    met = ((terms.floors.sum(1) >= 0) & (terms.constraints >= 0).all(1)).view_as(shares)
    if problem.rules.circuit.has_modes:
        met = met & (affordable_count(problem, harvest[:, None] * shares) > _LEAST_AFFORDABLE)
    values = terms.value.view_as(shares).nan_to_num(-torch.inf).masked_fill(~met, -torch.inf)
    # Where nothing is met, the first and greatest share is taken.
    return shares.gather(1, values.argmax(1, keepdim=True))[:, 0]


def mismatch(problem: Problem, design: Candidates, power: Tensor) -> Tensor:
    """From 0 to 1 (B,), how far a design's power and weights are from those it was scouted for."""
    weights = _like_weights(problem, design) - scouted_weights(problem)
    # Under floors, scouting finds the weights itself.
    unknown = ~is_faithful(problem, power) & (not problem.rules.serves_all)
    shift = (inner(design.F, design.F) / power + TINY).log()
    return (weights.abs().mean(1) * unknown + shift.abs() / 2).nan_to_num(1.0).clamp_max(1)


def near(
    problem: Problem, link: LinkBudget, design: Candidates, cycle: int
) -> tuple[Problem, LinkBudget, Tensor, Tensor]:
    """The problem to scout, its link budget, the rates' weights (B, K), and the power (B,).

    A design's power is held up by its own count of elements, so others are tried around it.
    """
    power = inner(design.F, design.F).nan_to_num(1.0).clamp(TINY, 1)
    swapped = (power >= 0.99) & (cycle % 4 == 2)
    factor = _POWER_FACTORS[cycle % len(_POWER_FACTORS)]
    power = torch.where(power < 0.99, power * factor, power).clamp_max(1)
    scaled = problem.at_power(power)
    weights = _like_weights(problem, design)
    return quietened(scaled, swapped), LinkBudget.of(scaled, link.direct_F), weights, power


def _like_weights(problem: Problem, design: Candidates) -> Tensor:
    """Weights (B, K) from the Lagrangian's slopes. A receiver kept clear gets a small one."""
    active = ActiveProblem.of(problem, design.alpha)
    point = aim_of(active).evaluate(design.F, active.gather(design.v))
    slopes, received = aim_of(active).slopes(point, design.prices).received, abs2(point.amplitudes)
    wanted = (slopes.clamp_min(0) * received).sum(2)
    avoided = (-slopes * received.clamp_min(1)).clamp_min(0).amax(2)
    weights = torch.maximum(wanted, 0.2 * torch.minimum(avoided, wanted.amax(1, keepdim=True)))
    return (weights / weights.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(0.05)
