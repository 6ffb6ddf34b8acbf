"""From logits to one set of modes."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, PAPER, draw, gain_share
from test_learning import shuffled

import mfris_torch as mfris
from mfris_torch.methods.task import Task
from mfris_torch.network.decoder import Decoder
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.training.set_losses import set_losses

SHIPPED = mfris.load_predictor()
NEAR_USERS = BLOCKED.replace(power_dbm=46, noise_dbm=-60, rician_db=10, surface_y=38)


def inputs(scenario, count):
    task = Task(draw(scenario, count), scenario)
    with torch.no_grad():
        return task.problem, task.link, SHIPPED.plan(task.problem, task.link)


@pytest.mark.parametrize(
    "scenario", [BLOCKED.replace(power_dbm=30), NEAR_USERS], ids=["weak", "near"]
)
def test_few_elements_are_chosen_to_suit_each_other(scenario):
    modes = mfris.predict_modes(channels := draw(scenario, 24), scenario)
    solution = mfris.Refinement(scenario, backend="torch")(channels, modes)
    assert set(solution.status) == {"ok"}
    assert gain_share(solution, scenario, 24, 0) > 0.91


def test_beams_that_cannot_turn_to_the_surface_get_fewer_elements():
    scenario = PAPER.replace(
        reference_loss_db=13, direct_loss_db=10, exponent_surface_user=3.7, rician_bs_surface_db=40
    )
    h, H, g = (getattr(draw(scenario, 16), x) for x in "hHg")
    # Where a user lies along the first hop, no beam can feed the surface and miss the users.
    along = H[:, :1].conj() * (h.norm(dim=2) / H[:, :1].norm(dim=2))[:, :1, None]
    hidden = mfris.Channels(torch.cat([along, h[:, 1:]], 1), H, g)
    shares = []
    for channels in (mfris.Channels(h, H, g), hidden):
        task = Task(channels, scenario)
        seen = task.problem, task.link, SHIPPED.plan(task.problem, task.link)
        planned = SHIPPED.decoder.counts(*seen)[0][:, 0]
        shares.append((SHIPPED.decoder.count(*seen) / planned).mean())
    assert shares[1] < min(shares[0], 1) - 0.05


def test_modes_depend_neither_on_the_batch_nor_on_order_and_phase():
    channels = draw(BLOCKED, 6)
    modes, (other, elements, _, _) = mfris.predict_modes(channels, BLOCKED), shuffled(channels)
    assert torch.equal(mfris.predict_modes(other, BLOCKED), modes[:, elements])
    assert torch.equal(mfris.predict_modes(channels[4:5], BLOCKED), modes[4:5])


@settings(max_examples=15)
@given(st.integers(1, 70), st.integers(1, 5), st.integers(1, 4), st.booleans())
def test_each_row_gets_its_own_count(elements, users, antennas, at_random):
    problem, link, plan = inputs(
        BLOCKED.replace(elements=elements, users=users, antennas=antennas), 5
    )
    count = torch.tensor([0.0, 1, 3, 37, elements]).clamp_max(elements)
    modes, likelihood = SHIPPED.decoder.pick(
        problem, link, plan, count, Draws(0, count) if at_random else None
    )
    assert torch.equal(modes.sum(1), count.to(modes))
    assert set(modes.unique().tolist()) <= {0, 1}
    assert (likelihood <= 1e-3).all()


@pytest.mark.parametrize("value", [math.nan, 1e4, -1e4])
def test_modes_are_binary_whatever_the_network_says(value):
    predictor = mfris.Predictor()
    for parameter in predictor.parameters():
        parameter.data.fill_(value)
    modes = mfris.predict_modes(draw(BLOCKED, 2), BLOCKED, checkpoint=predictor)
    assert set(modes.unique().tolist()) == {0, 1}


def test_the_losses_correct_a_planner_that_expects_too_few_elements():
    problem, link, plan = inputs(BLOCKED, 8)
    plan.score = plan.score - 2
    torch.manual_seed(0)
    decoder = Decoder(16)
    optimizer, before = (
        torch.optim.Adam(decoder.parameters(), 0.01),
        decoder.count(problem, link, plan),
    )
    for step in range(8):
        optimizer.zero_grad()
        losses = set_losses(decoder, problem, link, plan, Draws(step, plan.score))
        sum(losses.values()).backward()
        optimizer.step()
    assert (decoder.count(problem, link, plan) > before).all()
    assert decoder.picker.head.weight.any()
