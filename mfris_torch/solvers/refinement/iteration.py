"""Joint refinement of F and v for fixed modes: damped steps, kept only if the true value rises."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.aims.general import violation
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.point import Point, Prices
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import (
    LocalModel,
    Step,
    carried_on,
    first_prices,
    local_model,
)
from mfris_torch.solvers.refinement.newton import newton_step
from mfris_torch.solvers.refinement.retraction import retract
from mfris_torch.solvers.refinement.stopping import CHECK_EVERY, Stopping

Stepper = Callable[[ActiveProblem, Point, LocalModel, Tensor], Step]

FIRST_DAMPING = 1.0
_LEAST_DAMPING = 0.6
_RELAX, _TIGHTEN = 0.85, 2.5
# After n steps that gained, the next carries on n / (n + this) of the last.
_INERTIA = 4
# Above this damping, a step has just failed, and gains beyond this share of their limit are held.
_CAUTIOUS_DAMPING, _NEAR_LIMIT = 1.4, 0.95
# How far a step may leave the scaled constraints of a general objective.
_MOST_VIOLATION = 2.0
# The share by which v may grow to use spare energy, where that has a price.
_MOST_GROWTH = 0.2
# Larger matrices are faster in a library than unrolled, and would take minutes to compile.
_MOST_FUSED_USERS, _MOST_FUSED_ANTENNAS = 4, 16
_VARYING = {
    **{f"ActiveProblem.{name}": (1, "slots") for name in ("H", "index", "used")},
    **{f"ActiveProblem.{name}": (2, "slots") for name in ("g", "g_power")},
    "ActiveProblem.whole_H": (1, "elements"),
    "ActiveProblem.harvesting": (1, "elements"),
    "Radii.H_rows": (1, "elements"),
    "Point.v": (1, "slots"),
    "Iterate.dv": (2, "slots"),
    "Supply.incident": (1, "elements"),
    "Supply.gain_cost": (1, "slots"),
}


@dataclass
class Iterate(Rows):
    """A point, with the prices and the damping (B,) for its next step.

    Attributes:
        gain: (B,) what the last step gained, or showed that there is to gain.
        forecast: (B,) the same, but less if the last two steps' gains fell.
        dv, dF: the last step, of which the next one carries a part on.
        streak: (B,) how many steps in a row have gained.
    """

    point: Point
    prices: Prices
    damping: Tensor
    gain: Tensor
    forecast: Tensor
    dv: Tensor
    dF: Tensor
    streak: Tensor

    @classmethod
    def at(cls, active: ActiveProblem, point: Point, prices: Prices | None = None) -> "Iterate":
        """Start from a point."""
        damping = torch.full_like(point.value, FIRST_DAMPING)
        prices, streak = prices or first_prices(active, point), torch.zeros_like(damping)
        dv, dF = streak.new_zeros(len(streak), 2, point.v.shape[1]), torch.zeros_like(point.F)
        unknown = 1e30 * damping
        return cls(point, prices, damping, unknown, unknown, dv, dF, streak)

    @property
    def violation(self) -> Tensor:
        """(B,) of a general objective's constraints."""
        return violation(self.point, self.prices)


def advance(active: ActiveProblem, state: Iterate, stepper: Stepper = newton_step) -> Iterate:
    """Take one step. Rows that it does not improve stay where they are, with more damping."""
    point, aim = state.point, aim_of(active)
    model = local_model(active, point, state.prices)
    momentum = (state.damping * state.streak / (state.streak + _INERTIA)).view(-1, 1, 1)
    model = carried_on(model, state.dv * momentum, state.dF * momentum)
    if state.prices.pieces is not None and active.balanced:
        # A gain that is clipped afterwards spoils the constraints that the step was to meet.
        near = model.frame.magnitude > _NEAR_LIMIT * active.rules.circuit.max_amplitude
        held = near & (state.damping > _CAUTIOUS_DAMPING)[:, None]
        model.free = model.free & ~torch.cat([held, torch.zeros_like(held)], 1)
    step = stepper(active, point, model, state.damping)
    trial = _moved(active, point, model, step)
    if step.corrected is not None:
        more = step.corrected(trial)
        second = _moved(
            active, point, model, replace(step, dv=step.dv + more.dv, dF=step.dF + more.dF)
        )
        trial = second.where(aim.merit(second, step.prices) > aim.merit(trial, step.prices), trial)
    gain = aim.merit(trial, step.prices) - aim.merit(point, step.prices)
    better = gain > 0
    if step.prices.pieces is not None:
        # No price holds an objective that grows without bound outside its constraints, as 1/P does.
        before, after = (violation(x, step.prices) for x in (point, trial))
        better = better & (after <= before.clamp_min(_MOST_VIOLATION))
    if step.solved is not None:
        # Even a zero step would gain a little from the retraction, and so hide the failure.
        better = better & step.solved
    damping = torch.where(better, _RELAX * state.damping, _TIGHTEN * state.damping)
    # A step that overshot shows that there is something to gain, too.
    overshoot = torch.minimum(0.1 * gain.abs(), 0.5 * state.gain).nan_to_num(0.0)
    gain, streak = torch.where(better, gain, overshoot), (state.streak + 1) * better
    return Iterate(
        trial.where(better, point),
        step.prices.where(trial.value.isfinite(), state.prices),
        damping.clamp(_LEAST_DAMPING, 1e6),
        gain,
        torch.where(streak > 1, gain * (gain / state.gain).clamp_max(1), gain),
        step.dv,
        step.dF,
        streak,
    )


def _moved(active: ActiveProblem, point: Point, model: LocalModel, step: Step) -> Point:
    v = point.v + model.frame.to_step(step.dv)
    amplitudes = active.combined(v).bmm(point.F)
    if active.rules.fixed_phases:
        # A gain must not reach zero, where its phase would be lost.
        phase = point.v.sgn()
        v = phase * (v * phase.conj()).real.clamp_min(1e-3) * (point.v.abs() > 1e-9)
    return retract(
        active,
        point.F + step.dF,
        v,
        amplitudes=torch.baddbmm(amplitudes, point.combined, step.dF),
        harm=-model.slopes.received,
        beam_price=model.beam_curvature.amin(-1, keepdim=True),
        growth=1 + _MOST_GROWTH * step.prices.energy.sign(),
        slopes=model.slopes,
    )


_ADVANCE = Fusable(advance, _VARYING)


def refine(
    active: ActiveProblem,
    state: Iterate,
    steps: int,
    stepper: Stepper = newton_step,
    stopping: Stopping | None = None,
) -> Iterate:
    """Take `steps` steps, or fewer by `stopping`. Without it there is no host synchronisation."""
    block = steps if stopping is None else min(steps, CHECK_EVERY)
    if stepper is newton_step and _is_compiled(active):
        # A step never reads the count, and each one would be a kernel of its own.
        uncounted = replace(active, rules=replace(active.rules, count=None))
        state = _ADVANCE.repeated(uncounted, state, block)
    else:
        for _ in range(block):
            state = advance(active, state, stepper)
    if block == steps or stopping is None:
        return state
    rows, stopping = checked(active, state, stopping)
    if not len(rows):
        return state
    if len(rows) == len(state.gain):
        return refine(active, state, steps - block, stepper, stopping)
    return state.put(
        rows,
        refine(active.take(rows), state.take(rows), steps - block, stepper, stopping.take(rows)),
    )


def checked(active: ActiveProblem, state: Iterate, stopping: Stopping) -> tuple[Tensor, Stopping]:
    """The rows that go on, and the rule for their next check."""
    gain, race = state.forecast if stopping.steady else state.gain, stopping.race
    moving = gain > stopping.least_gain
    if race is not None:
        standing = aim_of(active).standing(state.point, state.prices)
        missed = None if state.prices.pieces is None else state.violation
        hopeful, race = race.checked(gain, standing, state.point.value, missed)
        moving = moving & hopeful
    least = stopping.least_gain + stopping.impatience
    return moving.nonzero()[:, 0], replace(stopping, least_gain=least, race=race)


def _is_compiled(active: ActiveProblem) -> bool:
    rules, (_, users, antennas) = active.rules, active.direct.shape
    small = users <= _MOST_FUSED_USERS and antennas <= _MOST_FUSED_ANTENNAS
    plain = rules.original is None and rules.circuit.sides == 1 and not rules.fixed_phases
    return rules.compiled and small and plain and rules.circuit.harvester.fuses
