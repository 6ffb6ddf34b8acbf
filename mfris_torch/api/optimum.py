"""`optimal_rate`: the optimised rate as a differentiable function of the channels."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfris_torch.api.solving import solve
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.chunk import full_precision
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels
from mfris_torch.physics.rates import abs2
from mfris_torch.solution import Solution
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import inner
from mfris_torch.solvers.problem import ActiveProblem, Problem, working_dtype
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.model import first_prices, local_model
from mfris_torch.solvers.refinement.newton import newton_step

_BLOCK_ENTRIES = 2**19
# The multipliers of several terms and constraints take a few steps to settle.
_PRICING_STEPS, _CONVERGING_STEPS = 10, 6


def optimal_rate(
    channels: ChannelsLike,
    scenario: ScenarioLike = "paper",
    method: str = "learned-fast",
    **options: Any,
) -> Tensor:
    """The `objective` (B,) of `solve`, with the gradient of the optimum in h, H and g.

    By the envelope theorem that is the gradient of the Lagrangian at the fixed design,

        dR*/dx = dR/dx + lambda d(harvested - consumed)/dx,

    for the energy balance's multiplier lambda, and likewise for any other constraint.
    Autograd through `sum_rate` lacks the second term.
    It is the gradient of the local optimum that was found, for its modes; there is no second one.

    Args:
        channels, scenario, method, options: as for `solve`.
    """
    channels = as_channels(channels)
    solution = solve(channels, scenario, method, **options)
    tracked = any(x.requires_grad for x in (channels.h, channels.H, channels.g))
    if not tracked or not torch.is_grad_enabled():
        return solution.objective
    size = max(1, _BLOCK_ENTRIES // channels.entries)
    spans = [slice(first, first + size) for first in range(0, len(channels), size)]
    with full_precision(channels.h.device):
        parts = [_lagrangian(channels[rows], solution.take(rows)) for rows in spans]
    lagrangian = torch.cat([x.to(solution.objective.dtype) for x in parts])
    return solution.objective + (lagrangian - lagrangian.detach())


def _lagrangian(channels: Channels, solution: Solution) -> Tensor:
    """A function (B,) of the channels with the Lagrangian's gradient; its value means nothing."""
    scenario = solution.scenario
    problem = Problem.of(channels, scenario, working_dtype(channels, scenario))
    alpha = solution.alpha.to(problem.H_power.dtype)
    active = ActiveProblem.of(problem, alpha)
    # A surface that is off has energy to spare, and so no multiplier.
    active = replace(active, static=torch.where(alpha.any(1), active.static, -1))
    F = solution.F.to(problem.H.dtype) / math.sqrt(scenario.power)
    v = active.gather(solution.coefficients.to(problem.H.dtype))
    aim, fixed = aim_of(active), active.map(torch.detach)
    with torch.no_grad():
        at = aim_of(fixed).evaluate(F, v)
        if at.pieces is None and solution.method != "random-phases":
            # What convergence lacks costs the rate to second order, but its slope to first.
            at = refine(fixed, Iterate.at(fixed, at), _CONVERGING_STEPS).point
        # Beside an interference null, the rate's slope in the received amplitudes is all rounding
        # and convergence error. A Newton step's multipliers give that slope at the optimum.
        prices = first_prices(fixed, at)
        for _ in range(1 if at.pieces is None else _PRICING_STEPS):
            model = local_model(fixed, at, prices)
            step = newton_step(fixed, at, model, torch.ones_like(at.value))
            prices = step.prices.map(lambda x: x.nan_to_num(0.0))
    point = aim.evaluate(at.F, at.v)
    held = aim.lagrangian(point, abs2(at.amplitudes), model.slopes.weights, prices)
    nats = held + prices.energy * point.slack + 2 * inner(prices.amplitudes, point.amplitudes)
    if prices.pieces is not None:
        return nats * prices.pieces.scales[:, 0]
    assert model.slopes.weights is not None
    if scenario.objective == "max-min":
        return nats / model.slopes.weights.sum(1) / math.log(2)
    return nats * max(scenario.user_weights(scenario.users)) / math.log(2)
