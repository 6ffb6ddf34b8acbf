"""Joint refinement of F and v for fixed modes: damped steps, kept only if the true value rises."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rates import off_diagonal
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import LocalModel, Prices, Step, first_prices, local_model
from mfris_torch.solvers.refinement.newton import newton_step
from mfris_torch.solvers.refinement.retraction import retract

Stepper = Callable[[ActiveProblem, Point, LocalModel, Tensor], Step]

FIRST_DAMPING = 1.0
_LEAST_DAMPING = 0.6
_RELAX, _TIGHTEN = 0.85, 2.5
_CHECK_EVERY = 5
# Larger matrices are faster in a library than unrolled, and would take minutes to compile.
_MOST_FUSED_USERS, _MOST_FUSED_ANTENNAS = 4, 16
_VARYING = {
    **{f"ActiveProblem.{name}": (1, "slots") for name in ("H", "index", "used")},
    "ActiveProblem.g": (2, "slots"),
    "ActiveProblem.H_pairs": (2, "elements"),
    "ActiveProblem.harvesting": (1, "elements"),
    "Radii.H_rows": (1, "elements"),
    "Point.v": (1, "slots"),
    "Point.incident": (1, "elements"),
}


@dataclass
class Iterate(Rows):
    """A point with the prices and the damping (B,) for its next step."""

    point: Point
    prices: Prices
    damping: Tensor

    @classmethod
    def at(cls, active: ActiveProblem, point: Point, prices: Prices | None = None) -> "Iterate":
        """Start from a point."""
        damping = torch.full_like(point.value, FIRST_DAMPING)
        return cls(point, prices or first_prices(active, point), damping)


def advance(active: ActiveProblem, state: Iterate, stepper: Stepper = newton_step) -> Iterate:
    """Take one step. Rows that it does not improve stay where they are, with more damping."""
    point = state.point
    model = local_model(active, point, state.prices)
    step = stepper(active, point, model, state.damping)
    by_v = (active.g * step.dv[:, None]).bmm(active.H).bmm(point.F)
    harm = (model.stiffness * off_diagonal(by_v.shape[1], by_v)).amax(-1)
    trial = retract(
        active,
        point.F + step.dF,
        point.v + step.dv,
        amplitudes=point.amplitudes + point.combined.bmm(step.dF) + by_v,
        softness=model.beam_curvature.amin(-1, keepdim=True) / harm.clamp_min(1e-12),
        growth=1 + 0.2 * (step.prices.energy > 0).to(harm.dtype),
        weights=model.weights,
    )
    better = trial.value > point.value
    if step.solved is not None:
        # Even a zero step would gain a little from the retraction, and so hide the failure.
        better = better & step.solved
    damping = torch.where(better, _RELAX * state.damping, _TIGHTEN * state.damping)
    return Iterate(
        trial.where(better, point),
        step.prices.where(trial.value.isfinite(), state.prices),
        damping.clamp(_LEAST_DAMPING, 1e6),
    )


_ADVANCE = Fusable(advance, _VARYING)


def refine(
    active: ActiveProblem,
    state: Iterate,
    steps: int,
    stepper: Stepper = newton_step,
    tolerance: float = 0.0,
) -> Iterate:
    """Take up to `steps` steps.

    With a `tolerance`, a row stops once five steps gain less than that share of its value.
    Without one there is no host synchronisation.
    """
    block = min(steps, _CHECK_EVERY) if tolerance else steps
    before = state.point.value
    if stepper is newton_step and _is_compiled(active):
        # A step never reads the count, and each one would be a kernel of its own.
        uncounted = replace(active, rules=replace(active.rules, count=None))
        state = _ADVANCE.repeated(uncounted, state, block)
    else:
        for _ in range(block):
            state = advance(active, state, stepper)
    if block == steps:
        return state
    value = state.point.value
    moving = (value - before > tolerance * value.abs()).nonzero()[:, 0]
    if not len(moving):
        return state
    rest = refine(active.take(moving), state.take(moving), steps - block, stepper, tolerance)
    return state.put(moving, rest)


def _is_compiled(active: ActiveProblem) -> bool:
    rules, (_, users, antennas) = active.rules, active.direct.shape
    small = users <= _MOST_FUSED_USERS and antennas <= _MOST_FUSED_ANTENNAS
    return rules.compiled and small and rules.circuit.harvester.fuses
