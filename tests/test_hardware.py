"""Active surfaces, phase grids, harvesters and fair rates."""

import itertools
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, QUICK_AO, TINY, assert_sound, draw, gain_share, no_surface

import mfris_torch as mfris
from mfris_torch.physics.circuit import Circuit

CURVE = [[0.05, 0.005], [0.5, 0.2], [2, 1.1], [10, 4], [30, 4]]
# Settings that stand for each row of the table, in its order.
PROPERTIES = [
    [{"surface": "self-sustaining"}],
    [{"surface": "passive"}, {"surface": "none"}],
    [{"surface": "active", "supply_mw": 20}, {"supply_mw": 5}],
    [{"phase_bits": 2}, {"harvester": "linear"}, {"harvest_curve": CURVE}],
    [{"min_rate": 0.5}, {"objective": "max-min"}, {"access": "noma"}],
    [{"sides": ["reflect", "refract"]}, {"harvest_pooled": True}],
    [{"nmse": 1e-3}],
]
COLUMNS = {
    "Batched methods": (["learned", "learned-fast", "search", "strongest", "random", "rerank"], {}),
    "`ao`": (["ao"], {}),
    "With `kappa2`": (["learned-fast"], {"kappa2": 1e-4}),
    "With `nmse`": (["learned-fast"], {"nmse": 1e-3}),
}


def documented_table():
    """(settings, methods, the cell's text) for each cell of the table in docs/scenarios.md."""
    text = (Path(__file__).parents[1] / "docs" / "scenarios.md").read_text()
    lines = re.search(r"## What works with what\n.*?((?:\|[^\n]*\n)+)", text, re.DOTALL)[1]
    header, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in lines.splitlines())
    return [
        pytest.param(
            settings | COLUMNS[column][1], COLUMNS[column][0], cell, id=f"{settings}-{column}"
        )
        for row, examples in zip(rows, PROPERTIES, strict=True)
        for column, cell in zip(header[1:], row[1:], strict=True)
        for settings in examples
        if cell
    ]


@pytest.mark.parametrize(("settings", "methods", "cell"), documented_table())
def test_the_table_of_what_works(settings, methods, cell):
    def solved(method):
        scenario = TINY.replace(**settings)
        channels = draw(scenario, 1)
        options = {"ao": QUICK_AO} if method == "ao" else {"effort": 0.1}
        return channels, mfris.solve(channels, scenario, method, **options)

    for method in methods:
        if cell == "no" or f"`{method}`" in cell:
            with pytest.raises(mfris.InputError, match=r"these do: learned|kappa2"):
                solved(method)
        else:
            channels, solution = solved(method)
            assert_sound(channels, solution)
            # Without gains to lower, so few steps can leave one element too many.
            hurried = settings.get("surface") == "self-sustaining"
            assert solution.status[0] in {"ok", "repaired" if hurried else "ok"}


@pytest.mark.parametrize("method", ["search", "learned", "learned-fast"])
@pytest.mark.parametrize("surface", ["mf", "active", "passive"])
def test_everything_at_once(method, surface):
    scenario = TINY.replace(
        surface=surface,
        supply_mw=8,
        phase_bits=1,
        min_rate=[1, 3],
        objective="max-min",
        harvest_curve=CURVE,
    )
    channels = draw(scenario, 2, dtype=torch.complex64)
    solution = mfris.solve(channels, scenario, method, effort=0.2)
    assert_sound(channels, solution)
    assert solution.v.imag.abs().max() < 1e-6
    assert (solution.objective > no_surface(channels, scenario) + 0.2).all()


def test_an_active_surface_spends_its_supply_and_switches_elements_off():
    scenario = BLOCKED.replace(surface="active", supply_mw=30)
    channels = draw(scenario, 9)
    solution = mfris.solve(channels, scenario, "learned-fast")
    incident = (channels.H @ solution.F).abs().square().sum(2) + 1e-10
    drawn = 1.8e-3 * solution.alpha.sum(1) + 1.1 * (solution.v.abs().square() * incident).sum(1)
    unspent = 1 - drawn / 30e-3
    assert unspent.min() >= 0 and unspent.median() < 1e-3 and unspent.max() < 0.015
    assert (solution.alpha.sum(1) < 17).all()
    with pytest.warns(mfris.OptionWarning, match="supply_mw is 0"):
        assert (
            mfris.solve(channels, scenario.replace(supply_mw=0)).status[0]
            == "surface-off-unpowered"
        )


def test_an_active_surface_reaches_the_closed_form_for_one_user():
    """Without a direct link, the best SNR is P sum |g H|^2 / (s_1 |g|^2 + s_0 p / supply)."""
    scenario = BLOCKED.replace(
        surface="active",
        supply_mw=1,
        phase_shifter_mw=0,
        bias_mw=0,
        amplifier_inefficiency=1,
        beta_max_db=60,
        antennas=1,
        users=1,
        elements=16,
        direct_loss_db=math.inf,
        surface_noise_dbm=-10,
    )
    channels = draw(scenario, 3)
    first, second = channels.H[..., 0].abs().square(), channels.g[:, 0].abs().square()
    noise = 1e-4 * second + scenario.noise * (scenario.power * first + 1e-4) / 1e-3
    optimum = torch.log2(1 + (scenario.power * first * second / noise).sum(1))
    torch.testing.assert_close(
        mfris.solve(channels, scenario, "learned-fast").sum_rate, optimum, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize(("bits", "elements"), [(1, 11), (2, 6), (3, 4)])
@pytest.mark.parametrize("loss", [35, 60, math.inf])
def test_quantised_phases_against_enumeration(bits, elements, loss):
    scenario = BLOCKED.replace(
        surface="passive",
        antennas=1,
        users=1,
        elements=elements,
        phase_bits=bits,
        direct_loss_db=loss,
    )
    channels = draw(scenario, 12)
    grid = torch.tensor(
        list(itertools.product(range(2**bits), repeat=elements)), dtype=torch.float64
    )
    paths = channels.g[:, 0].conj() * channels.H[..., 0]
    best = (
        (channels.h[:, 0].conj() + paths @ torch.exp(2j * math.pi * grid / 2**bits).T).abs().amax(1)
    )
    v = mfris.solve(channels, scenario, "search", effort=0.25).v
    torch.testing.assert_close(
        (channels.h[:, 0, 0].conj() + (paths * v).sum(1)).abs(), best, rtol=1e-5, atol=0
    )


@pytest.mark.long
@pytest.mark.parametrize(("bits", "target"), [(1, 0.88), (2, 0.955), (8, 0.98)])
def test_phases_chosen_for_the_grid_keep_most_of_the_gain(bits, target):
    solution = mfris.solve(
        draw(BLOCKED, 24, seed=7), BLOCKED.replace(phase_bits=bits), "learned-fast"
    )
    steps = solution.v.angle() * 2**bits / (2 * math.pi)
    assert (steps - steps.round()).abs().max() < 1e-9
    assert gain_share(solution, BLOCKED, 24, 7) > target


def test_the_check_sees_a_phase_off_the_grid_and_a_missed_floor():
    channels = draw(TINY, 2)
    solution = mfris.solve(channels, TINY, "strongest", effort=0.2)
    for changes, group in (({"phase_bits": 3}, "phases"), ({"min_rate": 40}, "min_rate")):
        check = mfris.check_feasibility(
            channels, solution.F, solution.v, solution.alpha, TINY.replace(**changes)
        )
        assert [name for name, passed in vars(check).items() if not passed.any()] == [group]
        assert not check.ok.any()


def test_max_min_equalises_orthogonal_users_exactly():
    gains = torch.tensor([30.0, 8.0, 0.5], dtype=torch.float64)
    h = torch.diag((gains * BLOCKED.noise / BLOCKED.power).sqrt())[None] * 1j
    channels = mfris.Channels(h, torch.zeros(1, 1, 3), torch.zeros(1, 3, 1))
    solution = mfris.solve(
        channels, {"surface": "none", "objective": "max-min", "weights": [9, 1, 0]}
    )
    np.testing.assert_allclose(solution.rates[0], math.log2(1 + 1 / (1 / gains).sum()), rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "changes", [{}, {"direct_loss_db": 0}, {"users": 4, "antennas": 2}, {"elements": 32}], ids=str
)
def test_a_floor_just_under_the_fairest_rate_is_met_whatever_the_weights(changes):
    scenario = BLOCKED.replace(**changes)
    channels = draw(scenario, 2)
    fairest = mfris.solve(channels, scenario.replace(objective="max-min"), "learned-fast")
    assert (fairest.rates.amax(1) < 1.01 * fairest.objective).all()
    for row, weights in enumerate(([1, 0, 0, 0], [1, 1e3, 1, 5])):
        floored = scenario.replace(
            min_rate=0.97 * float(fairest.objective[row]), weights=weights[: scenario.users]
        )
        solution = mfris.solve(channels[row], floored, "learned-fast", effort=2)
        assert solution.feasible.all()
        assert solution.sum_rate > mfris.sum_rate(
            channels[row], fairest.F[row], fairest.v[row], floored
        )
    missed = mfris.solve(channels, scenario.replace(min_rate=30), "learned-fast")
    assert (set(missed.status), missed.feasible.any()) == ({"min-rate-missed"}, False)
    assert (missed.rates.amin(1) > 0.97 * fairest.objective).all()


def test_compare_and_sweep_report_the_least_rate_and_the_floor():
    rows = mfris.sweep(TINY, "min_rate", [1, 30], count=2, workers=1).rows
    assert [row["floor_met_share"] for row in rows] == [1, 0]
    assert rows[1]["least_rate"] > rows[0]["least_rate"] >= 1
    (row,) = mfris.compare(
        mfris.generate_channels(TINY, 2), TINY.replace(min_rate=1), ["learned-fast"]
    ).rows
    assert (row["floor_met_share"], row["least_rate"]) == (
        1,
        pytest.approx(rows[0]["least_rate"], rel=1e-3),
    )


@given(st.lists(st.tuples(st.floats(0.01, 10), st.floats(0, 1)), min_size=1, max_size=6))
def test_a_measured_curve_passes_its_points_and_never_falls_or_gains(steps):
    points = np.cumsum([(width, width * share) for width, share in steps], 0)
    harvester = Circuit.of(BLOCKED.replace(harvest_curve=points), 1e-3).harvester
    np.testing.assert_allclose(
        harvester.output(torch.from_numpy(points[:, 0])), points[:, 1], atol=1e-12
    )
    incident = torch.linspace(0, 1.5 * points[-1, 0], 500, dtype=torch.float64)
    output = harvester.output(incident)
    assert (output.diff() >= -1e-12).all()
    assert (output <= incident).all()
    assert (output[0], output[-1]) == (0, pytest.approx(points[-1, 1]))
    assert (
        harvester.steepest_below(incident) >= harvester.slope(incident).cummax(0).values - 1e-9
    ).all()


@pytest.mark.parametrize(
    "harvester", [{}, {"harvester": "linear"}, {"harvest_curve": CURVE}], ids=str
)
def test_each_harvesters_slope_and_certificate(harvester):
    scenario = TINY.replace(kappa2=1e-5, uncertainty="paper", **harvester)
    model, incident = (
        Circuit.of(scenario, 1e-3).harvester,
        torch.linspace(0.01, 40, 99).requires_grad_(),
    )
    torch.testing.assert_close(
        torch.autograd.grad(model.output(incident).sum(), incident)[0], model.slope(incident)
    )
    channels = draw(scenario, 2)
    solution = mfris.solve(channels, scenario, "strongest", effort=0.1)
    assert solution.alpha.any(1).all()
    assert (
        mfris.worst_found(channels, solution.F, solution.v, solution.alpha, scenario, steps=30)[1]
        >= 0
    ).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"harvest_curve": [[1, 0.5], [2, 0.4]]}, "harvest_curve falls"),
        ({"harvest_curve": [[1, 1.5]]}, "harvest_curve gives out more than it takes in"),
        ({"harvest_curve": [[-10, -15]]}, "in mW, not dBm"),
        ({"harvest_curve": [1, 2]}, "pairs in mW"),
        ({"harvester": "curve"}, "needs harvest_curve"),
        ({"harvest_efficiency": 50}, "from 0 to 1"),
        ({"phase_bits": 9}, "from 1 to 8"),
        ({"min_rate": [1, 2, 3]}, "3 entries for 2 users"),
    ],
)
def test_impossible_hardware_is_refused_by_name(changes, cause):
    with pytest.raises(mfris.InputError, match=cause):
        mfris.solve(draw(TINY, 1), TINY.replace(**changes))


def test_logistic_constants_that_make_energy_warn():
    with pytest.warns(mfris.DataWarning, match="more than it takes in"):
        mfris.solve(
            draw(TINY, 1),
            TINY.replace(harvest_steepness=1500, harvest_threshold_mw=2.2),
            "random",
            effort=0.1,
        )
