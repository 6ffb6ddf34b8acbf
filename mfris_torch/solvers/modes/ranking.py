"""What each element is worth at a design, and the re-ranking rule that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.physics.sides import over_sides
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.outlay import Outlay
from mfris_torch.solvers.modes.shortage import MOST_PRICE
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates
from mfris_torch.solvers.refinement.model import element_slopes


@dataclass
class Appraisal(Rows):
    """First-order economics of every element (B, M), with F and the prices held fixed.

    Attributes:
        point: the design, over all M elements.
        harm: (B, K, S) minus the objective's slope in the received powers.
        direction, size: (B, sides M) and (B, M), of d_m, the objective's slope in v_m.
        pull_size: |d_m| less the harm of forwarded noise and channel errors.
        gain_cost: mW for each unit of |v_m|^2.
        switch_cost: mW to switch the element on, lost harvest included.
        amplitude: the |v_m| that earns the most at the price of energy.
        merit: the log of that earning for each mW of `switch_cost`, less its value at the cut.
        price: (B,) of energy, kept above zero.
        count: (B,) the number of elements that earns the most.
        allowed, most: (B,) what limits that, or else M: the objective's constraints, and also its
            charge for the elements.
    """

    point: Point
    alpha: Tensor
    harm: Tensor
    direction: Tensor
    size: Tensor
    pull_size: Tensor
    gain_cost: Tensor
    switch_cost: Tensor
    amplitude: Tensor
    merit: Tensor
    price: Tensor
    count: Tensor
    allowed: Tensor
    most: Tensor


@dataclass
class Proposal(Rows):
    """The next modes: the `count` (B,) highest of `score` (B, M), starting at `amplitude`."""

    score: Tensor
    count: Tensor
    amplitude: Tensor


Proposer = Callable[[Problem, LinkBudget, Candidates, Appraisal], Proposal]


def appraise(problem: Problem, design: Candidates) -> Appraisal:
    """Appraise every element at one design for each row of `problem`."""
    circuit, whole = problem.rules.circuit, ActiveProblem.whole(problem, design.alpha)
    aim = aim_of(whole)
    point = aim.evaluate(design.F, design.v)
    slopes, relayed = aim.slopes(point, design.prices), whole.H @ design.F
    slope = slopes.in_v(element_slopes(whole.g, relayed, design.prices.amplitudes))
    # Only the part along the nearest coefficients that the hardware can set is to be had.
    direction = circuit.snap(slope)
    direction = circuit.scaled(direction, (circuit.gains(direction) + TINY**2).rsqrt())
    size = over_sides((slope * direction.conj()).real, circuit.sides).clamp_min(0)
    gain_harm = over_sides(slopes.gain_harm * abs2(direction), circuit.sides)
    gain_cost, amplitudes = slopes.gain_cost[:, : problem.elements], circuit.gains(design.v) + 1e-8
    amplitudes, pays = amplitudes.sqrt(), problem.rules.pays_for_elements
    # Where the objective charges for a gain, that harm is a price like the energy's.
    charge, gain_harm = gain_harm.clamp_min(0) * pays, gain_harm * (not pays)
    pull_size = torch.maximum(size - gain_harm * amplitudes, 1e-2 * size) + TINY

    assert point.supply is not None
    harvest = circuit.yields(point.supply.incident, whole.harvesting)
    switch_cost = (harvest + circuit.switching_draw).clamp_min(1e-9)
    least_price = 1e-2 * circuit.max_amplitude * (pull_size / switch_cost).mean(-1)
    price = torch.maximum(design.prices.energy, least_price)
    curvature = price[:, None] * gain_cost + (charge + TINY**1.5)
    amplitude = (pull_size / curvature).clamp_max(circuit.max_amplitude)
    earning = amplitude * (2 * pull_size - curvature * amplitude)
    merit = (earning / switch_cost + TINY**2).log()
    if problem.rules.count is not None:  # At a free count the last element earns just its cost.
        paid, earned = ((x * design.alpha).sum(1, keepdim=True) for x in (switch_cost, earning))
        dearth = (price[:, None] * paid / earned).nan_to_num(1.0).clamp(1, MOST_PRICE)
        merit = merit - (dearth - 1) * switch_cost.log()

    ranked, order = merit.sort(dim=-1, descending=True, stable=True)
    switched, efficiency, reach = (
        x.gather(1, order).cumsum(1)
        for x in (switch_cost, pull_size.square() / (gain_cost + TINY), pull_size)
    )

    def count_for(total: Tensor) -> Tensor:
        # n elements that share a budget b add about sqrt(b sum |d|^2 / cost), up to the gain limit.
        shared = ((total[:, None] - switched).clamp_min(0) * efficiency).sqrt()
        best = torch.minimum(shared, circuit.max_amplitude * reach).argmax(1) + 1
        return whole_count(problem, best.to(price.dtype))

    count = count_for(total := point.supply.spare + (switch_cost * design.alpha).sum(1))
    allowed = most = torch.full_like(count, problem.elements)
    if pays:
        outlay = Outlay(whole, point, slopes, design.prices, total)
        allowed = outlay.allowed_count(count_for)
        most = outlay.best_count(reach, (size * amplitudes).sum(1)).minimum(allowed)
        most = whole_count(problem, most)
        count = torch.minimum(count, most)
    beside = torch.stack([count - 1, count], 1).long().clamp(0, problem.elements - 1)
    cut = ranked.gather(1, beside).mean(-1, keepdim=True)
    return Appraisal(
        point=point,
        alpha=design.alpha,
        harm=-slopes.received,
        direction=direction,
        size=size,
        pull_size=pull_size,
        gain_cost=gain_cost,
        switch_cost=switch_cost,
        amplitude=amplitude,
        merit=merit - cut,
        price=price,
        count=count,
        allowed=allowed,
        most=most,
    )


def rerank(
    problem: Problem, link: LinkBudget, design: Candidates, appraisal: Appraisal
) -> Proposal:
    """The rule without a network: take the elements of the highest merit, and in doubt keep one.

    The merits overlook that the beams suit the active elements, which counts where all are alike.
    """
    score = TUNED.rule.score_scale * appraisal.merit + TUNED.rule.active_bonus * design.alpha
    return Proposal(score, appraisal.count, appraisal.amplitude)
