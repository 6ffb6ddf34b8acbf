"""The compiled path. Most tests run the rewritten graphs without the slow C++ compiler."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, draw

import mfris_torch as mfris
from mfris_torch.errors import OptionWarning
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import solve_dominant
from mfris_torch.solvers.compiling import cache, graphs, supply
from mfris_torch.solvers.compiling.lanes import into_lanes, out_of_lanes
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.compiling.tracing import tracing
from mfris_torch.solvers.modes import payoff

SMALL = BLOCKED.replace(users=2, antennas=3)


def forget_kernels():
    supply._kernels.clear()


@pytest.fixture(autouse=True)
def fresh_kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    forget_kernels()
    yield
    forget_kernels()


@pytest.fixture
def built(monkeypatch):
    """The names of the steps traced. Their graphs stand in for the kernels."""
    names = []

    def build(signature):
        graph, inputs = graphs.traced(signature)
        assert not inputs[0].fake_mode.shape_env.replacements, "a varying length became fixed"
        names.append(signature.step.__name__)
        return graph

    monkeypatch.setattr(supply, "_makers", lambda wanted: {x: partial(build, x) for x in wanted})
    return names


def assert_compiling_changes_nothing(scenario, count, method, **options):
    eager, compiled = (
        mfris.solve(draw(scenario, count), scenario, method, compile=x, **options)
        for x in (False, True)
    )
    assert None not in supply._kernels.values()
    torch.testing.assert_close(compiled.v, eager.v, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(compiled.sum_rate, eager.sum_rate, rtol=1e-6, atol=0)


@pytest.fixture
def double_precision(monkeypatch):
    monkeypatch.setattr("mfris_torch.methods.task.working_dtype", lambda *_: torch.complex128)


@pytest.mark.long
@pytest.mark.parametrize(
    ("changes", "refines"),
    [
        ({"surface": "passive", "elements": 40}, True),
        ({"surface": "self-sustaining", "phase_bits": 1, "harvester": "linear"}, True),
        ({"surface": "active", "supply_mw": 50, "phase_bits": 2, "min_rate": 1}, True),
        ({"objective": "max-min"}, True),
        ({"users": 5}, False),
        ({"kappa2": 1e-5, "uncertainty": "paper"}, True),
        ({"kappa2": 1e-3}, True),
        ({"harvest_curve": [(1, 0.4), (10, 6), (40, 20)], "users": 1}, False),
    ],
    ids=str,
)
def test_the_rewritten_graphs_equal_the_eager_steps(changes, refines, built, double_precision):
    method = "learned-fast" if changes.get("surface") in ("passive", "active") else "rerank"
    assert_compiling_changes_nothing(SMALL.replace(**changes), 3, method, effort=0.25)
    assert {"iterate", "downlink"} <= set(built)
    assert ("advance" in built) == refines


@pytest.mark.long
def test_one_kernel_a_step_serves_any_batch_surface_size_and_constants(built, double_precision):
    hardware = {"beta_max_db": 14, "bias_mw": 0.35, "harvest_max_mw": 22, "weights": (2, 1)}
    for count, changes in (
        (5, {}),
        (19, {"elements": 200, "power_dbm": 38}),
        (1, hardware),
        (2, {"active_elements": 6}),
        (2, {"active_elements": 4}),
    ):
        assert_compiling_changes_nothing(SMALL.replace(**changes), count, "learned-fast")
    assert sorted(built) == ["advance", "downlink", "iterate", "largest", "score_elements"]


def test_at_unit_effort_the_moves_need_no_kernel_of_their_own(monkeypatch):
    kernels = []
    for tolerance in (1e3, 1e-3):
        kernels.append(asked := set())
        monkeypatch.setattr(payoff, "TOLERANCE", tolerance)
        monkeypatch.setattr("mfris_torch.solvers.compiling.steps.kernel_for", asked.add)
        mfris.solve(draw(SMALL, 1), SMALL, "rerank", compile=True)
    assert kernels[0] == kernels[1]
    assert len(kernels[0]) == 4


def test_tiles_of_any_size_give_the_same_result(built, monkeypatch):
    def scaled_relay(hops, signal, gain, offset):
        return relay(hops, signal) * gain + offset

    hops, signal = hops_and_signal(7, 5)
    step = Fusable(scaled_relay, RELAY.varying)
    turns = [(torch.arange(7.0).view(7, 1, 1) + x, x) for x in (0.5, 1.0, 2.0)]
    expected = step.in_turn(False, (hops,), signal, turns)
    for size in (1, signal.nbytes // 2, signal.nbytes):
        monkeypatch.setattr("mfris_torch.solvers.compiling.steps._TILE_BYTES", size)
        torch.testing.assert_close(step.in_turn(True, (hops,), signal, turns), expected)
    assert built == ["scaled_relay"]


@given(count=st.integers(1, 40), shape=st.lists(st.integers(0, 3), max_size=3))
def test_rows_come_out_of_their_lanes_as_they_went_in(count, shape):
    rows = torch.randn(count, *shape, generator=torch.Generator().manual_seed(count))
    assert torch.equal(out_of_lanes(into_lanes(rows), count), rows)


@given(size=st.integers(1, 18), seed=st.integers(0, 99), is_complex=st.booleans())
def test_the_unrolled_solve_equals_the_librarys(size, seed, is_complex):
    dtype = torch.complex128 if is_complex else torch.float64
    factor, sides = torch.randn(
        2, 3, size, size, dtype=dtype, generator=torch.Generator().manual_seed(seed)
    )
    matrix = factor @ factor.mH + 1e-3 * torch.eye(size)
    with tracing():
        unrolled = solve_dominant(matrix, sides)
    torch.testing.assert_close(unrolled, torch.linalg.solve(matrix, sides))


@dataclass
class Hops(Rows):
    first: torch.Tensor
    second: torch.Tensor
    loss: float


def relay(hops, signal):
    received = hops.second.mH.bmm(hops.first * hops.loss).bmm(signal)
    return received * (received.abs().sum(-2, keepdim=True) + 1).reciprocal()


RELAY = Fusable(relay, {"Hops.first": (1, "elements"), "Hops.second": (1, "elements")})


def hops_and_signal(count, elements):
    generator = torch.Generator().manual_seed(count)
    first, second = torch.randn(2, count, elements, 3, dtype=torch.complex64, generator=generator)
    signal = torch.randn(count, 3, 2, dtype=torch.complex64, generator=generator)
    return Hops(first, second, 1 / count), signal


@pytest.mark.long
def test_a_damaged_cache_mends_itself_and_a_read_only_one_is_used(monkeypatch, capfd, tmp_path):
    def run():
        for count, elements in ((35, 50), (1, 1), (16, 5000)):
            hops, signal = hops_and_signal(count, elements)
            once, twice = RELAY(True, hops, signal), RELAY.repeated(hops, signal, 2)
            torch.testing.assert_close(once, relay(hops, signal), rtol=0, atol=1e-4)
            torch.testing.assert_close(twice, relay(hops, once), rtol=0, atol=1e-4)

    def compilations():
        forget_kernels()
        capfd.readouterr()
        supply.with_kernels(run)
        assert len(list(filter(None, supply._kernels.values()))) == 2
        return capfd.readouterr().err.count("compiled relay")

    monkeypatch.setattr(supply, "default_threads", lambda: 2)
    assert compilations() == 2
    for path, kept in zip(sorted(cache.home().glob("*.so")), (0, 9000), strict=True):
        content = path.read_bytes()
        path.unlink()  # This process has it mapped.
        path.write_bytes(content[:kept])
    assert compilations() == 2
    assert {x.suffix for x in cache.home().iterdir()} <= {".so", ".lock"}
    monkeypatch.setattr(cache, "writable_folder", None)
    monkeypatch.setattr(cache, "claim", None)
    assert compilations() == 0


@pytest.mark.long
def test_the_real_steps_go_through_inductor():
    channels = draw(SMALL, 20)
    eager, compiled = (
        mfris.solve(channels, SMALL, "learned-fast", compile=x) for x in (False, True)
    )
    steps = {x.step.__name__ for x, kernel in supply._kernels.items() if kernel}
    assert steps == {"advance", "downlink", "iterate", "largest", "score_elements"}
    assert (compiled.sum_rate - eager.sum_rate).abs().median() < 1e-3


def test_the_cache_is_private_and_one_that_others_can_write_is_not_trusted(tmp_path, monkeypatch):
    folder = cache.writable_folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    cache.store(folder, "step", b"library")
    assert cache.find(folder, "step").read_bytes() == b"library"
    folder.chmod(0o777)
    assert cache.find(folder, "step") is None
    with pytest.warns(OptionWarning, match="others can write"):
        assert cache.writable_folder() != folder
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", f"{tempfile.gettempdir()}/torchinductor_someone")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.home() == tmp_path / "mfris-torch"


def test_another_processor_has_kernels_of_its_own(built, monkeypatch):
    RELAY(True, *hops_and_signal(4, 6))
    (signature,) = supply._kernels
    name, facts = cache.name_of(signature), cache.processor()
    assert any(x.startswith(("flags", "Features")) for x in facts)
    monkeypatch.setattr(cache, "processor", lambda: facts[:-1])
    assert cache.name_of(signature) != name


@pytest.mark.long
def test_a_forward_hook_on_the_planner_is_heard(built):
    predictor, heard = mfris.load_predictor(), []
    predictor.planner.head.register_forward_hook(lambda _, __, x: heard.append(type(x)))
    mfris.solve(draw(SMALL, 2), SMALL, "learned-fast", checkpoint=predictor, compile=True)
    assert set(heard) == {torch.Tensor}
    assert "score_elements" not in built


def test_lengths_that_disagree_never_reach_a_kernel(built):
    hops, signal = hops_and_signal(4, 6)
    hops.second = hops.second[:, :5]
    with pytest.raises(ValueError, match="second has 5 elements, not 6"):
        RELAY(True, hops, signal)


def test_a_step_that_needs_a_gradient_runs_eagerly(built):
    hops, signal = hops_and_signal(4, 6)
    assert RELAY(True, hops, signal.requires_grad_()).requires_grad
    assert not built


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda _, x: x + x.sum(), "no rule in lanes"),
        (lambda _, x: x.cumsum(-1), "no rule in lanes"),
        (lambda _, x: torch.complex(x, x).exp().real, "on complex values"),
        (lambda _, x: (x + 1).mul_(2) - (x + 1), "writes to a tensor"),
    ],
)
def test_an_operation_without_a_rule_runs_eagerly_and_stops_no_other_step(step, cause, built):
    rows = torch.arange(6.0).view(3, 2)
    with pytest.warns(OptionWarning, match=cause):
        assert torch.equal(Fusable(step, {}).repeated(None, rows, 1), step(None, rows))
    RELAY(True, *hops_and_signal(4, 6))
    assert built == ["relay"]


@pytest.mark.long
def test_without_a_compiler_it_warns_and_runs_eagerly(tmp_path):
    mfris.save_channels(channels := draw(BLOCKED, 3), tmp_path / "c.npz")
    line = (
        "-m mfris_torch solve c.npz --scenario blocked --method learned-fast --compile --out s.npz"
    )
    environment = os.environ | {"CXX": "/no/compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0
    assert "warning: compile has no effect" in run.stderr
    expected = mfris.solve(channels, BLOCKED, "learned-fast").sum_rate
    torch.testing.assert_close(mfris.load_solution(tmp_path / "s.npz").sum_rate, expected)
