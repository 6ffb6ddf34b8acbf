"""Real processes, started and killed by these tests."""

import csv
import json
import resource
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
import torch
from support import QUICK_AO, QUICK_AO_FLAGS, TINY, TINY_FLAGS, command, running, wait_for

import mfris_torch as mfris
from mfris_torch.physics.generation import TRAINING

pytestmark = pytest.mark.long
COUNT = 24
LABEL = f"label --count {COUNT} {TINY_FLAGS} {QUICK_AO_FLAGS} --out l.npz"
RECIPE = """
supervised_steps = 0
improvement_steps = {steps}
batch_size = 2
validate_every = 3
validation_scenarios = 1
validation_size = 2
[[scenarios]]
elements = 32
power_dbm = 42
"""


@pytest.fixture(scope="module")
def expected():
    channels = mfris.generate_channels(TINY, COUNT, stream=TRAINING)
    return mfris.solve(channels, TINY, "ao", ao=QUICK_AO, dtype=torch.complex128)


def parts(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.parts/*.npz")}


def assert_complete(folder, expected):
    labels = mfris.load_solution(folder / "l.npz")
    assert torch.equal(labels.v, expected.v)
    assert torch.equal(labels.sum_rate, expected.sum_rate)


def test_labelling_resumes_after_a_kill_and_leaves_no_workers(tmp_path, cli, expected):
    with running(command(f"{LABEL} --workers 2"), tmp_path) as process:
        wait_for(lambda: len(parts(tmp_path)) >= 2)
        assert "another run is writing here" in cli(LABEL)[2]
        workers = [x for x in process.children() if "popen_loky" in " ".join(x.cmdline())]
        process.kill()
    assert len(workers) == 2
    wait_for(
        lambda: not any(x.is_running() and x.status() != psutil.STATUS_ZOMBIE for x in workers)
    )
    finished = parts(tmp_path)
    assert len(finished) < COUNT
    (tmp_path / "l.npz.parts" / finished.popitem()[0]).write_bytes(b"PK damaged")

    assert "scenario.power_dbm was 45.0, now 44.0" in cli(f"{LABEL} --set power_dbm=44")[2]
    assert cli(f"{LABEL} --workers 1")[0] == 0
    assert finished.items() <= parts(tmp_path).items()
    assert_complete(tmp_path, expected)


def test_labelling_ends_in_order_on_sigterm(tmp_path):
    with running(command(f"{LABEL} --workers 2 --quiet"), tmp_path) as process:
        wait_for(lambda: parts(tmp_path))
        children = process.children()
        process.terminate()
        assert process.wait(120) == 143
    psutil.wait_procs(children, 20)
    assert (tmp_path / "processes.log").read_text().splitlines() == [
        "mfris: error: terminated before the end; the same command resumes"
    ]


def test_labelling_survives_a_dead_worker(tmp_path, expected):
    with running(command(f"{LABEL} --workers 2"), tmp_path) as process:
        wait_for(lambda: parts(tmp_path))
        next(x for x in process.children() if "popen_loky" in " ".join(x.cmdline())).kill()
        assert len(parts(tmp_path)) < COUNT
        assert process.wait(180) == 0
    assert_complete(tmp_path, expected)


def test_labelling_resumes_after_a_full_disk(tmp_path, cli, expected):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (14_000, 14_000))

    (tmp_path / "l.npz").write_text("old")
    arguments = command(f"{LABEL} --workers 1 --quiet")
    run = subprocess.run(
        arguments, cwd=tmp_path, preexec_fn=limit_file_size, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (1, "mfris: error: l.npz: File too large\n")
    assert (tmp_path / "l.npz").read_text() == "old"
    finished = parts(tmp_path)
    assert cli(LABEL)[0] == 0
    assert parts(tmp_path) == finished
    assert_complete(tmp_path, expected)


def test_a_sweep_resumes_after_a_kill(tmp_path, cli):
    line = f"sweep power_dbm 44 45 {TINY_FLAGS} --methods ao {QUICK_AO_FLAGS} --count 8"
    with running(command(f"{line} --workers 2 --out s"), tmp_path):
        wait_for(lambda: parts(tmp_path))
    finished = parts(tmp_path)
    assert len(finished) < 16
    assert cli(f"{line} --workers 1 --out s")[0] == 0
    assert finished.items() <= parts(tmp_path).items()
    assert cli(f"{line} --workers 1 --out whole")[0] == 0
    assert (tmp_path / "s.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_dask_with_a_worker_killed_mid_run(tmp_path, cli, expected):
    distributed = pytest.importorskip("distributed")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", "scheduler.json"]

    def dask(role, *options):
        return running(
            [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *options], tmp_path
        )

    with ExitStack() as stack:
        stack.enter_context(dask("scheduler", "--port", "0"))
        workers = [
            stack.enter_context(dask("worker", "--no-nanny", "--nthreads", "2")) for _ in "ab"
        ]
        with distributed.Client(scheduler_file=str(tmp_path / "scheduler.json")) as client:
            client.wait_for_workers(2, timeout=120)
        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        process = stack.enter_context(running(command(f"{LABEL} --scheduler {address}"), tmp_path))
        wait_for(lambda: parts(tmp_path))
        workers[0].kill()
        assert len(parts(tmp_path)) < COUNT
        assert process.wait(180) == 0

        line = f"sweep power_dbm 44 45 {TINY_FLAGS} --count 3"
        assert cli(f"{line} --scheduler {address} --out remote")[0] == 0
    assert_complete(tmp_path, expected)
    assert cli(f"{line} --workers 1 --out local")[0] == 0
    assert (tmp_path / "remote.csv").read_text() == (tmp_path / "local.csv").read_text()


@pytest.fixture(scope="module")
def whole_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "r.toml").write_text(RECIPE.format(steps=10))
    mfris.train(folder / "r.toml", folder, accelerator="cpu")
    return torch.load(folder / "last.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)]
)
def test_training_resumes_after_a_signal_as_if_nothing_happened(
    tmp_path, cli, monkeypatch, whole_run, sent, status
):
    (tmp_path / "r.toml").write_text(RECIPE.format(steps=10))
    line, state = "train r.toml --out run --accelerator cpu", tmp_path / "run" / "last.ckpt"
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_PROCID", "2")
    with running(command(line), tmp_path) as process:
        wait_for(state.exists)
        process.suspend()
        assert "another run is writing here" in cli(line)[2]
        process.send_signal(sent)
        process.resume()
        assert process.wait(120) == status
    reached = torch.load(state, weights_only=True)["global_step"]
    assert 0 < reached < 10
    with running(command(line), tmp_path) as process:
        assert process.wait(240) == 0
    with open(max((tmp_path / "run").rglob("metrics.csv"))) as file:
        validated = [int(x["step"]) + 1 for x in csv.DictReader(file) if x["validation/sum_rate"]]
    assert validated == [step for step in (3, 6, 9, 10) if step > reached]
    torch.testing.assert_close(
        torch.load(state, weights_only=True)["state_dict"], whole_run["state_dict"]
    )


def test_two_ddp_processes_draw_different_channels_even_under_slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    (tmp_path / "r.toml").write_text(RECIPE.format(steps=4))
    with running(
        command("train r.toml --out run --accelerator cpu --devices 2"), tmp_path
    ) as process:
        assert process.wait(240) == 0
    with open(next((tmp_path / "run").rglob("metrics.csv"))) as file:
        assert {row["distinct_batches"] for row in csv.DictReader(file)} == {"2.0", ""}
    assert mfris.load_predictor(tmp_path / "run" / "predictor.safetensors").description["steps"] > 0
