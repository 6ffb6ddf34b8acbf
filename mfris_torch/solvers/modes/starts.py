"""Starting designs that need no optimisation."""

import math
from itertools import cycle, islice

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, off_diagonal
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.physics.sides import on_each_side
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.scheduling import scouted_weights, served_users
from mfris_torch.solvers.modes.superposition import superposed
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import ActiveProblem, Problem, Rules
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, top_modes
from mfris_torch.solvers.refinement.retraction import (
    fit_budget,
    limit_amplitudes,
    regularised_inverse,
    retract,
    settle,
)

# How far a start tilts its beams toward the surface, at the expense of the users.
_HARVEST_TILT = 2.0
# Amplitudes, against the other streams' together: of one that was silent, and of added ones.
_WHISPER, _EXTRA_AMPLITUDE = 1e-2, 1.0


def element_strength(problem: Problem) -> Tensor:
    """sum_k |g_km|^2: (B, M)."""
    return squared_norm(problem.g, 1)


def zero_forcing(combined: Tensor, served: Tensor, weights: Tensor) -> Tensor:
    """Regularised zero-forcing (B, N, K) for the users `served` (B, K), with power by weight."""
    softness = served.sum(-1, keepdim=True).expand_as(served)
    targets = torch.diag_embed(served).to(combined.dtype)
    F = regularised_inverse(combined * served[..., None], softness, targets)
    return unit_power(F * (weights / (squared_norm(F, 1) + TINY**2)).sqrt()[:, None])


def top_shares(problem: Problem, link: LinkBudget, ranking: Tensor, shares: Tensor) -> Tensor:
    """Modes (B P, M): the top of `ranking` (B, M), for P `shares` of the affordable count."""
    count = whole_count(problem, link.affordable.clamp_max(3 * problem.elements)[:, None] * shares)
    return top_modes(ranking.repeat_interleave(len(shares), 0), count.flatten())


def started(problem: Problem, F: Tensor, v: Tensor, alpha: Tensor, steps: int) -> Candidates:
    """The designs of `fitted`, after so many refinement steps."""
    return fitted(problem, F, v, alpha).refined(steps)


def fitted(
    problem: Problem, F: Tensor, v: Tensor, alpha: Tensor, power: Tensor | None = None
) -> Trial:
    """Designs with a beam for each receiver or stream, fitted to the problem.

    Args:
        problem: B realizations.
        F, v, alpha: (B P, N, K), (B P, sides M) and (B P, M), for P designs of each.
        power: (B,) the share of the budget that they begin with; by default all.
    """
    active = ActiveProblem.of(problem.repeat(size := len(F) // len(problem)), alpha)
    v = limit_amplitudes(active, active.gather(v))
    share = 1.0 if power is None else power.repeat_interleave(size)[:, None]
    F = as_streams(active, F, v, size, share) if F.shape[2] == problem.direct.shape[1] else F
    F = F if isinstance(share, float) else F * share.sqrt()[..., None]
    # A design in deficit keeps the budget that it was scouted with. Less would spoil its nulls.
    rules, least = problem.rules, TUNED.energy.least_budget
    if rules.floors is None or rules.shares_streams or not rules.circuit.amplifies:
        return Trial.at(active, settle(active, F, v, least_draw=least))
    # A fair step heeds little but the weakest users, so it is slow to mend the others' nulls.
    amplitudes = active.combined(v).bmm(F)
    harm = off_diagonal(amplitudes.shape[1], F.real, F.shape[2]).expand_as(amplitudes)
    price = F.shape[2] / (squared_norm(F, (1, 2))[:, None] + TINY)
    point = retract(
        active, F, v, amplitudes=amplitudes, harm=harm, beam_price=price, least_draw=least
    )
    return Trial.at(active, point)


def private_amplitudes(rules: Rules) -> tuple[float, ...]:
    """Those at which the receivers' own streams are worth starting, beside any further ones."""
    return (TUNED.objectives.private_amplitude, 1.0) if rules.leads_with_common_stream else (1.0,)


def as_streams(
    active: ActiveProblem, F: Tensor, v: Tensor, size: int, share: Tensor | float = 1.0
) -> Tensor:
    """Beams (B P, N, K) as a general objective's S streams, for P = `size` designs of each.

    A silent stream has no slope, so each gets a little power. Streams beyond the receivers begin
    as beams toward all of them, and differ between the designs. These take the
    `private_amplitudes` in turn. The result has unit power, but suits a `share` (B P, 1) of it.
    """
    if not active.rules.beyond_rates:
        return F
    if active.rules.access == "noma":
        noise = knowledge_of(active).noise(abs2(v), F)[0]
        return superposed(active.rules, active.combined(v), noise / share, F)
    streams, (_, _, receivers) = active.rules.streams, F.shape
    matched = active.combined(v).mH
    matched = matched * (squared_norm(matched, 1, keepdim=True) + TINY**2).rsqrt()
    F = unit_power(F)
    if streams < receivers:  # The streams must carry what a listener's own beam would.
        wanted = scouted_weights(active.rules)[streams:] > 0
        F = F + (F[..., streams:] * wanted).sum(2, keepdim=True) / streams**0.5
    F = (F + _WHISPER * matched * (squared_norm(F, 1, keepdim=True) < _WHISPER**2))[..., :streams]
    if streams > receivers:
        private = constant(islice(cycle(private_amplitudes(active.rules)), size), F.real)
        F = F * private.repeat(len(F) // size)[:, None, None]
        angles = (
            Draws(size, F)
            .uniform(size, receivers, streams - receivers)
            .repeat(len(F) // size, 1, 1)
        )
        aligned = (matched.mH @ matched[..., :1]).sgn()
        F = torch.cat(
            [F, _EXTRA_AMPLITUDE * unit_power(matched @ (aligned * torch.exp(1j * angles)))], 2
        )
    return unit_power(F)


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
        phases: (B P, M) or (B P, sides M) in place of the random ones, where they are not zero.
    """
    size, beam, rules = len(aligned), link.beam, problem.rules
    order = ranking.sort(dim=-1, descending=True, stable=True).indices.repeat_interleave(size, 0)
    angles = (
        2 * math.pi * draws.uniform(size, problem.elements).repeat(len(problem), 1)
        for _ in range(rules.circuit.sides)
    )
    v = torch.exp(1j * torch.cat([torch.empty_like(x).scatter(1, order, x) for x in angles], 1))
    if phases is not None:
        phases = on_each_side(phases, v.shape[1] // phases.shape[1])
        v = torch.where(phases != 0, phases, v)

    reinforcing, heard = link.direct_slope, link.direct_users | rules.serves_all
    keeps = (aligned & (abs2(reinforcing).amax(-1, keepdim=True) > 0)).flatten()[:, None]
    if not rules.fixed_phases:
        v = torch.where(keeps, reinforcing.sgn().repeat_interleave(size, 0), v)

    active = ActiveProblem.of(problem.repeat(size), alpha)
    beam = beam.repeat_interleave(size, 0)
    v = limit_amplitudes(active, active.gather(v) * rules.circuit.max_amplitude)
    if active.balanced:
        v = fit_budget(active, knowledge_of(active).supply(0.85 * beam), v)
    combined = active.combined(v)
    served = served_users(problem, squared_norm(combined, -1).unflatten(0, (-1, size)), size, draws)
    served = served.flatten(0, 1) | rules.serves_all
    served = torch.where(keeps, heard.repeat_interleave(size, 0), served).to(alpha.dtype)

    tilt = _HARVEST_TILT * active.balanced * beam
    F = zero_forcing(combined + combined @ tilt @ beam.mH, served, rules.first_weights)
    point = settle(active, as_streams(active, F + tilt @ (beam.mH @ F), v, size), v)
    return Trial.at(active, point).refined(steps)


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
