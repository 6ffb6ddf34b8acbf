"""What is scouted in place of another objective, and at which power."""

import math

import pytest
import torch
from support import BLOCKED, PAPER, TINY, draw, no_surface

import mfris_torch as mfris
from mfris_torch.api.own_objective import guarded
from mfris_torch.methods.pipeline import best_design
from mfris_torch.methods.task import Task
from mfris_torch.solvers.modes import payoff, search
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.rounds import revised
from mfris_torch.solvers.modes.scheduling import scouted_weights
from mfris_torch.solvers.modes.stand_ins import probing, proxy
from mfris_torch.solvers.modes.starts import first_population, fitted
from mfris_torch.solvers.modes.tuning import TUNED


def test_a_leak_that_only_refinement_can_null_does_not_drive_scouting_to_the_full_power(
    monkeypatch,
):
    def limits(link):
        return torch.cat([link.rates - 1, 0.1 - link.snr[:, 2:].sum(2)], 1)

    powers, refined = [], search.refined
    monkeypatch.setattr(search, "refined", lambda at, x: powers.append(at.power) or refined(at, x))
    quiet = mfris.Objective(lambda x: 1 / x.transmit_power, limits, streams=2)
    found = mfris.solve(draw(BLOCKED, 6), BLOCKED, "learned-fast", objective=quiet)
    used = 1 / (found.objective * BLOCKED.power)
    assert found.feasible.all()
    assert (powers[0] / used).median() < 2


def geometric_mean(link):
    return (link.rates + 1e-9).log().mean(1).exp()


@pytest.mark.parametrize("objective", ["proportional-fair", mfris.Objective(geometric_mean)])
def test_on_a_weak_surface_the_geometric_mean_passes_that_of_equal_rates(objective):
    channels = draw(scenario := BLOCKED.replace(power_dbm=29), 8)
    fair, equal = (
        mfris.solve(channels, scenario.replace(objective=x), "learned-fast").objective
        for x in (objective, "max-min")
    )
    assert fair.mean() > equal.mean()


def test_scouting_for_the_geometric_mean_starves_nobody_where_users_crowd_each_other():
    scenario = BLOCKED.replace(objective="proportional-fair", users=4, power_dbm=31, rician_db=10)
    task = Task(draw(scenario, 16), scenario)
    problem = task.problem.ruled(stand_in="fair")
    with torch.no_grad():
        plan = Plan.by_rule(problem, task.link)
        pool = search.first_pass(problem, task.link, plan, rerank, 1, task.draws).pool
        leader = fitted(problem, *pool.designs(task.link, slice(1)))
        assert leader.designs.value.mean() > 0.8 * leader.refined(24).value.mean()


def test_a_fair_objective_is_known_as_one_although_a_user_is_far_away():
    channels = draw(BLOCKED, 6)
    channels.h[:, 0] *= 0.01
    channels.g[:, 0] *= 0.01
    harmonic = mfris.Objective(lambda x: 1 / (1 / (x.rates + 1e-3)).mean(1))
    task = Task(channels, BLOCKED.replace(objective=harmonic))
    assert list(probing.stand_ins(task.problem, task.link, task.draws)) == ["fair"]


def secrecy_rates(link):
    return link.rates - torch.log2(1 + link.snr[:, -1])


def two_groups(link):
    wanted = torch.cat([link.snr[:, :2, 0], link.snr[:, 2:, 1]], 1)
    return torch.log2(1 + wanted / (1 + link.snr.sum(2) - wanted))


@pytest.mark.parametrize(
    ("objective", "kinds"),
    [
        (mfris.Objective(geometric_mean), "fair"),
        (mfris.Objective(lambda x: x.rates), "fair"),
        (mfris.Objective(lambda x: x.rates.sum(1) - 50), "rates"),
        (mfris.Objective(lambda x: x.rates.sum(1) + 9 * x.rates[:, 0]), "rates"),
        (mfris.Objective(lambda x: x.rates.sum(1), lambda x: x.snr[:, 2] - 9, 2), "rates"),
        (mfris.Objective(lambda x: x.snr[..., 0], streams=1), "multicast"),
        (mfris.Objective(lambda x: x.snr.sum((1, 2))), "multicast"),
        (mfris.Objective(lambda x: -x.transmit_power, lambda x: x.snr[..., 0] - 9, 1), "multicast"),
        (mfris.Objective(two_groups, streams=2), "rates groups"),
        (mfris.Objective(secrecy_rates, streams=2), "fair"),
        (mfris.Objective(lambda x: secrecy_rates(x).sum(1), streams=2), "rates"),
        # A short packet's rate first falls with the SNR, so a starved user seems well off.
        (mfris.Objective(lambda x: x.rates - 3 * (1 - 4**-x.rates + 1e-6).sqrt()), "fair groups"),
    ],
)
def test_an_objectives_slopes_tell_which_rates_stand_in(objective, kinds):
    task = Task(draw(BLOCKED, 6), BLOCKED.replace(objective=objective))
    found = probing.stand_ins(task.problem, task.link, task.draws)
    assert {x: y.tolist() for x, y in found.items()} == {x: [*range(6)] for x in kinds.split()}


@pytest.mark.parametrize(
    ("constraint", "price"),
    [
        (None, -TUNED.leaks.soft_price),
        (lambda x: 1 - x.snr[:, -1], -TUNED.leaks.hard_price),
        (lambda x: x.snr[:, -1] - 1, TUNED.objectives.listener_weight),
    ],
)
def test_a_receiver_without_a_stream_is_weighed_by_what_the_objective_wants(constraint, price):
    objective = mfris.Objective(secrecy_rates, constraint, streams=2)
    channels = draw(BLOCKED, 2)
    task = Task(
        channels,
        BLOCKED.replace(
            objective=guarded(objective, channels, BLOCKED.replace(objective=objective))
        ),
    )
    assert scouted_weights(task.problem.rules).tolist() == pytest.approx([1, 1, price])


def test_a_minimum_hides_none_of_its_receivers_from_the_trial():
    channels, order = draw(BLOCKED, 2), torch.tensor([1e-6, 1, 1e6])
    least = mfris.Objective(lambda x: (x.snr[..., 0] * order).amin(1), streams=1)
    assert guarded(least, channels, BLOCKED.replace(objective=least)).value.rises_with == {0, 1, 2}


def test_the_streams_take_over_the_beam_of_a_receiver_that_is_to_be_powered():
    fed = mfris.Objective(lambda x: x.snr[:, -1].sum(1), lambda x: x.rates - 1, streams=2)
    channels, scenario = draw(BLOCKED, 2), BLOCKED.replace(objective=fed)
    problem = Task(channels, scenario.replace(objective=guarded(fed, channels, scenario))).problem
    minor = TUNED.objectives.listener_weight
    assert scouted_weights(problem.rules).tolist() == pytest.approx([minor, minor, 1])
    beams, off = torch.linalg.pinv(problem.direct), torch.zeros_like(problem.H_power)
    received = (
        fitted(problem, beams, off.to(beams), off).state.point.amplitudes.abs().square().sum(2)
    )
    assert (received[:, 2] > 0.9 * received[:, 0]).all()


@pytest.mark.parametrize(
    ("changes", "gain"),
    [
        ({"objective": "secrecy", "eavesdroppers": 2, "users": 5, "antennas": 2}, 1.03),
        ({"objective": "secrecy", "eavesdroppers": 1, "users": 5, "min_rate": 1}, 1.02),
    ],
)
def test_a_price_on_leaks_makes_the_surface_cancel_them(changes, gain, monkeypatch):
    scenario = BLOCKED.replace(surface="active", supply_mw=30, **changes)
    channels = draw(scenario, 16)
    priced = mfris.solve(channels, scenario, "learned-fast").objective.mean()
    monkeypatch.setattr(TUNED.leaks, "soft_price", 1e-9)
    assert priced > gain * mfris.solve(channels, scenario, "learned-fast").objective.mean()


@pytest.mark.parametrize("objective", [mfris.Objective(lambda x: x.rates), "proportional-fair"])
def test_with_more_users_than_antennas_a_fair_objective_is_also_scouted_as_a_sum(objective):
    scenario = BLOCKED.replace(antennas=2, objective=objective)
    task = Task(draw(scenario, 4), scenario)
    found = probing.stand_ins(task.problem, task.link, task.draws)
    assert [x for x, rows in found.items() if len(rows) == 4] == ["rates", "fair"]


def test_in_line_of_sight_a_fair_value_of_one_s_own_is_also_scouted_as_a_sum():
    mixed = mfris.Objective(lambda x: x.rates.sum(1) + 3 * x.rates.amin(1))
    channels = mfris.Channels.cat([draw(BLOCKED.replace(rician_db=x), 2) for x in (3, 30)])
    task = Task(channels, BLOCKED.replace(objective=guarded(mixed, channels, BLOCKED)))
    found = probing.stand_ins(task.problem, task.link, task.draws)
    assert {x: y.tolist() for x, y in found.items()} == {"rates": [2, 3], "fair": [0, 1, 2, 3]}


def test_the_multicast_stand_in_passes_that_of_the_sum_rate(monkeypatch):
    scenario = BLOCKED.replace(users=4, objective=mfris.Objective(lambda x: x.snr[..., 0], None, 1))
    channels = draw(scenario, 64)
    probed = mfris.solve(channels, scenario, "learned-fast").objective
    monkeypatch.setattr(probing, "stand_ins", lambda *_: {"rates": torch.arange(64)})
    assert probed.mean() > 1.05 * mfris.solve(channels, scenario, "learned-fast").objective.mean()


@pytest.mark.parametrize("power", [36, 44])
def test_scouting_for_a_common_stream_needs_no_further_moves_at_any_snr(power, monkeypatch):
    scenario = BLOCKED.replace(antennas=2, users=4, access="rsma", objective="max-min")
    channels = draw(scenario := scenario.replace(power_dbm=power), 8)
    whole = mfris.solve(channels, scenario, "learned-fast").objective
    monkeypatch.setattr(payoff, "TOLERANCE", 1e9)
    assert mfris.solve(channels, scenario, "learned-fast").objective.mean() > 0.95 * whole.mean()


def test_fair_and_other_realizations_of_one_batch_keep_their_places():
    def mixed(link):
        fair = link.channels.g[:, 0, 0].imag > 0
        return torch.where(fair, geometric_mean(link), link.rates.sum(1))

    channels, scenario = draw(TINY, 6), TINY.replace(objective=mfris.Objective(mixed))
    signs = channels.g[:, 0, 0].imag > 0
    assert 0 < signs.sum() < 6
    whole = mfris.solve(channels, scenario, "rerank", effort=0.3).objective
    for rows in (x.nonzero()[:, 0] for x in (signs, ~signs)):
        part = mfris.solve(channels.take(rows), scenario, "rerank", effort=0.3).objective
        torch.testing.assert_close(whole[rows], part, rtol=0.02, atol=0)


def test_the_common_stream_s_promise_does_not_depend_on_a_budget_far_above_the_power():
    scenario = BLOCKED.replace(surface="active", supply_mw=10, beta_max_db=40, noise_dbm=-90)
    scenario = scenario.replace(elements=32, objective="min-power", min_rate=2)
    channels, found = draw(scenario, 2), []
    for power in (0, 30):
        task = Task(channels, scenario.replace(power_dbm=power))
        with torch.no_grad():
            found.append(proxy.multiplexing(task.problem, task.link, best_design(task, None, 0.5)))
    torch.testing.assert_close(*found, rtol=0.15, atol=0, check_dtype=False)


def of_more_effort(scenario, count, objective=None):
    """Each realization's objective, over that of a longer search."""
    channels = draw(scenario, count)
    found, longer = (
        mfris.solve(channels, scenario, "learned-fast", objective=objective, effort=x).objective
        for x in (1, 3)
    )
    return found / longer


def test_among_crowded_users_scouting_goes_on_until_the_eavesdropper_is_nulled():
    scenario = BLOCKED.replace(
        objective="secrecy", eavesdroppers=1, users=4, surface="self-sustaining", elements=64
    ).replace(power_dbm=33, noise_dbm=-90, surface_y=10, direct_loss_db=math.inf)
    assert of_more_effort(scenario, 24).mean() > 0.94


def test_a_shared_stream_is_scouted_for_the_receiver_that_the_value_wants():
    fed = mfris.Objective(lambda x: x.snr[:, -1, 0], lambda x: x.snr[:, :-1, 0] - 30, streams=1)
    assert of_more_effort(BLOCKED.replace(users=5, elements=64), 24, fed).mean() > 0.975


def test_efficiency_above_floors_keeps_the_power_that_separates_the_users():
    scenario = BLOCKED.replace(
        objective="energy-efficiency", min_rate=1, users=4, elements=200, circuit_power_dbm=20
    )
    assert of_more_effort(scenario, 24).mean() > 0.96


@torch.no_grad()
def test_a_revision_does_not_turn_a_sensing_beam_away_from_the_surface():
    def sensed(link):
        toward = torch.exp(1.3j * torch.arange(link.v.shape[1]))
        return ((toward * link.v)[:, None] @ link.channels.H @ link.F).abs().square().sum((1, 2))

    scenario = BLOCKED.replace(objective=mfris.Objective(sensed, lambda x: x.rates - 2))
    task = Task(draw(scenario, 16, dtype=torch.complex64), scenario)
    problem, link = task.problem, task.link
    parents = first_population(problem, link, task.draws, 1, 30)
    children = revised(problem, link, parents, [rerank], 1, task.draws).designs
    assert (link.beam_share(children.F) / link.beam_share(parents.F)).mean() > 0.7


def test_at_a_very_high_snr_the_least_rate_gains_from_the_surface_in_every_realization():
    scenario = PAPER.replace(objective="max-min", antennas=8, users=4, power_dbm=42, noise_dbm=-90)
    channels = draw(scenario := scenario.replace(surface_y=2, rician_db=10), 32)
    found = mfris.solve(channels, scenario, "learned-fast")
    assert (found.objective > no_surface(channels, scenario) + 0.2).all()
