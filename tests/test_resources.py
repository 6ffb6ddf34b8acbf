"""Compiling, threads, chunks and GPUs. Nothing here is timed."""

import os
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import check_grad
from support import BLOCKED, TINY, draw

import mfris_torch as mfris
from mfris_torch.api import solving
from mfris_torch.devices import gpus_of
from mfris_torch.experiments.bench.operations import count_operations
from mfris_torch.experiments.bench.peer import negative_rate
from mfris_torch.methods.chunking import chunk_rows
from mfris_torch.runs import threads
from mfris_torch.runs.pool import run_tasks
from mfris_torch.training.fitting import device_choice

CUDA = torch.device("cuda")


def test_a_chunk_launches_few_operations_whatever_its_size():
    mfris.solve(draw(BLOCKED, 1), BLOCKED, "learned-fast")
    counts = [
        count_operations(partial(mfris.solve, draw(BLOCKED, n), BLOCKED, "learned-fast"))
        for n in (4, 32)
    ]
    assert max(synchronisations for _, synchronisations in counts) <= 18
    assert 1000 < max(counts)[0] <= 6200


@pytest.mark.parametrize(
    ("value", "cores", "expected"),
    [("1", 8, 1), ("4,2", 8, 4), ("16", 2, 2), ("", 3, 3), ("x", 3, 3)],
)
def test_the_thread_limit_is_the_least_of_the_variable_and_the_cores(
    value, cores, expected, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    monkeypatch.setattr(threads, "available_cores", lambda: cores)
    assert threads.default_threads() == expected


def test_chunks_share_threads_and_each_operation_keeps_to_one(cli, monkeypatch):
    mfris.save_channels(draw(BLOCKED, 4), "c.npz")
    seen, solve_chunk = [], solving.solve_chunk
    monkeypatch.setattr(threads, "available_cores", lambda: 2)
    monkeypatch.setattr(
        solving,
        "solve_chunk",
        lambda *x, **k: seen.append(torch.get_num_threads()) or solve_chunk(*x, **k),
    )
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    for name, flag in (("one", ""), ("two", "--workers 2")):
        assert cli(f"solve c.npz --scenario blocked --chunk-size 2 {flag} --out {name}.npz")[0] == 0
    one, two = (mfris.load_solution(f"{name}.npz") for name in ("one", "two"))
    assert (one.cores, two.cores, seen) == (1, 2, [1] * 4)
    assert torch.equal(one.v, two.v)


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    channels, solve_chunk, sizes = draw(BLOCKED, 5), solving.solve_chunk, []
    expected = mfris.solve(channels, BLOCKED, "learned-fast")

    def small_device(chunk, *arguments, **keywords):
        sizes.append(len(chunk))
        if len(chunk) > 2:
            raise torch.OutOfMemoryError
        return solve_chunk(chunk, *arguments, **keywords)

    monkeypatch.setattr(solving, "solve_chunk", small_device)
    torch.testing.assert_close(
        mfris.solve(channels, BLOCKED, "learned-fast").sum_rate,
        expected.sum_rate,
        rtol=1e-4,
        atol=0,
    )
    assert sizes == [5, 2, 3, 1, 2]


def test_gpu_chunks_follow_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    rows = []
    for free in (2**30, 2**33, 1):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, 2**34))
        rows.append(chunk_rows(BLOCKED, "learned-fast", 1, CUDA, 10**6, 1))
    assert rows[1:] == [pytest.approx(8 * rows[0], rel=0.01), 1]


def test_a_batch_is_shared_among_threads_only_where_each_gets_enough():
    rows = [chunk_rows(BLOCKED, "learned-fast", 1, torch.device("cpu"), n, 2) for n in (128, 512)]
    assert rows == [128, 256]


def test_one_process_for_each_gpu_and_training_on_the_one_asked_for(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [gpus_of(x) for x in ("cpu", "cuda", "cuda:1")] == [[], [0, 1], [1]]
    tasks = [(number, os.getpid) for number in range(8)]
    assert {pid for _, pid in run_tasks(tasks, 8, gpus=[1])} == {os.getpid()}
    assert len({pid for _, pid in run_tasks(tasks, 8, gpus=[0, 1])} - {os.getpid()}) in (1, 2)
    assert [device_choice(torch.device(x), 2) for x in ("cpu", "cuda", "cuda:1")] == [
        2,
        [0, 1],
        [1, 2],
    ]


def test_the_benchmarks_peer_has_the_right_gradient():
    arrays, x = (
        [a[0] * 300 for a in draw(TINY, 1).arrays().values()],
        np.random.default_rng(0).normal(size=16),
    )
    error = check_grad(
        lambda y: negative_rate(y, *arrays)[0], lambda y: negative_rate(y, *arrays)[1], x
    )
    assert error < 1e-5 * np.linalg.norm(negative_rate(x, *arrays)[1])
