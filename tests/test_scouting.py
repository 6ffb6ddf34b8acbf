"""Scouting's closed forms, against the plain formulas that they stand for."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, PAPER, draw

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.physics.rates import plain_rates
from mfris_torch.solvers.modes import direct_sets, population, scouting
from mfris_torch.solvers.modes.plan import Plan, slowness
from mfris_torch.solvers.modes.ranking import appraise
from mfris_torch.solvers.modes.relisting import relisted
from mfris_torch.solvers.modes.scouting import Scouting
from mfris_torch.solvers.modes.starts import fitted, started, zero_forcing
from mfris_torch.solvers.modes.tuning import TACTICS, TUNED, Tuning
from mfris_torch.solvers.modes.uplink import admission, designs, exchange, matrices, reception
from mfris_torch.solvers.modes.uplink.coefficients import along, on_budget
from mfris_torch.solvers.modes.uplink.energy import balancing_turn, funded, spare_energy
from mfris_torch.solvers.modes.uplink.goals import LeastPower, goal_of
from mfris_torch.solvers.modes.uplink.seats import by_user, seated
from mfris_torch.solvers.modes.uplink.state import Constants, StepSizes
from mfris_torch.solvers.refinement.candidates import MISSED, restore

SIZES = st.sampled_from([(1, 1), (3, 4), (4, 2), (6, 8), (8, 32)])
QUICK = settings(max_examples=8, deadline=None, derandomize=True)


def scouted(scenario, seed=0, rows=2):
    task = Task(draw(scenario, rows, seed), scenario)
    problem = task.problem_in(torch.complex128)
    link = task.link.map(lambda x: x.to(torch.complex128 if x.is_complex() else torch.float64))
    draws, plan = type(task.draws)(seed, problem.H), Plan.default(problem)
    pool, _ = scouting.scout(problem, link, plan, Scouting(8, (8, 4), 3), draws)
    return problem, link, plan, pool, draws


def offspring_of(users, antennas, seed):
    scenario = BLOCKED.replace(users=users, antennas=antennas, elements=24, power_dbm=43)
    problem, link, plan, pool, draws = scouted(scenario, seed)
    tuned = Tuning.of(plan.tactics)
    shortlist = scouting._shortlist(
        problem, link, plan, tuned, Scouting(4, (), 3, 24), pool, plan.count(problem, link, 1)
    )
    constants = Constants.of(problem)
    starts = population.offspring(problem, shortlist, pool.on_list(shortlist), tuned, 4, draws)
    return shortlist, constants, funded(shortlist, constants, seated(starts, min(users, antennas)))


def plain_errors(shortlist, starts, u, multiplier):
    """The diagonal (B, S, K) of (I + U Q^-1 U^H)^-1."""
    users, v = starts.powers.shape[1], torch.complex(u[:, 0], u[:, 1]).mT
    bypass = torch.view_as_complex(shortlist.direct.view(len(u), 1, shortlist.users, -1, 2))
    channel = bypass + (shortlist.g[:, None, :, 0] * v[:, :, None]) @ shortlist.H[:, None]
    if starts.users is not None:
        channel = channel.take_along_dim(starts.users.mT[..., None], 2)
    channel = channel * (starts.powers * starts.uplink_power).sqrt().mT[..., None]
    first = torch.arange(channel.shape[3]) == 0
    gram = channel / (1 - multiplier.mT[..., None] * first) @ channel.mH
    return torch.linalg.inv(gram + torch.eye(users)).diagonal(0, 2, 3).real


def plain_rates_of(shortlist, constants, starts):
    """Each seat's uplink rate (B, n, S) without the multiplier."""
    u = on_budget(shortlist, constants, starts, starts.u)
    return -plain_errors(shortlist, starts, u, 0 * starts.multiplier).log().mT


@QUICK
@given(st.sampled_from([(2, 1), (4, 2), (7, 4), (14, 13)]), st.integers(0, 99))
def test_a_newcomer_s_sinr_in_a_seat_is_exact(sizes, seed):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    sinr = admission.Hearing.of(shortlist, constants, starts).sinr_in_each_seat()
    seat, users = seed % sizes[1], starts.users.clone()
    waiting = 1 - by_user(torch.ones_like(starts.powers), users, sizes[0])
    users[:, seat] = waiting.argmax(1)
    rates = plain_rates_of(shortlist, constants, starts._replace(users=users))
    foreseen = sinr.gather(1, users[:, None])[:, 0].log1p()
    torch.testing.assert_close(foreseen[:, seat], rates[:, seat])


@QUICK
@given(st.integers(2, 6), st.integers(0, 99), st.sampled_from([torch.complex64, torch.complex128]))
def test_a_strong_user_without_power_is_inverted_alike_in_any_batch(users, seed, dtype):
    generator = torch.Generator().manual_seed(seed)
    channel = torch.randn(64, users, 2 * users, 16, dtype=dtype, generator=generator)
    channel[:, -1] *= 100
    softness = torch.ones_like(channel.real[:, :, 0])
    softness[:, -1] = torch.finfo(dtype).eps ** -2
    alone, among_many = (
        matrices.inverse(matrices.product_adjoint(x, x), softness[: len(x)], torch.eye(users))[0]
        for x in (channel[:1], channel)
    )
    size = among_many.diagonal().real.mT.sqrt()
    assert ((alone - among_many).abs() < 1e-4 * size * size[:, None]).all()


@QUICK
@given(st.sampled_from([(3, 4), (6, 8), (8, 32)]), st.integers(0, 99))
def test_what_a_joining_user_gains_is_exact(sizes, seed):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    joining = torch.arange(sizes[0])[:, None] == seed % sizes[0]
    weights = torch.linspace(1, 0.2, sizes[0], dtype=torch.float64)[:, None]
    before, after = (
        starts._replace(powers=starts.powers.masked_fill(joining, x)) for x in (0, 0.2)
    )
    rise = plain_rates_of(shortlist, constants, after) - plain_rates_of(
        shortlist, constants, before
    )
    hearing = admission.Hearing.of(shortlist, constants, before)
    gains = hearing.joining_gains(weights[None], 0.2 * starts.uplink_power)
    torch.testing.assert_close(gains[:, seed % sizes[0]], (weights * rise).sum(1))


@QUICK
@given(st.integers(0, 99))
def test_a_seat_goes_only_to_a_waiting_user_who_earns_more_in_it(seed):
    shortlist, constants, starts = offspring_of(7, 3, seed)
    weights = torch.tensor([0.0, 1.0, 0.3, 1.0, 0.6, 1.0, 0.8], dtype=torch.float64)
    users = torch.arange(3)[:, None].expand_as(starts.users)
    served = torch.ones_like(starts.served)
    starts = starts._replace(users=users, weights=weights[users], served=served, powers=served / 3)
    after = admission.reseated(shortlist, constants, starts, weights)
    changed = after.users != users
    assert changed.sum(1).tolist() == [[0, 1, 1, 1]] * 2
    assert (after.users[changed] >= 3).all()
    assert torch.equal(after.weights, weights[after.users])
    new, old = (x.weights * plain_rates_of(shortlist, constants, x) for x in (after, starts))
    assert (new > old)[changed].all()


def test_a_user_who_only_fills_a_seat_may_take_a_served_one():
    shortlist, constants, starts = offspring_of(4, 3, 0)
    weights = torch.tensor([0.0, 1.0, 1.0, 0.0], dtype=torch.float64)
    users = torch.arange(3)[:, None].expand_as(starts.users)
    served = (users < 2).double()
    starts = starts._replace(users=users, weights=weights[users], served=served, powers=served / 2)
    after = admission.reseated(shortlist, constants, starts, weights)
    assert after.users[..., -1].tolist() == [[2, 1, 0]] * 2


@pytest.mark.parametrize(("weight", "joins"), [(1.0, True), (0.1, False)])
def test_a_silent_user_joins_if_worth_the_power_that_the_others_give_up(weight, joins):
    shortlist, constants, starts = offspring_of(4, 16, 0)
    served = torch.ones_like(starts.served) * (torch.arange(4) > 0)[:, None]
    starts = starts._replace(served=served, powers=served / 3, weights=served.clamp_min(weight))
    after = admission.enlarged(shortlist, constants, starts)
    assert after.served[:, 0].tolist() == [[0, joins, joins, joins]] * 2
    torch.testing.assert_close(after.powers, after.served / after.served.sum(1, keepdim=True))


@QUICK
@given(SIZES, st.integers(0, 99))
def test_the_slope_is_that_of_the_uplink_rate(sizes, seed):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    uplink = reception.receive(shortlist, constants, starts, starts.u, None)
    u = starts.u.clone().requires_grad_()
    errors = plain_errors(shortlist, starts, u, uplink.turned()[0])
    (-starts.weights.mT * errors.log()).sum().backward()
    torch.testing.assert_close(uplink.errors * uplink.softness, errors.mT.detach())
    torch.testing.assert_close(2 * reception.slopes(shortlist, starts, uplink)[0], u.grad)


@QUICK
@given(SIZES, st.integers(0, 99))
def test_the_surface_s_gain_is_the_slope_along_its_coefficients(sizes, seed):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    uplink = reception.receive(shortlist, constants, starts, starts.u, None)
    gain, _ = designs._surface_gain(shortlist, starts, uplink, None, None)
    torch.testing.assert_close(
        gain, along(reception.slopes(shortlist, starts, uplink)[0], starts.u)
    )


@QUICK
@given(SIZES, st.integers(0, 99), st.integers(0, 23))
def test_the_effect_of_one_more_element_is_exact(sizes, seed, element):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    uplink = reception.receive(shortlist, constants, starts, starts.u, None)
    added = (
        0.2 * torch.randn(starts.u.shape, generator=torch.Generator().manual_seed(seed)).double()
    )
    sinr = exchange._sinr_with(shortlist, starts, uplink, added)[..., element]
    u = starts.u + added * (torch.arange(24) == element)[:, None]
    errors = plain_errors(shortlist, starts, u, uplink.turned()[0])
    # Beyond the multiplier's pole there is no design.
    sound = ((errors > 0) & (errors <= 1)).all(2)
    torch.testing.assert_close(sinr[sound], 1 / errors[sound] - 1, rtol=1e-5, atol=1e-7)


@QUICK
@given(SIZES, st.integers(0, 99), st.floats(-0.3, 0.3))
def test_a_balancing_turn_leaves_no_energy_spare_and_costs_rate(sizes, seed, deficit):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    half = torch.full_like(starts.active, 0.5)
    starts = starts._replace(beam_share=half, multiplier=half, active=2 * half)
    spare = spare_energy(shortlist, constants, starts, half)[0]
    constants = replace(constants, income=constants.income - spare - deficit)
    uplink = reception.receive(shortlist, constants, starts, starts.u, None)
    share, loss = balancing_turn(shortlist, constants, starts, uplink, torch.ones_like(half))
    left = spare_energy(shortlist, constants, starts, share)[0]
    assert left.abs().max() <= 0.05 * abs(deficit) + 1e-9
    # The multiplier rises along the way, so a turn costs more than its slope says.
    assert (loss >= uplink.turned()[0] * (share - half) - 1e-12).all()


SUSTAINING = PAPER.replace(surface="self-sustaining", elements=48, power_dbm=33, noise_dbm=-80)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_start_near_the_multiplier_s_pole_is_not_valued_far_above_its_rate(seed):
    problem, link, _, pool, _ = scouted(SUSTAINING.replace(direct_loss_db=math.inf), seed, 24)
    refined = started(problem, *pool.designs(link, slice(4)), 8).value.view(24, 4)
    assert (pool.value[:, 0] - refined.amax(1)).max() < 2


def test_a_design_in_deficit_keeps_the_amplifiers_budget_of_scouting():
    scenario = BLOCKED.replace(antennas=16, users=8, power_dbm=33, rician_db=10, surface_y=35)
    problem, link, _, pool, _ = scouted(scenario, rows=8)
    point = fitted(problem, *pool.designs(link, slice(4))).state.point
    short, drawn = point.supply.spare < 0, point.supply.spare - point.slack
    budget = TUNED.energy.least_budget * float(problem.rules.energy_scale)
    assert short.sum() > 4
    assert float(drawn[short].median()) == pytest.approx(budget)


def test_the_spare_energy_counts_what_strongly_lit_elements_give_up():
    scenario = SUSTAINING.replace(antennas=2, users=2, rician_db=0, power_dbm=38, direct_loss_db=10)
    problem, link, _, pool, _ = scouted(scenario, rows=24)
    true = fitted(problem, *pool.designs(link, slice(1))).state.point.supply.spare
    count, harvest = pool.on[..., 0].sum(1), link.harvest.at(pool.beam_share[:, 0, 0])
    static = problem.rules.circuit.static_draw(pool.on[..., 0])
    measured, even = (
        (harvest * (1 - count * x) - static - true).abs().mean()
        for x in (pool.forgone[:, 0, 0], 1 / scenario.elements)
    )
    assert measured < 0.6 * even


def test_without_amplifiers_offspring_turn_spare_energy_into_elements():
    problem, link, plan, pool, draws = scouted(SUSTAINING.replace(power_dbm=40), rows=8)
    tuned, parent = Tuning.of(plan.tactics), pool.map(lambda x: x[..., :1])
    halved = replace(parent, on=parent.on * (parent.on.cumsum(1) % 2))
    shortlist = scouting._shortlist(
        problem, link, plan, tuned, Scouting(32, (), 3, 48), parent, plan.count(problem, link, 1)
    )
    starts = population.offspring(problem, shortlist, halved.on_list(shortlist), tuned, 32, draws)
    assert starts.active.mean() > 0.9 * parent.on.sum(1).mean() > 1.5 * halved.on.sum(1).mean()


@QUICK
@given(st.integers(1, 9), st.integers(1, 40), st.integers(0, 99))
def test_a_pool_puts_the_twins_of_better_members_last(elements, size, seed):
    generator = torch.Generator().manual_seed(seed)
    pool = scouted(BLOCKED, rows=1)[3].members(torch.zeros(1, size, dtype=torch.long))
    pool.on = torch.randint(2, (1, elements, size), generator=generator).double()
    pool.value = torch.randint(9, (1, size), generator=generator).double()
    ranked = sorted(
        zip(pool.value[0].tolist(), pool.on[0].mT.tolist(), strict=True), key=lambda x: -x[0]
    )
    twin = [any(on == other for _, other in ranked[:n]) for n, (_, on) in enumerate(ranked)]
    wanted = [x for _, x in sorted(zip(twin, ranked, strict=True), key=lambda x: x[0])]
    best = pool.best(size)
    assert list(zip(best.value[0].tolist(), best.on[0].mT.tolist(), strict=True)) == wanted


@pytest.mark.parametrize("starts", [1, 256], ids=["by a library", "by elimination"])
@pytest.mark.parametrize("users", [1, 3, 6])
def test_the_inverse_of_a_gram_matrix_and_a_diagonal(users, starts):
    generator = torch.Generator().manual_seed(users)
    rows = torch.randn(8, starts, users, 4, dtype=torch.complex128, generator=generator)
    added = torch.rand(8, users, starts, dtype=torch.float64, generator=generator) + 0.1
    gram, identity = rows @ rows.mH, torch.eye(users, dtype=torch.float64)[..., None]
    wanted = torch.linalg.inv(gram + torch.diag_embed(added.mT))
    found = matrices.inverse(gram.movedim(1, 3).contiguous(), added, identity)
    torch.testing.assert_close(found.movedim(3, 1), wanted)


@QUICK
@given(st.sampled_from([(3, 4), (4, 4), (2, 2)]), st.integers(0, 99), st.booleans())
def test_balancing_meets_the_floors_with_the_weights_that_make_its_powers_the_best(
    sizes, seed, saves_power
):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    floors = torch.linspace(0.3, 1.0, sizes[0]).to(constants.weights)[:, None]
    own = constants.weights * (torch.arange(sizes[0]) == 0)[:, None]
    constants = replace(constants, floors=floors, weights=own, saves_power=saves_power)
    starts = starts._replace(multiplier=0 * starts.multiplier, uplink_power=starts.budget**0)
    for _ in range(150):
        uplink = reception.receive(shortlist, constants, starts, starts.u, None)
        uplink = goal_of(constants).aimed(starts, uplink)
        earned = reception.slopes(shortlist, starts, uplink)[1]
        starts = goal_of(constants).share_power(starts, uplink, earned, StepSizes(0, 0.9, 0, 0, 0))
    shares = uplink.sinr.log1p() / floors
    # The first user's rate counts, unless only the power does.
    level = shares[:, :1] if saves_power else shares[:, :1].clamp_max(1)
    assert (shares[:, 1:] / level - 1).abs().median() < 0.01
    assert (earned / earned.sum(1, keepdim=True) - starts.powers).abs().median() < 1e-3


@QUICK
@given(st.sampled_from([(3, 4), (4, 4), (5, 2)]), st.integers(0, 99))
def test_at_stationary_weights_the_beams_give_each_user_their_uplink_sinr(sizes, seed):
    shortlist, constants, starts = offspring_of(*sizes, seed)
    powers = torch.rand(starts.powers.shape, generator=torch.Generator().manual_seed(seed)) + 0.1
    powers = (powers / powers.sum(1, keepdim=True)).double()
    starts = starts._replace(powers=powers, uplink_power=starts.budget**0)
    starts = starts._replace(multiplier=0 * starts.multiplier, weights=powers**0)
    u = on_budget(shortlist, constants, starts, starts.u)
    lagging = reception.receive(shortlist, constants, starts, u, None)
    lagged, exact = (
        designs._rates(constants, starts, x, designs._beams(x)[0], 1.0, None)[0] - x.sinr.log1p()
        for x in (lagging, LeastPower(constants).settled(starts, lagging))
    )
    assert exact.abs().max() < 1e-3 < lagged.abs().max()


def test_a_user_whom_a_start_does_not_serve_is_held_at_their_floor():
    shortlist, constants, starts = offspring_of(3, 4, 0)
    constants = replace(constants, floors=torch.full_like(constants.weights, 0.5))
    served = torch.tensor([1.0, 1, 0]).to(starts.served)[:, None].expand_as(starts.served)
    starts = starts._replace(served=served, powers=starts.powers**0 / 3)
    starts = starts._replace(multiplier=0 * starts.multiplier, uplink_power=starts.budget**0)
    for _ in range(80):
        uplink = reception.receive(shortlist, constants, starts, starts.u, None)
        uplink = goal_of(constants).aimed(starts, uplink)
        earned = reception.slopes(shortlist, starts, uplink)[1]
        starts = goal_of(constants).share_power(starts, uplink, earned, StepSizes(0, 0.9, 0, 0, 0))
    rates = uplink.sinr.log1p()
    assert (rates[:, 2] - 0.5).abs().max() < 0.01 and rates[:, :2].min() > 1


def test_the_geometric_mean_of_silent_users_has_a_slope_of_its_own_size():
    _, constants, starts = offspring_of(3, 4, 0)
    silent, starts = 0 * starts.powers, starts._replace(weights=starts.powers**0)
    _, slope = goal_of(replace(constants, proportional=True)).merit(starts, silent, silent[:, :1])
    torch.testing.assert_close(slope, (constants.weights.sum() / 3).expand_as(slope))


def test_a_floor_that_interference_keeps_out_of_reach_counts_as_far_from_met():
    _, constants, starts = offspring_of(3, 4, 0)
    constants = replace(constants, floors=torch.ones_like(constants.weights))
    rates = torch.full_like(starts.powers, 0.9)
    starts = starts._replace(weights=rates**0, powers=rates / 2.7)
    free = (1 - (-rates).exp()).sum(1, keepdim=True)
    noisy, crowded = (3 - goal_of(constants).merit(starts, rates, x * free)[0] for x in (1, 0.5))
    torch.testing.assert_close(crowded, 2 * noisy)


def test_rows_that_are_scouted_for_different_lengths_keep_their_results_and_places():
    scenario = BLOCKED.replace(surface="passive", elements=64)
    stiff, soft = (draw(scenario.replace(rician_db=x), 2) for x in (20, -20))
    channels = mfris.Channels.cat([stiff[:1], soft, stiff[1:]])

    def scouted_alone(rows):
        task = Task(channels[rows], scenario)
        plan, work = Plan.default(task.problem), Scouting(8, (4, 3), 3)
        tops = scouting.scout(task.problem, task.link, plan, work, task.draws)[1]
        return tops, task.draws.uniform(2), slowness(torch.tensor(64), task.link)

    tops, next_draw, slow = scouted_alone(slice(None))
    assert slow[0] > 4 > 2 > slow[1]
    for row in range(4):
        alone = scouted_alone(slice(row, row + 1))
        torch.testing.assert_close(
            (tops[row], next_draw), (alone[0][0], alone[1]), rtol=1e-3, atol=0
        )


def test_a_runaway_weight_does_not_raise_the_value_of_a_floor():
    _, constants, starts = offspring_of(3, 4, 0)
    constants = replace(constants, floors=torch.ones_like(constants.weights))
    rates = torch.full_like(starts.powers, 3.0)
    starts = starts._replace(weights=1e5 * starts.weights, powers=rates / 9)
    assert goal_of(constants).merit(starts, rates, starts.budget)[0].max() == pytest.approx(9)


def test_without_amplifiers_a_design_is_refined_until_its_energy_balances():
    scenario = BLOCKED.replace(surface="self-sustaining", elements=60)
    problem, link, _, pool, _ = scouted(scenario, rows=12)
    design = started(problem, *pool.designs(link, slice(1)), 0)
    channels = draw(scenario, 12)
    margins = [
        mfris.energy_balance(channels, x.F * scenario.power**0.5, x.v, x.alpha, scenario).margin
        for x in (design, restore(problem, design))
    ]
    assert margins[0].min() < 0 <= margins[1].min()


def test_a_pool_holds_different_designs_best_first():
    *_, pool, _ = scouted(BLOCKED, rows=4)
    leading = pool.joined(pool).map(lambda x: x.flip(-1)).best(5)
    torch.testing.assert_close(leading.value, pool.value[:, :5])
    assert (leading.value.diff(dim=1) <= 0).all()
    assert all(len(on.mT.unique(dim=0)) == 5 for on in leading.on)


@QUICK
@given(st.lists(st.floats(), min_size=len(TACTICS), max_size=len(TACTICS)))
def test_any_tactics_give_constants_with_which_an_iteration_is_stable(tactics):
    tuned = Tuning.of(torch.tensor([tactics], dtype=torch.float64))
    assert all(0 < x < 1e4 for x in tuned)
    assert max(tuned.momentum, tuned.later_momentum, tuned.power_step) < 1


def test_the_rule_finds_more_of_the_best_elements_than_their_strength_does():
    task = Task(draw(BLOCKED, 32), BLOCKED)
    best = mfris.solve(task.channels, BLOCKED, "learned-fast").alpha
    rule, strength = (
        best.gather(1, x.score.topk(20).indices).sum()
        for x in (Plan.by_rule(task.problem, task.link), Plan.default(task.problem))
    )
    assert rule > 1.1 * strength


def test_relisting_finds_elements_that_add_more_than_the_planned_ones():
    scenario = BLOCKED.replace(users=6, antennas=8, elements=64, power_dbm=38)
    problem, link, _, pool, draws = scouted(scenario, rows=16)
    member, rule = pool.map(lambda x: x[..., :1]), Plan.by_rule(problem, link)
    design = started(problem, *member.designs(link, slice(1)), 6)
    merit, off = appraise(problem, design).merit, -1e3 * design.alpha
    before, after = (
        merit.gather(1, (x.score + off).topk(8).indices).mean()
        for x in (rule, relisted(problem, link, rule, member, draws))
    )
    assert after > before + 0.2


def test_no_start_has_more_elements_than_a_supply_can_run():
    scenario = BLOCKED.replace(surface="active", supply_mw=10, beta_max_db=40, surface_y=38)
    *_, pool, _ = scouted(scenario.replace(users=8, antennas=8, elements=32, power_dbm=10), rows=4)
    assert pool.on.sum(1).max() == 5


@pytest.mark.parametrize("seed", [0, 1])
def test_a_fair_value_is_not_above_what_refinement_reaches(seed):
    problem, link, _, pool, _ = scouted(BLOCKED.replace(objective="max-min", power_dbm=32), seed, 8)
    refined = started(problem, *pool.designs(link, slice(1)), 12)
    assert (pool.value[:, 0] - refined.value).max() < 0.05


def test_a_gain_beside_its_limit_does_not_keep_a_design_from_its_floors():
    scenario = BLOCKED.replace(objective="min-power", min_rate=5, beta_max_db=12)
    channels = draw(scenario, 8)
    best, problem = (
        mfris.solve(channels, scenario, "learned-fast"),
        Task(channels, scenario).problem,
    )
    F, v = (x.to(problem.H) for x in (best.F / scenario.power**0.5, 0.99 * best.v))
    assert (v.abs().amax(1) > 0.98 * 10 ** (12 / 20)).sum() >= 2
    design = started(problem, F, v, best.alpha.to(F.real), 1)
    assert (restore(problem, design, steps=4).value > MISSED).all()


@QUICK
@given(SIZES, st.integers(0, 99), st.sampled_from([0, 30]), st.integers(0, 2))
def test_sets_of_users_are_ranked_by_their_zero_forcing_rate(sizes, seed, loss, left_out):
    users, antennas = sizes
    largest = max(1, users - left_out)
    weights = tuple(range(1, users + 1))
    scenario = BLOCKED.replace(users=users, antennas=antennas, direct_loss_db=loss, weights=weights)
    problem = Task(draw(scenario, 1, seed), scenario).problem_in(torch.complex128)
    sets = direct_sets.subsets(problem, largest)
    F = zero_forcing(problem.direct.expand(sets.shape[1], -1, -1), sets[0], problem.rules.weights)
    rates = plain_rates((problem.direct @ F).abs().square()) * math.log(2)
    found = direct_sets._rates(problem, sets, largest)[0]
    torch.testing.assert_close(found, rates @ problem.rules.weights, rtol=1e-5, atol=1e-7)


def test_a_small_surface_beside_many_users_serves_the_right_ones():
    scenario = PAPER.replace(surface="passive", users=8, elements=16, power_dbm=0, noise_dbm=-80)
    channels = draw(scenario.replace(rician_db=0, scattering_paths=8), 16, seed=2)
    fast, best = (mfris.solve(channels, scenario, "learned-fast", effort=x) for x in (1, 4))
    assert (fast.sum_rate > best.sum_rate - 0.1).all()


@pytest.mark.parametrize(
    ("count", "seats", "antennas"), [(3, 3, 4), (7, 4, 4), (8, 8, 16), (13, 9, 9)]
)
def test_the_products_hold_in_either_layout_and_for_seated_users(count, seats, antennas):
    generator = torch.Generator().manual_seed(count)

    def normal(*shape, dtype=torch.float64):
        return torch.randn(*shape, dtype=dtype, generator=generator)

    pairs, starts = 2 * count * antennas, 40
    shared, own, offset = normal(2, pairs, 6), normal(2, 6, starts), normal(2, pairs, 1)
    users = normal(2, count, starts).argsort(1)[:, :seats] if seats < count else None
    seating = torch.eye(count)[None, :, None] if users is None else torch.eye(count)[users]
    seating = seating.expand(2, seats, starts, count).to(torch.complex128)
    whole = torch.complex(*(shared @ own + offset).unflatten(1, (count, antennas, 2)).unbind(3))
    expected = torch.einsum("bisk,bkns->bins", seating, whole)

    channel = matrices.from_shared(shared, own, offset, count, users)
    torch.testing.assert_close(channel, expected)
    gram = matrices.product_adjoint(channel, channel)
    torch.testing.assert_close(gram, torch.einsum("bins,bjns->bijs", expected, expected.conj()))
    mixed = matrices.mixed(gram, channel, None)
    back = torch.einsum("bisk,bijs,bjns->bkns", seating, gram, expected)
    back = torch.stack([back.real, back.imag], 3).flatten(1, 3)
    torch.testing.assert_close(matrices.to_pairs(mixed, count, users), back)
