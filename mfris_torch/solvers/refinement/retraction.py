"""Bringing a trial design back onto the constraints without losing its interference nulls."""

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY, inner, overlap, ridge, rounding, solve_loaded
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import Point, Slopes, Supply
from mfris_torch.solvers.problem import ActiveProblem

# A design in deficit keeps this much gain, relative to one element's draw, to keep its phases.
_LEAST_DRAW = 1e-3
# This gives a zero a phase. Below it, the slope of 1 / |v| would overflow in single precision.
_LEAST_AMPLITUDE = 1e-12
# A surface without amplifiers has no gain to shrink afterwards, so it aims inside the limit.
STATIC_MARGIN = 1e-3
# Power moves by at most this share, and hardly among beams that are this weak or this much alike.
_MOST_SHIFT, _LEAST_POWER, _LEAST_LEAD = 0.5, 1e-3, 0.1


def limit_amplitudes(active: ActiveProblem, v: Tensor) -> Tensor:
    """v on the phase grid and within the amplitude limit; exactly on it for a passive surface."""
    circuit = active.rules.circuit
    v = circuit.snap(v + _LEAST_AMPLITUDE)
    scale = circuit.max_amplitude * circuit.gains(v).rsqrt()
    return circuit.scaled(v, scale.clamp_max(1) if active.balanced else scale) * active.used


def fit_budget(
    active: ActiveProblem,
    supply: Supply,
    v: Tensor,
    most: Tensor | float = 1.0,
    least_draw: float = _LEAST_DRAW,
) -> Tensor:
    """v scaled by one factor, of at most `most`, so that the amplifiers use the spare energy."""
    if not active.rules.circuit.amplifies:
        return v
    # Rounding must not turn a balanced design into one that pays the deficit penalty.
    budget = supply.spare.sub(supply.spare + active.static, alpha=rounding(supply.spare))
    least = least_draw * active.rules.energy_scale
    scale = knowledge_of(active).affordable_gain(supply, abs2(v), budget, least).sqrt()
    return v * scale.clamp_max(most)[:, None]


def settle(
    active: ActiveProblem,
    F: Tensor,
    v: Tensor,
    weights: Tensor | None = None,
    least_draw: float = _LEAST_DRAW,
) -> Point:
    """Keep to the power budget, shrink v until the energy balances, and score the result."""
    aim = aim_of(active)
    F = aim.within_power(aim.share_power(F, v, weights))
    if not active.balanced:
        return aim.evaluate(F, v)
    supply = knowledge_of(active).supply(F)
    return aim.evaluate(F, fit_budget(active, supply, v, least_draw=least_draw), supply)


def retract(
    active: ActiveProblem,
    F: Tensor,
    v: Tensor,
    *,
    amplitudes: Tensor,
    harm: Tensor,
    beam_price: Tensor,
    growth: Tensor | float = 1.0,
    least_draw: float = _LEAST_DRAW,
    slopes: Slopes | None = None,
) -> Point:
    """Fit v to its limits, then correct F so that the interference returns to `amplitudes`.

    Args:
        active: the problem.
        F: (B, N, S) trial beamformers.
        v: (B, A) trial coefficients.
        amplitudes: (B, K, S) the received amplitudes that the trial was meant to have.
        harm: (B, K, S) minus the objective's slope in their powers; above zero for interference.
        beam_price: (B, 1) what a change of F costs against that harm.
        growth: the most by which v may be scaled up to use spare energy.
        least_draw: what the amplifiers keep in a deficit, over one element's draw.
        slopes: those of the step, which say whose floor binds and what each beam harvests.
    """
    v, deficit = limit_amplitudes(active, v), None
    if active.balanced:
        supply = knowledge_of(active).supply(aim_of(active).within_power(F))
        if active.rules.circuit.amplifies:
            v = limit_amplitudes(active, fit_budget(active, supply, v, growth, least_draw))
        else:
            deficit = STATIC_MARGIN * active.static - supply.spare
    combined, softness = active.combined(v), beam_price / harm.amax(-1).clamp_min(1e-12)
    missed = (amplitudes - combined.bmm(F)) * harm.clamp_min(0).sign()
    change = regularised_inverse(combined, softness, missed)
    if slopes is None or deficit is None:
        return settle(active, F + change, v, slopes.weights if slopes else None, least_draw)
    if active.rules.original is not None:  # Unused power is the first remedy for a deficit.
        earned, room = inner(slopes.harvest, F).clamp_min(TINY), inner(F, F).reciprocal() - 1
        more = torch.minimum(deficit / earned, room.clamp_max(_MOST_SHIFT)).clamp_min(0)
        F, change = (x * (1 + more).sqrt()[:, None, None] for x in (F, change))
        deficit = deficit - more * earned
    return settle(active, _harvesting(F, change, slopes.harvest, deficit), v, slopes.weights)


def nulling(
    active: ActiveProblem, F: Tensor, v: Tensor, amplitudes: Tensor, harm: Tensor, ease: Tensor
) -> Tensor:
    """v, changed so that the interference returns to `amplitudes` under the same F.

    The first five are as in `retract`. A change costs its square over `ease` (B, A).
    """
    weights, unit = harm.clamp_min(0).sqrt(), ease.sqrt()
    paths = (active.g * unit[:, None])[:, :, None] * active.H.bmm(F).mT[:, None]
    missed = (amplitudes - active.combined(v).bmm(F)) * weights
    return v + unit * ridge((paths * weights[..., None]).flatten(1, 2), missed.flatten(1))


def _harvesting(F: Tensor, change: Tensor, slope: Tensor, deficit: Tensor) -> Tensor:
    """F + `change`, with power moved to the beams that harvest more.

    A surface without amplifiers has no other way to make up for what the change costs, and for any
    `deficit` (B,) in mW. It keeps the nulls. `slope` is the slack's, in F.
    """
    F = F + change
    powers = squared_norm(F, 1)
    mean = inner(slope, F) / powers.sum(1).clamp_min(TINY)
    slope = torch.addcmul(slope, F, mean[:, None, None], value=-1)  # At a fixed total power.
    lead = overlap(slope, F).sum(1) / (powers + _LEAST_POWER)
    spread = torch.addcmul((powers * lead * lead).sum(1), mean, mean, value=_LEAST_LEAD**2)
    missing = deficit.sub(inner(slope, change), alpha=2).clamp_min(0) / spread.clamp_min(TINY)
    return F * (1 + (lead * missing[:, None]).clamp(-_MOST_SHIFT, _MOST_SHIFT)).sqrt()[:, None]


def regularised_inverse(combined: Tensor, softness: Tensor, targets: Tensor) -> Tensor:
    """C^H (C C^H + diag(softness))^-1 targets: (B, N, K)."""
    return combined.mH.bmm(solve_loaded(combined.bmm(combined.mH), softness, targets))
