import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import BLOCKED, QUICK_AO, TINY, assert_sound, draw, no_surface

import mfris_torch as mfris
from mfris_torch.solvers.ao import conic, sdpa_process, surface
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Instance
from mfris_torch.solvers.ao.srocr import principal, srocr
from mfris_torch.solvers.ao.surface import surface_data
from mfris_torch.solvers.ao.surface_sdp import solve_surface_sdp
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import settle


@pytest.mark.long
def test_full_size_run_moves_the_modes_and_keeps_its_history():
    channels = draw(BLOCKED, 2)
    settings = mfris.AOSettings(starts=2, mode_passes=2, final_rounds=15)
    solution = mfris.solve(channels, BLOCKED, "ao", ao=settings)
    assert_sound(channels, solution)
    floor, best = no_surface(channels, BLOCKED), mfris.solve(channels, BLOCKED, "search").sum_rate
    assert (solution.sum_rate - floor).mean() > 0.7 * (best - floor).mean()
    modes = [row.nonzero().flatten().tolist() for row in solution.alpha]
    assert modes[0] != modes[1]
    for final, rate, history in zip(modes, solution.sum_rate, solution.history, strict=True):
        assert final != history["start_modes"]
        assert (np.diff(history["objective"]) >= 0).all()
        assert history["objective"][-1] == pytest.approx(float(rate), rel=1e-6)
        assert history["penalty"][:2] == pytest.approx([1e-3, 1e-2])
        assert min(history["binary_gap"]) < 0.05 < history["binary_gap"][0]
        assert np.median(history["rank_ratios"]) > 0.999
        assert history["statuses"]["surface: optimal"] > 0


def _surface_program(penalty):
    scenario = TINY.replace(elements=5, power_dbm=47)
    channels = draw(scenario, 1)
    solution, instance = (
        mfris.solve(channels, scenario, "random"),
        Instance(Problem.of(channels, scenario)),
    )
    design = instance.score(
        solution.F[0].numpy(), 0.7 * solution.v[0].numpy(), solution.alpha[0].double().numpy()
    )
    return surface_data(instance, design, np.arange(5), penalty)[0]


@pytest.mark.parametrize("solver", ["CLARABEL", "SDPA", "SCS"])
@pytest.mark.parametrize("with_cut", [False, True])
def test_the_dual_form_equals_the_plain_primal(solver, with_cut):
    if solver == "SDPA":
        pytest.importorskip("sdpap")
    data = _surface_program(np.linspace(-0.05, 0.1, 5))
    direction = np.append(data.center, 1) / np.linalg.norm(np.append(data.center, 1))
    cut = np.outer(direction, direction.conj()) - 0.99 * np.eye(6) if with_cut else None
    U, alpha = cp.Variable((6, 6), hermitian=True), cp.Variable(5)
    gains = cp.real(cp.diag(U))
    loss = cp.real(cp.trace(data.harm @ U)) + data.penalty @ alpha
    for factor, signal in zip(data.factor, data.signals, strict=True):
        loss += factor * cp.inv_pos(cp.real(cp.trace(signal @ U)))
    constraints = [
        U >> 0,
        gains[5] == 1,
        gains[:5] <= data.limit * alpha,
        alpha <= 1,
        data.switch_cost @ alpha + data.gain_cost @ gains[:5] <= data.budget,
    ] + ([cp.real(cp.trace(cut @ U)) >= 0] if with_cut else [])
    optimum = cp.Problem(cp.Minimize(loss), constraints).solve("CLARABEL")

    result = solve_surface_sdp(data, cut, solver)
    np.testing.assert_allclose(result.U, U.value, atol=0.02 * abs(U.value).max())
    np.testing.assert_allclose(result.alpha, alpha.value, atol=0.02)
    U.value = (result.U + result.U.conj().T) / 2
    alpha.value = result.alpha
    assert loss.value == pytest.approx(optimum, rel=1e-3)


def test_srocr_brings_a_higher_rank_solution_to_rank_one():
    # With many users, no single vector serves all as well as a mixture does.
    rows = np.random.default_rng(1).normal(size=(12, 12)).view(complex)
    data = replace(
        _surface_program(np.zeros(5)),
        factor=np.ones(12),
        signals=rows.conj()[:, :, None] * rows[:, None],
        harm=np.zeros((6, 6), complex),
    )
    history = History()

    def relaxation(cuts):
        U = solve_surface_sdp(data, None if cuts is None else cuts[0], "CLARABEL").U
        return None if U is None else U[None]

    assert srocr(relaxation, mfris.AOSettings(srocr_iterations=30), history) is not None
    assert history.rank_ratios[0] < 0.8
    assert history.rank_ratios[-1] >= 0.999


def test_a_failed_solve_halves_the_step():
    demanded, answers = (
        [],
        iter([np.diag([0.6, 0.4]), None, None, np.diag([0.7, 0.3]), np.diag([1, 0])]),
    )

    def relaxation(cuts):
        if cuts is not None:
            demanded.append(1 - np.linalg.eigvalsh(cuts[0])[-1])
        return None if (answer := next(answers)) is None else answer[None]

    vectors = srocr(relaxation, mfris.AOSettings(), History())
    assert demanded == pytest.approx([0.7, 0.65, 0.625, 0.8])
    assert principal(vectors[:, :, None] * vectors[:, None])[0] == pytest.approx([1])


def test_a_failing_solver_shows_in_the_status_and_ends_no_batch(monkeypatch):
    def fail(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    channels = draw(TINY, 2)
    solution = mfris.solve(channels, TINY, "ao")
    assert_sound(channels, solution)
    assert set(solution.status) == {"solver-failed"}


def test_a_wrong_call_is_an_error_and_not_a_failed_solve(monkeypatch):
    monkeypatch.setitem(conic._OPTIONS["CLARABEL"], "no_such_setting", 1)
    with pytest.raises(TypeError, match="no_such_setting"):
        mfris.solve(draw(TINY, 1), TINY, "ao")


def test_the_papers_variant_relaxes_every_element_in_every_solve(monkeypatch):
    scenario, sizes, solve = TINY.replace(elements=16), [], surface.solve_surface_sdp
    monkeypatch.setattr(
        surface,
        "solve_surface_sdp",
        lambda data, *x: sizes.append(len(data.penalty)) or solve(data, *x),
    )
    channels = draw(scenario, 1)
    solution = mfris.solve(
        channels, scenario, "ao", ao=mfris.AOSettings(variant="paper", final_rounds=6)
    )
    history = solution.history[0]
    assert_sound(channels, solution)
    assert set(sizes) == {16}
    assert history["penalty"][:3] == pytest.approx([1e-3, 1e-2, 1e-1])
    assert history["reinitialisations"] >= 1
    assert len(history["objective"]) == 6
    assert (np.diff(history["objective"]) > 0).all()
    assert history["objective"][-1] == pytest.approx(float(solution.sum_rate), rel=1e-6)


def test_scs_stands_in_without_sdpa(monkeypatch):
    monkeypatch.setattr(conic, "find_spec", lambda _: None)
    assert conic.surface_solver("auto", 120) == "SCS"
    scenario = TINY.replace(elements=12)
    assert mfris.solve(draw(scenario, 1), scenario, "ao", ao=QUICK_AO).status[0] == "ok"


def test_a_warm_start_is_never_lost():
    channels = draw(TINY, 2)
    start = mfris.solve(channels, TINY, "search")
    solution = mfris.solve(channels, TINY, "ao", ao=QUICK_AO, warm_start=start)
    assert (solution.sum_rate >= start.sum_rate - 1e-6).all()


@pytest.mark.long
def test_against_all_modes_enumerated():
    channels, starts = draw(TINY, 4), 4
    modes = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8)), dtype=torch.float64)
    width = len(modes) * starts
    active = ActiveProblem.of(Problem.of(channels, TINY).repeat(width), modes.repeat(4 * starts, 1))
    generator = torch.Generator().manual_seed(0)
    F = direct_beamformers(channels, TINY).repeat_interleave(width, 0)
    F = F + torch.randn(F.shape, dtype=torch.complex128, generator=generator)
    v = torch.randn(active.used.shape, dtype=torch.complex128, generator=generator) * active.used
    point = refine(active, Iterate.at(active, settle(active, F, v)), 60).point
    enumerated = point.value.view(4, width).amax(1) / np.log(2)
    floor = no_surface(channels, TINY)
    for method, share in (("ao", 0.8), ("search", 0.995), ("learned", 0.95)):
        gain = mfris.solve(channels, TINY, method).sum_rate - floor
        assert share < gain.mean() / (enumerated - floor).mean() < 1.01


def test_sdpa_runs_in_a_helper_that_is_replaced_when_used_up_or_dead(monkeypatch):
    pytest.importorskip("sdpap")
    data = _surface_program(np.zeros(5))
    first = solve_surface_sdp(data, None, "SDPA")
    conic._SDPA._process.kill()
    assert solve_surface_sdp(data, None, "SDPA").status == "solver_error"
    monkeypatch.setattr(sdpa_process, "_ENTRIES_PER_HELPER", 0)
    np.testing.assert_array_equal(solve_surface_sdp(data, None, "SDPA").U, first.U)
    assert conic._SDPA._process is None
