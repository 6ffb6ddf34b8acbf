"""Rounding to a phase grid at the best common rotation.

For one antenna and one user, the optimum rounds every path toward one common direction, which
lies within half a step of the direct path's. Turning that direction changes one element at a
time, so all candidates follow from a sort and a running sum.
"""

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.solvers.point import evaluate
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates
from mfris_torch.solvers.refinement.model import element_slopes


def best_rotation(problem: Problem, design: Candidates) -> Candidates:
    """The design with its phases rounded at a better rotation, where there is one, and F fixed."""
    if not problem.rules.circuit.quantised:
        return design
    active = ActiveProblem.of(problem, design.alpha)
    point = evaluate(active, design.F, active.gather(design.v))
    trial = evaluate(active, point.F, _swept(active, point.F, point.v))
    point = trial.where(trial.value > point.value, point)
    value = point.value.nan_to_num(nan=-torch.inf)
    return Candidates(point.F, active.scatter(point.v), design.alpha, value, design.prices)


def _swept(active: ActiveProblem, F: Tensor, v: Tensor) -> Tensor:
    """The best v (B, A) that aligns the paths with the direct signals, give or take half a step."""
    step, relayed = active.rules.circuit.phase_step, active.H @ F
    signals = ((active.direct @ F).diagonal(dim1=1, dim2=2) + 1e-15).sgn() * active.rules.weights
    wanted = element_slopes(active.g, relayed, torch.diag_embed(signals)).angle() / step
    # At a turn of minus half a step each phase rounds down; it moves up as the turn passes `when`.
    lower, when = wanted.floor() * step, 1 - (wanted - wanted.floor())
    low, high = (torch.polar(v.abs(), lower + x) for x in (0, step))
    order = when.argsort(1)
    changes = (active.g * (high - low)[:, None]).mT[..., None] * relayed[:, :, None]
    changes = changes.gather(1, order[..., None, None].expand_as(changes)).cumsum(1)
    amplitudes = (active.combined(low) @ F)[:, None] + torch.cat([0 * changes[:, :1], changes], 1)
    signal, interference = split_received(abs2(amplitudes))
    moved = (torch.log1p(signal / (1 + interference)) @ active.rules.weights).argmax(
        1, keepdim=True
    )
    return torch.where(order.argsort(1) < moved, high, low)
