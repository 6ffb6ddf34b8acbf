"""The one search: where it spends, and what it does with modes that cannot be powered."""

import math
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER, TINY, draw, no_surface

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.solvers.modes import moves, payoff, scouting, search
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.plan import slowness
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.scheduling import first_users
from mfris_torch.solvers.modes.tuning import TACTICS, TUNED
from mfris_torch.solvers.modes.uplink import exchange
from mfris_torch.solvers.refinement.candidates import Candidates, top_modes


@pytest.fixture
def moved(monkeypatch):
    """The number of realizations in each move that is made."""
    sizes, improved = [], search.improved
    monkeypatch.setattr(
        search, "improved", lambda at, *x: sizes.append(len(at.problem)) or improved(at, *x)
    )
    return sizes


def test_few_moves_are_made_for_a_spared_power_at_which_the_surface_adds_little(moved):
    scenario = PAPER.replace(objective="energy-efficiency")
    mfris.solve(draw(scenario, 16), scenario, "learned-fast")
    assert sum(moved) < 16


@torch.no_grad()
@pytest.mark.parametrize(("gain", "cycles"), [(0, 2), (0.02, 2), (0.1, 8)])
def test_only_a_move_that_gains_much_goes_on_beyond_its_usual_cycles(gain, cycles, monkeypatch):
    at, made = search.refined(first_position(BLOCKED, 1), 1.0), []

    def revise(at, draws):
        made.append(at.cycle)

    monkeypatch.setattr(search, "improved", lambda at, *_: (at, torch.tensor([gain])))
    planned = [moves.Move(revise, 2), moves.Move(moves.rescout, 4)]
    expected = payoff.bars(at, planned, 1.0) * torch.tensor([3, 0])
    search._pursued(at, planned, expected, 1.0, Draws(0, expected))
    assert made == list(range(cycles))


def test_beside_a_strong_direct_link_the_first_starts_try_its_best_sets_of_users():
    scenario = PAPER.replace(surface="passive", users=8, elements=16, power_dbm=0)
    task = Task(draw(scenario, 4), scenario)
    snr = task.problem.direct.abs().square().sum(2)
    served = first_users(task.problem, task.link, snr, torch.zeros_like(snr), 32, task.draws)
    tried = (task.link.direct_sets[:, 1:, None] == served.mT[:, None]).all(3).any(2)
    assert tried.shape == (4, 6)
    assert tried.all()


@pytest.mark.parametrize("changes", [{"min_rate": 1}, {"kappa2": 0.01}])
def test_under_floors_or_errors_each_user_has_a_first_start_alone(changes):
    task = Task(draw(scenario := BLOCKED.replace(users=4, **changes), 2), scenario)
    snr = task.problem.direct.abs().square().sum(2)
    served = first_users(task.problem, task.link, snr, torch.zeros_like(snr), 32, task.draws)
    assert (served * (served.sum(1, keepdim=True) == 1)).any(2).all()


def test_the_tuned_constants_are_those_of_the_moves_and_tactics():
    assert list(vars(TUNED.costs)) == [x.name for x in moves.POOL_MOVES + moves.DESIGN_MOVES]
    assert list(vars(TUNED.guesses)) == [x.name for x in moves.FORESEEN]
    assert set(vars(TUNED.scouting)) == set(TACTICS)


def test_every_other_tuned_constant_is_read_and_every_one_that_is_read_exists():
    source = "".join(x.read_text() for x in Path(mfris.__file__).parent.rglob("*.py"))
    tables = {name: vars(x) for name, x in vars(TUNED).items()}
    for table, key in re.findall(r"TUNED\.(\w+)\.(\w+)", source):
        assert key in tables[table]
    for table in tables.keys() - {"costs", "guesses", "scouting"}:
        for key in tables[table]:
            assert re.search(rf"(TUNED\.{table}|tuned)\.{key}\b", source), key


def test_hard_settings_get_more_moves_than_easy_ones(moved):
    made = []
    for scenario in (
        BLOCKED,
        BLOCKED.replace(antennas=8, users=7, noise_dbm=-60, surface_y=15, power_dbm=40),
    ):
        moved.clear()
        mfris.solve(draw(scenario, 8), scenario, "learned-fast")
        made.append(sum(moved))
    assert made[0] <= 4
    assert made[1] >= 8


def test_moves_stop_when_they_gain_nothing(moved, monkeypatch):
    monkeypatch.setattr(payoff, "TOLERANCE", payoff.TOLERANCE / 1.5)
    scenario, made = TINY.replace(elements=3, users=1, antennas=1), []
    for memory in (TUNED.payoff.memory, 1.0):
        moved.clear()
        monkeypatch.setattr(TUNED.payoff, "memory", memory)
        mfris.solve(draw(scenario, 2), scenario, "rerank")
        made.append(sum(moved))
    assert 0 < made[0] < made[1]


def test_independent_runs_beat_one_long_run_among_many_users(monkeypatch):
    scenario = BLOCKED.replace(antennas=6, users=6, elements=64, power_dbm=40, noise_dbm=-60)
    channels, rates = draw(scenario, 12), []
    for least in (1.0, 100.0):
        monkeypatch.setattr(search, "_RUN_EFFORT", least)
        monkeypatch.setattr(payoff, "TOLERANCE", 1e3)
        rates.append(mfris.solve(channels, scenario, "learned-fast", effort=8).sum_rate.mean())
    assert rates[0] > rates[1] + 0.1


def test_runs_depend_neither_on_the_batch_nor_on_the_order_of_the_elements():
    channels, order = draw(scenario := BLOCKED.replace(elements=40), 5), torch.arange(40).flip(0)
    turned = mfris.Channels(channels.h, channels.H[:, order], channels.g[..., order])
    whole, part = (mfris.solve(x, scenario, "rerank", effort=3) for x in (channels, turned[2:]))
    assert (whole.sum_rate[2:] - part.sum_rate).abs().median() < 1e-3


@pytest.mark.parametrize("changes", [{"users": 8}, {"surface": "passive", "users": 5}])
def test_the_order_of_the_users_does_not_matter(changes):
    channels = draw(scenario := BLOCKED.replace(elements=32, **changes), 12)
    order = torch.arange(scenario.users).roll(1)
    turned = mfris.Channels(channels.h[:, order], channels.H, channels.g[:, order])
    first, second = (mfris.solve(x, scenario, "learned-fast") for x in (channels, turned))
    assert ((first.rates[:, order] - second.rates).abs().amax(1) < 1e-2).sum() >= 10


def test_no_move_loses_anything(monkeypatch):
    channels = draw(scenario := BLOCKED.replace(elements=40), 32)
    rates = []
    for tolerance in (1e3, 1e-4):
        monkeypatch.setattr(payoff, "TOLERANCE", tolerance)
        rates.append(mfris.solve(channels, scenario, "rerank").sum_rate)
    # A better member of the pool can end a little lower, by what its refinement leaves.
    assert (rates[1] >= rates[0] - 0.03).all()
    assert rates[1].mean() > rates[0].mean() + 0.05


@pytest.mark.parametrize("count", [20, 24, 30, 62, 120])
def test_too_many_modes_are_trimmed_to_a_good_design(count):
    channels = draw(BLOCKED, 8)
    modes = mfris.choose_modes(mfris.predict_modes(channels, BLOCKED, probabilities=True), count)
    for solution in (
        mfris.solve(channels, BLOCKED, "learned-fast", modes=modes),
        mfris.Refinement(BLOCKED, backend="torch")(channels, modes),
    ):
        assert solution.sum_rate.mean() > 18
        assert (solution.alpha <= modes).all()
        assert (solution.status == "repaired").tolist() == (solution.alpha != modes).any(1).tolist()


def test_an_untrained_network_is_led_to_fewer_elements():
    bias, refinement = torch.zeros((), requires_grad=True), mfris.Refinement(BLOCKED, 2, "torch")
    generator = torch.Generator().manual_seed(0)
    mfris.policy_loss(
        bias.expand(8, 120), draw(BLOCKED, 8), refinement, generator=generator
    ).backward()
    assert bias.grad > 1


def test_phase_bits_do_as_well_as_alternating_from_the_continuous_optimum():
    scenario = BLOCKED.replace(
        surface="passive", users=1, antennas=8, elements=40, rician_db=-100, direct_loss_db=20
    )
    channels = draw(scenario, 8)
    F = mfris.solve(channels, scenario, "search", effort=0.2).F
    turns = torch.exp(2j * torch.pi * torch.arange(512) / 512)[:, None]
    for _ in range(10):
        paths, direct = channels.g.conj() * (channels.H @ F).mT, channels.h.conj() @ F
        options = 1j ** ((turns * paths.conj()).angle() / (torch.pi / 2)).round()
        v = options[range(8), ((options * paths).sum(2) + direct[:, 0]).abs().argmax(1)]
        F = (channels.h.conj() + (channels.g.conj() * v[:, None]) @ channels.H).mH
        F = F * scenario.power**0.5 / F.norm(dim=1, keepdim=True)
    found = mfris.solve(channels, scenario.replace(phase_bits=2), "learned-fast").sum_rate
    assert found.mean() >= mfris.sum_rate(channels, F, v, scenario).mean() - 1e-4


def test_under_errors_many_users_get_at_least_what_the_strongest_gets_alone():
    scenario = BLOCKED.replace(
        surface="active", supply_mw=60, users=9, elements=48, power_dbm=10, kappa2=0.01
    ).replace(direct_loss_db=12, rician_db=-15, noise_dbm=-85, beta_max_db=30, surface_y=35)
    channels = draw(scenario, 6)
    strongest = channels.g.norm(dim=2).argmax(1)[:, None, None]
    h, g = (x.take_along_dim(strongest, 1) for x in (channels.h, channels.g))
    alone = mfris.solve(mfris.Channels(h, channels.H, g), scenario.replace(users=1), "rerank")
    together = mfris.solve(channels, scenario, "learned-fast")
    assert (together.objective > 0.96 * alone.objective).all()


def first_position(scenario, count):
    task = Task(draw(scenario, count), scenario)
    plan = mfris.load_predictor().plan(task.problem, task.link)
    return search.first_pass(task.problem, task.link, plan, rerank, 1.0, task.draws)


@torch.no_grad()
def test_the_first_design_does_not_depend_on_which_leader_scouting_puts_first():
    at = first_position(BLOCKED, 32)
    swapped = at.pool.members(torch.tensor([1, 0, *range(2, at.pool.size)]).expand(32, -1))
    one, other = (search.refined(replace(at, pool=x), 1.0).best for x in (at.pool, swapped))
    same = (one.alpha == other.alpha).all(1)
    assert same.sum() >= 28
    assert (one.alpha != at.pool.on[..., 0]).any(1).sum() >= 4


@torch.no_grad()
def test_the_runners_up_go_down_the_pool_and_stop_at_its_end():
    at = first_position(BLOCKED, 2)
    for cycle, members in ((0, slice(2, 6)), (1, slice(6, 10)), (3, slice(14, 16))):
        trial = moves.runners_up(replace(at, cycle=cycle), None)
        assert torch.equal(trial.designs.alpha, at.pool.on[..., members].mT.flatten(0, 1))
    assert moves.runners_up(replace(at, cycle=4), None) is at.pool


@torch.no_grad()
@pytest.mark.parametrize(
    ("changes", "starts"),
    [
        ({"users": 1}, 16),
        ({"users": 2}, 32),
        ({"users": 2, "surface": "passive"}, 8),
        ({"users": 3, "surface": "passive"}, 16),
        ({"users": 3, "surface": "passive", "phase_bits": 1}, 32),
        ({"users": 9, "surface": "passive"}, 32),
    ],
)
def test_the_first_pass_has_fewer_starts_where_there_is_less_to_choose(
    changes, starts, monkeypatch
):
    sizes = []
    monkeypatch.setattr(search, "scout", lambda *x: sizes.append(x[3].starts) or scouting.scout(*x))
    first_position(BLOCKED.replace(**changes), 1)
    assert sizes == [starts]


@torch.no_grad()
@pytest.mark.parametrize("advised", [False, True])
def test_more_is_expected_of_a_design_that_falls_short_of_its_scouted_value(advised):
    at = search.refined(first_position(BLOCKED, 8), 1.0)
    short = replace(at, pool=replace(at.pool, value=at.pool.value + 0.05 * at.value[:, None]))
    advisor = mfris.load_predictor() if advised else None
    usual, raised = (payoff.for_design(x, advisor)[:, 0] for x in (at, short))
    assert (raised > usual).all()
    assert raised.mean() > 1.3 * usual.mean()


@torch.no_grad()
def test_the_rule_expects_more_of_a_pool_that_has_not_settled():
    at = first_position(BLOCKED, 8)
    lags = torch.linspace(0, 0.15, at.pool.size) * at.value[:, None]
    pool = replace(at.pool, value=at.pool.value - lags)
    unsettled = replace(at, pool=pool, earlier=0.95 * at.earlier)
    usual, raised = (payoff.for_pool(x, None).sum(1) for x in (at, unsettled))
    assert (raised > 1.3 * usual).all()


@pytest.mark.parametrize("changes", [{}, {"users": 6, "antennas": 8}, {"uncertainty": "paper"}])
def test_under_bounded_errors_the_gain_is_counted_from_the_certified_direct_link(changes):
    channels = draw(scenario := BLOCKED.replace(kappa2=0.01, direct_loss_db=15, **changes), 8)
    rough = Task(channels, scenario).link.direct_rate / math.log(2)
    solved = mfris.solve(channels, scenario.replace(surface="none")).worst_case_sum_rate
    assert (rough < solved + 0.01).all()
    assert rough.mean() > 0.85 * solved.mean()


def test_among_elements_that_are_alike_the_rule_keeps_most_active_ones():
    task = Task(draw(scenario := BLOCKED.replace(rician_db=20, power_dbm=42), 8), scenario)
    design = search.search(task.problem, task.link, None, 1, task.draws)
    score = rerank(task.problem, task.link, design, appraise(task.problem, design)).score
    kept = top_modes(score, design.alpha.sum(1)) * design.alpha
    assert kept.sum() > 0.85 * design.alpha.sum()


@given(st.permutations(range(7)))
def test_the_best_of_each_owners_designs_is_kept(order):
    owners, values = torch.tensor([[0, 0, 1, 2, 2, 2, 3], [4, 5, 1, -3, 9, 2, -7]])[:, order]
    designs = Candidates(values, values, values, values, None)
    assert designs.best_of(owners).F.tolist() == [5, 1, 9, -7]


def test_a_self_sustaining_surface_needs_little_effort_and_no_repair():
    scenario = BLOCKED.replace(
        surface="self-sustaining", users=5, antennas=8, elements=80, power_dbm=38
    )
    channels = draw(scenario, 12)
    quick, long = (mfris.solve(channels, scenario, "learned-fast", effort=x) for x in (0.3, 2))
    assert quick.sum_rate.mean() > 0.965 * long.sum_rate.mean()
    assert {*quick.status, *long.status} == {"ok"}


def test_with_many_users_one_of_them_can_take_the_beam_of_a_stiff_first_hop():
    scenario = BLOCKED.replace(
        antennas=16, users=8, elements=200, rician_db=10, surface_y=38, power_dbm=43, noise_dbm=-90
    )
    channels = draw(scenario, 8)
    solution = mfris.solve(channels, scenario, "learned-fast")
    powers = solution.F.abs().square().sum(1)
    assert (powers.amax(1) / powers.sum(1)).mean() > 0.44
    assert solution.sum_rate.mean() > 1.3 * no_surface(channels, scenario).mean()


def test_at_a_high_snr_one_user_takes_the_harvesting_beam_from_the_others(monkeypatch):
    keys = {"antennas": 6, "users": 4, "power_dbm": 42, "noise_dbm": -90, "direct_loss_db": 40}
    scenario = BLOCKED.replace(rician_db=10, surface_y=38, beta_max_db=20, **keys)
    channels = draw(scenario, 16)
    found = mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()
    monkeypatch.setattr(TUNED.energy, "margin_step", 0.0)
    assert found > 1.01 * mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()


@torch.no_grad()
def test_an_exchange_seldom_chooses_an_element_beyond_the_pole(monkeypatch):
    scenario = BLOCKED.replace(antennas=8, power_dbm=38, noise_dbm=-80, rician_db=10, surface_y=38)
    at, sinr_with, beyond = first_position(scenario, 8), exchange._sinr_with, []

    def watched(*arguments):
        beyond.append(((sinr := sinr_with(*arguments)) >= 1e9).flatten(2).any(2))
        return sinr

    monkeypatch.setattr(exchange, "_sinr_with", watched)
    moves.exchange(at, Draws(0, at.problem.H))
    assert torch.cat(beyond).float().mean() < 0.1


def test_with_more_users_than_antennas_reseating_finds_better_users(monkeypatch):
    scenario = BLOCKED.replace(users=12, power_dbm=38)
    channels = draw(scenario, 32)
    guided = mfris.solve(channels, scenario, "learned-fast", effort=0.3).sum_rate.mean()
    monkeypatch.setattr(scouting, "reseated", lambda shortlist, constants, starts, weights: starts)
    blind = mfris.solve(channels, scenario, "learned-fast", effort=0.3).sum_rate.mean()
    assert guided > 1.005 * blind


def test_longer_scouting_pays_on_a_large_passive_surface_in_line_of_sight(monkeypatch):
    scenario = BLOCKED.replace(surface="passive", antennas=8, elements=256, power_dbm=30)
    channels = draw(scenario.replace(rician_db=20), 8)
    found = mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()
    monkeypatch.setattr(TUNED.slowness, "few_elements", 1e9)
    monkeypatch.setattr(TUNED.slowness, "shallow_null", 1e9)
    assert found > 1.01 * mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()


def test_longer_scouting_pays_for_a_few_elements_that_must_null_deeply(monkeypatch):
    scenario = BLOCKED.replace(antennas=8, users=5, elements=256, power_dbm=43, noise_dbm=-90)
    scenario = scenario.replace(rician_db=20, surface_y=38)
    channels = draw(scenario, 8)
    found = mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()
    monkeypatch.setattr(TUNED.slowness, "shallow_null", 1e9)
    assert found > 1.02 * mfris.solve(channels, scenario, "learned-fast").sum_rate.mean()


@pytest.mark.parametrize(
    ("changes", "slow"),
    [
        ({}, False),
        ({"rician_db": 30}, True),
        ({"scattering_paths": 1}, True),
        ({"scattering_paths": 1, "users": 1}, False),
        ({"rician_db": 30, "noise_dbm": -30}, False),
        ({"rician_db": 30, "direct_loss_db": -10}, False),
    ],
)
def test_few_elements_are_slow_only_where_they_must_null_strong_signals(changes, slow):
    scenario = BLOCKED.replace(**changes)
    link = Task(draw(scenario, 8), scenario).link
    assert (slowness(torch.tensor(3), link).median() > 2) == slow


def test_few_elements_serve_few_users_even_if_the_network_would_serve_all():
    scenario = BLOCKED.replace(surface="active", supply_mw=10, power_dbm=10, noise_dbm=-90)
    scenario = scenario.replace(antennas=16, users=8, elements=16, rician_db=-100)
    found = mfris.solve(draw(scenario, 8), scenario, "learned-fast")
    assert (found.rates > 0.05).sum() <= found.alpha.sum() + 1


def test_a_large_surface_that_adds_little_under_errors_gets_most_of_that():
    scenario = PAPER.replace(users=5, elements=200, power_dbm=33, direct_loss_db=20, kappa2=0.01)
    channels = draw(scenario := scenario.replace(rician_db=0), 8)
    direct = mfris.solve(channels, scenario.replace(surface="none")).objective
    quick, long = (mfris.solve(channels, scenario, "learned-fast", effort=x) for x in (1, 2.9))
    assert (quick.objective - direct).mean() > 0.93 * (long.objective - direct).mean()


@torch.no_grad()
def test_a_design_s_entry_fee_is_higher_where_the_surface_adds_little():
    passes, surplus = [], torch.full((8, 1), 3 * TUNED.entry.design * payoff.TOLERANCE)
    for scenario in (BLOCKED, PAPER):
        at = search.refined(first_position(scenario, 8), 1.0)
        passes.append(payoff.is_worthwhile(at, surplus, 0 * surplus, 1.0).tolist())
    assert passes == [[True] * 8, [False] * 8]


@pytest.mark.parametrize("scenario", [BLOCKED, PAPER], ids=["blocked", "paper"])
def test_few_stragglers_hold_up_a_chunk_of_a_built_in_scenario(scenario, moved):
    mfris.solve(draw(scenario, 384), scenario, "learned-fast")
    assert sum(moved) <= 0.01 * 384


@torch.no_grad()
def test_moves_are_cheaper_where_a_single_element_decides():
    at = first_position(BLOCKED, 4)
    single = replace(at, pool=replace(at.pool, on=at.pool.on * (at.pool.on.cumsum(1) == 1)))
    several, one = (payoff.bars(x, moves.POOL_MOVES, 1.0) for x in (at, single))
    assert (several > 1.5 * one).all()
