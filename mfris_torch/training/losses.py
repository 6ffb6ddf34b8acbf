"""The losses of the two stages: imitate the labels, then improve on one's own best designs."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mfris_torch.methods.schedule import schedule_for
from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.rates import abs2
from mfris_torch.solution import Solution
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import TACTICS, usual_count
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.rounds import Round, play_round, warm_start
from mfris_torch.solvers.modes.scouting import scout
from mfris_torch.solvers.modes.starts import whole_count
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish, top_modes
from mfris_torch.solvers.refinement.iteration import Iterate, Stepper, advance, refine
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.retraction import settle

# Pairs of opposite perturbations of the tactics, and their standard deviation: wide enough for
# the rate's response to stand out from the luck of the starts.
_PAIRS, _EXPLORATION = 3, 0.3
# A pull of the tactics toward their defaults, for scenarios in which they make no difference.
_TACTIC_DECAY = 0.05
_STATES = 2
_TEACHER_ROUNDS = (Round(1, 6, 5, 3.0), Round(1, 5, 5, 3.0))


def supervised_losses(predictor: Predictor, batch: Task, labels: Solution) -> dict[str, Tensor]:
    """Predict the labelled modes from the channels, and restore them from a corrupted design."""
    with torch.no_grad():
        problem, link, draws = batch.problem, batch.link, batch.draws
        F, v, alpha = (
            labels.F.to(problem.H),
            labels.v.to(problem.H),
            labels.alpha.to(problem.H_pairs),
        )
        active = ActiveProblem.of(problem, alpha)
        label = Candidates.of(active, Iterate.at(active, settle(active, F, active.gather(v))))
        refined = polish(problem, label, 3)
        appraisal = appraise(problem, refined)
        noisy = 2 * alpha + appraisal.merit + draws.uniform(len(F), 1) * draws.normal(*alpha.shape)
        count = whole_count(problem, alpha.sum(1) * (0.2 * draws.normal(len(F))).exp())
        rule = rerank(problem, link, refined, appraisal)
        moved, state = warm_start(problem, refined, appraisal, rule, top_modes(noisy, count))
        corrupted = Candidates.of(moved, refine(moved, state, 4))
        share = (alpha.sum(1) / usual_count(problem, link).clamp(1, problem.elements)).log()
    plan = predictor.plan(problem, link)
    return {
        "plan": _mode_loss(plan.score, alpha),
        "tactics": (plan.tactics[:, TACTICS.index("share")] - share).square().mean(),
        **_revision_losses(predictor, problem, link, corrupted, label),
    }


def improvement_losses(predictor: Predictor, batch: Task, layer_rows: int) -> dict[str, Tensor]:
    """Learn from the refined sum-rate alone.

    The tactics follow its policy gradient. The mode logits imitate the best designs that
    sampling from them finds. The warm starts of `layer_rows` rows follow its gradient through
    the cvxpylayers step.
    """
    with torch.no_grad():
        problem, link, draws = batch.problem, batch.link, batch.draws
    rows, plan, tries = len(problem), predictor.plan(problem, link), 2 * _PAIRS
    with torch.no_grad():
        noise = draws.normal(rows, _PAIRS, len(TACTICS))
        noise = torch.cat([noise, -noise], 1)
        tried = plan.map(torch.detach).repeat(tries)
        tried.tactics = tried.tactics + _EXPLORATION * noise.flatten(0, 1)
        scouting = schedule_for(batch.scenario, 1.0).scouting
        scouting = replace(
            scouting, iterations=scouting.iterations[:2], kept=min(scouting.kept, 2), steps=4
        )
        found = scout(problem.repeat(tries), link.repeat(tries), tried, scouting, draws)
        found = found.best(rows * tries)
        direction = _ascent_direction(found.value.view(rows, -1), noise)

        # One of the best and one ordinary design, as the reviser will meet both.
        states = found.best(rows).joined(found.take(slice(None, None, tries)), rows)
        lines, links, taught = problem.repeat(_STATES), link.repeat(_STATES), states
        for stage in _TEACHER_ROUNDS:
            taught = play_round(lines, links, taught, predictor.revise, stage, draws)
    ascent = (plan.tactics * direction).sum(1).mean()
    losses = {
        "plan": _mode_loss(plan.score, taught.best(rows).alpha),
        "tactics": _TACTIC_DECAY * plan.tactics.square().sum(1).mean() - ascent,
        **_revision_losses(predictor, lines, links, states, taught),
    }
    if layer_rows:
        few = (x.take(slice(layer_rows)) for x in (lines, links, states))
        rate = refined_rate(predictor, *few, stepper=LayerStepper())  # type: ignore[arg-type]
        losses["rate"] = -rate.nan_to_num(0.0, 0.0, 0.0).clamp_min(0).mean()
    return losses


def refined_rate(
    predictor: Predictor,
    problem: Problem,
    link: LinkBudget,
    design: Candidates,
    *,
    stepper: Stepper,
) -> Tensor:
    """The rate (B,) in nats after one revision and one step, differentiable in the predictor."""
    with torch.no_grad():
        appraisal = appraise(problem, design)
    proposal = predictor.revise(problem, link, design, appraisal)
    alpha = top_modes(proposal.score.detach(), whole_count(problem, proposal.count.detach()))
    active, state = warm_start(problem, design, appraisal, proposal, alpha)
    return advance(active, state, stepper).point.value


def _ascent_direction(values: Tensor, noise: Tensor) -> Tensor:
    """The estimate (B, T) of the rate's gradient in the tactics, from values (B, S) at `noise`."""
    values = values.clamp_min(0)
    advantage = values - values.mean(1, keepdim=True)
    # Scenarios differ a hundredfold in spread; the floor keeps rounding noise from counting.
    spread = advantage.square().mean().sqrt() + 2e-3 * values.mean() + 1e-9
    return ((advantage / spread)[..., None] * noise).mean(1)


def _revision_losses(
    predictor: Predictor,
    problem: Problem,
    link: LinkBudget,
    states: Candidates,
    targets: Candidates,
) -> dict[str, Tensor]:
    with torch.no_grad():
        appraisal = appraise(problem, states)
    proposal = predictor.revise(problem, link, states, appraisal)
    wanted = abs2(targets.v).sqrt()
    misfit = (proposal.amplitude - wanted) / (proposal.amplitude.detach() + wanted + 1e-6)
    return {
        "modes": _mode_loss(proposal.score, targets.alpha),
        "amplitudes": (misfit.square() * targets.alpha).sum() / targets.alpha.sum().clamp_min(1),
    }


def _mode_loss(logits: Tensor, alpha: Tensor) -> Tensor:
    """Cross-entropy for each active element, so that large surfaces do not dominate."""
    total = binary_cross_entropy_with_logits(logits, alpha.to(logits.dtype), reduction="sum")
    return total / (alpha.sum() + len(alpha))
