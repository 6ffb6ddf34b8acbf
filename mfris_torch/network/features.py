"""What the predictor sees: ratios and SNRs, never raw units or positions.

Every feature is unchanged by reordering users or rotating a user's phase, and the element
features follow a reordering of the elements.
"""

import math

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.energy import incident_power
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.physics.sides import over_sides
from mfris_torch.solvers.algebra import TINY, leverage
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count, total_harvest
from mfris_torch.solvers.modes.plan import novelties
from mfris_torch.solvers.modes.ranking import Appraisal
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates

# Of each element or user, and of the whole realization. The last `KIND_FEATURES` of those tell
# the kind of problem, and how much energy it has.
KIND_FEATURES = 10
PLAN_FEATURES = (11, 22 + KIND_FEATURES)
REVISION_FEATURES = (18, 29 + KIND_FEATURES)
USER_FEATURES = (8, PLAN_FEATURES[1])
_LIMIT = 6.0


def plan_features(problem: Problem, link: LinkBudget) -> tuple[Tensor, Tensor]:
    """Element (B, M, 11) and global (B, 32) features before any element is on."""
    slope = problem.rules.circuit.gains(link.direct_slope)
    elements, overall = _common(
        problem, link, problem.direct, link.direct_F, slope, link.direct_snr
    )
    return stacked(elements, overall + _kind(problem, link))


def user_features(problem: Problem, link: LinkBudget, logits: Tensor) -> Tensor:
    """Each user's strength, and how it stands apart (B, K, 8), given the elements' logits."""
    direct, g = problem.direct, problem.g * logits.sigmoid().sqrt()[:, None]
    strengths, reaches = squared_norm(direct, 2), abs2(g)
    features = [
        torch.log1p(strengths) / 4 - 1,
        *_relative(strengths, reaches.sum(2), reaches.amax(2)),
        _apart(direct),
        _apart(g),
        abs2(direct.bmm(link.beam))[..., 0] / (strengths + TINY),
        torch.log1p(link.direct_snr).clamp_max(2) / 2 + (problem.rules.weights + 1e-2).log(),
    ]
    return stacked(features, features[:1])[0]


def _apart(rows: Tensor) -> Tensor:
    """How little (B, K) the other rows point the same way as each."""
    gram = rows.bmm(rows.mH)
    norms = gram.diagonal(dim1=1, dim2=2).real + TINY
    return -((abs2(gram) / norms[:, None]).sum(2) / norms).clamp_min(1).log()


def _kind(problem: Problem, link: LinkBudget) -> list[Tensor]:
    rules, circuit = problem.rules, problem.rules.circuit
    errors = rules.original.scenario.nmses if rules.original else (0.0,)
    kinds = [
        not circuit.has_modes,
        not circuit.amplifies,
        circuit.supply > 0,
        circuit.phase_step / 2,
        circuit.sides - 1,
        rules.floors is not None,
        math.log1p(1e3 * max(errors)) / 4,
    ]
    values = constant(map(float, kinds), link.affordable).expand(len(problem), -1)
    # Beams that null users who lie along the harvesting beam deliver little, and hardly turn.
    unturned = affordable_count(problem, total_harvest(problem, link.direct_F))
    shares = (
        link.affordable / problem.elements,
        unturned / (link.affordable + TINY),
        link.beam_share(link.direct_F),
    )
    return [*values.unbind(1), *((torch.stack(shares) + 1e-3).log() / 2 + 1).unbind()]


def revision_features(
    problem: Problem, link: LinkBudget, design: Candidates, appraisal: Appraisal
) -> tuple[Tensor, Tensor]:
    """Element (B, M, 18) and global (B, 39) features at a design."""
    point, rules = appraisal.point, problem.rules
    elements, overall = _common(
        problem, link, point.combined, design.F, appraisal.size.square(), point.sinr
    )
    gain, active = rules.circuit.gains(design.v), design.alpha.sum(1)
    draw = gain * appraisal.gain_cost
    elements += [
        design.alpha,
        appraisal.merit,
        torch.tanh(4 * appraisal.merit),
        appraisal.amplitude / rules.circuit.max_amplitude,
        gain.sqrt() / rules.circuit.max_amplitude,
        (draw * active[:, None] / (draw.sum(1, keepdim=True) + TINY)).sqrt(),
        over_sides((design.v * appraisal.direction.conj()).real, rules.circuit.sides)
        / (gain.sqrt() + TINY),
    ]
    overall += [
        torch.log1p(active) / 2,
        (appraisal.count / active.clamp_min(1)).log() * 2,
        (appraisal.price * rules.energy_scale).log() / 2,
        torch.log1p(appraisal.price * rules.energy_scale * active),
        draw.sum(1) / (draw.sum(1) + rules.energy_scale * active + TINY),
        torch.tanh(point.slack / rules.energy_scale),
        torch.log1p(point.noise - 1).mean(1),
    ]
    return stacked(elements, overall + _kind(problem, link))


def _common(
    problem: Problem, link: LinkBudget, combined: Tensor, F: Tensor, pull_size: Tensor, sinr: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    rules, (_, users, antennas) = problem.rules, combined.shape
    circuit = rules.circuit
    second_hop, first_hop = abs2(problem.g), problem.H_power
    strength, along_beam = second_hop.sum(1), link.along
    incident = incident_power(problem.H, F)
    g, H = problem.g.mT.conj(), problem.H
    # Elements that point where few others do, or where the channel is weak, add rank.
    ranks = [
        *novelties(problem),
        leverage(g, combined.bmm(combined.mH), 1e-5, noise=users),
        leverage(H, combined.mH.bmm(combined), 1e-5, noise=users),
    ]
    weighted = (second_hop * rules.weights[:, None]).amax(1)
    sizes = _relative(strength, weighted, first_hop, incident, pull_size, *ranks)
    elements = [
        *sizes[:2],
        second_hop.amin(1) * users / (strength + TINY),
        sizes[2],
        2 * along_beam / (first_hop + TINY) - 1,
        sizes[3],
        sizes[4] / 2,
        *sizes[5:],
    ]

    affordable = link.affordable.clamp_max(problem.elements)
    direct, in_beam = torch.log1p(squared_norm(problem.direct, -1)), along_beam.sum(1)
    mean_along, mean_direct = in_beam / problem.elements + TINY, direct.mean(1)
    # The SNR of the affordable elements added in phase, with the amplifiers at their budget.
    gain = (rules.energy_scale / mean_along).clamp_max(circuit.max_amplitude**2)
    relayed = affordable.square() * gain * strength.mean(1) * mean_along / users
    rates, relayed_rate = torch.log1p(sinr), torch.log1p(relayed)
    constants = [
        math.log(problem.elements / 100),
        math.log(users / 3),
        math.log(antennas / 4),
        math.copysign(1, antennas - users) * (antennas != users),
        *_error_levels(problem),
    ]
    overall = [
        torch.log1p(affordable) - 2,
        (affordable + 0.1).reciprocal().clamp_max(2),
        (gain / circuit.max_amplitude**2).log() / 2,
        circuit.harvester.slope(in_beam if circuit.pooled else mean_along),
        in_beam / (first_hop.sum(1) + TINY) * 4 - 3,
        incident.sum(1) / (in_beam + TINY) * 2 - 1,
        mean_direct / 4 - 1,
        (direct.amax(1) - direct.amin(1)) / 2,
        relayed_rate / 4 - 2,
        (relayed_rate - mean_direct) / 3,
        torch.log1p(relayed * circuit.amplifier_noise / (affordable * mean_along + TINY)),
        rates.mean(1) / 4 - 1,
        rates.amin(1) / 4,
        (rates > 0.1 * rates.amax(1, keepdim=True)).to(rates.dtype).mean(1),
        (1 - rules.weights.mean()).expand_as(affordable) * 2,
    ]
    return elements, overall + list(constant(constants, affordable).expand(len(F), -1).unbind(1))


def _error_levels(problem: Problem) -> list[float]:
    if (radii := problem.radii) is None:
        return [0.0] * 3
    # The paper's ball on the cascade acts like per-element errors about M / 3 times as large.
    spread = 1 if radii.per_element else problem.elements / 3
    kappas = (radii.kappa_h, spread * radii.kappa_H, spread * radii.kappa_g)
    return [math.log1p(1e4 * min(kappa**2, 0.1)) / 4 for kappa in kappas]


def _relative(*features: Tensor) -> tuple[Tensor, ...]:
    """The log of each element's values (B, M) over their means on its surface."""
    values = torch.stack(features)
    return (values / (values.mean(2, keepdim=True) + TINY**2) + 1e-3).log().unbind()


def stacked(elements: list[Tensor], overall: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Both lists on a last axis, finite and bounded."""
    # Stacked on the last axis at once, they would be written entry by entry.
    first, second = (
        torch.stack(x).nan_to_num(0.0).clamp(-_LIMIT, _LIMIT).movedim(0, -1).contiguous()
        for x in (elements, overall)
    )
    return first, second
