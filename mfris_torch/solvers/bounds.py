"""Upper bounds on the objectives and on the harvest, which spare solving what cannot win."""

import math

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.scenario import Scenario, dbm_to_watts
from mfris_torch.solvers import linalg
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.problem import Problem

# The shares of the budget at which the capacity's tangents are taken.
_TANGENT_POWERS = tuple(2.0**-x for x in range(14))
# Covers single precision.
_ROUNDING = 1e-4


def direct_bound(channels: Channels, scenario: Scenario) -> Tensor:
    """Without a surface (B,): infinite if none is known, and minus that if floors are too high."""
    users, snr = scenario.served(channels.h.shape[1]), scenario.power / scenario.noise
    h = channels.h[:, :users]
    gram, errors_snr = h @ h.mH * snr, scenario.nmses[0] * snr * abs2(h).mean(2)
    alone = gram.diagonal(dim1=1, dim2=2).real + errors_snr
    # By Jensen's inequality, errors add no more than their mean power would on every antenna.
    level = 1 + errors_snr.amax(1)
    gram, by_errors = gram / level[:, None, None], h.shape[2] * level.log2()
    capacity = _sum_capacity(gram) + by_errors
    if scenario.estimated and scenario.access == "sdma":  # Nor do they beat separate channels.
        capacity = torch.fmin(capacity, _sum_capacity(torch.diag_embed(alone).to(gram)))
    floors = constant(scenario.rate_floors(users), alone)
    if scenario.objective == "min-power":
        needed = (torch.expm1(floors * math.log(2)) / alone).nan_to_num(0.0)
        # A common stream can serve all users with the same power.
        share = needed.amax(1) if scenario.access == "rsma" else needed.sum(1)
        offset, slope = _tangents(gram, by_errors)
        bound = 1 / (scenario.power * share.fmax(((floors.sum() - offset) / slope).amax(1)))
    elif scenario.objective in ("sum-rate", "secrecy", "max-min", "proportional-fair"):
        weights = (
            (1.0,) * users if scenario.objective == "max-min" else scenario.user_weights(users)
        )
        # The least rate and the geometric mean are at most the mean.
        total = 1 if scenario.objective in ("sum-rate", "secrecy") else sum(weights)
        bound = torch.log2(1 + alone) @ constant(weights, alone)
        bound = torch.fmin(bound, capacity * max(weights)) / total
    elif scenario.objective == "energy-efficiency":
        bound = max(scenario.user_weights(users)) * _efficiency_bound(gram, by_errors, scenario)
    else:
        bound = torch.full_like(capacity, torch.inf)
    return bound.masked_fill(capacity < floors.sum(), -torch.inf)


def sdma_bound(scenario: Scenario, users: int, antennas: int) -> float:
    """On any channel: linear beams keep the sum of SINR / (1 + SINR) below the antennas' number.

    It is infinite if that says nothing, and minus that if it rules out the floors.
    """
    if scenario.estimated or users <= antennas:
        return math.inf
    served = scenario.served(users)
    if sum(1 - 2**-x for x in scenario.rate_floors(served)) >= antennas:
        return -math.inf
    bounded = scenario.objective == "max-min" and served > antennas
    return math.log2(served / (served - antennas)) if bounded else math.inf


def may_be_powered(problem: Problem) -> Tensor:
    """False (B,) where no beams could power the fewest active elements, even without errors.

    The harvest is at most the harvester's steepest slope times the most power that can arrive.
    For the least power, no more counts than the direct link would need.
    """
    if problem.rules.saves_power and problem.rules.access != "noma" and problem.errors is None:
        problem = problem.at_power(_zero_forcing_power(problem))
    circuit, elements, count = problem.rules.circuit, problem.elements, problem.rules.count
    arriving = linalg.eigenvalues(problem.H.mH.bmm(problem.H))[:, -1]
    arriving = (1 + _ROUNDING) * (arriving + elements * circuit.thermal_noise)
    strongest = arriving if circuit.pooled else problem.H_power.amax(1) + circuit.thermal_noise
    draw = min(circuit.static_draw_of(x, elements) for x in (count or 1, count or elements))
    return circuit.harvester.steepest_below(strongest) * arriving + circuit.supply >= draw


def _zero_forcing_power(problem: Problem) -> Tensor:
    """A share (B,) of the budget, up to 1, with which the direct link meets the floors."""
    gains = linalg.eigenvalues(problem.direct.bmm(problem.direct.mH))
    gains = (gains - _ROUNDING * gains[:, -1:]).clamp_min(0)
    sinr = math.expm1(max(problem.rules.floors or ()))
    return (sinr / gains).sum(1).clamp(TINY, 1)


def _capacity_tangent(gram: Tensor) -> tuple[Tensor, Tensor]:
    """a and b (...) such that a + b x bounds the sum capacity in bit/s/Hz at x times the power.

    It is the tangent at equal powers q to the concave log det(I + diag(q) gram).
    """
    users = gram.shape[-1]
    identity = identity_matrix(users, gram)
    factor = linalg.cholesky(gram / users + identity)
    slopes = 1 - squared_norm(linalg.solve_lower(factor, identity.expand_as(factor)), -2)
    at_equal = 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    return (at_equal - slopes.sum(-1)) / math.log(2), users * slopes.amax(-1) / math.log(2)


def _sum_capacity(gram: Tensor) -> Tensor:
    return torch.add(*_capacity_tangent(gram))


def _tangents(gram: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
    """a and b (B, T) such that each a + b x bounds the sum capacity plus `extra` (B,)."""
    shares = constant(_TANGENT_POWERS, extra)
    offset, slope = _capacity_tangent(gram[:, None] * shares[:, None, None])
    return offset + extra[:, None], slope / shares


def _efficiency_bound(gram: Tensor, extra: Tensor, scenario: Scenario) -> Tensor:
    """The sum capacity plus `extra` (B,) for each watt. Along a tangent it peaks at one end."""
    (offset, slope), idle = _tangents(gram, extra), dbm_to_watts(scenario.circuit_power_dbm)
    full = (offset + slope) / (idle + scenario.power / scenario.pa_efficiency)
    return torch.maximum(offset / idle, full).amin(1)
