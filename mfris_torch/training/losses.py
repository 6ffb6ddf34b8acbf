"""The losses of the two stages: imitate the labels, then improve on one's own best designs."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2
from mfris_torch.solution import Solution
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.modes import payoff
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.moves import FORESEEN
from mfris_torch.solvers.modes.plan import usual_count
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.rounds import warm_start
from mfris_torch.solvers.modes.tuning import TACTICS
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, top_modes
from mfris_torch.solvers.refinement.iteration import Stepper, advance
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.retraction import settle
from mfris_torch.training.rollouts import MOVED_ROWS, foreseen, roll_out
from mfris_torch.training.set_losses import set_losses

# A pull of the tactics toward their defaults, for scenarios in which they make no difference.
_TACTIC_DECAY = 0.015
# The weight of a scenario's mean gain in each move's target. What the runners-up gain shows far
# better in the single realization, whose design falls short of its scouted value.
_SHARED_GAIN = tuple(0.2 if x.name == "runners_up" else 0.7 for x in FORESEEN)
# A beam with less than this share of the power serves nobody.
_LEAST_BEAM = 1e-4


def supervised_losses(predictor: Predictor, batch: Task, labels: Solution) -> dict[str, Tensor]:
    """Predict the labelled modes from the channels, and restore them from a corrupted design."""
    with torch.no_grad():
        problem, link, draws = batch.problem, batch.link, batch.draws
        F, v, alpha = (
            labels.F.to(problem.H) / batch.scenario.power**0.5,
            labels.coefficients.to(problem.H),
            labels.alpha.to(problem.H_power),
        )
        active = ActiveProblem.of(problem, alpha)
        label = Trial.at(active, settle(active, F, active.gather(v)))
        refined = label.refined(3)
        appraisal = appraise(problem, refined)
        noisy = 2 * alpha + appraisal.merit + draws.uniform(len(F), 1) * draws.normal(*alpha.shape)
        count = whole_count(problem, alpha.sum(1) * (0.2 * draws.normal(len(F))).exp())
        rule = rerank(problem, link, refined, appraisal)
        moved = warm_start(problem, refined, appraisal, rule, top_modes(noisy, count))
        corrupted = moved.refined(4)
        share = (alpha.sum(1) / usual_count(problem, link).clamp(1, problem.elements)).log()
    plan = predictor.plan(problem, link)
    return {
        "plan": mode_loss(plan.score, alpha),
        "tactics": (plan.tactics[:, TACTICS.index("share")] - share).square().mean(),
        **_revision_losses(predictor, problem, link, corrupted, label.designs),
    }


def improvement_losses(predictor: Predictor, batch: Task, layer_rows: int) -> dict[str, Tensor]:
    """Learn from the refined objective alone.

    The tactics follow its policy gradient. The logits of modes and users imitate the best design
    that the search finds, the critic learns what each move gained, and the decoder what its sets
    reach. The warm starts of `layer_rows` rows follow the objective's gradient through the
    cvxpylayers step.
    """
    with torch.no_grad():
        problem, link = batch.problem, batch.link
    plan = predictor.plan(problem, link)
    found = roll_out(predictor, batch, plan)
    best, first, at = found.best, found.moved.first, found.moved.last
    expected = foreseen(predictor, plan.take(slice(MOVED_ROWS)), found.moved.progress)
    ascent = (plan.tactics * found.ascent).sum(1).mean()
    losses = {
        "tactics": _TACTIC_DECAY * plan.tactics.square().sum(1).mean() - ascent,
        "gains": 0.5 * gain_loss(expected, found.moved.gains),
    }
    if plan.users is not None and problem.rules.streams == plan.users.shape[1]:
        losses["users"] = binary_cross_entropy_with_logits(plan.users, served(best).to(plan.users))
    if not problem.rules.circuit.has_modes:
        return losses
    losses |= {
        "plan": mode_loss(plan.score, best.alpha),
        **_revision_losses(predictor, at.problem, at.link, first, at.best),
        **set_losses(predictor.decoder, at.problem, at.link, at.plan, batch.draws),
    }
    if layer_rows:
        rows = (x.take(slice(layer_rows)) for x in (at.problem, at.link, first))
        rate = refined_rate(predictor, *rows, stepper=LayerStepper())  # type: ignore[arg-type]
        losses["rate"] = -rate.nan_to_num(0.0, 0.0, 0.0).mean()
    return losses


def refined_rate(
    predictor: Predictor,
    problem: Problem,
    link: LinkBudget,
    design: Candidates,
    *,
    stepper: Stepper,
) -> Tensor:
    """The objective (B,) in nats or their like, after one revision and one step."""
    with torch.no_grad():
        appraisal = appraise(problem, design)
    proposal = predictor.revise(problem, link, design, appraisal)
    alpha = top_modes(proposal.score.detach(), whole_count(problem, proposal.count.detach()))
    active, state = warm_start(problem, design, appraisal, proposal, alpha)
    state = advance(active, state, stepper)
    pieces, value = state.prices.pieces, aim_of(active).standing(state.point, state.prices)
    return value.clamp_min(0) if pieces is None else value / pieces.scales[:, 0].detach()


def served(design: Candidates) -> Tensor:
    """Which streams (B, S) have a beam."""
    return abs2(design.F).sum(1) > _LEAST_BEAM


def gain_loss(expected: Tensor, gains: Tensor) -> Tensor:
    """Poisson's loss, whose minimum is the mean: most moves gain nothing, and a few gain much.

    Both are (..., R, moves), for R realizations of one scenario. Those share a move's overhead, so
    each is taught partly their mean gain, and they then mostly move together or not at all.
    """
    gains = gains.lerp(gains.mean(-2, keepdim=True), constant(_SHARED_GAIN, gains))
    expected, gains = expected / payoff.TOLERANCE, gains / payoff.TOLERANCE
    return (expected - gains * expected.log()).mean()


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
    wanted = problem.rules.circuit.gains(targets.v).sqrt()
    misfit = (proposal.amplitude - wanted) / (proposal.amplitude.detach() + wanted + 1e-6)
    return {
        "modes": mode_loss(proposal.score, targets.alpha),
        "amplitudes": (misfit.square() * targets.alpha).sum() / targets.alpha.sum().clamp_min(1),
    }


def mode_loss(logits: Tensor, alpha: Tensor) -> Tensor:
    """Cross-entropy for each active element, so that large surfaces do not dominate."""
    total = binary_cross_entropy_with_logits(logits, alpha.to(logits.dtype), reduction="sum")
    return total / (alpha.sum() + len(alpha))
