"""The losses of the two stages: imitate the labels, then improve on one's own best designs."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mfris_torch.methods.learned import Schedule
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.rounds import Round, play_round, warm_start
from mfris_torch.solvers.modes.scouting import TACTICS, Plan, scout, usual_count
from mfris_torch.solvers.modes.starts import harvest_beam, whole_count
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish, top_modes
from mfris_torch.solvers.refinement.iteration import Iterate, Stepper, advance, refine
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.retraction import settle
from mfris_torch.training.batches import Batch

# Pairs of opposite perturbations of the tactics, and their standard deviation.
_PAIRS, _EXPLORATION = 3, 0.35
_STATES = 2
_TEACHER_ROUNDS = (Round(_STATES, 10, 6, 4.0), Round(_STATES, 8, 6, 4.0))


def supervised_losses(
    predictor: Predictor, batch: Batch, F: Tensor, v: Tensor, alpha: Tensor
) -> dict[str, Tensor]:
    """Predict the labelled modes from the channels, and restore them from a corrupted design."""
    problem, draws = batch.problem, batch.draws
    with torch.no_grad():
        active = ActiveProblem.of(problem, alpha)
        label = Candidates.of(active, Iterate.at(active, settle(active, F, active.gather(v))))
        refined = polish(problem, label, 3)
        appraisal = appraise(problem, refined)
        noisy = 2 * alpha + appraisal.merit + draws.uniform(len(F), 1) * draws.normal(*alpha.shape)
        count = whole_count(problem, alpha.sum(1) * (0.2 * draws.normal(len(F))).exp())
        rule = rerank(problem, refined, appraisal)
        moved, state = warm_start(problem, refined, appraisal, rule, top_modes(noisy, count))
        corrupted = Candidates.of(moved, refine(moved, state, 4))
        usual = usual_count(problem, harvest_beam(problem))
        share = (alpha.sum(1) / usual.clamp_min(1)).log()
    plan = predictor.plan(problem, batch.direct_F)
    return {
        "plan": _mode_loss(plan.score, alpha),
        "tactics": (plan.tactics[:, TACTICS.index("share")] - share).square().mean(),
        **_revision_losses(predictor, problem, corrupted, label),
    }


def improvement_losses(predictor: Predictor, batch: Batch, layer_rows: int) -> dict[str, Tensor]:
    """Learn from the refined sum-rate alone.

    The tactics follow its policy gradient. The mode logits imitate the best designs that
    sampling from them finds. The warm starts of `layer_rows` rows follow its gradient through
    the cvxpylayers step.
    """
    problem, draws, rows = batch.problem, batch.draws, len(batch.problem)
    plan = predictor.plan(problem, batch.direct_F)
    with torch.no_grad():
        noise = draws.normal(rows, _PAIRS, len(TACTICS))
        noise = torch.cat([noise, -noise], 1)
        tried = plan.repeat(2 * _PAIRS)
        tried = Plan(tried.score, tried.tactics + _EXPLORATION * noise.flatten(0, 1))
        scouting = Schedule.of(problem).scouting
        scouting = replace(scouting, kept=scouting.kept - 1, steps=scouting.steps + 2)
        found = scout(problem.repeat(2 * _PAIRS), tried, scouting, draws).best(len(tried.score))
        direction = _ascent_direction(found.value.view(rows, -1), noise)

        # One of the best and one ordinary design, as the reviser will meet both.
        ordinary = found.take(slice(None, None, 2 * _PAIRS))
        states = found.best(rows).joined(ordinary, rows)
        lines, taught = problem.repeat(_STATES), states
        for stage in _TEACHER_ROUNDS:
            taught = play_round(lines, taught, predictor.revise, replace(stage, parents=1), draws)
    losses = {
        "plan": _mode_loss(plan.score, taught.best(rows).alpha),
        "tactics": -(plan.tactics * direction).sum(1).mean() + 0.01 * plan.tactics.square().mean(),
        **_revision_losses(predictor, lines, states, taught),
    }
    if layer_rows:
        few = slice(0, layer_rows)
        rate = refined_rate(predictor, lines.take(few), states.take(few), LayerStepper())
        losses["rate"] = -rate.nan_to_num(0.0, 0.0, 0.0).clamp_min(0).mean()
    return losses


def refined_rate(
    predictor: Predictor, problem: Problem, design: Candidates, stepper: Stepper
) -> Tensor:
    """The rate (B,) in nats after one revision and one step, differentiable in the predictor."""
    with torch.no_grad():
        appraisal = appraise(problem, design)
    proposal = predictor.revise(problem, design, appraisal)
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
    predictor: Predictor, problem: Problem, states: Candidates, targets: Candidates
) -> dict[str, Tensor]:
    with torch.no_grad():
        appraisal = appraise(problem, states)
    proposal = predictor.revise(problem, states, appraisal)
    wanted = abs2(targets.v).sqrt()
    misfit = (proposal.amplitude - wanted) / (proposal.amplitude.detach() + wanted + 1e-6)
    return {
        "modes": _mode_loss(proposal.score, targets.alpha),
        "amplitudes": (misfit.square() * targets.alpha).sum() / targets.alpha.sum().clamp_min(1),
    }


def _mode_loss(logits: Tensor, alpha: Tensor) -> Tensor:
    """Cross-entropy for each active element, so that large surfaces do not dominate."""
    total = binary_cross_entropy_with_logits(logits, alpha, reduction="sum")
    return total / (alpha.sum() + len(alpha))
