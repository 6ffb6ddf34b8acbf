"""Slips that are easy to make, and that must not give a wrong answer in silence."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from support import BLOCKED, TINY, draw

import mfris_torch as mfris
from mfris_torch.runs.threads import one_thread
from mfris_torch.training.module import Materials, TrainingModule
from mfris_torch.training.recipe import load_recipe


def test_a_feasibility_check_is_true_only_if_every_design_is_feasible():
    solution = mfris.solve(channels := draw(BLOCKED, 2), BLOCKED, "learned-fast")
    assert mfris.check_feasibility(channels, solution.F, solution.v, solution.alpha, BLOCKED)
    solution.F[1] *= 2
    assert not mfris.check_feasibility(channels, solution.F, solution.v, solution.alpha, BLOCKED)


def test_probabilities_in_place_of_logits():
    chances = mfris.predict_modes(channels := draw(BLOCKED, 3), BLOCKED, probabilities=True)
    with pytest.warns(mfris.DataWarning, match="probabilities"):
        assert torch.equal(mfris.choose_modes(chances), mfris.choose_modes(chances.logit()))
    with pytest.warns(mfris.DataWarning, match="probabilities"):
        loss = mfris.policy_loss(
            chances, channels, mfris.Refinement(BLOCKED, 3, "torch"), samples=2
        )
    assert -loss > 15


@pytest.mark.parametrize("key", ["reference_loss_db", "direct_loss_db"])
def test_a_loss_written_as_a_gain_warns(key):
    with pytest.warns(mfris.DataWarning, match=f"{key}=-30 is a gain.*write 30"):
        mfris.generate_channels({key: -30}, 1)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_keys_that_a_channel_file_ignores_or_forgets(cli, suffix):
    cli(f"generate --count 1 --set power_dbm=42 elements=20 rician_db=5 --out c.{suffix}")
    line = f"solve c.{suffix} --method learned-fast --out s.npz --set surface=none"
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        _, out, err = cli(f"{line} surface_y=9")
        assert cli(f"{line} power_dbm=40 rician_db=5")[2] == ""
    assert "generated with power_dbm=42" in err
    assert "surface_position: no effect" in err
    assert "Scenario: paper, with surface=none power_dbm=36" in out


def test_the_layer_raises_no_warning():
    channels = draw(BLOCKED, 2)
    channels.h.requires_grad_()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = mfris.solve(channels, BLOCKED, "learned")
        mfris.Refinement(BLOCKED, 1)(channels, solution).sum_rate.sum().backward()
    assert set(solution.status) == {"ok"}


def test_threads_keep_their_setting_while_another_one_solves():
    def on_a_new_thread(function):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    def overlapping():
        mfris.solve(draw(TINY, 1), TINY, "learned-fast")
        return torch.get_num_threads()

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with one_thread():
            assert torch.get_num_threads() == 1
            assert on_a_new_thread(overlapping) == 3
        assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 3
    finally:
        torch.set_num_threads(before)


def test_training_leaves_the_callers_generators_alone(monkeypatch):
    seeded, state = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    recipe = mfris.Recipe(scenarios=(mfris.Family(TINY),), supervised_steps=0)
    TrainingModule(recipe, Materials([], []), None)
    assert not seeded
    assert torch.equal(torch.get_rng_state(), state)


def test_names_of_checkpoints(tmp_path):
    (tmp_path / "r.toml").write_text('checkpoint = "Shipped"\n[[scenarios]]\n')
    shipped = mfris.load_predictor(load_recipe(tmp_path / "r.toml").checkpoint)
    assert shipped.description == mfris.load_predictor().description
    with pytest.raises(mfris.InputError, match=r"training state.*predictor\.safetensors"):
        mfris.load_predictor(Path(__file__).parent / "formats/v1/run/last.ckpt")


def test_a_run_records_whether_it_was_compiled(tmp_path):
    options = {"method": "search", "effort": 0.05, "workers": 1}
    mfris.label(draw(TINY, 1), TINY, tmp_path / "l.npz", **options)
    stored = json.loads((tmp_path / "l.npz.parts/run.json").read_text())
    assert stored["settings"]["compile"] is False
    with pytest.raises(mfris.InputError, match="compile was False, now True"):
        mfris.label(draw(TINY, 1), TINY, tmp_path / "l.npz", compile=True, **options)
