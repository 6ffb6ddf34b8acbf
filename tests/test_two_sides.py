"""Surfaces that reflect and refract."""

import csv

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER, assert_sound, draw, no_surface

import mfris_torch as mfris
from mfris_torch.physics.circuit import Circuit

SIDES = ["reflect", "refract", "refract"]
MF = BLOCKED.replace(sides=SIDES, elements=48, power_dbm=43)
STAR = MF.replace(surface="passive", elements=24, power_dbm=25, direct_loss_db=40)


def fast(channels, scenario, **options):
    return mfris.solve(channels, scenario, "learned-fast", **options)


@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        (MF, "learned"),
        (MF, "strongest"),
        (MF.replace(protocol="mode-switching"), "random-phases"),
        (MF.replace(harvest_pooled=True, protocol="mode-switching"), "search"),
        (MF.replace(surface="self-sustaining", phase_bits=2), "learned-fast"),
        (MF.replace(surface="active", supply_mw=40, min_rate=3), "learned"),
        (MF.replace(objective="proportional-fair"), "learned-fast"),
        (STAR.replace(coupled_phases=True, phase_bits=2, objective="max-min"), "learned-fast"),
        (STAR.replace(coupled_phases=True), "learned"),
    ],
    ids=str,
)
def test_designs_obey_the_model(scenario, method):
    channels = draw(scenario, 2)
    solution = mfris.solve(channels, scenario, method, effort=0.1)
    assert_sound(channels, solution)
    assert (solution.objective > no_surface(channels, scenario) * 1.02).all()
    h, H, g = channels.arrays().values()
    F, v, refract, alpha = (
        x.numpy() for x in (solution.F, solution.v, solution.v_refract, solution.alpha)
    )
    through = g.conj() * np.stack([v, refract, refract], 1)
    power, amplifies = abs((h.conj() + through @ H) @ F) ** 2, scenario.surface in ("mf", "active")
    own, noise = (
        np.einsum("bkk->bk", power),
        scenario.noise * (1 + amplifies * (abs(through) ** 2).sum(2)),
    )
    np.testing.assert_allclose(
        solution.rates, np.log2(1 + own / (power.sum(2) - own + noise)), rtol=1e-6, atol=1e-9
    )

    gain, incident = abs(v) ** 2 + abs(refract) ** 2, (abs(H @ F) ** 2).sum(2) + scenario.noise
    switches = scenario.protocol == "mode-switching"
    assert not switches or not (v * refract).any()
    assert not scenario.coupled_phases or abs((v * refract.conj()).real).max() < 1e-9
    if scenario.surface == "passive":
        np.testing.assert_allclose(gain, 1)
    elif scenario.surface == "mf":
        received = (1 - alpha) * incident
        received = received.sum(1, keepdims=True) if scenario.harvest_pooled else received
        logistic, rest = 1 / (1 + np.exp(-150 * (received - 0.014))), 1 / (1 + np.exp(2.1))
        draw_ = (2 - switches) * 1.8e-3 * alpha + 2.1e-6 * (1 - alpha) + 1.1 * gain * incident
        assert (draw_.sum(1) <= (0.024 * (logistic - rest) / (1 - rest)).sum(1) * (1 + 1e-6)).all()


@pytest.mark.parametrize("side", ["reflect", "refract"])
def test_with_all_users_on_one_side_a_passive_surface_has_the_one_sided_rate(side):
    channels = draw(STAR, 6)
    one, two = (fast(channels, STAR.replace(sides=x), effort=6) for x in (None, [side] * 3))
    assert float(two.sum_rate.mean()) == pytest.approx(float(one.sum_rate.mean()), rel=3e-3)


@pytest.mark.parametrize("changes", [{}, {"coupled_phases": True}, {"protocol": "mode-switching"}])
def test_one_users_optimum_is_the_closed_form(changes):
    scenario = STAR.replace(sides=["refract"], antennas=1, **changes)
    channels = draw(scenario, 3)
    amplitude = channels.h.abs().flatten() + (channels.g[:, 0] * channels.H[..., 0]).abs().sum(1)
    optimum = torch.log2(1 + scenario.power * amplitude**2 / scenario.noise)
    torch.testing.assert_close(fast(channels, scenario).sum_rate, optimum, rtol=1e-3, atol=0)


def test_energy_splitting_is_at_least_as_good_as_its_special_cases():
    channels = draw(STAR, 6)
    free, *special = (
        mfris.solve(channels, STAR.replace(**x), "search", effort=0.25).sum_rate
        for x in ({}, {"coupled_phases": True}, {"protocol": "mode-switching"})
    )
    assert all((free >= x - 1e-3).all() and free.mean() > x.mean() for x in special)


@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, 2, 3]))
def test_snapping_keeps_the_gain_and_is_a_projection(seed, couples, bits):
    protocol = {"coupled_phases": True} if couples else {"protocol": "mode-switching"}
    circuit = Circuit.of(STAR.replace(phase_bits=bits, **protocol))
    v = torch.randn(2, 10, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))
    snapped = circuit.snap(v)
    torch.testing.assert_close(circuit.gains(snapped), circuit.gains(v))
    torch.testing.assert_close(circuit.snap(snapped), snapped)
    assert (snapped[:, :5] * snapped[:, 5:].conj()).real.abs().max() < 1e-12


def test_the_check_knows_both_sides():
    solution = fast(channels := draw(STAR, 2), STAR)
    design, refract = (channels, solution.F, solution.v, solution.alpha), solution.v_refract
    assert mfris.check_feasibility(*design, STAR, v_refract=refract)
    assert not mfris.check_feasibility(*design, STAR, v_refract=0.9 * refract).gains.any()
    for changes in ({"coupled_phases": True}, {"protocol": "mode-switching"}):
        assert not mfris.check_feasibility(
            *design, STAR.replace(**changes), v_refract=refract
        ).phases.any()
    with pytest.raises(mfris.InputError, match="needs v_refract"):
        mfris.sum_rate(channels, solution.F, solution.v, STAR)


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
def test_the_parts_take_two_sides(backend):
    channels, scale = draw(MF, 2), torch.ones((), dtype=torch.float64, requires_grad=True)
    scaled = mfris.Channels(channels.h, channels.H, channels.g * scale)
    best = fast(channels, MF)
    refined = mfris.Refinement(MF, 8, backend)(scaled, mfris.predict_modes(channels, MF))
    assert refined.sum_rate.mean() > 0.9 * best.sum_rate.mean()
    assert (
        mfris.Refinement(MF, 1, backend)(channels, best, best).sum_rate >= best.sum_rate - 1e-3
    ).all()
    (through,), (envelope,) = (
        torch.autograd.grad(x.sum(), scale, retain_graph=True)
        for x in (refined.sum_rate, mfris.optimal_rate(scaled, MF))
    )
    assert float(through) == pytest.approx(float(envelope), rel=0.25)


def test_results_hold_both_sides_in_every_format(tmp_path):
    solution = fast(channels := draw(MF, 2), MF, effort=0.1)
    for name in ("s.npz", "s.mat"):
        mfris.save_solution(solution, tmp_path / name)
        stored = mfris.load_solution(tmp_path / name)
        assert torch.equal(stored.coefficients, solution.coefficients)
        assert (stored.scenario, stored.status.tolist()) == (MF, solution.status.tolist())
    assert np.load(tmp_path / "s.npz")["format_version"] == 2
    mfris.save_solution(solution, tmp_path / "s.csv")
    with open(tmp_path / "s.csv") as file:
        assert int(next(csv.DictReader(file))["refracting_elements"]) > 0
    titles = [x.get_title()[:10] for x in mfris.design_figure(channels, solution).axes]
    assert titles[:2] == ["Reflection", "Refraction"]
    mine = mfris.compare(
        channels, MF, {"mine": lambda _: (stored.F, stored.v, stored.alpha, stored.v_refract)}
    )
    assert mine.rows[0]["rate"] == pytest.approx(float(solution.sum_rate.mean()))


def test_the_generator_puts_users_on_their_sides_and_warns_of_those_behind():
    sight = mfris.load_scenario("two-sided", rician_db=float("inf"), user_radius=0, antennas=2)
    h = draw(sight, 1).h[0]
    # From the base station at x = 5, users at x = 5 are broadside and those at x = -5 are not.
    assert ((h[:, 1] / h[:, 0]).angle().abs() > 0.5).tolist() == [False, False, True, True]
    with pytest.warns(mfris.DataWarning, match="behind the one-sided surface"):
        draw(PAPER.replace(user_center=[-10, 40, 0]), 1)


@pytest.mark.parametrize(
    ("changes", "method", "cause"),
    [
        ({"coupled_phases": True}, "search", "coupled_phases applies to surface 'passive'"),
        ({"kappa2": 0.01}, "search", "sides do not work"),
        ({"sides": ["reflect"]}, "search", "sides has 1 entries for 3"),
        ({}, "ao", "does not apply to sides"),
    ],
)
def test_what_cannot_combine_is_refused_by_name(changes, method, cause):
    with pytest.raises(mfris.InputError, match=cause):
        mfris.solve(draw(MF, 1), MF.replace(**changes), method)


def test_sides_on_the_command_line(cli):
    line = "compare --count 1 --methods learned-fast --effort 0.1 --set elements=8 surface=passive"
    assert cli(f"{line} sides=Reflect,refract --out a")[0] == 0
    assert mfris.load_solution("a/learned-fast.npz").scenario.sides == ("reflect", "refract")


def test_with_noma_and_mode_switching_the_weaker_side_keeps_its_elements():
    scenario = STAR.replace(
        users=2, sides=SIDES[:2], antennas=1, elements=64, direct_loss_db=80, power_dbm=36
    ).replace(objective="max-min", access="noma", protocol="mode-switching")
    h, H, g = (channels := draw(scenario, 6)).h, channels.H, channels.g
    halves = mfris.Channels(h, H, g * (torch.arange(64) % 2 == torch.arange(2)[:, None]))
    one_side = scenario.replace(sides=None, protocol="energy-splitting")
    fixed = mfris.solve(halves, one_side, "learned-fast")
    assert (
        mfris.solve(channels, scenario, "learned-fast").objective > 0.95 * fixed.objective
    ).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "min-power", "min_rate": 0.2},
        {"objective": "min-power", "min_rate": 0.2, "access": "noma"},
        {"objective": "max-min"},
        {"objective": "proportional-fair"},
    ],
    ids=str,
)
def test_at_a_low_snr_switching_does_as_well_as_half_of_the_elements_for_each_side(changes):
    scenario = STAR.replace(users=2, sides=SIDES[:2], antennas=1, direct_loss_db=300, **changes)
    scenario = scenario.replace(protocol="mode-switching", elements=64, power_dbm=15)
    channels = draw(scenario, 8)
    halves = channels.map(torch.clone)
    halves.g[:, 0, 32:] = halves.g[:, 1, :32] = 0
    free, fixed = fast(channels, scenario), fast(halves, scenario)
    assert free.feasible.all() and (free.objective > fixed.objective).all()


def test_noma_leaves_a_far_user_enough_of_a_switching_surface_for_their_floor():
    scenario = STAR.replace(users=2, sides=SIDES[:2], antennas=2, direct_loss_db=300, elements=32)
    scenario = scenario.replace(protocol="mode-switching", access="noma", min_rate=0.5)
    channels = draw(scenario := scenario.replace(power_dbm=20, surface_y=20, rician_db=10), 12)
    channels.g[:, 0] *= 0.2
    order = channels.g[:, 1].abs().argsort(1, descending=True).argsort(1)
    split = channels.map(torch.clone)
    split.g[:, 0] *= order >= 12
    split.g[:, 1] *= order < 12
    free, fixed = fast(channels, scenario), fast(split, scenario)
    assert free.feasible.all() and free.objective.mean() > fixed.objective.mean()
