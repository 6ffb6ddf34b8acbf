"""Gaussian channel errors, and designs on channels other than their own."""

import json

import numpy as np
import pytest
import torch
from support import BLOCKED, assert_sound, draw

import mfris_torch as mfris

SMALL = BLOCKED.replace(elements=48, power_dbm=41)


def fast(channels, scenario, **options):
    return mfris.solve(channels, scenario, "learned-fast", **options)


def sampled(channels, solution, samples):
    """A design on many true channels for each estimate."""
    rows = torch.arange(len(channels)).repeat_interleave(samples)
    generator = torch.Generator().manual_seed(0)
    true = mfris.sample_channels(channels[rows], solution.scenario, generator=generator)
    return mfris.evaluate(solution[rows], true)


def test_each_links_error_has_its_share_of_that_links_power():
    scenario = SMALL.replace(nmse=0.1, nmse_direct=0.01, nmse_bs_surface=0)
    estimate = draw(scenario, 1)
    true = mfris.sample_channels(
        estimate.repeat(3000), scenario, generator=torch.Generator().manual_seed(0)
    )
    assert torch.equal(true.H[0], estimate.H[0])
    for name, nmse in (("h", 0.01), ("g", 0.1)):
        own, error = getattr(estimate, name), getattr(true, name) - getattr(estimate, name)
        torch.testing.assert_close(
            error.abs().square().mean((0, 2)),
            nmse * own.abs().square().mean((0, 2)),
            rtol=0.05,
            atol=0,
        )


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"nmse": 0.01},
        {"nmse": 0.1, "outage": 0.1},
        {"nmse": 0.03, "sides": ["reflect", "refract"], "power_dbm": 43},
        {"nmse": 0.03, "surface": "active", "supply_mw": 30, "objective": "max-min"},
        {"nmse": 0.03, "surface": "self-sustaining", "min_rate": 2},
    ],
    ids=str,
)
def test_the_expected_rate_and_the_outage_agree_with_monte_carlo(changes):
    scenario = SMALL.replace(**changes)
    solution = fast(channels := draw(scenario, 3), scenario, effort=0.25)
    assert_sound(channels, solution)
    found = sampled(channels, solution, 3000)
    torch.testing.assert_close(
        solution.expected_sum_rate, found.sum_rate.view(3, -1).mean(1), rtol=0.03, atol=0
    )
    assert (solution.expected_sum_rate < solution.sum_rate + 0.01).all()
    least = 0 if scenario.surface == "self-sustaining" else 0.5
    assert least * scenario.outage <= found.outage.double().mean() < 1.5 * scenario.outage


def test_as_the_errors_vanish_the_rate_goes_to_the_nominal_one():
    channels = draw(SMALL, 24)
    nominal, tiny = (
        float(fast(channels, SMALL.replace(nmse=x)).objective.mean()) for x in (0, 1e-9)
    )
    assert tiny == pytest.approx(nominal, rel=5e-3)


def test_an_objective_of_ones_own_sees_the_errors():
    scenario = SMALL.replace(nmse=0.02)
    channels = draw(scenario, 3)
    own = fast(channels, scenario, objective=lambda link: link.rates.sum(1))
    torch.testing.assert_close(own.objective, own.expected_sum_rate)
    assert float(own.objective.mean()) == pytest.approx(
        float(fast(channels, scenario).objective.mean()), rel=0.02
    )


def test_compare_shows_outages_and_the_users_served():
    scenario = SMALL.replace(nmse=0.01)
    result = mfris.compare(draw(scenario, 3), scenario, ["learned-fast", "non-robust"], workers=1)
    robust, naive = result.rows
    assert robust["outage"] < 0.05 < 0.3 < naive["outage"]
    assert robust["delivered_rate"] > naive["delivered_rate"] + 2
    assert robust["rate"] == robust["expected_rate"]
    bounded = mfris.compare(draw(SMALL, 2), SMALL.replace(kappa2=0.1), ["learned-fast"], samples=2)
    assert (robust["users_served"], bounded.rows[0]["users_served"]) == (3, 1)
    assert "users served" in bounded.table()


def test_the_two_kinds_of_errors_exclude_each_other():
    with pytest.raises(mfris.InputError, match="kappa2 and nmse exclude"):
        fast(draw(SMALL, 1), SMALL.replace(nmse=0.1, kappa2=0.1))


def test_evaluate_switches_the_surface_off_where_it_cannot_run(cli):
    solution = fast(channels := draw(SMALL, 2), SMALL)
    channels.H[1] *= 0.9
    found = mfris.evaluate(solution, channels)
    assert (found.outage.tolist(), found.feasible.tolist()) == ([False, True], [True, False])
    off = mfris.sum_rate(channels, solution.F, 0 * solution.v, SMALL)
    assert found.delivered.tolist() == pytest.approx([float(solution.sum_rate[0]), float(off[1])])
    mfris.save_solution(solution, "s.mat")
    mfris.save_channels(channels, "true.npz")
    report = json.loads(cli("evaluate s.mat true.npz --out e.npz --json")[1])
    assert (report["outage"], report["delivered_rate"]) == pytest.approx(
        (0.5, float(found.delivered.mean()))
    )
    assert np.load("e.npz")["outage"].tolist() == [False, True]
    assert cli("evaluate s.mat true.npz --limit 1 --out e.csv")[0] == 0
    with pytest.raises(mfris.InputError, match="the design is for"):
        mfris.evaluate(solution, draw(BLOCKED, 2))


@pytest.mark.parametrize("changes", [{"nmse": 0.5}, {"nmse": 0.1, "outage": 0.4}], ids=str)
def test_a_design_does_not_count_on_the_errors_for_its_energy(changes):
    channels = draw(scenario := SMALL.replace(**changes), 8)
    solution = fast(channels, scenario)
    assert set(solution.status) == {"ok"}
    design = (solution.F, solution.v, solution.alpha)
    assert mfris.check_feasibility(channels, *design, scenario.nominal()).ok.all()
