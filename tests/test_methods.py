import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BLOCKED,
    PAPER,
    QUICK_AO,
    TINY,
    assert_sound,
    draw,
    gain_share,
    no_surface,
    random_design,
)

import mfris_torch as mfris
from mfris_torch.methods.registry import REGISTRY
from mfris_torch.methods.task import Task
from mfris_torch.physics.energy import energy_balance
from mfris_torch.solvers.bounds import may_be_powered
from mfris_torch.solvers.finalize import Design, finalize

PAIRS = [(method, surface) for method, record in REGISTRY.items() for surface in record.surfaces]


def solve(channels, scenario, method):
    options = {"ao": QUICK_AO} if method == "ao" else {"effort": 0.3}
    return mfris.solve(channels, scenario, method, **options)


@pytest.mark.parametrize(("method", "surface"), PAIRS)
def test_every_method_and_surface_in_single_precision(method, surface):
    scenario = TINY.replace(surface=surface, weights=[1, 2], supply_mw=20 * (surface == "active"))
    channels = draw(scenario, 2, dtype=torch.complex64)
    solution = solve(channels, scenario, method)
    assert_sound(channels, solution)
    assert (solution.F.dtype, solution.rates.dtype) == (torch.complex64, torch.float32)
    torch.testing.assert_close(solution.sum_rate, solution.rates @ torch.tensor([1.0, 2.0]))
    if method == "random-phases":  # They can do more harm than good.
        assert set(solution.status) <= {"ok", "surface-off-no-gain"}
        return
    # Without gains to lower, a low effort can leave one element too many.
    assert set(solution.status) <= {"ok", "repaired" if surface == "self-sustaining" else "ok"}
    assert bool(solution.alpha.any()) == (surface != "none")
    if surface == "passive":
        torch.testing.assert_close(solution.v.abs(), torch.ones(2, 8))


@pytest.mark.parametrize("method", mfris.METHODS)
def test_weights_steer_every_method(method):
    channels = draw(TINY, 1)
    for favoured, weights in enumerate(([20, 1], [1, 20])):
        assert solve(channels, TINY.replace(weights=weights), method).rates.argmax() == favoured


@pytest.mark.parametrize("method", ["search", "ao"])
def test_passive_surface_aligns_all_paths_for_one_user(method):
    scenario = TINY.replace(surface="passive", users=1, antennas=1)
    channels = draw(scenario, 2)
    amplitude = channels.h.abs().flatten() + (channels.g[:, 0] * channels.H[..., 0]).abs().sum(1)
    optimum = torch.log2(1 + scenario.power * amplitude**2 / scenario.noise)
    torch.testing.assert_close(
        solve(channels, scenario, method).sum_rate, optimum, rtol=1e-4, atol=0
    )


def _hard_case(name):
    scenario = TINY.replace(
        **{
            "more users than antennas": {"users": 5},
            "one element": {"elements": 1, "power_dbm": 50},
            "-20 dBm": {"power_dbm": -20},
            "60 dBm": {"power_dbm": 60, "direct_loss_db": 0},
            "no direct link": {"direct_loss_db": math.inf},
            "line of sight": {"rician_db": math.inf},
            "no path loss": {"reference_loss_db": -40},
        }.get(name, {})
    )
    channels = draw(scenario, 2)
    if name == "silent user":
        channels.h[:, 0] = channels.g[:, 0] = 0
    if name == "identical users":
        channels.h[:, 0], channels.g[:, 0] = channels.h[:, 1], channels.g[:, 1]
    return channels.map(torch.zeros_like) if name == "all zero" else channels, scenario


@pytest.mark.parametrize("method", ["learned", "learned-fast", "search", "ao", "strongest"])
@pytest.mark.parametrize(
    "name",
    [
        *("more users than antennas", "one element", "-20 dBm", "60 dBm", "no direct link"),
        *("line of sight", "no path loss", "silent user", "identical users", "all zero"),
    ],
)
def test_hard_but_valid_cases(name, method):
    channels, scenario = _hard_case(name)
    solution = solve(channels, scenario, method)
    assert_sound(channels, solution)
    assert bool((solution.sum_rate > 0).all()) == (name != "all zero")
    if name in ("no direct link", "silent user", "identical users"):
        assert (solution.sum_rate > no_surface(channels, scenario) + 0.5).all()


@settings(max_examples=20)
@given(
    st.fixed_dictionaries(
        {
            "antennas": st.integers(1, 4),
            "users": st.integers(1, 4),
            "elements": st.integers(1, 40),
            "power_dbm": st.floats(-20, 60),
            "direct_loss_db": st.floats(0, 80),
            "beta_max_db": st.floats(0, 30),
            "kappa2": st.sampled_from([0, 0, 1e-4, 0.1, 1]),
            "uncertainty": st.sampled_from(["per-element", "paper"]),
        }
    )
)
def test_learned_fast_is_sound_in_any_scenario(changes):
    scenario = PAPER.replace(**changes)
    channels = draw(scenario, 2)
    assert_sound(channels, mfris.solve(channels, scenario, "learned-fast"))


@given(st.integers(0, 999), st.sampled_from([0, 1, 1e9, math.nan]), st.sampled_from([0, 0.01]))
def test_any_proposal_is_repaired(seed, scale, kappa2):
    scenario = BLOCKED.replace(kappa2=kappa2)
    channels = draw(scenario, 2, seed)
    F, v, alpha = random_design(channels, scenario, seed)
    design = finalize(channels, scenario, Design.of(F, scale * v, alpha), torch.complex64)
    assert mfris.check_feasibility(channels, design.F, design.v, design.alpha, scenario).ok.all()
    assert (design.status > 0).all()


@pytest.mark.parametrize("method", ["learned", "search", "ao"])
def test_a_surface_that_cannot_power_itself_is_off(method):
    scenario = TINY.replace(power_dbm=5)
    solution = solve(draw(scenario, 2), scenario, method)
    assert set(solution.status) == {"surface-off-unpowered"}
    assert not solution.v.any()
    assert not solution.alpha.any()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"harvest_pooled": True},
        {"harvester": "linear"},
        {"harvest_curve": [(0.05, 0.005), (0.2, 0.12), (5, 2)]},
        {"supply_mw": 1},
        {"surface": "self-sustaining", "active_elements": 2},
    ],
    ids=str,
)
def test_the_bound_on_the_harvest_is_safe_and_near_what_the_best_beam_gives(changes):
    scenario = BLOCKED.replace(elements=64, rician_db=0, **changes)
    channels, alpha = draw(scenario, 64), torch.zeros(64, 64)
    weakest = channels.H.norm(dim=2).argsort(1)[:, : scenario.active_elements or 1]
    beam, alpha = torch.linalg.svd(channels.H).Vh[:, :1].mH, alpha.scatter(1, weakest, 1)
    powered, allowed = [], []
    for power in range(10, 44):
        at = scenario.replace(power_dbm=power)
        powered.append(energy_balance(channels, beam * at.power**0.5, 0 * alpha, alpha, at).margin)
        allowed.append(may_be_powered(Task(channels, at).problem))
    powered, allowed = torch.stack(powered) >= 0, torch.stack(allowed)
    assert powered[-1].all()
    assert allowed[powered].all()
    # In decibels. The measured curve is far steeper in its middle than at its start.
    assert (allowed & ~powered).sum(0).max() <= (5 if scenario.harvest_curve else 2)


@pytest.mark.parametrize(("users", "access"), [(3, "sdma"), (4, "rsma"), (5, "sdma")])
def test_the_least_power_is_searched_only_where_the_direct_link_s_could_power_the_surface(
    users, access
):
    scenario = PAPER.replace(objective="min-power", min_rate=1, users=users, access=access)
    near, far = (draw(scenario.replace(direct_loss_db=x), 4) for x in (0, 40))
    searched = may_be_powered(Task(mfris.Channels.cat([near, far]), scenario).problem)
    assert searched.tolist() == [users > 4] * 4 + [True] * 4


@pytest.mark.parametrize("given_modes", [False, True])
@pytest.mark.parametrize("method", ["learned-fast", "rerank"])
def test_only_realizations_that_may_be_powered_are_searched(method, given_modes, monkeypatch):
    channels, code, sizes = draw(TINY, 4), REGISTRY[method].code, []
    modes = torch.eye(4, 8) if given_modes else None
    whole, design = mfris.solve(channels, TINY, method, modes=modes), code.design
    channels.H[::2] *= 0.01
    monkeypatch.setattr(code, "design", lambda x: sizes.append(len(x.channels)) or design(x))
    solution = mfris.solve(channels, TINY, method, modes=modes)
    assert sizes == [2]
    assert list(solution.status) == ["surface-off-unpowered", "ok"] * 2
    assert torch.allclose(solution.sum_rate[1::2], whole.sum_rate[1::2], rtol=1e-3)
    assert torch.allclose(solution.sum_rate[::2], no_surface(channels, TINY)[::2])


@pytest.mark.parametrize("method", ["learned-fast", "search", "ao", "random"])
@pytest.mark.parametrize(("count", "expected"), [(0, 0), (2, 2), (8, 0)])
def test_the_number_of_active_elements_can_be_fixed(method, count, expected):
    scenario = TINY.replace(active_elements=count)
    assert solve(draw(scenario, 2), scenario, method).alpha.sum(1).tolist() == [expected] * 2


def test_passive_power_can_be_charged_to_the_budget():
    scenario = BLOCKED.replace(surface="passive", charge_passive_power=True, power_dbm=30)
    channels = draw(scenario, 1)
    power = solve(channels, scenario, "search").F.abs().square().sum()
    assert float(power) == pytest.approx(1 - 120 * 1.5e-3)
    broke = solve(channels, scenario.replace(power_dbm=20), "search")
    assert broke.status[0] == "surface-off-unpowered"
    assert float(broke.F.abs().square().sum()) == pytest.approx(0.1)


def test_a_method_that_does_not_apply_names_those_that_do():
    with pytest.raises(mfris.InputError, match="these do: learned, learned-fast, ao, search"):
        mfris.solve(draw(TINY), TINY.replace(surface="passive"), "strongest")


@pytest.mark.parametrize("method", ["learned-fast", "random"])
def test_chunks_do_not_change_the_result(method):
    channels = draw(PAPER, 6)
    whole, chunked = (mfris.solve(channels, PAPER, method, chunk_size=size) for size in (6, 4))
    assert torch.equal(whole.alpha, chunked.alpha)
    torch.testing.assert_close(whole.sum_rate, chunked.sum_rate, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("scenario", "target"), [(PAPER, 0.97), (BLOCKED, 0.97)])
def test_gain_shares_on_the_built_in_scenarios(scenario, target):
    channels = draw(scenario, 24, seed=7)
    share = {
        method: gain_share(mfris.solve(channels, scenario, method), scenario, 24, 7)
        for method in ("learned", "learned-fast", "strongest", "random")
    }
    assert min(share["learned"], share["learned-fast"]) >= target
    assert share["learned"] > share["strongest"] > share["random"] > 0.5


def test_a_starved_surface_turns_the_beams_to_afford_one_more_element():
    scenario = BLOCKED.replace(elements=200, antennas=3, power_dbm=30, surface_y=10)
    channels = draw(scenario, 8)
    floor = no_surface(channels, scenario)
    fast, best = (mfris.solve(channels, scenario, x).sum_rate for x in ("learned-fast", "search"))
    assert (fast - floor).mean() > 0.9 * (best - floor).mean()


@pytest.mark.parametrize(
    "changes",
    [{}, {"kappa2": 1e-5, "uncertainty": "paper"}, {"objective": "max-min", "phase_bits": 2}],
    ids=str,
)
def test_the_default_dtype_of_the_callers_program_changes_nothing(changes):
    scenario = BLOCKED.replace(**changes)
    expected = mfris.solve(draw(scenario, 2), scenario, effort=0.25)
    torch.set_default_dtype(torch.float64)
    try:
        solution = mfris.solve(draw(scenario, 2), scenario, effort=0.25)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(solution.v, expected.v)
    assert torch.equal(solution.F, expected.F)


@pytest.mark.parametrize("power_dbm", [33, 36, 41.5])
def test_a_result_in_double_precision_meets_the_power_budget_to_that_precision(power_dbm):
    scenario = BLOCKED.replace(power_dbm=power_dbm)
    F = mfris.solve(draw(scenario, 3), scenario, "learned-fast", dtype=torch.complex128).F
    unused = 1 - F.abs().square().sum((1, 2)) / scenario.power
    assert ((unused >= 0) & (unused < 1e-13)).all()
