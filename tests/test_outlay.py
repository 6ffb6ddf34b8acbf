"""Objectives that pay for the surface's elements, limit its draw, or read its coefficients."""

import math

import pytest
import torch
from support import BLOCKED, draw

import mfris_torch as mfris
from mfris_torch.api.own_objective import guarded
from mfris_torch.methods.pipeline import best_design
from mfris_torch.methods.task import Task
from mfris_torch.physics.link import link_of
from mfris_torch.physics.objectives import reads_modes
from mfris_torch.solvers.modes.ranking import appraise, rerank
from mfris_torch.solvers.modes.rounds import revised
from mfris_torch.solvers.modes.starts import first_population

ACTIVE = BLOCKED.replace(surface="active", supply_mw=200, elements=64)


def total_rate(link):
    return link.rates.sum(1)


def total_power(link):
    return link.transmit_power + link.surface_power


def echo(link):
    steering = torch.exp(0.3j * math.pi * torch.arange(link.v.shape[1])).to(link.v)
    return ((steering * link.v)[:, None] @ link.channels.H @ link.F).abs().square().sum((1, 2))


def own(*functions):
    return {"objective": mfris.Objective(*functions)}


def solved(channels, scenario, **changes):
    return mfris.solve(channels, scenario.replace(**changes), "learned-fast")


@pytest.mark.parametrize(
    ("changes", "count", "share"),
    [
        ({"objective": "energy-efficiency", "circuit_power_dbm": 13}, 14, 0.98),
        (own(lambda x: total_rate(x) - 0.5 * x.alpha.sum(1)), 11, 0.98),
        (own(total_rate, lambda x: 0.015 - x.surface_power), 4, 0.97),
        (own(total_rate, lambda x: 0.06 - total_power(x)), 18, 0.98),
        (own(lambda x: 1 / total_power(x), lambda x: x.rates - 2), 7, 0.93),
    ],
)
def test_a_free_count_does_as_well_as_a_good_fixed_one(changes, count, share):
    channels, scenario = draw(ACTIVE, 4), ACTIVE.replace(**changes)
    free, fixed = solved(channels, scenario), solved(channels, scenario, active_elements=count)
    assert free.feasible.all() and fixed.feasible.all()
    assert free.objective.mean() > share * fixed.objective.mean()


def test_efficiency_lowers_the_count_also_where_every_gain_is_at_its_limit():
    scenario = ACTIVE.replace(users=5, antennas=2, elements=128, supply_mw=100)
    scenario = scenario.replace(direct_loss_db=300, noise_dbm=-90, power_dbm=20)
    scenario = scenario.replace(objective="energy-efficiency", circuit_power_dbm=20)
    channels = draw(scenario, 4)
    free = solved(channels, scenario, pa_efficiency=0.4)
    fixed = solved(channels, scenario, pa_efficiency=0.4, active_elements=12)
    assert free.objective.mean() > 0.98 * fixed.objective.mean()


def test_a_limit_on_the_draw_allows_the_count_that_such_a_supply_would():
    channels, limit = draw(ACTIVE, 4), mfris.Objective(total_rate, lambda x: 0.04 - x.surface_power)
    task = Task(channels, ACTIVE.replace(objective=guarded(limit, channels, ACTIVE)))
    with torch.no_grad():
        allowed = appraise(task.problem, best_design(task, None, 0.5)).allowed
    supplied = solved(channels, ACTIVE, supply_mw=40).alpha.sum(1)
    assert (allowed - supplied).abs().max() <= 3


@torch.no_grad()
def test_a_revision_tries_counts_between_the_design_s_and_that_which_its_slopes_want():
    channels, dear = draw(ACTIVE, 4), mfris.Objective(lambda x: total_rate(x) - 9 * x.alpha.sum(1))
    task = Task(channels, ACTIVE.replace(objective=guarded(dear, channels, ACTIVE)))
    design = first_population(task.problem, task.link, task.draws, 1, 4)
    present, wanted = design.alpha.sum(1), appraise(task.problem, design).most
    children = revised(task.problem, task.link, design, [rerank], 4, task.draws).designs
    counts = children.alpha.sum(1).view(4, 4)
    assert (wanted < present / 2).all() and (counts[:, 0] == wanted).all()
    assert (counts[:, -1] > (wanted + present) / 2).all() and (counts < present[:, None]).all()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (total_rate, False),
        (echo, False),
        (total_power, True),
        (lambda x: x.harvested_power, True),
        (lambda x: total_rate(x) - x.alpha.sum(1), True),
        (lambda x: total_rate(x) - torch.from_numpy(x.alpha.numpy().sum(1)), False),
    ],
)
def test_the_trial_tells_whether_a_function_has_a_slope_in_the_modes(value, expected):
    objective = guarded(mfris.Objective(value), draw(BLOCKED, 2), BLOCKED)
    assert reads_modes(BLOCKED.replace(objective=objective)) is expected


def test_a_target_written_in_the_coefficients_does_as_well_as_one_among_the_receivers():
    scenario = BLOCKED.replace(elements=48, power_dbm=39)
    channels = draw(scenario, 24)
    # So faint a receiver that the forwarded noise is none of its concern.
    target = 3e-3 * torch.exp(-0.3j * math.pi * torch.arange(48)).to(channels.g).expand(24, 1, -1)
    h, g = torch.cat([channels.h, 0 * channels.h[:, :1]], 1), torch.cat([channels.g, target], 1)
    heard = mfris.Objective(lambda x: x.snr[:, 3].sum(1), lambda x: x.rates - 1, streams=3)
    expected = solved(mfris.Channels(h, channels.H, g), scenario, users=4, objective=heard)
    expected = link_of(channels, expected.F, expected.v, expected.alpha, scenario)
    found = solved(channels, scenario, objective=mfris.Objective(echo, heard.constraints))
    assert found.feasible.all()
    assert found.objective.mean() > 0.95 * echo(expected).mean()
