"""Alternating the two subproblems with the modes fixed."""

import numpy as np

from mfris_torch.solvers.ao.instance import Incumbent
from mfris_torch.solvers.ao.subproblems import Subproblems

_WINDOW = 5
_FIRST_REACH, _REACH_GROWTH, _MOST_REACH = 1.0, 1.5, 3.0
_PROBE_EVERY, _FIRST_PROBE = 4, 0.2


def alternate(steps: Subproblems, design: Incumbent, rounds: int) -> Incumbent:
    """Up to `rounds` alternations. A step is accepted only if the true objective rises.

    Plain alternation crawls: with F fixed, any move of v breaks the nulls, and with v fixed, F
    has no reason to deliver more energy. With `extrapolate`, the beamforming step is therefore
    first tried further along the path of v, and now and then at a larger or smaller gain.
    """
    instance, settings = steps.instance, steps.settings
    elements = np.flatnonzero(design.alpha)
    extrapolates = settings.extrapolate and len(elements) > 0
    previous, reach, probe, values = design.v, _FIRST_REACH, _FIRST_PROBE, [design.value]
    for number in range(rounds):
        start = design
        if extrapolates and number > 0:
            ahead = design.v + reach * (design.v - previous)
            design = with_beams(steps, design, instance.fitted(design.F, ahead, design.alpha))
            reach = reach / 2 if design is start else min(reach * _REACH_GROWTH, _MOST_REACH)
        previous = start.v
        if design is start:
            design = with_beams(steps, design, design.v)
        if extrapolates and instance.circuit.amplifies and number % _PROBE_EVERY == 1:
            unprobed, design = design, with_beams(steps, design, design.v * (1 + probe))
            if design is unprobed:
                probe = -probe / 2
            else:
                previous = previous * (1 + probe)
        if len(elements) and (surface := steps.surface(design, elements, None)):
            design = better(design, instance.score(design.F, surface.v, design.alpha))

        values.append(design.value)
        steps.history.objective.append(max([design.value, *steps.history.objective[-1:]]))
        if converged(values, settings.tolerance):
            break
    return design


def converged(values: list[float], tolerance: float) -> bool:
    """Whether the last few alternations gained less than `tolerance` of the value."""
    gain = values[-1] - values[max(0, len(values) - 1 - _WINDOW)]
    return gain <= 0 or (len(values) > _WINDOW and gain < tolerance * abs(values[-1]))


def with_beams(steps: Subproblems, design: Incumbent, v: np.ndarray) -> Incumbent:
    """`design`, or v with new beamformers if that is better."""
    F = steps.beamforming(design, v)
    return design if F is None else better(design, steps.instance.score(F, v, design.alpha))


def better(design: Incumbent, trial: Incumbent) -> Incumbent:
    """`trial` if it gains, else `design` itself."""
    return trial if trial.value > design.value else design
