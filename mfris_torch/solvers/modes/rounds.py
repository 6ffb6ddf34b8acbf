"""Revising modes in rounds: propose, vary, refine briefly, keep the best.

`search` and the learned methods share this loop. They differ in the proposer and the schedule.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import off_diagonal
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal, Proposer, appraise
from mfris_torch.solvers.modes.starts import whole_count
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, modes_by_rank
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import retract

_COUNT_SHIFTS = (0, 1, -1, 0, 0, 2, 0, -2)
_COUNT_STEP = 0.08


@dataclass(frozen=True)
class Round:
    """Keep the best `parents`; give each `children` new sets of modes, refined for `steps`.

    The first child is the proposal itself. The others shift its count and add noise of up to
    `temperature` to its scores.
    """

    parents: int
    children: int
    steps: int
    temperature: float = 1.0


def play_round(
    problem: Problem,
    link: LinkBudget,
    population: Candidates,
    proposer: Proposer,
    stage: Round,
    draws: Draws,
) -> Candidates:
    """One round. Each parent competes only with its own children, which keeps lines apart."""
    parents = population.best(len(problem), stage.parents)
    size = len(parents) // len(problem)
    problem = problem.repeat(size)
    appraisal = appraise(problem, parents)
    proposal = proposer(problem, link.repeat(size), parents, appraisal)
    alpha = _vary(problem, proposal, stage, draws, size)
    active, state = warm_start(problem, parents, appraisal, proposal, alpha)
    children = Candidates.of(active, refine(active, state, stage.steps))
    return parents.joined(children, len(parents)).best(len(parents))


def warm_start(
    problem: Problem, parents: Candidates, appraisal: Appraisal, proposal: Proposal, alpha: Tensor
) -> tuple[ActiveProblem, Iterate]:
    """Move each parent to its children's modes `alpha`, differentiably in the amplitudes."""
    children = len(alpha) // len(parents)
    limit = problem.rules.circuit.max_amplitude
    amplitude = proposal.amplitude.nan_to_num(1.0).clamp(1e-6, limit)
    v = (appraisal.slope.sgn() * amplitude).repeat_interleave(children, 0)
    point, parents = appraisal.point, parents.repeat(children)
    harm = problem.rules.weights * point.sinr / (point.noise * (1 + point.sinr))
    softness = parents.prices.power.clamp_min(1e-12)[:, None] / harm.clamp_min(
        1e-12
    ).repeat_interleave(children, 0)
    interference = point.amplitudes * off_diagonal(harm.shape[1], harm)
    active = ActiveProblem.of(problem.repeat(children), alpha)
    moved = retract(
        active,
        parents.F,
        active.gather(v),
        amplitudes=interference.repeat_interleave(children, 0),
        softness=softness,
        growth=2.0,
    )
    return active, Iterate.at(active, moved, parents.prices)


def _vary(problem: Problem, proposal: Proposal, stage: Round, draws: Draws, size: int) -> Tensor:
    """Binary modes for every child, whatever the proposal holds."""
    score = proposal.score.detach().nan_to_num(0.0, 1e6, -1e6)
    ranked, order = score.sort(dim=-1, descending=True, stable=True)
    count, children = proposal.count.detach(), stage.children
    if children > 1:
        varied = torch.arange(children, device=score.device) > 0
        heat = stage.temperature * draws.uniform(size, children, 1) * varied[:, None]
        noise = heat * draws.normal(size, children, problem.elements)
        noisy = ranked[:, None] + noise.repeat(len(score) // size, 1, 1)
        shuffled = noisy.flatten(0, 1).sort(dim=-1, descending=True, stable=True).indices
        order = order.repeat_interleave(children, 0).gather(1, shuffled)
        shifts = constant((_COUNT_SHIFTS[i % len(_COUNT_SHIFTS)] for i in range(children)), count)
        count = (count[:, None] + shifts * (_COUNT_STEP * count[:, None]).clamp_min(1)).flatten()
    return modes_by_rank(order, whole_count(problem, count)).to(score.dtype)
