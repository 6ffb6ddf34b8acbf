"""The public functions take what users have."""

import numpy as np
import pytest
import torch
from support import QUICK_AO, TINY, draw

import mfris_torch as mfris

CHANNELS = draw(TINY, 3, dtype=torch.complex64)
MEASURES = {
    "sum_rate": lambda c, F, v, alpha, s: mfris.sum_rate(c, F, v, s),
    "user_rates": lambda c, F, v, alpha, s: mfris.user_rates(c, F, v, s),
    "energy_balance": lambda *x: mfris.energy_balance(*x).harvested,
    "check_feasibility": lambda *x: mfris.check_feasibility(*x).modes,
    "certify": lambda *x: mfris.certify(*x).sum_rate,
    "sampled_outcomes": lambda *x: mfris.sampled_outcomes(*x, samples=1).sum_rate,
    "worst_found": lambda *x: mfris.worst_found(*x, steps=1)[0],
    "Refinement": lambda c, F, v, alpha, s: mfris.Refinement(s, 0)(c, alpha, (F, v)).sum_rate,
}


@pytest.fixture(scope="module")
def solution():
    return mfris.solve(CHANNELS, TINY, "strongest", effort=0.2, dtype=torch.complex128)


@pytest.mark.parametrize("name", MEASURES)
def test_mixed_precisions_arrays_and_any_form_of_scenario(name, solution, tmp_path):
    measure, design = MEASURES[name], (solution.F, solution.v, solution.alpha)
    expected = measure(CHANNELS.to(dtype=torch.complex128), *design, TINY)
    mfris.save_scenario(TINY.to_dict(), tmp_path / "s.toml")
    for channels, parts, scenario in (
        (CHANNELS, design, tmp_path / "s.toml"),
        (CHANNELS.arrays(), [x.numpy() for x in design], {"base": "blocked", "power_dbm": 45}),
    ):
        torch.testing.assert_close(measure(channels, *parts, scenario), expected)
    good = [CHANNELS, *design, TINY]
    for place, wrong in (
        (0, "c.npz"),
        (1, None),
        (1, solution.F[:2]),
        (2, solution.v[:, 1:]),
        (4, 3),
    ):
        with pytest.raises(mfris.InputError):
            measure(*good[:place], wrong, *good[place + 1 :])


@pytest.mark.parametrize(
    "call",
    [
        lambda: mfris.generate_channels(None, 1),
        lambda: mfris.solve(CHANNELS, TINY, None),
        lambda: mfris.solve(CHANNELS, TINY, checkpoint=3),
        lambda: mfris.solve(CHANNELS, TINY, "ao", ao={"starts": 1}),
        lambda: mfris.solve(CHANNELS, TINY, modes=np.full(8, 0.5)),
        lambda: mfris.solve(CHANNELS, TINY, "random", modes=np.ones(8)),
        lambda: mfris.solve(CHANNELS, TINY.replace(surface="passive"), modes=np.eye(8)[0]),
        lambda: mfris.predict_modes(CHANNELS.h),
        lambda: mfris.optimal_rate([1, 2]),
        lambda: mfris.Refinement(TINY, backend="cvxpy"),
        lambda: mfris.compare(CHANNELS, TINY, [3]),
        lambda: mfris.sweep(TINY, "power_dbm", [40], [3]),
        lambda: mfris.load_channels(CHANNELS),
        lambda: mfris.load_solution(None),
        lambda: mfris.save_solution(CHANNELS, "s.npz"),
        lambda: mfris.save_channels(CHANNELS, None),
        lambda: mfris.train(out="run"),
        lambda: CHANNELS["h"],
    ],
)
def test_anything_else_is_an_input_error(call):
    with pytest.raises(mfris.InputError):
        call()


@pytest.mark.parametrize(
    "rows", [-1, slice(1, None), [2, 0], np.array([True, False, True]), torch.tensor(1)], ids=str
)
def test_a_solution_is_indexed_like_its_channels(rows, solution):
    part = solution[rows]
    assert (part.fingerprints == CHANNELS[rows].fingerprints()).all()
    torch.testing.assert_close(mfris.sum_rate(CHANNELS[rows], part.F, part.v, TINY), part.sum_rate)
    assert len(part.status) == len(part)


def test_results_print_readably_and_a_sweep_needs_no_output(solution, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert repr(CHANNELS) == "Channels(B=3, N=2, K=2, M=8, complex64, cpu)"
    assert repr(mfris.load_scenario("blocked")) == "Scenario(direct_loss_db=30.0)"
    assert f"{float(solution.sum_rate.mean()):.2f} bit/s/Hz" in repr(solution)
    assert "3 ok" in repr(solution)
    result = mfris.sweep({"elements": 4, "surface": "none"}, "power_dbm", [30], count=2, workers=1)
    assert repr(result).splitlines()[1].startswith("learned-fast")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_the_callers_context_changes_nothing(context):
    def results():
        modes = mfris.predict_modes(CHANNELS, TINY)
        refined = mfris.Refinement(TINY, 1)(CHANNELS, modes)
        return (
            modes,
            refined.sum_rate,
            mfris.solve(CHANNELS, TINY.replace(kappa2=1e-4), effort=0.1).sum_rate,
        )

    with context():
        inside = results()
    torch.testing.assert_close(inside, results())


def test_a_result_can_enter_autograd(solution):
    result, H = (
        mfris.solve(CHANNELS, TINY, "learned-fast", effort=0.1),
        CHANNELS.H.clone().requires_grad_(),
    )
    mfris.energy_balance(
        (CHANNELS.h, H, CHANNELS.g), result.F, result.v, result.alpha, TINY
    ).margin.sum().backward()
    assert H.grad.abs().sum() > 0


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("ao", {"effort": 2}),
        ("search", {"checkpoint": "x"}),
        ("learned", {"ao": QUICK_AO}),
        ("ao", {"compile": True}),
    ],
)
def test_an_unused_option_warns(method, option):
    with pytest.warns(
        mfris.OptionWarning, match=f"{next(iter(option))} has no effect on method '{method}'"
    ):
        mfris.solve(CHANNELS[0], TINY.replace(surface="none"), method, **option)
