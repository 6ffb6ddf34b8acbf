"""Predicting, refining and differentiating as separate public parts."""

import json

import clarabel
import numpy as np
import pytest
import torch
from support import BLOCKED, PAPER, QUICK_AO, TINY, assert_sound, draw, gain_share, random_design

import mfris_torch as mfris

SMALL = TINY.replace(elements=24, antennas=3)
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def top(channels, count):
    return mfris.choose_modes(channels.g.abs().sum(1), count)


def directions(tensors):
    generator = torch.Generator().manual_seed(1)
    return [
        x.abs().mean() * torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in tensors
    ]


def slope_along(value, tensor, direction):
    (gradient,) = torch.autograd.grad(value, tensor, retain_graph=True)
    return (gradient.conj() * direction).real.flatten(1).sum(1)


@pytest.mark.parametrize(("scenario", "target"), [(PAPER, 0.94), (BLOCKED, 0.92)])
def test_the_plain_pipeline_far_outdoes_the_strongest_elements(scenario, target):
    channels = draw(scenario, 24, seed=7)
    modes = mfris.predict_modes(channels, scenario)
    solution = mfris.solve(channels, scenario, "learned", modes=modes)
    assert torch.equal(solution.alpha, modes.to(torch.int8))
    assert set(solution.status) == {"ok"}
    assert gain_share(solution, scenario, 24, 7) > target
    probabilities = mfris.predict_modes(channels, scenario, probabilities=True)
    assert torch.equal(probabilities.sum(1).round(), modes.sum(1))
    refined = mfris.Refinement(scenario, backend="torch")(channels, modes)
    assert refined.sum_rate.mean() > solution.sum_rate.mean() - 0.1


@pytest.mark.parametrize("method", ["learned", "learned-fast", "search", "ao"])
def test_given_modes_are_kept_unless_the_repair_says_otherwise(method):
    channels = draw(TINY, 3)
    modes = np.array([[0, 1, 0, 0, 0, 0, 1, 0], [1] * 8, [0] * 8])
    options = {"ao": QUICK_AO} if method == "ao" else {"effort": 0.2}
    solution = mfris.solve(channels, TINY, method, modes=modes, **options)
    assert_sound(channels, solution)
    assert solution.status.tolist() == ["ok", "repaired", "ok"]
    np.testing.assert_array_equal(solution.alpha[[0, 2]], modes[[0, 2]])
    assert 0 < solution.alpha[1].sum() < 8


def test_modes_from_a_file(cli):
    mfris.save_channels(channels := draw(TINY, 3), "c.npz")
    np.save("m.npy", top(channels, 2).bool().T)
    line = "solve c.npz --scenario blocked --set power_dbm=45 weights=1,2 --json"
    assert json.loads(cli(f"{line} --modes m.npy --out a.npz")[1])["statuses"] == {"ok": 3}
    assert cli(f"{line} --modes a.npz --limit 2 --out b.npz")[0] == 0
    assert torch.equal(mfris.load_solution("b.npz").alpha, top(channels, 2)[:2].to(torch.int8))


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
@pytest.mark.parametrize(
    "changes", [{}, {"kappa2": 1e-4}, {"surface": "passive"}, {"objective": "max-min"}], ids=str
)
def test_refinement_has_the_gradients_of_finite_differences(backend, changes):
    scenario, channels = SMALL.replace(**changes), draw(SMALL, 2)
    modes = top(channels, 24 if "surface" in changes else 4)
    rough = mfris.Refinement(scenario, 0, backend)(channels, modes)
    inputs = [channels.h, channels.H, channels.g, rough.F, 0.8 * rough.v + 0.05]
    refinement = mfris.Refinement(scenario, 2, backend, solver_args=TIGHT)

    def rate(h, H, g, F, v):
        return refinement((h, H, g), modes, (F, v))

    # The conic solver's error moves the rate by about 1e-6, which a shorter step would magnify.
    step = 1e-3
    leaves = [x.clone().requires_grad_() for x in inputs]
    solution = rate(*leaves)
    assert solution.feasible.all()
    assert set(solution.status) == {"ok"}
    for number, direction in enumerate(directions(inputs)):
        moved = (
            [x + e * direction if i == number else x for i, x in enumerate(inputs)]
            for e in (step, -step)
        )
        above, below = (rate(*x).objective for x in moved)
        slope = slope_along(solution.objective.sum(), leaves[number], direction)
        torch.testing.assert_close(slope, (above - below) / (2 * step), rtol=0.02, atol=2e-3)
        assert slope.abs().max() > 0


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"kappa2": 1e-3}, {"phase_bits": 1}, {"min_rate": 1}, {"surface": "self-sustaining"}],
    ids=str,
)
def test_gradients_are_finite_for_any_modes_and_a_silent_user(backend, changes):
    scenario, channels = SMALL.replace(**changes), draw(SMALL, 5, dtype=torch.complex64)
    channels.h[4, 0] = channels.g[4, 0] = 0
    leaves = channels.map(torch.Tensor.requires_grad_)
    solution = mfris.Refinement(scenario, 2, backend)(leaves, top(channels, [0, 1, 4, 24, 3]))
    (solution.objective + mfris.optimal_rate(leaves, scenario, effort=0.1)).sum().backward()
    assert all(
        x.grad.isfinite().all() and x.grad.abs().max() < 1e8 for x in (leaves.h, leaves.H, leaves.g)
    )


def test_the_default_start_leaves_the_gradient_exact():
    channels, refinement = draw(SMALL, 2), mfris.Refinement(SMALL, 1, "torch")
    modes, (direction,) = top(channels, 4), directions([channels.H])
    H = channels.H.clone().requires_grad_()
    at, above, below = (
        refinement((channels.h, H + e * direction, channels.g), modes).sum_rate
        for e in (0, 1e-7, -1e-7)
    )
    torch.testing.assert_close(
        slope_along(at.sum(), H, direction), (above - below) / 2e-7, rtol=1e-3, atol=0
    )


def test_a_real_solver_failure_shows_in_the_status(monkeypatch):
    channels, default = draw(BLOCKED, 3), clarabel.DefaultSettings
    modes = mfris.predict_modes(channels, BLOCKED)
    failed = mfris.Refinement(BLOCKED, 2, solver_args={"max_iter": 1})(channels, modes)
    assert set(failed.status) == {"solver-failed"}
    torch.testing.assert_close(
        failed.sum_rate, mfris.Refinement(BLOCKED, 0)(channels, modes).sum_rate
    )
    working = mfris.solve(channels, BLOCKED, "learned")

    def one_iteration():
        settings = default()
        settings.max_iter = 1
        return settings

    monkeypatch.setattr(clarabel, "DefaultSettings", one_iteration)
    solution = mfris.solve(channels, BLOCKED, "learned")
    assert_sound(channels, solution)
    assert (set(working.status), set(solution.status)) == ({"ok"}, {"solver-failed"})
    assert working.sum_rate.mean() > solution.sum_rate.mean()


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"direct_loss_db": 0},
        {"weights": [3, 1, 2]},
        {"objective": "max-min"},
        {"kappa2": 1e-4},
        {"power_dbm": 10},
    ],
    ids=str,
)
def test_optimal_rate_has_the_slope_of_solved_problems(changes):
    scenario = BLOCKED.replace(**changes)
    channels, scales = draw(scenario, 6), torch.zeros(3, dtype=torch.float64, requires_grad=True)

    def scaled(logs):
        return [
            x * factor
            for x, factor in zip((channels.h, channels.H, channels.g), logs.exp(), strict=True)
        ]

    rate, solution = (
        mfris.optimal_rate(scaled(scales), scenario),
        mfris.solve(channels, scenario, "learned-fast"),
    )
    torch.testing.assert_close(rate, solution.objective)
    (slopes,) = torch.autograd.grad(rate.mean(), scales)
    refinement = mfris.Refinement(scenario, 30, "torch")
    for slope, step in zip(slopes, 0.02 * torch.eye(3), strict=True):
        above, below = (
            refinement(scaled(x), solution.alpha, solution).objective.mean() for x in (step, -step)
        )
        assert float(slope) == pytest.approx(float(above - below) / 0.04, rel=0.05, abs=0.05)


def test_channels_are_differentiable_in_the_position():
    position = torch.tensor([1.0, 8.0, 9.0], dtype=torch.float64, requires_grad=True)

    def hops(place):
        channels = mfris.generate_channels(TINY, 1, dtype=torch.complex128, surface_position=place)
        return channels.H * 1e2, channels.g * 1e3

    assert torch.autograd.gradcheck(hops, position, fast_mode=True)
    assert torch.equal(hops(position)[0], draw(TINY.replace(surface_position=[1, 8, 9]), 1).H * 1e2)


def test_the_policy_loss_teaches_logits_which_elements_pay():
    channels, generator = draw(TINY, 1), torch.Generator().manual_seed(0)
    channels.g[..., 2:] *= 0.01
    logits = torch.full((1, 8), -1.0, requires_grad=True)
    loss = mfris.policy_loss(
        logits, channels, mfris.Refinement(TINY, 3, "torch"), samples=512, generator=generator
    )
    loss.backward()
    assert loss < 0
    assert logits.grad[0, :2].max() < min(0, logits.grad[0, 2:].min())


def test_ones_own_network_and_functions_enter_a_comparison(tmp_path):
    channels, network = draw(TINY, 3), torch.nn.Linear(33, 1)
    network.bias.data.fill_(-1)

    def greedy(channels, scenario):
        F, v, alpha = random_design(channels, scenario)
        return 3 * F.numpy(), v, alpha

    methods = {
        "net/1": lambda x, scenario: network(mfris.element_features(x, scenario)),
        "two": lambda x: top(x, 2),
        "same": lambda x: mfris.solve(x, TINY, "learned-fast"),
        "greedy": greedy,
        "ours": "learned-fast",
    }
    with pytest.warns(mfris.DataWarning, match="'greedy' gave 3 infeasible"):
        result = mfris.compare(channels, TINY, methods, out=tmp_path, workers=1)
    rows = result.rows_by_method
    assert [row["feasible_share"] for row in result.rows] == [1, 1, 1, 0, 1]
    assert rows["same"]["rate"] == pytest.approx(rows["ours"]["rate"])
    assert rows["ours"]["gain_share"] == pytest.approx(1, abs=1e-3)
    assert result.solutions["two"].alpha.sum(1).tolist() == [2, 2, 2]
    assert set(mfris.load_solution(tmp_path / "greedy.npz").status) == {"infeasible"}
    with pytest.raises(mfris.InputError, match=r"method 'lambda': v must have shape \(3, 8\)"):
        mfris.compare(channels, TINY, [lambda x: (x.h.mT, x.h)])
