"""The one search: where it spends, and what it does with modes that cannot be powered."""

import pytest
import torch
from support import BLOCKED, TINY, draw

import mfris_torch as mfris
from mfris_torch.solvers.modes import payoff, search


@pytest.fixture
def moved(monkeypatch):
    """The number of realizations in each move that is made."""
    sizes, improved = [], search.improved
    monkeypatch.setattr(
        search, "improved", lambda at, *x: sizes.append(len(at.problem)) or improved(at, *x)
    )
    return sizes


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
    monkeypatch.setattr(payoff, "TOLERANCE", payoff.TOLERANCE / 5)
    scenario, made = TINY.replace(elements=3, users=1, antennas=1), []
    for memory in (payoff._MEMORY, 1.0):
        moved.clear()
        monkeypatch.setattr(payoff, "_MEMORY", memory)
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


def test_no_move_loses_anything(monkeypatch):
    channels = draw(scenario := BLOCKED.replace(elements=40), 32)
    rates = []
    for tolerance in (1e3, 1e-4):
        monkeypatch.setattr(payoff, "TOLERANCE", tolerance)
        rates.append(mfris.solve(channels, scenario, "rerank").sum_rate)
    assert (rates[1] >= rates[0] - 0.01).all()
    assert rates[1].mean() > rates[0].mean() + 0.01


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
