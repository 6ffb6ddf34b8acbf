"""Telling the realizations on which scouting alone cannot be trusted."""

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, weighted_gram
from mfris_torch.solvers.modes.link_budget import USUAL_BEAM_SHARE, LinkBudget
from mfris_torch.solvers.modes.plan import usual_count
from mfris_torch.solvers.problem import Problem

# With so few affordable elements, one more or less changes the whole design. Below the lower end
# not even one can run.
_STARVED = (0.7, 12.0)
# The network has seen no smaller surface.
_LEAST_ELEMENTS = 32
# On varied validation channels, scouting first lost to plain refinement just above the first of
# these stiffnesses. Above the second, optima differ by whole bits and take many starts to find.
_STIFF, _VERY_STIFF = 20.0, 100.0
# Below this many affordable elements, there is about one optimum for each set of users.
_BARELY_POWERED = 4.0


def hard_rows(problem: Problem, link: LinkBudget, value: Tensor) -> tuple[Tensor, Tensor]:
    """Which realizations (B,) need a second pass after one that reached `value`, and which of
    those a wide one."""
    stiff = stiffness(problem, link)
    if not problem.rules.circuit.has_modes:
        return stiff > _STIFF, torch.zeros_like(stiff, dtype=torch.bool)
    failed = value <= problem.objective.direct_value(link.direct_snr, problem.rules.weights)
    starved = (link.affordable < _STARVED[1]) | (problem.elements < _LEAST_ELEMENTS)
    second = (link.affordable > _STARVED[0]) & (failed | starved | (stiff > _STIFF))
    return second, second & (failed | (link.affordable < _BARELY_POWERED) | (stiff > _VERY_STIFF))


def stiffness(problem: Problem, link: LinkBudget) -> Tensor:
    """The power (B,) that the surface adds in its strongest direction, over the weakest that the
    users need.

    It is large when a strong surface sits behind a first hop of low rank. The surface must then
    null itself at all users but one, which scouting's first-order steps cannot do.
    """
    circuit, (_, users, antennas) = problem.rules.circuit, problem.direct.shape
    count = torch.full_like(link.affordable, problem.elements)
    amplitudes = count.square()
    if circuit.has_modes:
        count = usual_count(problem, link).clamp(1, problem.elements)
        amplitudes = (count * circuit.max_amplitude).square()
    if circuit.inefficiency:
        budget = (link.harvest_at(USUAL_BEAM_SHARE) + circuit.supply) / 2
        draw = circuit.inefficiency * USUAL_BEAM_SHARE * link.along.mean(1) + TINY
        amplitudes = torch.minimum(amplitudes, count * budget / draw)
    coherent = amplitudes * abs2(problem.g).mean(2).amax(1) / problem.elements
    gram = weighted_gram(problem.H_pairs, coherent[:, None].expand_as(link.along))
    gram = torch.baddbmm(gram, problem.direct.mH, problem.direct)
    weakest = torch.linalg.eigvalsh(gram)[:, max(0, antennas - users)]
    return coherent * link.along.sum(1) / (1 + weakest.clamp_min(0))
