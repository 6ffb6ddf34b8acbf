"""The losses of the two stages: imitate the labels, then improve on one's own best designs."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.rates import abs2
from mfris_torch.solution import Solution
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import FORESEEN, POOL_MOVES, breed
from mfris_torch.solvers.modes.plan import TACTICS, Plan, usual_count
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.rounds import warm_start
from mfris_torch.solvers.modes.starts import whole_count
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish, top_modes
from mfris_torch.solvers.refinement.iteration import Iterate, Stepper, advance, refine
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.retraction import settle

# The size of the tactics' perturbations: enough for the rate's response to stand out from the luck
# of the starts.
_EXPLORATION = 0.25
# All moves are made on so many rows of a batch. The tactics need more rows, but only one move.
_MOVED_ROWS = 12
# A pull of the tactics toward their defaults, for scenarios in which they make no difference.
_TACTIC_DECAY = 0.015
# The effort of a refinement that only has to rank designs.
_ROUGH = 0.3
# A beam with less than this share of the power serves nobody.
_LEAST_BEAM = 1e-4


def supervised_losses(predictor: Predictor, batch: Task, labels: Solution) -> dict[str, Tensor]:
    """Predict the labelled modes from the channels, and restore them from a corrupted design."""
    with torch.no_grad():
        problem, link, draws = batch.problem, batch.link, batch.draws
        F, v, alpha = (
            labels.F.to(problem.H) / batch.scenario.power**0.5,
            labels.coefficients.to(problem.H),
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
    """Learn from the refined objective alone.

    The tactics follow its policy gradient. The logits of modes and users imitate the best design
    that the search finds, and the critic learns what each move gained. The warm starts of
    `layer_rows` rows follow the objective's gradient through the cvxpylayers step.
    """
    with torch.no_grad():
        problem, link, draws = batch.problem, batch.link, batch.draws
    plan, few = predictor.plan(problem, link), slice(_MOVED_ROWS)
    with torch.no_grad():
        fixed, noise = plan.map(torch.detach), draws.normal(len(problem), len(TACTICS)).sign()
        found = _tried(predictor, batch, fixed, noise)
        part = (x.take(few) for x in (problem, link, fixed))
        at, progress = search.first_pass(*part, predictor.revise, 1.0, draws)  # type: ignore[arg-type, call-arg]
        first, gains = search.refined(at, _ROUGH).best, []
        for move in FORESEEN:
            at = at if move in POOL_MOVES else search.refined(at, _ROUGH)
            at, gain = search.improved(at, move.make(at, draws), 1.0)
            gains.append(gain)
        best = found.best(len(problem))
        moved = at.best.joined(best.take(few), len(first)).best(len(first))
        best = Candidates.cat([moved, best.take(slice(_MOVED_ROWS, None))])
    expected = search.expected_gains(predictor, plan.take(few), progress) / search.TOLERANCE
    gained = torch.stack(gains, 1) / search.TOLERANCE
    ascent = (plan.tactics * noise * _advantage(found)).sum(1).mean()
    losses = {
        "tactics": _TACTIC_DECAY * plan.tactics.square().sum(1).mean() - ascent,
        # Poisson's loss, whose minimum is the mean: most moves gain nothing, and a few gain much.
        "gains": 0.2 * (expected - gained * expected.log()).mean(),
    }
    if plan.users is not None and problem.rules.streams == plan.users.shape[1]:
        served = (abs2(best.F).sum(1) > _LEAST_BEAM).to(plan.users)
        losses["users"] = binary_cross_entropy_with_logits(plan.users, served)
    if not problem.rules.circuit.has_modes:
        return losses
    losses |= {
        "plan": _mode_loss(plan.score, best.alpha),
        **_revision_losses(predictor, at.problem, at.link, first, at.best),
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


def _tried(predictor: Predictor, batch: Task, plan: Plan, noise: Tensor) -> Candidates:
    """Two designs for each realization, with its tactics moved along and against `noise` (B, T)."""
    problem, link, plan = batch.problem.repeat(2), batch.link.repeat(2), plan.repeat(2)
    plan.tactics = plan.tactics + _EXPLORATION * torch.stack([noise, -noise], 1).flatten(0, 1)
    at, _ = search.first_pass(problem, link, plan, predictor.revise, 1.0, batch.draws)
    at, _ = search.improved(at, breed(at, batch.draws), 1.0)
    return search.refined(at, _ROUGH).best


def _advantage(found: Candidates) -> Tensor:
    """By how much (B, 1) the first of two designs is the better, in units of the usual spread."""
    first, second = found.value.view(-1, 2).unbind(1)
    size = found.best(len(first)).magnitude
    lead = ((first - second) / size).nan_to_num(0.0).clamp(-0.1, 0.1)
    # Scenarios differ a hundredfold in spread; the floor keeps rounding noise from counting.
    return (lead / (lead.square().mean().sqrt() + 3e-3))[:, None]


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
        "modes": _mode_loss(proposal.score, targets.alpha),
        "amplitudes": (misfit.square() * targets.alpha).sum() / targets.alpha.sum().clamp_min(1),
    }


def _mode_loss(logits: Tensor, alpha: Tensor) -> Tensor:
    """Cross-entropy for each active element, so that large surfaces do not dominate."""
    total = binary_cross_entropy_with_logits(logits, alpha.to(logits.dtype), reduction="sum")
    return total / (alpha.sum() + len(alpha))
