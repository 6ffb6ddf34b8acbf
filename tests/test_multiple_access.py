"""The search with NOMA and RSMA: its closed forms, its bounds, and where it spends."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, TINY, assert_sound, draw

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.physics.access import noma
from mfris_torch.solvers.modes import search
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.modes.superposition import degraded_rates, superposed
from mfris_torch.solvers.refinement.candidates import MISSED, restore

NOMA = BLOCKED.replace(access="noma")
AIMS = [
    {"objective": "max-min"},
    {"min_rate": 0.2},
    {"objective": "min-power", "min_rate": 0.2},
]


def fast(channels, scenario):
    return mfris.solve(channels, scenario, "learned-fast")


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.sampled_from(AIMS), st.integers(0, 999))
def test_superposed_streams_deliver_the_degraded_channels_rates(users, aim, seed):
    scenario = TINY.replace(users=users, access="noma", **aim)
    rules = Task(draw(scenario, 1), scenario).problem_in(torch.complex128).rules
    generator = torch.Generator().manual_seed(seed)
    combined = 100 * torch.randn(3, users, 2, dtype=torch.complex128, generator=generator)
    F = superposed(rules, combined, torch.ones(3, users), combined.mH)
    snr = (combined @ F).abs().square()
    order, planned = degraded_rates(rules, snr.sum(2))
    found, decodable = noma(snr, scenario)
    delivered = torch.stack([x.amin(1) for x in decodable], 1) * math.log(2)
    assert torch.equal(found, order)
    assert (delivered >= planned - 1e-9).all()
    torch.testing.assert_close(delivered, planned, rtol=0.01, atol=0.01)


def test_nomas_sum_rate_is_that_of_the_best_user_alone():
    """The last user decodes every stream, so no sum of rates passes that user's capacity."""
    channels = draw(NOMA, 12)
    alone = [
        fast(mfris.Channels(channels.h[:, [k]], channels.H, channels.g[:, [k]]), BLOCKED).sum_rate
        for k in range(3)
    ]
    shares = fast(channels, NOMA).sum_rate / torch.stack(alone).amax(0)
    assert 0.985 < shares.min() <= shares.max() < 1.005


def test_with_many_users_the_least_rate_keeps_near_one_users_share():
    scenario = NOMA.replace(users=6, objective="max-min")
    channels = draw(scenario, 6)
    solution = fast(channels, scenario)
    assert_sound(channels, solution)
    whole = fast(channels, scenario.replace(objective="sum-rate")).sum_rate
    assert (6 * solution.objective).mean() > 0.96 * whole.mean()


def test_floors_that_are_nearly_met_are_restored():
    scenario = NOMA.replace(min_rate=1, weights=(1, 2, 4))
    task = Task(draw(scenario, 96), scenario)
    best = search.search(task.problem, task.link, None, 0.1, task.draws)
    again = started(task.problem, 0.9995 * best.F, best.v, best.alpha, 3)
    assert (restore(task.problem, again).value > MISSED).all()


@pytest.mark.parametrize(("power_dbm", "searches"), [(40, 1), (28, 2)])
def test_rsma_is_searched_itself_only_where_sdma_multiplexes_little(
    power_dbm, searches, monkeypatch
):
    calls, searched = [], search.search
    monkeypatch.setattr(search, "search", lambda *x: calls.append(x) or searched(*x))
    scenario = BLOCKED.replace(objective="max-min", power_dbm=power_dbm)
    channels = draw(scenario, 6)
    split = fast(channels, scenario.replace(access="rsma")).objective
    assert len(calls) == searches
    if searches == 2:
        assert split.mean() > 1.08 * fast(channels, scenario).objective.mean()


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        # A passive surface's SNR does not depend on what it could harvest.
        (
            {"surface": "passive", "antennas": 8, "power_dbm": 30, "rician_db": 20}
            | {"surface_y": 20, "objective": "max-min"},
            0.97,
        ),
        (
            {"surface": "self-sustaining", "antennas": 2, "users": 4, "rician_db": 0}
            | {"objective": "min-power", "min_rate": 1},
            0.8,
        ),
    ],
)
def test_rsma_finds_the_designs_that_the_common_stream_carries(changes, share):
    scenario = BLOCKED.replace(access="rsma", direct_loss_db=50, **changes)
    channels = draw(scenario, 6, seed=5)
    fast = mfris.solve(channels, scenario, "learned-fast").objective
    best = mfris.solve(channels, scenario, "search", effort=0.5).objective
    assert fast.mean() > share * best.mean()
