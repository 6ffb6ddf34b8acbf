import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from support import BLOCKED, PAPER, TINY, assert_sound, draw
from test_refinement import start

import mfris_torch as mfris
from mfris_torch.methods.task import Options, Task
from mfris_torch.network.checkpoints import shipped_checkpoint
from mfris_torch.solvers.modes import payoff
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import FORESEEN
from mfris_torch.solvers.modes.ranking import appraise
from mfris_torch.solvers.modes.tuning import TACTICS
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.training.losses import gain_loss, improvement_losses, refined_rate
from mfris_torch.training.recipe import load_recipe

ROOT = Path(__file__).parents[1]


def shuffled(channels):
    generator = torch.Generator().manual_seed(1)
    elements, users = torch.randperm(120, generator=generator), torch.tensor([2, 0, 1])
    turn = torch.exp(1j * torch.tensor([0.3, 2.0, -1.0], dtype=torch.float64))[:, None]
    h, g = (turn * x[:, users] for x in (channels.h, channels.g[..., elements]))
    return mfris.Channels(h, channels.H[:, elements], g), elements, users, turn


def test_the_predictor_is_equivariant():
    channels, problem, design = start(BLOCKED)
    other, elements, users, turn = shuffled(channels)
    prices = replace(
        design.prices,
        beam_costs=design.prices.beam_costs[:, users],
        amplitudes=turn.conj() * design.prices.amplitudes[:, users][..., users],
    )
    moved = replace(
        design,
        F=design.F[..., users],
        v=design.v[:, elements],
        alpha=design.alpha[:, elements],
        prices=prices,
    )
    predictor, outputs = mfris.load_predictor().double(), []
    for view, point in ((problem, design), (Problem.of(other, BLOCKED), moved)):
        link = LinkBudget.of(view, point.F)
        proposal = predictor.revise(view, link, point, appraise(view, point))
        outputs.append((predictor.plan(view, link), proposal))
    (plan, proposal), (moved_plan, moved_proposal) = outputs
    torch.testing.assert_close(moved_plan.score, plan.score[:, elements])
    torch.testing.assert_close(moved_plan.tactics, plan.tactics)
    torch.testing.assert_close(moved_plan.users, plan.users[:, users])
    torch.testing.assert_close(moved_proposal.score, proposal.score[:, elements])
    torch.testing.assert_close(moved_proposal.amplitude, proposal.amplitude[:, elements])


def test_order_and_phase_leave_the_result_unchanged():
    channels = draw(BLOCKED, 32)
    plain, moved = (
        mfris.solve(x, BLOCKED, "learned-fast").sum_rate for x in (channels, shuffled(channels)[0])
    )
    assert (plain - moved).abs().median() < 1e-3
    assert float(moved.mean()) == pytest.approx(float(plain.mean()), rel=2e-3)


def test_gradients_flow_through_the_layer_to_the_network():
    _, problem, design = start(BLOCKED.replace(elements=24, power_dbm=42), count=2, steps=1)
    predictor = mfris.load_predictor().double()
    link = LinkBudget.of(problem, design.F)
    weight = predictor.reviser.head.weight
    tight = {"solve_method": "SCS", "eps": 1e-12, "max_iters": 200_000, "mode": "dense"}

    def rate(stepper=None):
        return refined_rate(
            predictor, problem, link, design, stepper=stepper or LayerStepper(tight)
        ).sum()

    def detached(*arguments):
        step = LayerStepper(tight)(*arguments)
        return replace(step, dv=step.dv.detach(), dF=step.dF.detach())

    (gradient,), (around,) = (torch.autograd.grad(rate(x), weight) for x in (None, detached))
    direction, step, values = gradient / gradient.norm(), 1e-4, []
    for shift in (step, -2 * step):
        weight.data += shift * direction
        values.append(rate().item())
    assert (values[0] - values[1]) / (2 * step) == pytest.approx(float(gradient.norm()), rel=5e-3)
    assert (gradient - around).norm() > 0.1 * gradient.norm()


@pytest.mark.parametrize("method", ["learned", "learned-fast"])
@pytest.mark.parametrize("value", [math.nan, 1e4, -1e4])
def test_designs_are_sound_whatever_the_network_says(method, value):
    predictor, channels = mfris.Predictor(), draw(BLOCKED, 2)
    for parameter in predictor.parameters():
        parameter.data.fill_(value)
    assert_sound(channels, mfris.solve(channels, BLOCKED, method, checkpoint=predictor))


def test_the_trained_network_beats_an_untrained_one_and_the_rule(monkeypatch):
    monkeypatch.setattr(payoff, "TOLERANCE", 1e3)  # The same work for all: no further moves.
    channels = draw(BLOCKED, 128, seed=3)
    torch.manual_seed(0)
    trained = mfris.solve(channels, BLOCKED, "learned-fast").sum_rate.mean()
    untrained = mfris.solve(channels, BLOCKED, "learned-fast", checkpoint=mfris.Predictor())
    assert trained > untrained.sum_rate.mean() + 0.2
    assert trained > mfris.solve(channels, BLOCKED, "rerank").sum_rate.mean()


@pytest.mark.parametrize("error", [-0.8, 0.8])
def test_the_policy_gradient_corrects_a_wrong_number_of_elements(error, monkeypatch):
    monkeypatch.setattr("mfris_torch.training.losses._TACTIC_DECAY", 0)
    predictor, share = mfris.load_predictor(), TACTICS.index("share")
    predictor.tuner[-1].bias.data[share] += error
    batch = Task(draw(BLOCKED, 96), BLOCKED, Options(seed=1))  # Fewer rows show mostly noise.
    improvement_losses(predictor, batch, 0)["tactics"].backward()
    assert predictor.tuner[-1].bias.grad[share] * error > 0.1


def test_the_loss_through_the_layer_has_a_finite_gradient_where_rows_are_padded():
    predictor = mfris.load_predictor().requires_grad_()
    batch = Task(draw(BLOCKED, 8), BLOCKED, Options(seed=1))
    improvement_losses(predictor, batch, 8)["rate"].backward()
    gradient = torch.cat([x.grad.flatten() for x in predictor.reviser.parameters()])
    assert gradient.isfinite().all() and gradient.any()


def test_the_gradient_through_the_layer_raises_the_rate():
    predictor = mfris.load_predictor().requires_grad_(False)
    # This row sets the starting gains. The modes, which are outside the gradient, have their own.
    weight = predictor.reviser.head.weight.requires_grad_()
    weight.data[1] += torch.linspace(-1, 1, weight.shape[1])
    _, problem, design = start(BLOCKED, count=8, steps=6)

    def rate():
        link = LinkBudget.of(problem, design.F)
        return refined_rate(predictor, problem, link, design, stepper=LayerStepper()).mean()

    (before := rate()).backward()
    weight.data += 0.1 * weight.grad / weight.grad.norm()
    assert float((rate() - before).detach()) == pytest.approx(0.1 * weight.grad.norm(), rel=0.5)


def test_the_scheduler_knows_whom_to_serve():
    scenario = PAPER.replace(
        surface="passive", users=8, elements=16, power_dbm=5, noise_dbm=-80, rician_db=0
    )
    task = Task(draw(scenario, 32), scenario)
    logits = mfris.load_predictor().plan(task.problem, task.link).users
    served = mfris.solve(task.channels, scenario, "learned-fast").rates > 0.01
    assert logits[served].mean() > logits[~served].mean() + 1


def test_a_scenario_outside_the_range_warns(recwarn):
    mfris.solve(draw(PAPER, 1), PAPER, "learned-fast")
    assert not recwarn
    with pytest.warns(mfris.RangeWarning, match=r"elements=8 \(trained on 12 to 256\)"):
        mfris.solve(draw(TINY, 1), TINY, "learned-fast")


def test_wrong_and_damaged_checkpoints_are_refused(tmp_path):
    good, path = shipped_checkpoint().read_bytes(), tmp_path / "c.safetensors"
    newer = good.replace(b'format_version\\": 6', b'format_version\\": 9')
    flipped = good[:-1] + bytes([good[-1] ^ 1])
    for content, cause in ((good[:-9], "cut off"), (flipped, "checksum"), (newer, "version 9")):
        path.write_bytes(content)
        with pytest.raises(mfris.InputError, match=f"c.safetensors: .*{cause}"):
            mfris.load_predictor(path)
    save_file({"x": torch.ones(1)}, path)
    with pytest.raises(mfris.InputError, match="not a checkpoint of mfris"):
        mfris.load_predictor(path)


def test_the_shipped_checkpoint_matches_its_recipe_and_labels():
    first, second = (load_recipe(ROOT / "train" / x) for x in ("first.toml", "recipe.toml"))
    labels = [mfris.load_solution(path) for path in first.labels]
    begun = mfris.load_predictor(second.checkpoint).description
    description = json.loads(shipped_checkpoint().with_suffix(".json").read_text())
    assert description == mfris.load_predictor().description
    assert begun["labelled_realizations"] == sum(map(len, labels)) >= 400
    assert {(x.method, x.scenario) for x in labels} == {("ao", PAPER), ("ao", BLOCKED)}
    assert first.supervised_steps < begun["steps"] <= first.steps
    assert description["started_from"] == begun["sha256"]
    assert 0 < description["steps"] <= second.steps


@pytest.mark.long
@pytest.mark.parametrize("kappa2", [0, 1e-3])
def test_both_stages_train_from_labels(tmp_path, kappa2):
    scenario = TINY.replace(kappa2=kappa2, elements=24)
    mfris.label(
        draw(scenario, 8), scenario, tmp_path / "l.npz", method="search", effort=0.1, workers=1
    )
    recipe = mfris.Recipe(
        labels=(str(tmp_path / "l.npz"),),
        supervised_steps=40,
        improvement_steps=2,
        batch_size=2,
        validate_every=7,
        validation_scenarios=1,
        validation_size=2,
    )
    path = mfris.train(recipe, tmp_path / "run", accelerator="cpu")
    with open(next((tmp_path / "run").rglob("metrics.csv"))) as file:
        rows = list(csv.DictReader(file))
    losses, rates = (
        [float(x[key]) for x in rows if x[key]] for key in ("loss/plan", "validation/sum_rate")
    )
    assert losses[4] < 0.85 * losses[0]
    assert mfris.load_predictor(path).description["validation_sum_rate"] == pytest.approx(
        max(rates)
    )
    assert (
        mfris.load_predictor(tmp_path / "run" / "supervised.safetensors").description["steps"] == 40
    )
    with pytest.raises(mfris.InputError, match="batch_size was 2, now 3"):
        mfris.train(replace(recipe, batch_size=3), tmp_path / "run")


def test_the_critic_learns_the_mean_of_a_gain_that_few_rows_have():
    gains = torch.zeros(24, len(FORESEEN))
    gains[:2] = 0.12
    guesses = torch.linspace(0.002, 0.03, 15)
    losses = torch.stack([gain_loss(torch.full_like(gains, x), gains) for x in guesses])
    assert guesses[losses.argmin()].item() == pytest.approx(0.01)


def test_the_critic_expects_something_of_a_row_whose_own_scenario_gains():
    gains = torch.zeros(2, 24, len(FORESEEN))
    gains[0, :2] = 0.12
    expected = torch.full_like(gains, 1e-3, requires_grad=True)
    gain_loss(expected, gains).backward()
    assert (expected.grad[0] < 0).all()
    assert (expected.grad[1] > 0).all()


def test_a_family_draws_whole_numbers_for_a_count():
    family = mfris.Family(BLOCKED, {"active_elements": (3, 5)})
    counts = {family.draw(np.random.default_rng(x)).active_elements for x in range(20)}
    assert counts == {3, 4, 5}
