"""The beamformers without a surface, and the bounds and margins that spare solving for them."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    PAPER,
    assert_sound,
    draw,
    no_surface,
)

import mfris_torch as mfris
from mfris_torch.api.own_objective import guarded
from mfris_torch.physics.feasibility import outcome_of
from mfris_torch.solvers.bounds import direct_bound, sdma_bound
from mfris_torch.solvers.modes.direct import direct_beamformers, direct_contenders
from mfris_torch.solvers.refinement import iteration

CONSTRAINED = {
    "floors": mfris.Objective(lambda x: x.rates.sum(1), lambda x: x.rates - 1),
    "power": mfris.Objective(lambda x: 1 / x.transmit_power, lambda x: x.rates - 0.5),
    "leak": mfris.Objective(lambda x: x.rates.sum(1), lambda x: 1 - x.snr[:, 2].sum(1), streams=2),
}


def constrained(name, seed=0, **changes):
    channels = draw(scenario := PAPER.replace(elements=2, **changes), 6, seed)
    return channels, scenario.replace(objective=guarded(CONSTRAINED[name], channels, scenario))


def value_of(channels, scenario, F):
    v = torch.zeros_like(channels.g[:, 0])
    outcome = outcome_of(channels, F.to(v) * scenario.power**0.5, v, v.real, scenario)
    return outcome.value.masked_fill(outcome.violation > 0, -torch.inf)


@pytest.fixture
def steps(monkeypatch):
    """A list with an entry for each refinement step."""
    taken, advance = [], iteration.advance
    monkeypatch.setattr(iteration, "advance", lambda *x: taken.append(1) or advance(*x))
    return taken


def test_no_surface_reaches_water_filling_for_orthogonal_users():
    gains = torch.tensor([30.0, 8.0, 0.05], dtype=torch.float64)
    h = torch.diag((gains * PAPER.noise / PAPER.power).sqrt())[None]
    channels = mfris.Channels(h, torch.zeros(1, 1, 3), torch.zeros(1, 3, 1))
    level = (1 + (1 / gains[:2]).sum()) / 2
    optimum = float((level * gains[:2]).log2().sum())
    assert float(no_surface(channels, PAPER)) == pytest.approx(optimum, rel=1e-4)


@given(st.integers(1, 5), st.integers(1, 4), st.floats(-10, 60), st.booleans())
def test_the_bound_that_skips_the_direct_link_is_never_below_it(users, antennas, power, weighted):
    weights = [0.2, 3, 1, 0, 2][:users] if weighted else None
    scenario = PAPER.replace(
        users=users, antennas=antennas, power_dbm=power, weights=weights, elements=1
    )
    channels = draw(scenario, 8)
    assert (direct_bound(channels, scenario) >= no_surface(channels, scenario) * (1 - 1e-9)).all()


@given(st.integers(1, 4), st.integers(1, 4), st.floats(10, 50), st.sampled_from([0, 0.1]))
def test_that_bound_holds_for_energy_efficiency(users, antennas, circuit, nmse):
    scenario = PAPER.replace(users=users, antennas=antennas, elements=1, nmse=nmse)
    scenario = scenario.replace(objective="energy-efficiency", circuit_power_dbm=circuit)
    channels = draw(scenario, 4)
    reached = mfris.solve(channels, scenario.replace(surface="none"), "learned-fast").objective
    shares = reached / direct_bound(channels, scenario)
    assert shares.max() <= 1 + 1e-9
    assert users > 1 or nmse or shares.min() > 0.8


@pytest.mark.parametrize("access", ["sdma", "noma", "rsma"])
@pytest.mark.parametrize(("users", "antennas", "floor"), [(1, 2, 3), (3, 4, 4), (4, 2, 0.5)])
def test_that_bound_holds_for_the_least_power(access, users, antennas, floor):
    scenario = PAPER.replace(users=users, antennas=antennas, elements=1, power_dbm=50)
    scenario = scenario.replace(objective="min-power", min_rate=floor, access=access)
    channels = draw(scenario, 4)
    reached = mfris.solve(channels, scenario.replace(surface="none"), "learned-fast").objective
    shares = reached / direct_bound(channels, scenario)
    assert shares.max() <= 1 + 1e-9
    assert access != "rsma" or shares.min() > 0.2


NOISY = PAPER.replace(noise_dbm=-60)
LEAST_POWER = NOISY.replace(objective="min-power", min_rate=0.5, antennas=2, users=1, elements=16)
EFFICIENCY = PAPER.replace(objective="energy-efficiency", harvester="linear", users=5, elements=64)


@pytest.mark.parametrize(
    ("seed", "scenario"),
    [
        (0, NOISY.replace(antennas=8, users=10, surface_y=10, power_dbm=38, kappa2=0.01)),
        (1313, LEAST_POWER.replace(direct_loss_db=20, power_dbm=43, rician_db=20)),
        (1201, EFFICIENCY.replace(rician_db=0, power_dbm=40)),
    ],
    ids=["errors", "min-power", "energy-efficiency"],
)
def test_a_direct_link_that_refines_unsteadily_is_not_given_up(seed, scenario):
    channels = draw(scenario, 12, seed)
    assert_sound(channels, mfris.solve(channels, scenario, "learned-fast"))


@given(st.integers(1, 8), st.integers(1, 5), st.floats(-20, 70), st.booleans())
def test_a_rate_is_out_of_reach_only_above_the_direct_link(users, antennas, power, weighted):
    weights = [0.2, 3, 1, 0, 2, 1, 1, 5][:users] if weighted else None
    scenario = PAPER.replace(
        users=users, antennas=antennas, power_dbm=power, weights=weights, elements=1
    )
    channels = draw(scenario, 8)
    reached = no_surface(channels, scenario)
    assert len(direct_contenders(channels, scenario, reached)[0]) == 8
    assert len(direct_contenders(channels, scenario, 1.15 * reached)[0]) == 0


@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (1, 4), (3, 4), (4, 2)])
@pytest.mark.parametrize(("nmse", "loss"), [(1e-3, 0), (0.1, 30), (0.5, 45), (0.5, 0)])
def test_that_bound_holds_for_expected_rates_too(users, antennas, nmse, loss):
    scenario = PAPER.replace(
        users=users, antennas=antennas, elements=1, nmse=nmse, direct_loss_db=loss
    )
    channels = draw(scenario, 8)
    reached = no_surface(channels, scenario)
    assert (direct_bound(channels, scenario) >= reached * (1 - 1e-9)).all()
    assert len(direct_contenders(channels, scenario, reached)[0]) == 8


def test_under_gaussian_errors_a_direct_link_far_behind_is_not_solved():
    channels = draw(scenario := PAPER.replace(elements=1, nmse=0.1, direct_loss_db=30), 8)
    reached, far = no_surface(channels, scenario), torch.arange(8) % 2 == 0
    rows, F = direct_contenders(channels, scenario, torch.where(far, 1.4 * reached, reached))
    assert rows.tolist() == [1, 3, 5, 7]
    torch.testing.assert_close(F, direct_beamformers(channels, scenario)[rows], atol=0.02, rtol=0)


@pytest.mark.parametrize(("users", "antennas"), [(2, 1), (3, 2), (5, 2)])
def test_sdma_comes_near_its_bound_with_more_users_than_antennas(users, antennas):
    scenario = PAPER.replace(users=users, antennas=antennas, elements=1, objective="max-min")
    shares = no_surface(draw(scenario, 4), scenario) / sdma_bound(scenario, users, antennas)
    assert 0.95 < shares.max() <= 1 + 1e-9


@pytest.mark.parametrize(("floor", "reachable"), [(0.95, True), (1.05, False)])
def test_the_bound_rules_out_the_floors_that_sdma_misses(floor, reachable):
    scenario = PAPER.replace(users=4, antennas=2, surface="none", min_rate=floor)
    assert (sdma_bound(scenario, 4, 2) > 0) == reachable
    assert mfris.solve(draw(scenario, 8), scenario, "search").feasible.any() == reachable


@pytest.mark.parametrize("users", [3, 5, 8])
def test_no_surface_is_as_good_as_a_long_search_with_a_dead_surface(users):
    scenario = PAPER.replace(users=users, elements=1, direct_loss_db=25)
    channels = draw(scenario, 12)
    channels.g.zero_()
    searched = mfris.solve(channels, scenario.replace(surface="passive"), "search", effort=0.3)
    assert no_surface(channels, scenario).mean() > 0.98 * searched.sum_rate.mean()


def test_without_a_surface_secrecy_is_at_least_that_of_the_best_user_alone():
    scenario = PAPER.replace(users=4, antennas=2, objective="secrecy", eavesdroppers=1, elements=1)
    channels = draw(scenario, 24)
    h = channels.h * (scenario.power / scenario.noise) ** 0.5
    heard = torch.eye(2) + h[..., None] * h.conj()[:, :, None]
    # One user's secrecy capacity is the log of the largest generalised eigenvalue.
    alone = torch.linalg.eigvals(heard[:, 3:].inverse() @ heard[:, :3]).real.amax((1, 2)).log2()
    assert (no_surface(channels, scenario) > 0.99 * alone).all()


@torch.no_grad()
@settings(max_examples=9, deadline=None, derandomize=True)
@given(st.sampled_from(list(CONSTRAINED)), st.integers(0, 99), st.floats(0, 25))
def test_under_constraints_a_direct_link_that_would_win_is_not_given_up(name, seed, loss):
    channels, scenario = constrained(name, seed, direct_loss_db=loss)
    reached = value_of(channels, scenario, direct_beamformers(channels, scenario))
    _, F = direct_contenders(channels, scenario, 0.98 * reached)
    assert reached.isfinite().any() and (value_of(channels, scenario, F) >= 0.98 * reached).all()


@torch.no_grad()
@pytest.mark.parametrize("name", CONSTRAINED)
@pytest.mark.parametrize("loss", [0, 80], ids=["met", "out of reach"])
def test_under_constraints_one_that_is_far_behind_is_soon_given_up(name, loss, steps):
    channels, scenario = constrained(name, direct_loss_db=loss)
    direct_contenders(channels, scenario, torch.full((6,), 1e6))
    assert len(steps) <= 10


@torch.no_grad()
def test_one_that_needs_a_tiny_share_of_the_budget_is_not_given_up():
    channels, scenario = constrained("power", power_dbm=70)
    reached = value_of(channels, scenario, direct_beamformers(channels, scenario))
    _, F = direct_contenders(channels, scenario, 0.98 * reached)
    assert (reached * scenario.power > 1e6).all()
    assert (value_of(channels, scenario, F) >= 0.98 * reached).all()
