"""Telling the realizations on which scouting alone cannot be trusted."""

from enum import IntEnum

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
# The network has seen no surface below the first size. Below the second, every count is tried.
_LEAST_ELEMENTS, _FEW_ELEMENTS = 32, 16
# On varied validation channels, scouting first lost to plain refinement just above the first of
# these stiffnesses. Above the second, optima differ by whole bits and take many starts to find.
_STIFF, _VERY_STIFF = 20.0, 100.0
# Rich scattering keeps the first hop's eigenvalues above this part of the largest. Below it, who
# gets the few strong beams matters, once the stiffness passes the second number.
_LOW_RANK, _NOTABLE = 0.03, 2.0
# Scouting feeds the surface through the first hop's strongest beam. Near Rayleigh fading the next
# one passes this part of it, and the choice among beams makes optima of its own. Most of all with
# several antennas for each user, which leave the beams free to choose.
_FLAT, _SPARE = 0.6, 3
# Below this many affordable elements, there is about one optimum for each set of users.
_BARELY_POWERED = 4.0
# Optima differ by about this share of a rate, so a floor missed by less may be met at another one.
_NEAR_MISS = 0.05


class Difficulty(IntEnum):
    """How much more a realization needs after the first pass."""

    NONE = 0
    MILD = 1
    HARD = 2
    HARDEST = 3


def difficulty(problem: Problem, link: LinkBudget, value: Tensor) -> Tensor:
    """Each realization's `Difficulty` (B,), after a first pass that reached `value`."""
    stiff, rank, runner_up = _spectra(problem, link)
    has_floors = any(problem.objective.targets()[0] or ())
    nearly = (value < 0) & (value > -_NEAR_MISS) & has_floors
    if not problem.rules.circuit.has_modes:
        return (nearly * int(Difficulty.MILD)).masked_fill(stiff > _STIFF, int(Difficulty.HARD))
    failed = value <= problem.objective.direct_value(link.direct_snr, problem.rules.weights)
    starved = (link.affordable < _STARVED[1]) | (problem.elements < _LEAST_ELEMENTS)
    flat = (runner_up > _FLAT) & (not problem.rules.circuit.supply)
    level = (nearly | flat | ((rank < _LOW_RANK) & (stiff > _NOTABLE))) * int(Difficulty.MILD)
    level = level.masked_fill(starved | (stiff > _STIFF), int(Difficulty.HARD))
    hardest = failed | (link.affordable < _BARELY_POWERED) | (stiff > _VERY_STIFF)
    _, users, antennas = problem.direct.shape
    hardest |= (flat & (antennas >= _SPARE * users)) | (problem.elements < _FEW_ELEMENTS)
    return level.masked_fill(hardest, int(Difficulty.HARDEST)) * (link.affordable > _STARVED[0])


def _spectra(problem: Problem, link: LinkBudget) -> tuple[Tensor, Tensor, Tensor]:
    """The stiffness (B,), and the first hop's weakest needed and second eigenvalue over its first.

    Stiffness is the power that the surface adds in its strongest direction, over the weakest
    direction that the users need. It is large when a strong surface sits behind a first hop of low
    rank. The surface must then null itself at all users but one, which first-order steps cannot do.
    """
    circuit, (_, users, antennas) = problem.rules.circuit, problem.direct.shape
    count = torch.full_like(link.affordable, problem.elements)
    amplitudes = count.square()
    if circuit.has_modes:
        count = usual_count(problem, link).clamp(1, problem.elements)
        amplitudes = (count * circuit.max_amplitude).square()
    if circuit.amplifies:
        budget = (link.harvest_at(USUAL_BEAM_SHARE) + circuit.supply) / 2
        draw = circuit.inefficiency * USUAL_BEAM_SHARE * link.along.mean(1) + TINY
        amplitudes = torch.minimum(amplitudes, count * budget / draw)
    coherent = amplitudes * abs2(problem.g).mean(2).amax(1) / problem.elements
    hop = weighted_gram(problem.H_pairs, coherent[:, None].expand_as(link.along))
    grams = torch.stack([hop, torch.baddbmm(hop, problem.direct.mH, problem.direct)])
    own, joint = torch.linalg.eigvalsh(grams).clamp_min(0)
    needed = max(0, antennas - users)
    relative = torch.nn.functional.pad(own / (own[:, -1:] + TINY), (1, 0))
    return own[:, -1] / (1 + joint[:, needed]), relative[:, needed + 1], relative[:, -2]
