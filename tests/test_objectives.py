"""Objectives of one's own, the built-in ones on the same mechanism, and multiple access."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER, TINY, assert_sound, draw, no_surface

import mfris_torch as mfris
from mfris_torch.methods.pipeline import best_design
from mfris_torch.methods.task import Task
from mfris_torch.physics.access import deliver
from mfris_torch.physics.link import Link
from mfris_torch.physics.objectives import terms_of
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.refinement.candidates import Trial, polish, restore
from mfris_torch.solvers.refinement.dual import Dual, _Program
from mfris_torch.solvers.refinement.retraction import retract

SMALL = BLOCKED.replace(elements=40, power_dbm=41)
# At this steering vector's precision, which is not that of the channels.
TARGET = torch.exp(1j * math.pi * 0.3 * torch.arange(4)).to(torch.complex64) / 2


def total_rate(link):
    return link.rates.sum(1)


def sensing(link):
    return (TARGET.conj() @ link.F).abs().square().sum(1, keepdim=True) - 6.0


def fast(channels, scenario=SMALL, objective=None, **options):
    return mfris.solve(channels, scenario, "learned-fast", objective=objective, **options)


def test_the_sum_rate_as_a_function_matches_the_built_in():
    channels = draw(SMALL, 8)
    floor, own = no_surface(channels, SMALL), fast(channels, objective=total_rate)
    torch.testing.assert_close(own.objective, own.sum_rate)
    assert (own.objective - floor).mean() > 0.99 * (fast(channels).sum_rate - floor).mean()


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_unit_of_an_objective_does_not_matter(scale):
    channels = draw(SMALL, 4)
    plain, scaled = (
        fast(
            channels,
            objective=mfris.Objective(lambda x, c=c: c * x.rates, lambda x, c=c: sensing(x) / c),
            effort=0.25,
        )
        for c in (1, scale)
    )
    assert float(scaled.objective.mean()) / scale == pytest.approx(
        float(plain.objective.mean()), rel=0.02
    )


def test_the_link_is_in_the_users_units_row_for_row():
    scenario, channels, seen = SMALL.replace(users=2), draw(SMALL.replace(users=2), 3), []

    def checked(link):
        c = link.channels.h.conj() + (link.channels.g.conj() * link.v[:, None]) @ link.channels.H
        noise = scenario.noise * (1 + (link.channels.g * link.v[:, None]).abs().square().sum(2))
        snr = (c @ link.F).abs().square() / noise[..., None]
        torch.testing.assert_close(link.snr, snr, rtol=1e-2, atol=1e-2)
        balance = mfris.energy_balance(link.channels, link.F[..., :2], link.v, link.alpha, scenario)
        assert (link.surface_power >= balance.consumed * link.alpha.amax(1) * 0.999).all()
        seen.append(link.snr.shape[1:])
        return link.rates.sum(1) - link.transmit_power - link.surface_power

    solution = fast(channels, scenario, mfris.Objective(checked, streams=3), effort=0.25)
    assert set(seen) == {(2, 3)}
    assert (solution.F.shape[2], solution.rates.shape[1]) == (3, 2)
    assert (solution.F.abs().square().sum((1, 2)) < 0.9 * scenario.power).all()


@pytest.mark.parametrize("method", ["learned", "search", "strongest"])
def test_a_constraint_binds_and_holds(method):
    channels, objective = draw(SMALL, 3), mfris.Objective(total_rate, sensing)
    solution = mfris.solve(channels, SMALL, method, objective=objective, effort=0.1)
    assert_sound(channels, solution)
    margins = (TARGET.cdouble().conj() @ solution.F).abs().square().sum(1) - 6
    assert ((margins >= 0) & (margins < 0.05)).all()
    assert set(solution.status) == {"ok"}


@pytest.mark.parametrize(
    "changes",
    [
        {"surface": "passive", "phase_bits": 2},
        {"surface": "active", "supply_mw": 30},
        {"surface": "self-sustaining"},
    ],
    ids=str,
)
def test_secrecy_on_other_surfaces_with_fewer_streams_than_receivers(changes):
    def secrecy(link):
        return (link.rates - torch.log2(1 + link.snr[:, 2])).sum(1)

    scenario, channels = SMALL.replace(**changes), draw(SMALL, 3)
    own = fast(channels, scenario, mfris.Objective(secrecy, streams=2), effort=0.25)
    built_in = fast(channels, scenario.replace(objective="secrecy", eavesdroppers=1), effort=0.25)
    assert_sound(channels, own)
    assert float(own.objective.mean()) == pytest.approx(float(built_in.objective.mean()), rel=0.03)
    assert own.objective.mean() > no_surface(channels, own.scenario).mean() + 2


def test_a_maximum_over_eavesdroppers_inside_the_function_does_as_well_as_separate_terms():
    def secrecy(link):
        return (link.rates - torch.log2(1 + link.snr[:, 2:].amax(1))).sum(1)

    scenario = BLOCKED.replace(users=4, objective="secrecy", eavesdroppers=2)
    own = BLOCKED.replace(users=4, objective=mfris.Objective(secrecy, streams=2))
    built_in, written = (mfris.solve(draw(own, 8), x, "learned-fast") for x in (scenario, own))
    assert written.objective.mean() > 0.99 * built_in.objective.mean()


def test_where_beams_cannot_avoid_an_eavesdropper_the_surface_cancels_it():
    scenario = BLOCKED.replace(
        antennas=2, users=4, elements=64, power_dbm=40, objective="secrecy", eavesdroppers=1
    )
    channels = draw(scenario, 8)
    fast, best = (mfris.solve(channels, scenario, x).objective for x in ("learned-fast", "search"))
    assert fast.mean() > 0.945 * best.mean()


def test_a_missed_constraint_and_an_undefined_row_are_flagged():
    channels = draw(SMALL, 3)
    strength = channels.h.abs().sum((1, 2))

    def spoilt(link):
        first = (link.channels.h.abs().sum((1, 2)) - strength[0]).abs() < 1e-6 * strength[0]
        return total_rate(link) * torch.where(first, torch.nan, 1)

    solution = fast(channels, objective=spoilt, effort=0.25)
    assert solution.status.tolist() == ["objective-undefined", "ok", "ok"]
    assert solution.feasible.tolist() == [False, True, True]
    assert (solution.objective[1:] > 0.97 * fast(channels).sum_rate[1:]).all()
    missed = fast(
        channels, objective=mfris.Objective(total_rate, lambda x: x.rates - 50), effort=0.1
    )
    assert (set(missed.status), missed.feasible.any()) == ({"constraint-missed"}, False)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (lambda x: x.rates.sum(), r"shape \(B,\)"),
        (lambda x: x.rates.sum(0), r"shape \(B,\)"),
        (lambda x: x.snr, r"shape \(B,\)"),
        (lambda x: x.F.sum((1, 2)), "real tensor"),
        (lambda x: x.rates.detach().sum(1), "no gradient"),
        (lambda x: x.sinr, "AttributeError: a link has no 'sinr'; it has snr"),
        (lambda x: x.rates.sum(1) * torch.nan, "NaN"),
        (lambda x: (0 * x.rates).sqrt(), "gradient of NaN"),
        (lambda x: x.rates.exp().add_(1), "gradient of the value .* inplace operation"),
    ],
)
def test_a_faulty_function_is_told_its_fault(value, cause):
    with pytest.raises(mfris.InputError, match=cause):
        fast(draw(TINY, 2), TINY, value, effort=0.1)


@pytest.mark.parametrize(
    ("changes", "method", "cause"),
    [
        ({"objective": "secrecy"}, "search", "needs eavesdroppers"),
        ({"objective": "min-power"}, "search", "needs min_rate"),
        ({"objective": "proportional-fair", "access": "noma"}, "search", "access 'noma' does not"),
        ({"access": "rsma", "kappa2": 0.01}, "search", "access 'rsma' does not work"),
        ({"objective": "energy-efficiency"}, "ao", "objective 'energy-efficiency'"),
        ({"objective": total_rate}, "ao", "objective of one's own"),
    ],
)
def test_what_cannot_combine_is_refused_by_name(changes, method, cause):
    with pytest.raises(mfris.InputError, match=cause):
        mfris.solve(draw(TINY, 1), TINY.replace(**changes), method)


def test_one_users_least_power_is_the_closed_form():
    scenario = TINY.replace(
        surface="passive", users=1, antennas=1, objective="min-power", min_rate=4
    )
    channels = draw(scenario, 16)
    amplitude = channels.h.abs().flatten() + (channels.g[:, 0] * channels.H[..., 0]).abs().sum(1)
    for method, tolerance in (("learned-fast", 5e-3), ("search", 1e-3)):
        solution = mfris.solve(channels, scenario, method)
        exact = amplitude**2 / (15 * scenario.noise)
        torch.testing.assert_close(solution.objective, exact, rtol=tolerance, atol=0)
        assert solution.feasible.all()


def least_power_design(surface):
    """A problem, and its designs at a fifth less power than they need."""
    scenario = SMALL.replace(objective="min-power", min_rate=1, surface=surface, direct_loss_db=50)
    task = Task(draw(scenario), scenario)
    best = best_design(task, None, 1)
    return task.problem, replace(best, F=best.F * 0.8**0.5)


@torch.no_grad()
def test_missed_floors_are_restored_with_unused_power():
    problem, faint = least_power_design("passive")
    restored = restore(problem, faint)
    assert (restored.value > 0).all()
    assert (restored.F.norm(dim=(1, 2)) > faint.F.norm(dim=(1, 2))).all()


@torch.no_grad()
def test_unused_power_makes_up_a_deficit_where_no_gain_can_shrink():
    problem, faint = least_power_design("self-sustaining")
    active, state = Trial.of(problem, faint)
    point, slopes = state.point, aim_of(active).slopes(state.point, state.prices)
    options = {"harm": -slopes.received, "beam_price": torch.ones(4, 1), "growth": 1}
    after = retract(active, point.F, point.v, amplitudes=point.amplitudes, slopes=slopes, **options)
    assert (point.slack < -0.1).all()
    assert (after.slack > 0).all()


def test_one_users_energy_efficiency_is_the_best_over_the_power():
    scenario = TINY.replace(
        surface="none", users=1, objective="energy-efficiency", pa_efficiency=0.4
    )
    channels, powers = draw(scenario, 4), torch.logspace(-3, 1.5, 20000, dtype=torch.float64)
    gains = channels.h.abs().square().sum((1, 2))[:, None] / scenario.noise
    best = (torch.log2(1 + gains * powers) / (powers / 0.4 + 1)).amax(1)
    torch.testing.assert_close(fast(channels, scenario).objective, best, rtol=1e-3, atol=0)


@pytest.mark.parametrize("access", ["noma", "rsma"])
def test_two_users_of_one_antenna_reach_the_degraded_broadcast_channels_capacity(access):
    scenario = TINY.replace(surface="none", antennas=1, objective="max-min", access=access)
    channels, share = draw(scenario, 4), torch.logspace(-5, 0, 50000, dtype=torch.float64)
    weak, strong = (
        (channels.h.abs().square() * scenario.power / scenario.noise).sort(1).values.unbind(1)
    )
    rates = torch.log2(1 + strong * share), torch.log2(1 + weak * (1 - share) / (1 + weak * share))
    solution = fast(channels, scenario)
    torch.testing.assert_close(solution.objective, torch.minimum(*rates).amax(1), rtol=2e-3, atol=0)
    if access == "noma":
        assert torch.equal(solution.decoding_order, channels.h.abs()[..., 0].argsort(1))


@pytest.mark.parametrize("changes", [{}, {"objective": "max-min"}, {"min_rate": 0.5}], ids=str)
def test_rsma_is_never_below_sdma(changes):
    scenario = SMALL.replace(antennas=2, **changes)
    channels = draw(scenario, 3)
    plain, split = (
        fast(channels, scenario.replace(access=x), effort=0.25) for x in ("sdma", "rsma")
    )
    assert_sound(channels, split)
    assert ((split.objective >= plain.objective - 1e-4) | ~plain.feasible).all()
    assert split.F.shape[2] == 4
    assert (split.common_shares >= 0).all()
    assert (split.common_shares <= split.rates + 1e-9).all()


def test_noma_meets_floors_that_sdma_cannot():
    scenario = SMALL.replace(antennas=1, min_rate=1.0)
    channels = draw(scenario, 3)
    assert set(fast(channels, scenario, effort=0.25).status) == {"min-rate-missed"}
    solution = fast(channels, scenario.replace(access="noma"), effort=0.25)
    assert solution.feasible.all()
    assert (solution.rates >= 1).all()


def link_with(snr):
    return Link({"snr": lambda _: snr, "alpha": lambda _: snr[:, 0]})


@given(st.integers(1, 4), st.integers(0, 999), st.sampled_from(["sum-rate", "max-min"]))
def test_the_decoding_order_is_the_best_of_all(users, seed, objective):
    snr = (
        (3 * torch.randn(users, users, generator=torch.Generator().manual_seed(seed)))
        .double()
        .exp()
    )
    scenario = TINY.replace(users=users, access="noma", objective=objective)

    def value(order):
        rates = [
            min(
                math.log2(1 + snr[k, j] / (1 + snr[k, list(order[turn + 1 :])].sum()))
                for k in order[turn:]
            )
            for turn, j in enumerate(order)
        ]
        return (min if objective == "max-min" else sum)(rates)

    best = max(map(value, itertools.permutations(range(users))))
    assert value(
        deliver(link_with(snr[None]), scenario).decoding_order[0].tolist()
    ) == pytest.approx(best)
    assert float(terms_of(link_with(snr[None]), scenario).value) == pytest.approx(best)


@given(
    st.integers(1, 5),
    st.integers(0, 999),
    st.sampled_from(["sum-rate", "max-min"]),
    st.sampled_from([0, 0.3]),
)
def test_the_shares_use_up_the_common_rate_and_give_the_terms_value(users, seed, objective, floor):
    snr = (
        torch.randn(1, users, users + 1, generator=torch.Generator().manual_seed(seed))
        .double()
        .exp()
    )
    snr[..., -1] *= 30
    scenario = TINY.replace(users=users, access="rsma", objective=objective, min_rate=floor)
    delivery, terms = deliver(link_with(snr), scenario), terms_of(link_with(snr), scenario)
    common = torch.log2(1 + snr[..., -1] / (1 + snr[..., :-1].sum(2))).min()
    assert float(delivery.common_shares.sum()) == pytest.approx(float(common))
    met = bool((delivery.rates >= floor - 1e-12).all())
    assert met == bool((terms.floors >= 0).all())
    if met:
        value = delivery.rates.min() if objective == "max-min" else delivery.rates.sum()
        assert float(terms.value) == pytest.approx(float(value))


@given(st.integers(0, 999))
def test_the_multipliers_solve_their_program(seed):
    from scipy.optimize import minimize

    rng = np.random.default_rng(seed)
    factor, values = rng.normal(size=(6, 8)), rng.normal(size=6)
    values[:3] -= values[:3].min()
    effects, group = factor @ factor.T / 8, np.array([1.0, 1, 1, 0, 0, 0])
    expected = minimize(
        lambda x: x @ effects @ x + values @ x,
        group / 3,
        bounds=[(0, 1.5)] * 6,
        constraints={"type": "eq", "fun": lambda x: group @ x - 1},
        tol=1e-12,
    ).x
    parts = (effects, group[None], np.full(6, 1.5), expected)
    dual = Dual(*(torch.tensor(x)[None] for x in parts))
    found = dual.solve(torch.tensor(values)[None], torch.full((1, 6), 0.1))
    np.testing.assert_allclose(found[0], expected, atol=1e-4)


@torch.no_grad()
def test_near_an_optimum_the_multipliers_take_about_one_round(monkeypatch):
    scenario = BLOCKED.replace(objective="min-power", min_rate=2)
    task, rows, solved = Task(draw(scenario, 8), scenario), [], _Program.solved
    design = best_design(task, None, 0.5)
    monkeypatch.setattr(_Program, "solved", lambda *x: rows.append(len(x[1])) or solved(*x))
    polish(task.problem, design, 1)
    assert sum(rows) <= 2 * 8 + 2  # The step's own, and its correction's.


@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
def test_refinement_and_the_policy_loss_take_an_objective(backend):
    channels, objective = draw(SMALL, 2), mfris.Objective(lambda x: x.rates, sensing)
    modes = mfris.predict_modes(channels, SMALL)
    channels.g.requires_grad_()
    refined = mfris.Refinement(SMALL, 12, backend, objective=objective)(channels, modes)
    searched = fast(channels, objective=objective, modes=modes)
    assert refined.feasible.all()
    assert torch.equal(searched.alpha, modes.to(torch.int8))
    assert refined.objective.mean() > 0.85 * searched.objective.mean()
    (slope,) = torch.autograd.grad(refined.objective.sum(), channels.g)
    assert (slope * channels.g.conj()).real.sum() > 0
    logits = (4 * modes - 3).requires_grad_()
    mfris.policy_loss(
        logits, channels, mfris.Refinement(SMALL, 2, "torch", objective=objective), samples=2
    ).backward()
    assert 0 < logits.grad.abs().sum() < math.inf


def test_the_gradient_of_a_constrained_optimum():
    scenario = TINY.replace(surface="passive", objective="min-power", min_rate=3)
    channels, scale = draw(scenario, 3), torch.ones((), dtype=torch.float64, requires_grad=True)
    value = mfris.optimal_rate(
        (channels.h * scale, channels.H, channels.g * scale), scenario, effort=2
    )
    # Stronger channels by a factor need less power by its square.
    (slope,) = torch.autograd.grad(value.log().mean(), scale)
    assert float(slope) == pytest.approx(2, rel=0.02)


def test_a_file_on_the_command_line_and_a_result_that_opens_without_it(cli, tmp_path):
    (tmp_path / "my.py").write_text(
        "import mfris_torch as mfris\ngoal = mfris.Objective(lambda x: x.rates, streams=2)\n"
    )
    mfris.save_channels(draw(SMALL, 2), "c.npz")
    line = "solve c.npz --scenario blocked --set power_dbm=41 --effort 0.1 --out s.mat --objective"
    report = json.loads(cli(f"{line} my.py:goal --json")[1])
    assert "did you mean 'goal'" in cli(f"{line} my.py:gaol")[2]
    (tmp_path / "my.py").unlink()
    stored = mfris.load_solution("s.mat")
    assert stored.scenario.objective == "own:goal"
    assert report["objective"] == pytest.approx(float(stored.rates.amin(1).mean()))
    torch.testing.assert_close(mfris.evaluate(stored, draw(SMALL, 2)).rates, stored.rates)
    with pytest.raises(mfris.InputError, match="pass it again as objective="):
        mfris.solve(draw(SMALL, 2), stored.scenario)


@pytest.mark.long
def test_fine_tuning_for_an_objective(tmp_path):
    path = mfris.train(
        out=tmp_path, channels=draw(SMALL, 6), scenario=SMALL, objective=lambda x: x.rates, steps=1
    )
    facts = mfris.load_predictor(path).description
    assert 2 < facts["start_modes_rate"] <= facts["validation_sum_rate"] * 1.01 < 10


@pytest.mark.parametrize(
    "changes",
    [
        {"surface": "passive", "access": "noma", "rician_db": 12, "antennas": 6, "users": 4},
        {"surface": "active", "supply_mw": 40, "beta_max_db": 40, "access": "noma"},
        {"surface": "self-sustaining", "phase_shifter_mw": 0.1, "harvest_pooled": True},
    ],
)
def test_the_least_power_does_not_depend_on_a_budget_far_above_it(changes):
    scenario = SMALL.replace(objective="min-power", min_rate=0.3, direct_loss_db=50, **changes)
    channels = draw(scenario, 4)
    ample = fast(channels, scenario.replace(power_dbm=50))
    tight = 30 + 10 * math.log10(2 / ample.objective.min())
    assert (
        ample.objective.mean()
        > 0.93 * fast(channels, scenario.replace(power_dbm=tight)).objective.mean()
    )


def test_secrecy_is_found_where_the_eavesdropper_is_ahead_at_first():
    scenario = PAPER.replace(objective="secrecy", eavesdroppers=1, antennas=1, rician_db=-20)
    scenario = scenario.replace(
        surface="active", elements=32, supply_mw=1000, beta_max_db=40, surface_position=(0, 35, 5)
    )
    secret = fast(draw(scenario, 8), scenario).objective
    assert secret.min() > 0.7 * secret.max()


def test_floors_are_met_where_the_power_that_was_scouted_feeds_too_few_elements():
    scenario = PAPER.replace(elements=24, users=2, power_dbm=40, noise_dbm=-80, rician_db=0)
    scenario = scenario.replace(direct_loss_db=300, objective="min-power", min_rate=1)
    assert fast(draw(scenario, 8, 1430), scenario).feasible.all()


def test_steps_do_not_break_the_constraints_in_turn():
    scenario = PAPER.replace(surface="active", supply_mw=200, surface_y=20, direct_loss_db=10)
    scenario = scenario.replace(users=6, antennas=6, power_dbm=20)
    scenario = scenario.replace(objective="min-power", min_rate=0.5)
    found = torch.stack(
        [fast(draw(scenario, 8, 1440), scenario, seed=x).objective for x in range(3)]
    )
    assert (found / found.amax(0)).min() > 0.9


def leak(link):
    return link.snr[:, -1].sum(1, keepdim=True)


def test_a_limit_on_a_leak_survives_the_rounding_of_the_result_at_a_high_snr():
    scenario = PAPER.replace(surface="self-sustaining", elements=64, power_dbm=40, noise_dbm=-110)
    channels = draw(scenario.replace(direct_loss_db=30), 24, 5, torch.complex64)
    quiet = mfris.Objective(total_rate, lambda x: 1 - leak(x), streams=2)
    assert set(fast(channels, scenario, quiet).status) == {"ok"}
