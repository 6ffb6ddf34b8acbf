import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from safetensors.torch import load_file
from support import BLOCKED, QUICK_AO, TINY, draw, gain_share

import mfris_torch as mfris
from mfris_torch.files.atomic import atomic_path
from mfris_torch.files.tables import write_csv
from mfris_torch.network.checkpoints import weights_digest
from mfris_torch.network.migration import upgraded
from mfris_torch.solvers.modes.progress import PROGRESS
from mfris_torch.solvers.modes.tuning import TACTICS

STORED = Path(__file__).parent / "formats"


@pytest.mark.long
def test_results_in_every_format(tmp_path):
    scenario = TINY.replace(kappa2=1e-4)
    solution = mfris.solve(draw(scenario, 2), scenario, "ao", ao=QUICK_AO, seed=5)
    for suffix in ("npz", "mat", "csv"):
        mfris.save_solution(solution, tmp_path / f"s.{suffix}")
    for name, value in vars(mfris.load_solution(tmp_path / "s.npz")).items():
        assert np.all(np.asarray(value == getattr(solution, name))), name
    matlab = scipy.io.loadmat(tmp_path / "s.mat", simplify_cells=True)
    np.testing.assert_array_equal(matlab["F"], solution.F.numpy())
    assert (list(matlab["status"]), matlab["method"], matlab["seed"]) == (["ok", "ok"], "ao", 5)
    with open(tmp_path / "s.csv") as file:
        certified = [float(row["worst_case_sum_rate"]) for row in csv.DictReader(file)]
    assert certified == solution.worst_case_sum_rate.tolist()


@pytest.mark.parametrize(
    "name", ["=1+1", "+x", "-x", "@SUM(A1)", "\tx", " =x", "007", "1e5", "1/2"]
)
def test_names_stay_text_in_a_spreadsheet(tmp_path, name):
    write_csv(tmp_path / "t.csv", [{"name": name, "plain": "learned-fast", "number": -1.5}])
    with open(tmp_path / "t.csv") as file:
        assert list(csv.reader(file))[1] == [f"'{name}", "learned-fast", "-1.5"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_files_of_format_version_1_still_open_whole(tmp_path):
    folder = shutil.copytree(STORED / "v1", tmp_path / "v1")
    scenario = mfris.load_scenario(folder / "scenario.toml")
    channels, labels = (
        mfris.load_channels(folder / "labels.npz"),
        mfris.load_solution(folder / "labels.npz"),
    )
    assert scenario == labels.scenario == TINY
    assert labels.history[0]["objective"][-1] == pytest.approx(float(labels.sum_rate[0]))
    torch.testing.assert_close(
        mfris.sum_rate(channels.to(dtype=labels.F.dtype), labels.F, labels.v, scenario),
        labels.sum_rate,
    )
    assert (
        mfris.load_channels(folder / "channels.mat").fingerprints() == labels.fingerprints
    ).all()

    resumed = mfris.label(channels, scenario, folder / "labels.npz", ao=QUICK_AO)
    assert resumed.seconds == labels.seconds
    path = mfris.train(folder / "recipe.toml", folder / "run")
    assert mfris.load_predictor(path).description["steps"] == 2
    assert mfris.solve(channels, scenario, checkpoint=path).feasible.all()


def test_a_sweep_of_version_1_resumes_without_solving_again(tmp_path, cli):
    shutil.copytree(STORED / "v1" / "sweep.parts", tmp_path / "s.parts")
    line = "sweep power_dbm 45 --scenario blocked --set elements=8 users=2 antennas=2"
    line += " --surfaces mf none --count 2"
    assert cli(f"{line} --out s")[0] == 0
    with open(STORED / "v1" / "sweep.csv") as before, open(tmp_path / "s.csv") as now:
        for old, new in zip(csv.DictReader(before), csv.DictReader(now), strict=True):
            assert old.items() <= new.items()


def test_the_checkpoint_shipped_as_version_1_still_solves_well():
    checkpoint = STORED / "v1" / "shipped.safetensors"
    solution = mfris.solve(draw(BLOCKED, 24, seed=7), BLOCKED, checkpoint=checkpoint)
    assert gain_share(solution, BLOCKED, 24, 7) > 0.97


def test_a_training_state_of_version_1_goes_on_training(tmp_path):
    folder = shutil.copytree(STORED / "v1", tmp_path / "v1")
    before = torch.load(folder / "run/last.ckpt", weights_only=True)
    (folder / "run/run.json").unlink()
    mfris.train(folder / "recipe.toml", folder / "run", steps=2 + before["global_step"])
    after = torch.load(folder / "run/last.ckpt", weights_only=True)
    assert after["global_step"] > before["global_step"]
    assert after["optimizer_states"][0]["state"][0]["step"] == after["global_step"]


def test_files_of_format_version_2_open_whole():
    solution, channels = (
        x(STORED / "v2/result.npz") for x in (mfris.load_solution, mfris.load_channels)
    )
    assert solution.scenario == mfris.load_scenario(STORED / "v2/scenario.toml")
    assert solution.common_shares.shape == solution.expected_rates.shape == (2, 2)
    torch.testing.assert_close(mfris.evaluate(solution, channels).rates, solution.rates)
    assert mfris.solve(
        draw(TINY, 1), TINY, checkpoint=STORED / "v2/predictor.safetensors"
    ).feasible.all()
    predictor = mfris.load_predictor(STORED / "v2/predictor.safetensors")
    assert weights_digest(predictor) == predictor.description["sha256"]


@pytest.mark.parametrize(
    ("version", "seen", "moves"), [(3, 30, [0, 1, 2, 4]), (5, 32, [0, 1, 2, 3, 4])]
)
def test_an_older_critic_predicts_what_it_did(version, seen, moves):
    stored = load_file(path := STORED / f"v{version}/predictor.safetensors")
    predictor = mfris.load_predictor(path)
    features, progress = torch.randn(5, 32), torch.randn(5, PROGRESS)
    former = torch.cat([features[:, :seen], progress[:, :3]], 1)
    former = torch.nn.functional.silu(
        former @ stored["critic.0.weight"].T + stored["critic.0.bias"]
    )
    former = former @ stored["critic.2.weight"].T + stored["critic.2.bias"]
    gains = predictor.critic(torch.cat([features, progress], 1))
    torch.testing.assert_close(gains[:, moves], former[:, : len(moves)])
    assert mfris.solve(draw(TINY, 1), TINY, checkpoint=predictor).feasible.all()


@pytest.mark.parametrize("version", [3, 5])
def test_migrated_weights_keep_the_checksum_of_their_file_until_they_change(version):
    predictor = mfris.load_predictor(STORED / f"v{version}/predictor.safetensors")
    assert weights_digest(predictor) == predictor.description["sha256"]
    predictor.critic[0].weight.data[0, -1] = 1
    assert weights_digest(predictor) != predictor.description["sha256"]


def test_a_checkpoint_of_format_version_4_predicts_what_it_did():
    predictor, channels = (
        mfris.load_predictor(STORED / "v4/predictor.safetensors"),
        draw(BLOCKED, 2),
    )
    assert weights_digest(predictor) == predictor.description["sha256"]
    chances = mfris.predict_modes(channels, BLOCKED, checkpoint=predictor, probabilities=True)
    stored = [[0.0866497, 0.0824736], [0.0773959, 0.0724493]]
    np.testing.assert_allclose(chances[:, :2], stored, rtol=1e-4)
    assert mfris.predict_modes(channels, BLOCKED, checkpoint=predictor).sum(1).tolist() == [10, 10]


def test_a_former_tactic_acts_on_the_constants_that_it_stood_for():
    stored = load_file(STORED / "v2/predictor.safetensors")
    stored["tuner.2.bias"] = torch.arange(1.0, 7)
    shape = mfris.load_predictor(STORED / "v2/predictor.safetensors")
    bias = upgraded(stored, 2, shape.width, shape.depth)["tuner.2.bias"]
    assert {name: x for name, x in zip(TACTICS, bias.tolist(), strict=True) if x} == {
        **{"share": 1, "multiplier": 2, "most_extra": 3, "power_step": 6},
        **dict.fromkeys(["first_step", "later_step", "last_step"], 4),
        **dict.fromkeys(["first_density", "later_density"], 5),
    }


def test_a_file_is_of_version_1_unless_it_needs_more(tmp_path):
    for scenario, version in ((TINY.replace(phase_bits=2), 1), (TINY.replace(nmse=0.1), 2)):
        mfris.save_scenario(scenario, tmp_path / "s.toml")
        text = (tmp_path / "s.toml").read_text()
        assert f"format_version = {version}" in text
        assert ("nmse" in text) == (version == 2)
