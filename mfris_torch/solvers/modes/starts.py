"""Starting designs that need no optimisation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, unit_power, weighted_gram
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, top_modes
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.model import element_slopes
from mfris_torch.solvers.refinement.retraction import (
    fit_budget,
    limit_amplitudes,
    regularised_inverse,
    settle,
)

_POWER_ITERATIONS = 3
# How far a start leans its beams toward the surface, at the expense of the users.
_HARVEST_LEAN = 2.0


class Draws:
    """Seeded random numbers that all realizations share.

    They are assigned by rank, never by position. A result therefore depends neither on the order
    of elements and users nor on the other realizations in its batch.
    """

    def __init__(self, seed: int, like: Tensor) -> None:
        self._generator = torch.Generator().manual_seed(seed)
        self._dtype, self._device = like.dtype.to_real(), like.device

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return self._draw(torch.rand, shape)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal."""
        return self._draw(torch.randn, shape)

    def _draw(self, sampler: Callable[..., Tensor], shape: tuple[int, ...]) -> Tensor:
        # One dtype and device for the draw itself, so that the numbers are the same everywhere.
        values = sampler(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return values.to(self._device, self._dtype)


def element_strength(problem: Problem) -> Tensor:
    """sum_k |g_km|^2: (B, M)."""
    return abs2(problem.g).sum(1)


def harvest_beam(problem: Problem) -> Tensor:
    """The unit beam (B, N, 1) that puts the most power on the surface."""
    gram = weighted_gram(problem.H_pairs, torch.ones_like(problem.H_pairs[:, 0]))
    for _ in range(_POWER_ITERATIONS):
        gram = unit_power(gram)
        gram = gram @ gram
    column = abs2(gram).sum(1).argmax(-1)
    return unit_power(gram.gather(2, column[:, None, None].expand(-1, gram.shape[1], 1)))


def total_harvest(problem: Problem, F: Tensor) -> Tensor:
    """The mW (B,) that F guarantees to a surface on which every element harvests."""
    idle = ActiveProblem.whole(problem, torch.zeros_like(problem.H_pairs[:, 0]))
    return idle.objective.supply(idle, F).spare + idle.static


def affordable_count(problem: Problem, beam: Tensor) -> Tensor:
    """About how many elements (B,) the surface could switch on with all power in `beam`."""
    circuit = problem.rules.circuit
    harvest = total_harvest(problem, beam) / problem.elements
    share = (harvest - circuit.harvesting_draw) / (harvest + circuit.active_draw + TINY)
    return problem.elements * share.clamp_min(0)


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


def direct_slopes(problem: Problem, direct_F: Tensor) -> tuple[Tensor, Tensor]:
    """With the surface off and no interference: the rate's slope in v (B, M), and SNRs (B, K)."""
    own = (problem.direct @ direct_F).diagonal(dim1=1, dim2=2)
    snr = abs2(own)
    pull = torch.diag_embed(own * problem.rules.weights / (1 + snr))
    return element_slopes(problem.g, problem.H @ direct_F, pull), snr


def start_population(
    problem: Problem,
    direct_F: Tensor,
    draws: Draws,
    *,
    ranking: Tensor,
    shares: Tensor,
    aligned: Tensor,
    steps: int,
) -> Candidates:
    """One start for each of P `shares`, refined for a few steps.

    Args:
        problem: B realizations.
        direct_F: (B, N, K) the beamformers without a surface.
        draws: the source of phases and of the users left out.
        ranking: (B, M); the highest elements are active.
        shares: (P,) the part of the affordable count that each start switches on.
        aligned: (P,) which starts keep the users of `direct_F` and reinforce their signals.
            The others take random phases.
        steps: refinement steps.
    """
    size, beam = len(shares), harvest_beam(problem)
    count = whole_count(problem, affordable_count(problem, beam)[:, None] * shares).flatten()
    order = ranking.sort(dim=-1, descending=True, stable=True).indices.repeat_interleave(size, 0)
    angles = 2 * math.pi * draws.uniform(size, problem.elements).repeat(len(problem), 1)
    v = torch.exp(1j * torch.empty_like(angles).scatter(1, order, angles))

    reinforcing, snr = direct_slopes(problem, direct_F)
    heard = snr > 1e-3 * snr.amax(-1, keepdim=True)
    keeps = (aligned & (abs2(reinforcing).amax(-1, keepdim=True) > 0)).flatten()[:, None]
    v = torch.where(keeps, reinforcing.sgn().repeat_interleave(size, 0), v)

    alpha = top_modes(ranking.repeat_interleave(size, 0), count)
    active = ActiveProblem.of(problem.repeat(size), alpha)
    beam = beam.repeat_interleave(size, 0)
    v = limit_amplitudes(active, active.gather(v) * problem.rules.circuit.max_amplitude)
    if active.balanced:
        v = fit_budget(active, active.objective.supply(active, 0.85 * beam), v)
    combined = active.combined(v)
    served = served_users(problem, abs2(combined).sum(-1).unflatten(0, (-1, size)), draws)
    served = served.flatten(0, 1)
    served = torch.where(keeps, heard.repeat_interleave(size, 0), served).to(alpha.dtype)

    lean = _HARVEST_LEAN * active.balanced * beam
    F = zero_forcing(combined + combined @ lean @ beam.mH, served, problem.rules.weights)
    point = settle(active, F + lean @ (beam.mH @ F), v)
    return Candidates.of(active, refine(active, Iterate.at(active, point), steps))


def first_population(
    problem: Problem, direct_F: Tensor, draws: Draws, starts: int, steps: int
) -> Candidates:
    """Starts on the strongest elements: the first aligned with the direct link, others random."""
    member = torch.arange(starts, device=direct_F.device)
    typical = 0.35 if problem.rules.circuit.inefficiency else 0.7
    shares = typical * (1 + 0.3 * (2 * draws.uniform(starts) - 1) * (member > 1))
    return start_population(
        problem,
        direct_F,
        draws,
        ranking=element_strength(problem),
        shares=shares,
        aligned=member == 0,
        steps=steps,
    )


def served_users(problem: Problem, snr: Tensor, draws: Draws) -> Tensor:
    """Who each of P starts serves (B, P, K), given each user's SNR alone (B, P, K).

    A user without a beam never gains one, so the starts differ in whom they leave out.
    """
    _, size, users = snr.shape
    merit = problem.rules.weights * torch.log1p(snr)
    order = merit.sort(dim=-1, descending=True, stable=True).indices
    spread = users * draws.uniform(size, 1) * draws.normal(size, users)
    member, rank = (torch.arange(n, device=snr.device) for n in (size, users))
    priority = spread * (member > 1)[:, None] - rank
    # Every fourth start serves fewer; under channel errors, where that often wins, every other.
    every = 4 if problem.radii is None else 2
    most = min(users, problem.direct.shape[2])
    fewer = most - 1 - (member // every) % max(1, most - 1)
    count = torch.where(member % every == every - 1, fewer.clamp_min(1), most)
    if problem.radii is not None:
        # Which single user is best shows only after refinement, so these starts take turns.
        turn = member // (every * max(1, most - 1)) % users
        priority = torch.where((count == 1)[:, None], -(rank - turn[:, None]).abs(), priority)
    chosen = (top_modes(priority, count) > 0).expand_as(order)
    return torch.zeros_like(chosen).scatter(2, order, chosen)
