"""Rounding to a phase grid at the best common rotation.

For one user, the optimum rounds every path toward one common direction. Turning that direction
changes one element at a time, so all candidates follow from a sort and a running sum.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, Trial
from mfris_torch.solvers.refinement.iteration import refine
from mfris_torch.solvers.refinement.model import element_slopes
from mfris_torch.solvers.refinement.retraction import limit_amplitudes, settle

# Which way each phase rounds depends on the last digits of the free optimum. One user can gain
# from that; with several, the nulls decide. For each: the most free steps, the least gain to go on
# for, and the alternations between phases and beamformers.
_ONE_USER, _SEVERAL = (90, 1e-6, 3), (9, 1e-4, 1)


def best_rotation(problem: Problem, design: Candidates, steps: int) -> Candidates:
    """The design with its phases rounded anew, from where they would go without their grid."""
    circuit = problem.rules.circuit
    if not circuit.quantised:
        return design
    active = ActiveProblem.of(problem, design.alpha)
    free = replace(active, rules=replace(active.rules, circuit=replace(circuit, quantised=False)))
    point = aim_of(free).evaluate(design.F, active.gather(design.v))
    most, tolerance, alternations = _ONE_USER if problem.direct.shape[1] == 1 else _SEVERAL
    state = refine(*Trial.at(free, point, design.prices), most, stopping=design.within(tolerance))
    wanted = state.point.v
    for _ in range(alternations):
        v = limit_amplitudes(active, _swept(active, state.point, wanted))
        state = refine(*Trial.at(active, settle(active, state.point.F, v), state.prices), steps)
        design = Candidates.of(active, state).better(design)
        wanted = element_slopes(active.g, active.H @ state.point.F, state.prices.amplitudes)
    return design


def _swept(active: ActiveProblem, point: Point, wanted: Tensor) -> Tensor:
    """The best v (B, A) with the phases of `wanted`, turned by up to half a step and rounded."""
    step, relayed = active.rules.circuit.phase_step, active.H @ point.F
    steps = wanted.angle() / step
    # At a turn of minus half a step each phase rounds down; it moves up as the turn passes `when`.
    lower, when = steps.floor() * step, 1 - (steps - steps.floor())
    low, high = (torch.polar(point.v.abs(), lower + x) for x in (0, step))
    order = when.argsort(1)
    changes = (active.g * (high - low)[:, None]).mT[..., None] * relayed[:, :, None]
    changes = changes.gather(1, order[..., None, None].expand_as(changes)).cumsum(1)
    amplitudes = (active.combined(low) @ point.F)[:, None] + torch.cat(
        [0 * changes[:, :1], changes], 1
    )
    # The beamformers will restore the nulls, so the signals alone decide.
    signal = split_received(abs2(amplitudes))[0] / point.noise[:, None]
    rates = torch.log1p(signal) @ active.rules.weights[: signal.shape[2]]
    return torch.where(order.argsort(1) < rates.argmax(1, keepdim=True), high, low)
