"""Scouting under channel errors, against the certificate and against refinement."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, PAPER, draw, no_surface

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.physics.rates import abs2, combined_channel, split_received
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.modes import scouting
from mfris_torch.solvers.modes.plan import Plan, circuit_share
from mfris_torch.solvers.modes.starts import fitted, started
from mfris_torch.solvers.modes.tuning import Tuning
from mfris_torch.solvers.modes.uplink import designs
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.iteration import refine

QUICK = settings(max_examples=10, deadline=None, derandomize=True)
ERRORS = [{"kappa2": 1e-3}, {"kappa2": 1e-5, "uncertainty": "paper"}]
LEAKY = BLOCKED.replace(direct_loss_db=20, kappa2=0.003, users=4, antennas=8, power_dbm=39)


def scouted(scenario, rows, seed=0, iterations=(10, 6)):
    task = Task(draw(scenario, rows, seed), scenario)
    plan, work = Plan.by_rule(task.problem, task.link), scouting.Scouting(16, iterations, 3)
    return task, scouting.scout(task.problem, task.link, plan, work, task.draws)[0]


@QUICK
@given(st.sampled_from(ERRORS), st.integers(1, 4), st.integers(0, 99))
def test_what_errors_take_and_leak_is_what_the_certificate_says(errors, users, seed):
    found = []
    with pytest.MonkeyPatch.context() as patch:
        errors_at = designs.errors_at
        patch.setattr(designs, "errors_at", lambda *x: found.append(errors_at(*x)) or found[-1])
        patch.setattr(scouting.Pool, "best", lambda pool, _: pool)
        scenario = BLOCKED.replace(users=users, elements=32, power_dbm=42, **errors)
        task, pool = scouted(scenario, 1, seed, iterations=(6,))
    F, v, alpha = pool.designs(task.link, slice(None))
    active = ActiveProblem.of(task.problem.repeat(len(F)), alpha)
    v = active.gather(v)
    own = split_received(abs2(active.combined(v) @ F))[0]
    signal, noise = knowledge_of(active).powers(torch.diag_embed(own), abs2(v), F)
    lost, leaked = (x[0].mT for x in found[-1])
    torch.testing.assert_close(
        (own.sqrt() - lost).clamp_min(0), signal.sqrt(), rtol=1e-3, atol=1e-2
    )
    torch.testing.assert_close(1 + leaked, noise, rtol=0.15, atol=0)


@pytest.mark.parametrize("errors", [*ERRORS, {"nmse": 0.1}], ids=str)
@QUICK
@given(seed=st.integers(0, 99))
def test_a_radius_grows_with_the_coefficients_as_stated(errors, seed):
    task = Task(draw(scenario := BLOCKED.replace(elements=20, **errors), 2, seed), scenario)
    plan = Plan.default(task.problem)
    work, count = scouting.Scouting(1, (), 3), plan.count(task.problem, task.link, 1)
    shortlist = scouting._shortlist(
        task.problem, task.link, plan, Tuning.of(plan.tactics), work, None, count
    )
    exposure, energy = shortlist.exposure.map(torch.Tensor.double), task.draws.uniform(2, 20, 3)
    spread, growth = exposure.spread(energy.double())
    larger, _ = exposure.spread(energy.double() * (1 + 1e-6) ** 2)
    torch.testing.assert_close((larger - spread) / 1e-6, growth, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("changes", "most"),
    [({"kappa2": 0.001}, 0.005), ({"kappa2": 0.1}, 0.016), ({"kappa2": 0.002, "users": 6}, 0.008)],
)
def test_the_best_scouted_member_is_about_the_best_after_refinement(changes, most):
    task, pool = scouted(BLOCKED.replace(**changes), 96)
    values = started(task.problem, *pool.designs(task.link, slice(4)), 6).value.view(96, 4)
    assert (values.amax(1) - values[:, 0]).mean() < most * values.mean()


def test_where_leakage_limits_the_rate_a_surface_leaves_energy_unused():
    task, pool = scouted(LEAKY, 12)
    assert pool.spending[..., 0].median() < 0.3
    design = started(task.problem, *pool.designs(task.link, slice(1)), 2)
    direct = mfris.solve(task.channels, LEAKY.replace(surface="none"), "learned-fast").objective
    assert design.value.mean() / math.log(2) > direct.mean() - 0.2


STRONG_DIRECT = BLOCKED.replace(direct_loss_db=0, nmse=0.1)


def test_a_user_that_scouting_drops_under_gaussian_errors_stays_silent():
    """At a high SNR even a faint stream for that user would cost the other one bits."""
    task, pool = scouted(STRONG_DIRECT, 8)
    design = started(task.problem, *pool.designs(task.link, slice(1)), 0)
    assert (pool.value[:, 0] / math.log(2) - design.value).mean() < 0.5


def test_only_errors_on_the_surface_s_own_paths_spread_its_gain_over_more_elements():
    def share(scenario):
        task = Task(draw(scenario, 8), scenario)
        return circuit_share(task.problem, task.link).mean()

    blocked = STRONG_DIRECT.replace(direct_loss_db=30)
    assert share(blocked) > 1.25 * share(blocked.nominal())
    assert share(STRONG_DIRECT) < 1.25 * share(STRONG_DIRECT.nominal())


def test_one_user_s_gain_holds_at_an_snr_that_needs_double_precision():
    scenario = BLOCKED.replace(elements=160, users=4, power_dbm=43, direct_loss_db=10, kappa2=0.01)
    channels = draw(scenario := scenario.replace(rician_db=10), 4)
    usual, high = (
        mfris.solve(channels, x, "learned-fast").objective - no_surface(channels, x)
        for x in (scenario, scenario.replace(noise_dbm=-100))
    )
    assert high.mean() > 0.95 * usual.mean()


def test_without_amplifiers_the_elements_are_attenuated_to_serve_all_users_under_errors():
    scenario = PAPER.replace(surface="self-sustaining", kappa2=1e-3, direct_loss_db=10)
    channels = draw(scenario := scenario.replace(power_dbm=42), 8)
    found = mfris.solve(channels, scenario, "learned-fast")
    attenuated = (found.v.abs().sum(1) < 0.5 * found.alpha.sum(1)) & (found.rates > 1).all(1)
    assert attenuated.sum() >= 6
    assert (found.objective - no_surface(channels, scenario)).mean() > 0.5


@torch.no_grad()
def test_refinement_brings_the_interference_close_to_the_certificates_kink():
    scenario = BLOCKED.replace(antennas=8, users=4, kappa2=1e-3)
    found = mfris.solve(channels := draw(scenario, 8), scenario, "learned-fast")
    _, interference = split_received(abs2(combined_channel(channels, found.v) @ found.F))
    assert (interference / scenario.noise)[found.rates > 1].median() < 2e-6


@torch.no_grad()
def test_steps_do_not_overshoot_where_the_errors_limit_the_rates():
    keys = {"antennas": 8, "users": 4, "elements": 64, "power_dbm": 20, "noise_dbm": -80}
    links = {"rician_db": -math.inf, "direct_loss_db": math.inf, "surface_y": 10}
    scenario = BLOCKED.replace(surface="passive", kappa2=1e-3, **keys, **links)
    found = mfris.solve(channels := draw(scenario, 8), scenario, "learned-fast", effort=0.1)
    F, v = found.F / scenario.power**0.5, found.v
    active, state = fitted(Problem.of(channels, scenario), F, v, found.alpha.double())
    assert (refine(active, state, 10).streak == 10).float().mean() > 0.7


def test_members_that_leave_the_surface_idle_do_not_fill_the_pool():
    keys = {"elements": 40, "users": 6, "power_dbm": 43, "noise_dbm": -60, "direct_loss_db": 20}
    _, pool = scouted(BLOCKED.replace(kappa2=0.01, **keys), 12)
    idle, leader = pool.spending[:, 0] < 0.01, pool.heard[..., :1]
    assert idle[:, 0].sum() >= 3
    copies = idle & idle[:, :1] & (pool.heard == leader).all(1)
    assert copies[:, 1:4].sum() == 0
