"""More elements must be on than the surface would choose."""

from dataclasses import replace

import pytest
import torch
from support import BLOCKED, assert_sound, draw

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.solvers.modes.shortage import Shortage
from mfris_torch.solvers.refinement.candidates import Candidates, Trial, restore

SUSTAINING = BLOCKED.replace(surface="self-sustaining")


def with_cheapest(channels, scenario, count):
    """The design with the elements that the strongest beam reaches least, at 2% less power."""
    scenario = scenario.replace(power_dbm=scenario.power_dbm - 0.09)
    beam = torch.linalg.svd(channels.H).Vh[:, :1].mH
    rank = (channels.H @ beam)[..., 0].abs().argsort(1).argsort(1)
    return mfris.solve(channels, scenario, "learned-fast", modes=(rank < count).double())


@pytest.mark.parametrize(
    "scenario",
    [
        BLOCKED.replace(active_elements=23),
        SUSTAINING.replace(active_elements=28),
        SUSTAINING.replace(active_elements=27, objective="max-min", direct_loss_db=60),
        SUSTAINING.replace(active_elements=12, rician_db=-30, users=2, direct_loss_db=60),
    ],
    ids=["mf", "self-sustaining", "max-min", "rayleigh"],
)
def test_a_count_at_the_limit_does_as_well_as_the_cheapest_elements(scenario):
    channels = draw(scenario, 8)
    cheapest = with_cheapest(channels, scenario, scenario.active_elements)
    found = mfris.solve(channels, scenario, "learned-fast")
    assert_sound(channels, found)
    assert (powered := cheapest.alpha.any(1)).sum() >= 4
    assert found.alpha.any(1)[powered].all()
    assert found.objective.mean() >= cheapest.objective.mean()


@pytest.mark.parametrize("given", ["count", "modes"])
def test_beams_that_must_turn_far_still_serve_every_user(given):
    scenario = SUSTAINING.replace(antennas=8, direct_loss_db=20, active_elements=42)
    channels = draw(scenario, 8)
    found = mfris.solve(channels, scenario, "learned-fast")
    if given == "modes":
        free = scenario.replace(active_elements=None)
        found = mfris.solve(channels, free, "learned-fast", modes=found.alpha)
    assert (found.alpha.sum(1) >= 42).all()
    assert (found.rates > 1).all()


def test_a_surface_that_can_power_only_one_of_its_cheaper_elements():
    keys = {"elements": 64, "antennas": 2, "power_dbm": 26.8, "rician_db": 0, "direct_loss_db": 300}
    channels = draw(scenario := SUSTAINING.replace(**keys), 48)
    powered = with_cheapest(channels, scenario, 1).alpha.any(1)
    assert 4 <= powered.sum() < 48
    assert mfris.solve(channels, scenario, "learned-fast").alpha.any(1)[powered].all()


def test_a_row_with_ample_energy_is_scouted_as_usual():
    channels = draw(BLOCKED, 2)
    channels.H[1] *= 2
    task = Task(channels, BLOCKED)
    shortage = Shortage.of(task.problem, task.link, 20)
    assert shortage.handicap.any(1).tolist() == [True, False]
    assert shortage.beam_share[0] > shortage.beam_share[1] == pytest.approx(0.6)


def test_a_design_without_room_for_rounding_ranks_below_a_worse_one_with_room():
    problem = Task(channels := draw(SUSTAINING, 1), SUSTAINING).problem_in(torch.complex128)
    found = mfris.solve(channels, SUSTAINING, "learned-fast")
    F = found.F / SUSTAINING.power**0.5
    trial = Trial.of(problem, Candidates(F, found.v, found.alpha.double(), F[:, 0], None))
    spare = float(trial.state.point.slack)
    assert spare > 0

    def value(more_draw):
        circuit = replace(problem.rules.circuit, supply=-more_draw)
        return restore(problem.ruled(circuit=circuit), trial.designs, steps=0).value

    assert value(0) == pytest.approx(trial.designs.value)
    assert value(spare - 1e-7) < 0.5 * value(0)


def test_a_fair_design_finds_the_one_element_that_suits_both_users():
    keys = {"users": 2, "power_dbm": 25, "noise_dbm": -80, "direct_loss_db": 40}
    channels = draw(scenario := BLOCKED.replace(objective="proportional-fair", **keys), 6)
    each = torch.eye(scenario.elements).repeat(len(channels), 1)
    alone = mfris.solve(channels.repeat(scenario.elements), scenario, "learned-fast", modes=each)
    best = alone.objective.view(len(channels), -1).amax(1)
    assert mfris.solve(channels, scenario, "learned-fast").objective.mean() > 0.97 * best.mean()
