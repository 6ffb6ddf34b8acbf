"""Revising the modes of a design: propose, vary, and warm-start."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal, Proposer, appraise
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, modes_by_rank
from mfris_torch.solvers.refinement.retraction import nulling, retract


def revised(
    problem: Problem,
    link: LinkBudget,
    parents: Candidates,
    proposers: Sequence[Proposer],
    children: int,
    draws: Draws,
) -> Trial:
    """For each parent and proposer, so many sets of modes, each with a warm start.

    The first is the proposal itself. The others shift its count and add noise to its scores. Where
    the objective pays for elements, they also keep ever more of those that it would switch off:
    its slopes do not show how many the nulls need.
    """
    appraisal, each = appraise(problem, parents), len(proposers)
    first, *others = (x(problem, link, parents, appraisal) for x in proposers)
    proposal = first.map(lambda *x: torch.stack(x, 1).flatten(0, 1), *others)
    problem, parents, appraisal = problem.repeat(each), parents.repeat(each), appraisal.repeat(each)
    excess = (parents.alpha.sum(1) - appraisal.most).clamp_min(0).view(-1, each, 1)
    kept = torch.arange(children * each, device=excess.device).view(children, each).mT
    counts = torch.minimum(proposal.count.detach(), appraisal.most).view_as(excess)
    alpha = _vary(problem, proposal.score, counts + excess * kept / kept.numel(), draws)
    return warm_start(problem, parents, appraisal, proposal, alpha)


def warm_start(
    problem: Problem, parents: Candidates, appraisal: Appraisal, proposal: Proposal, alpha: Tensor
) -> Trial:
    """Move each parent to its children's modes `alpha`, differentiably in the amplitudes.

    The coefficients restore the nulls first. Beams that did so alone might leave the surface, which
    would lose its energy and with it every slope.
    """
    children = len(alpha) // len(parents)
    limit = problem.rules.circuit.max_amplitude
    amplitude = proposal.amplitude.nan_to_num(1.0).clamp(1e-6, limit)
    v = problem.rules.circuit.scaled(appraisal.direction, amplitude).repeat_interleave(children, 0)
    appraisal, parents = appraisal.repeat(children), parents.repeat(children)
    active = ActiveProblem.of(problem.repeat(children), alpha)
    # At its best amplitude, a coefficient's curvature is its slope over that.
    ease = active.gather(appraisal.amplitude / appraisal.pull_size)
    amplitudes = appraisal.point.amplitudes
    moved = retract(
        active,
        parents.F,
        nulling(active, parents.F, active.gather(v), amplitudes, appraisal.harm, ease),
        amplitudes=amplitudes,
        harm=appraisal.harm,
        beam_price=parents.prices.power.clamp_min(1e-12)[:, None],
        growth=2.0,
    )
    return Trial.at(active, moved, parents.prices)


def _vary(problem: Problem, score: Tensor, counts: Tensor, draws: Draws) -> Tensor:
    """Binary modes near the `counts` (B, proposals, children), whatever the scores hold."""
    score, (_, size, children) = score.detach().nan_to_num(0.0, 1e6, -1e6), counts.shape
    ranked, order = score.sort(dim=-1, descending=True, stable=True)
    heat = (
        TUNED.starts.temperature
        * draws.uniform(size, children, 1)
        * (torch.arange(children, device=score.device) > 0)[:, None]
    )
    noisy = ranked[:, None] + (heat * draws.normal(size, children, problem.elements)).repeat(
        len(score) // size, 1, 1
    )
    shuffled = noisy.flatten(0, 1).sort(dim=-1, descending=True, stable=True).indices
    order = order.repeat_interleave(children, 0).gather(1, shuffled)
    shifts = TUNED.starts.count_spread * draws.normal(size, children) * (heat[..., 0] > 0)
    count = (counts + shifts * (TUNED.starts.count_step * counts).clamp_min(1)).flatten()
    return modes_by_rank(order, whole_count(problem, count)).to(score.dtype)
