import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from support import BLOCKED, draw

import mfris_torch as mfris
from mfris_torch.training import batches
from mfris_torch.training.recipe import fine_tuning_recipe

SMALL = BLOCKED.replace(elements=32, power_dbm=42, users=2)


def weights(path=None):
    return mfris.load_predictor(path).state_dict()


def test_ones_own_file_needs_no_recipe_and_no_labels(cli, monkeypatch):
    channels, seen, batch_of = draw(SMALL, 10), set(), batches.batch_of
    scipy.io.savemat(
        "my.mat",
        {"h": channels.arrays()["h"], "G": channels.arrays()["H"], "g": channels.arrays()["g"]},
    )
    mfris.save_scenario(SMALL.replace(elements=120), "my.toml")
    monkeypatch.setattr(
        batches, "batch_of", lambda x, *rest: seen.update(x.fingerprints()) or batch_of(x, *rest)
    )
    line = "train --channels my.mat --name H=G --scenario my.toml --steps 3 --out run"
    report = json.loads(cli(f"{line} --json")[1])

    split = batches.ChannelSet.of(channels, 0.2, 0)
    assert seen <= set(split.training.fingerprints())
    assert len(split.validation) == 2
    for key, checkpoint in (
        ("start_sum_rate", None),
        ("validation_sum_rate", report["checkpoint"]),
    ):
        rate = mfris.solve(
            split.validation, SMALL, "learned-fast", checkpoint=checkpoint
        ).sum_rate.mean()
        assert report[key] == pytest.approx(float(rate), rel=1e-5)
    assert report["validation_sum_rate"] >= report["start_sum_rate"]
    assert "B=10, N=4, K=2, M=32" in cli(line)[1]
    assert "cannot resume with different settings: channels" in cli(f"{line} --limit 9")[2]


def test_weights_that_validate_worse_than_the_start_are_not_exported(tmp_path, monkeypatch):
    # A spoiled critic could otherwise buy a better rate with more moves.
    monkeypatch.setattr("mfris_torch.solvers.modes.payoff.TOLERANCE", 1e3)
    recipe = replace(fine_tuning_recipe(), learning_rate=0.99, improvement_steps=3, batch_size=2)
    path = mfris.train(recipe, tmp_path, channels=draw(BLOCKED, 40), scenario="blocked")
    assert mfris.load_predictor(path).description["steps"] == 0
    torch.testing.assert_close(weights(path), weights())


def test_a_recipe_starts_from_any_checkpoint_and_validates_its_last_steps(tmp_path):
    torch.manual_seed(0)
    mfris.save_predictor(mfris.Predictor(4, 1), tmp_path / "start.safetensors")
    for number in (1, 2):
        arrays = draw(SMALL.replace(elements=32 * number), 4, number).arrays()
        np.savez(tmp_path / f"{number}.npz", G=arrays.pop("H"), **arrays)
    (tmp_path / "r.toml").write_text(
        'checkpoint = "start.safetensors"\nchannels = ["1.npz", "2.npz"]\n'
        "improvement_steps = 3\n"
        "validate_every = 2\nbatch_size = 2\n"
        '[reading.names]\nH = "G"\n[[scenarios]]\npower_dbm = 42\n'
    )
    predictor = mfris.load_predictor(mfris.train(tmp_path / "r.toml", tmp_path / "run"))
    assert (predictor.width, predictor.description["trained_range"]["elements"]) == (4, [32, 64])
    rows = np.genfromtxt(next((tmp_path / "run").rglob("metrics.csv")), delimiter=",", names=True)
    assert rows["step"][np.isfinite(rows["validationsum_rate"])].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("count", "changes", "cause"),
    [
        (1, {}, "at least two"),
        (4, {"power_dbm": 0}, "cannot power"),
        (4, {"surface": "none"}, "no surface|none"),
    ],
)
def test_channels_with_nothing_to_learn_are_refused(tmp_path, count, changes, cause):
    with pytest.raises(mfris.InputError, match=cause):
        mfris.train(out=tmp_path, channels=draw(SMALL, count), scenario=SMALL.replace(**changes))
