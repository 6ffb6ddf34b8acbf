"""Scouting: many cheap starts that move modes and phases together, with F eliminated.

The surrogate is the sum-rate of the dual uplink with MMSE receivers, -sum_k w_k log E_kk for
E = (I + C C^H)^-1. It depends on the combined channel alone and has no stiff nulls, so a damped
fixed-point iteration climbs it while a threshold thins a dense surface down to its count.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, from_pairs, incident_power, pairs, unit_power
from mfris_torch.solvers.modes.starts import (
    Draws,
    affordable_count,
    element_strength,
    harvest_beam,
    served_users,
    total_harvest,
    whole_count,
)
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import limit_amplitudes, settle

TACTICS = ("share", "lean", "budget", "mix", "density", "rebalance")
_DEFAULTS = (1.0, 0.9, 0.24, 0.25, 12.0, 0.55)
# Added elements, and a factor on the lean.
STRAINS = ((0, 3.0), (0, 10.0), (1, 1.0), (1, 3.0), (1, 10.0))
_SETTLING_SHARE = 0.75
_LEAST_SHORTLIST = 24
# The spectral norm of the other users' beams squared, as a share of their power.
_LEAK_SHARE = 0.6


@dataclass
class Plan(Rows):
    """How to scout each realization.

    Attributes:
        score: (B, M); only the elements with the highest scores take part.
        tactics: (B, 6) the logs of factors on the defaults of `TACTICS`: the number of active
            elements; the lean of the beams toward the surface; the amplifiers' part of the
            harvest; the step; the first count as a multiple of the last; and the step of
            the users' powers.
    """

    score: Tensor
    tactics: Tensor

    @classmethod
    def default(cls, problem: Problem) -> "Plan":
        """The plan without a network: the strongest elements and the default tactics."""
        score = element_strength(problem)
        return cls(score, score.new_zeros(len(problem), len(TACTICS)))

    def strained(self, problem: Problem) -> "Plan":
        """A plan for each of `STRAINS`, for each realization.

        When only a few elements are affordable, one more can be worth turning the beams almost
        wholly toward the surface, which small changes to a design never find.
        """
        usual = usual_count(problem, harvest_beam(problem)).clamp_min(0.1)[:, None]
        more, lean = usual.new_tensor(STRAINS).unbind(1)
        count = (usual * self.tactics[:, :1].exp()).round().clamp_min(1) + more
        tactics = self.tactics[:, None].repeat(1, len(STRAINS), 1)
        tactics[..., TACTICS.index("share")] = (count / usual).log()
        tactics[..., TACTICS.index("lean")] += lean.log()
        return Plan(self.score.repeat_interleave(len(STRAINS), 0), tactics.flatten(0, 1))


@dataclass(frozen=True)
class Scouting:
    """`starts` take `iterations` each; the best `kept` get beamformers and `steps` joint steps.

    The shortlist is `breadth` times as long as the number of active elements.
    """

    starts: int
    iterations: int
    kept: int
    steps: int
    breadth: float = 10.0


@dataclass
class _Terrain:
    """What the S starts of a realization share. u = v * scale, so that sum |u|^2 is the draw."""

    shaping: Tensor  # (B, N, N), which leans the transmit covariance toward the surface
    direct: Tensor  # (B, K, N)
    cascade: Tensor  # (B, 2L, 2KN) from the real, then imaginary, parts of u to the channel
    index: Tensor  # (B, L) the shortlist
    listed: Tensor  # (B, L) 0 for padding
    scale: Tensor  # (B, L)
    count: Tensor  # (B,)
    budget: Tensor  # (B,)
    exposure: Tensor | None  # (B, L, K) the error radius that each unit of |u| adds for a user


def scout(problem: Problem, plan: Plan, scouting: Scouting, draws: Draws) -> Candidates:
    """A population of `scouting.kept` refined designs for each realization."""
    factors = plan.tactics.nan_to_num(0.0).clamp(-3, 3).exp() * plan.tactics.new_tensor(_DEFAULTS)
    tactics = dict(zip(TACTICS, factors.unbind(1), strict=True))
    terrain = _survey(problem, plan.score.nan_to_num(0.0), tactics, scouting.breadth)
    u, on, powers, value = _climb(problem, terrain, tactics, scouting, draws)

    kept = value.nan_to_num(-torch.inf).sort(dim=1, descending=True, stable=True).indices
    kept = kept[:, : scouting.kept]
    rows = torch.arange(len(problem), device=kept.device)[:, None]
    u, on, powers = u[rows, kept], on[rows, kept], powers[rows, kept].flatten(0, 1)
    index = terrain.index[:, None].expand_as(on)
    v = torch.complex(u[:, :, 0], u[:, :, 1]) / terrain.scale[:, None]
    v, alpha = (
        x.new_zeros(*kept.shape, problem.elements).scatter(2, index, x).flatten(0, 1)
        for x in (v, on)
    )
    active = ActiveProblem.of(problem.repeat(kept.shape[1]), alpha)
    v = limit_amplitudes(active, active.gather(v))
    shaping = terrain.shaping.repeat_interleave(kept.shape[1], 0)
    uplink = powers.sqrt()[..., None] * (active.combined(v) @ shaping)
    F = uplink.mH @ _error_covariance(uplink)
    F = shaping @ (F * (powers / (abs2(F).sum(1) + TINY**2)).sqrt()[:, None])
    start = Iterate.at(active, settle(active, F, v))
    return Candidates.of(active, refine(active, start, scouting.steps))


def usual_count(problem: Problem, beam: Tensor) -> Tensor:
    """The number of active elements (B,) that the default tactics aim at."""
    share = 0.29 if problem.rules.circuit.inefficiency else 0.7
    if problem.radii is not None and not problem.radii.per_element:
        # The paper's error ball grows with ||v||, which favours more elements at a lower gain.
        share = max(share, 0.5)
    return affordable_count(problem, beam) * share


def _survey(
    problem: Problem, score: Tensor, tactics: dict[str, Tensor], breadth: float
) -> _Terrain:
    circuit, (_, users, antennas) = problem.rules.circuit, problem.direct.shape
    beam = harvest_beam(problem)
    identity = torch.eye(antennas, dtype=beam.dtype, device=beam.device)
    shaping = unit_power(identity + tactics["lean"][:, None, None] * beam @ beam.mH)
    incident = incident_power(problem.H_pairs, shaping) + circuit.thermal_noise
    harvest = total_harvest(problem, shaping)

    wanted = usual_count(problem, beam) * tactics["share"]
    count = whole_count(problem, wanted)
    length = (count * breadth).round().clamp_min(_LEAST_SHORTLIST)
    index = score.sort(dim=1, descending=True, stable=True).indices[:, : int(length.max())]
    listed = (torch.arange(index.shape[1], device=index.device) < length[:, None]).to(count.dtype)
    if circuit.inefficiency:
        scale = (circuit.inefficiency * incident.gather(1, index)).sqrt()
        budget = tactics["budget"] * harvest.clamp_min(1e-3 * problem.rules.energy_scale)
    else:
        scale, budget = torch.ones_like(listed), 1e4 * count

    H = problem.H.gather(1, index[..., None].expand(-1, -1, antennas))
    g = problem.g.gather(2, index[:, None].expand(-1, users, -1)).mT * (listed / scale)[..., None]
    exposure = None
    if (radii := problem.radii) is not None:
        size, along_beam = abs2(g).sqrt(), abs2(H @ beam).sqrt()
        if radii.per_element:
            rows = radii.H_rows.gather(1, index)[..., None]
            exposure = size * (radii.kappa_g * along_beam + (1 + radii.kappa_g) * rows)
        else:
            # xi_G ||v||, with the norm of `count` like amplitudes written as their sum.
            exposure = radii.cascade[:, None] * (listed / scale / count[:, None].sqrt())[..., None]
        g = g * (1 - exposure / (size * along_beam + TINY)).clamp_min(0.02)
    shaping = shaping * antennas**0.5
    cascade = g[..., None] * (H @ shaping)[:, :, None]
    cascade = pairs(torch.cat([cascade, 1j * cascade], 1), 2)
    direct = problem.direct @ shaping
    return _Terrain(shaping, direct, cascade, index, listed, scale, count, budget, exposure)


def _climb(
    problem: Problem,
    terrain: _Terrain,
    tactics: dict[str, Tensor],
    scouting: Scouting,
    draws: Draws,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns u (B, S, 2, L), the modes (B, S, L), user powers (B, S, K) and the value (B, S)."""
    rows, users, antennas = terrain.direct.shape
    starts, length = scouting.starts, terrain.index.shape[1]
    weights = problem.rules.weights
    ceiling = (problem.rules.circuit.max_amplitude * terrain.scale)[:, None]
    mix, rebalance = (tactics[name].clamp_max(0.9)[:, None, None] for name in ("mix", "rebalance"))

    reach = terrain.cascade.square().unflatten(2, (users, -1)).sum((1, 3)) / terrain.listed.sum(
        1, keepdim=True
    )
    snr = abs2(terrain.direct).sum(-1) + reach * terrain.budget[:, None].clamp_max(1e3)
    served = served_users(problem, snr[:, None].expand(-1, starts, -1), draws)
    powers = served * (weights + 1e-9)
    powers = powers / powers.sum(-1, keepdim=True)
    # n beams span the favoured direction and n - 1 others; this keeps their power at 1.
    favoured, beams = (
        (1 + tactics["lean"][:, None, None]).square() - 1,
        served.sum(-1, keepdim=True),
    )
    boost = beams * (favoured + antennas) / (antennas * (favoured + beams))
    u = draws.normal(starts, 2, problem.elements)[..., :length] * terrain.listed[:, None, None]

    numbers = torch.arange(scouting.iterations + 1, device=u.device)[:, None]
    thinning = (1 - numbers / (_SETTLING_SHARE * scouting.iterations + 1e-9)).clamp_min(0)
    thinning[-1] = 0
    counts = (terrain.count * tactics["density"].clamp_min(1) ** thinning).round()
    counts = torch.minimum(counts, terrain.listed.sum(1)).long()
    for number, most in enumerate(counts.amax(1).tolist()):
        energy = u[:, :, 0].square() + u[:, :, 1].square()
        on = _largest(energy, counts[number], most) * terrain.listed[:, None]
        stretch = (terrain.budget[:, None] / ((energy * on).sum(-1) + TINY**2)).sqrt()[..., None]
        factor = on * torch.minimum(stretch, ceiling * (energy + TINY**2).rsqrt())
        u = u * factor[:, :, None]
        combined = terrain.direct[:, None] + from_pairs(
            u.flatten(2) @ terrain.cascade, users, antennas
        )
        clarity = boost * powers
        if problem.radii is not None and terrain.exposure is not None:
            # Errors leak the other users' streams, which acts as noise that grows with |u|.
            magnitude = (energy + TINY**2).sqrt() * factor
            radius = problem.radii.h[:, None] + magnitude @ terrain.exposure
            leak = _LEAK_SHARE * (1 - powers).clamp_min(0) * radius
            clarity = clarity / (1 + leak * radius)
        amplitude = clarity.sqrt()[..., None]
        uplink = amplitude * combined
        covariance = _error_covariance(uplink)
        errors = covariance.diagonal(dim1=2, dim2=3).real.clamp_min(TINY)
        if number == scouting.iterations:
            break
        pull = (covariance * (weights / errors)[:, :, None]) @ (covariance @ uplink)
        slope = (pairs(pull * amplitude, 2) @ terrain.cascade.mT).view(rows, starts, 2, length)
        earned = (pairs(pull, 3) * pairs(uplink, 3)).sum(-1).clamp_min(0) + TINY
        if problem.radii is not None and terrain.exposure is not None:
            harm = (earned * leak / (1 + leak * radius)) @ terrain.exposure.mT
            urge = (slope[:, :, 0].square() + slope[:, :, 1].square() + TINY**2).sqrt()
            slope = slope * (1 - harm / urge).clamp_min(0.02)[:, :, None]
        size = ((slope[:, :, 0].square() + slope[:, :, 1].square()) * on).sum(-1) + TINY**2
        match = ((energy * factor.square()).sum(-1) / size).sqrt()[..., None]
        u = (1 - mix)[..., None] * u + (mix * match)[..., None] * slope
        earned = earned * served
        powers = (1 - rebalance) * powers + rebalance * earned / (
            earned.sum(-1, keepdim=True) + TINY**2
        )
    value = -errors.log() @ weights
    if problem.radii is not None:
        # The surrogate is too rough to choose how many users to serve: keep each number's best.
        rivals = value[:, None].masked_fill(beams != beams.mT, -torch.inf)
        value = value + 1e3 * (value >= rivals.amax(-1))
    return u, on, powers, value


def _largest(energy: Tensor, count: Tensor, most: int) -> Tensor:
    """1 for the `count` (B,) largest of `energy` (B, S, L); no count is above `most`."""
    order = energy.topk(most).indices
    chosen = (torch.arange(most, device=energy.device) < count[:, None, None]).to(energy.dtype)
    return torch.zeros_like(energy).scatter_(2, order, chosen.expand_as(order))


def _error_covariance(uplink: Tensor) -> Tensor:
    gram = uplink @ uplink.mH
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal += 1 + 8 * torch.finfo(diagonal.dtype).eps * diagonal.real
    return torch.linalg.inv_ex(gram).inverse
