"""Starting designs that need no optimisation."""

import math

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, top_modes
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import (
    fit_budget,
    limit_amplitudes,
    regularised_inverse,
    settle,
)

# How far a start leans its beams toward the surface, at the expense of the users.
_HARVEST_LEAN = 2.0
# The least and the greatest share of the affordable count that can be best.
_LADDER, _LADDER_WITHOUT_AMPLIFIERS = (0.02, 0.55), (0.1, 0.95)


def element_strength(problem: Problem) -> Tensor:
    """sum_k |g_km|^2: (B, M)."""
    return abs2(problem.g).sum(1)


def whole_count(problem: Problem, count: Tensor) -> Tensor:
    """`count` rounded to a possible number of active elements, or the required number."""
    if problem.rules.count is not None:
        return torch.full_like(count, problem.rules.count)
    return count.nan_to_num(1).round().clamp(1, problem.elements)


def zero_forcing(combined: Tensor, served: Tensor, weights: Tensor) -> Tensor:
    """Regularised zero-forcing (B, N, K) for the users `served` (B, K), with power by weight."""
    softness = served.sum(-1, keepdim=True).expand_as(served)
    targets = torch.diag_embed(served).to(combined.dtype)
    F = regularised_inverse(combined * served[..., None], softness, targets)
    return unit_power(F * (weights / (abs2(F).sum(1) + TINY**2)).sqrt()[:, None])


def focused_phases(problem: Problem, link: LinkBudget, users: Tensor) -> Tensor:
    """Unit v (B, P, M) that send the harvesting beam on to each of `users` (B, P), in phase."""
    direct = (problem.direct.bmm(link.beam) + TINY).sgn()
    phases = (problem.g * problem.H.bmm(link.beam).mT).sgn().conj_physical() * direct
    return phases.gather(1, users[..., None].expand(-1, -1, problem.elements))


def top_shares(problem: Problem, link: LinkBudget, ranking: Tensor, shares: Tensor) -> Tensor:
    """Modes (B P, M): the top of `ranking` (B, M), for P `shares` of the affordable count."""
    count = whole_count(problem, link.affordable.clamp_max(3 * problem.elements)[:, None] * shares)
    return top_modes(ranking.repeat_interleave(len(shares), 0), count.flatten())


def start_population(
    problem: Problem,
    link: LinkBudget,
    draws: Draws,
    ranking: Tensor,
    alpha: Tensor,
    aligned: Tensor,
    steps: int,
    phases: Tensor | None = None,
) -> Candidates:
    """P starts for each realization, refined for a few steps.

    Args:
        problem: B realizations.
        link: their link budgets.
        draws: the source of phases and of the users left out.
        ranking: (B, M) the order in which elements receive their random phases.
        alpha: (B P, M) the modes of each start.
        aligned: (P,) which starts keep the direct link's users and reinforce their signals.
            The others take random phases.
        steps: refinement steps.
        phases: (B P, M) in place of the random ones, where they are not zero.
    """
    size, beam = len(aligned), link.beam
    order = ranking.sort(dim=-1, descending=True, stable=True).indices.repeat_interleave(size, 0)
    angles = 2 * math.pi * draws.uniform(size, problem.elements).repeat(len(problem), 1)
    v = torch.exp(1j * torch.empty_like(angles).scatter(1, order, angles))
    v = v if phases is None else torch.where(phases != 0, phases, v)

    reinforcing, snr = link.direct_slope, link.direct_snr
    heard = snr > 1e-3 * snr.amax(-1, keepdim=True)
    keeps = (aligned & (abs2(reinforcing).amax(-1, keepdim=True) > 0)).flatten()[:, None]
    v = torch.where(keeps, reinforcing.sgn().repeat_interleave(size, 0), v)

    active = ActiveProblem.of(problem.repeat(size), alpha)
    beam = beam.repeat_interleave(size, 0)
    v = limit_amplitudes(active, active.gather(v) * problem.rules.circuit.max_amplitude)
    if active.balanced:
        v = fit_budget(active, active.objective.supply(active, 0.85 * beam), v)
    combined = active.combined(v)
    served = served_users(problem, abs2(combined).sum(-1).unflatten(0, (-1, size)), draws)
    served = served.flatten(0, 1)
    heard = heard | problem.objective.serves_all
    served = torch.where(keeps, heard.repeat_interleave(size, 0), served).to(alpha.dtype)

    weights = problem.objective.first_weights(problem.rules.weights)
    lean = _HARVEST_LEAN * active.balanced * beam
    F = zero_forcing(combined + combined @ lean @ beam.mH, served, weights)
    point = settle(active, F + lean @ (beam.mH @ F), v)
    return Candidates.of(active, refine(active, Iterate.at(active, point), steps))


def count_ladder(
    problem: Problem,
    link: LinkBudget,
    draws: Draws,
    ranking: Tensor,
    starts: int,
    steps: int,
    modes: Tensor | None = None,
) -> Candidates:
    """Starts on the top of `ranking`, or on `modes`; every other one aligned with the direct link.

    The first of the others focus on one user each. The counts spread geometrically, because
    beams that must null users along the harvesting beam deliver only a small part of its energy.
    """
    member = torch.arange(starts, dtype=ranking.dtype, device=ranking.device)
    low, high = _LADDER if problem.rules.circuit.amplifies else _LADDER_WITHOUT_AMPLIFIERS
    shares = high * (low / high) ** ((member + 0.5) / starts).square()
    if modes is None:
        alpha = top_shares(problem, link, ranking, shares)
    else:
        alpha = modes.repeat_interleave(starts, 0)
    order = abs2(problem.g).sum(2).argsort(dim=1, descending=True, stable=True)
    turn = (member.long() - 1) // 2
    phases = focused_phases(problem, link, order[:, turn % order.shape[1]])
    phases = (phases * (turn < order.shape[1])[:, None]).flatten(0, 1)
    return start_population(problem, link, draws, ranking, alpha, member % 2 == 0, steps, phases)


def first_population(
    problem: Problem,
    link: LinkBudget,
    draws: Draws,
    starts: int,
    steps: int,
    modes: Tensor | None = None,
) -> Candidates:
    """Starts on `modes` or the strongest elements; the first is aligned with the direct link."""
    member, ranking = torch.arange(starts, device=link.beam.device), element_strength(problem)
    typical = 0.35 if problem.rules.circuit.amplifies else 0.7
    shares = typical * (1 + 0.3 * (2 * draws.uniform(starts) - 1) * (member > 1))
    if modes is None:
        alpha = top_shares(problem, link, ranking, shares)
    else:
        alpha = modes.repeat_interleave(starts, 0)
    return start_population(problem, link, draws, ranking, alpha, member == 0, steps)


def crowded(users: int, antennas: int) -> bool:
    """Whether nulling all users leaves the beams no freedom, so that dropping one often pays."""
    return users >= antennas or users > 4


def served_users(problem: Problem, snr: Tensor, draws: Draws, rarity: int = 4) -> Tensor:
    """Who each of P starts serves (B, P, K), given each user's SNR alone (B, P, K).

    A user without a beam never gains one, so the starts differ in whom they leave out. One in
    `rarity` serves fewer users than it could; every other one, where that often wins.
    """
    _, size, users = snr.shape
    if problem.objective.serves_all:
        return torch.ones_like(snr, dtype=torch.bool)
    merit = problem.rules.weights * torch.log1p(snr)
    order = merit.sort(dim=-1, descending=True, stable=True).indices
    spread = users * draws.uniform(size, 1) * draws.normal(size, users)
    member, rank = (torch.arange(n, device=snr.device) for n in (size, users))
    priority = spread * (member > 1)[:, None] - rank
    every = 2 if problem.objective.favours_few_users else rarity
    most = min(users, problem.direct.shape[2])
    fewer = most - 1 - (member // every) % max(1, most - 1)
    count = torch.where(member % every == every - 1, fewer.clamp_min(1), most)
    if problem.objective.favours_few_users:
        # Which single user is best shows only after refinement, so these starts take turns.
        turn = member // (every * max(1, most - 1)) % users
        priority = torch.where((count == 1)[:, None], -(rank - turn[:, None]).abs(), priority)
    chosen = (top_modes(priority, count) > 0).expand_as(order)
    return torch.zeros_like(chosen).scatter(2, order, chosen)
