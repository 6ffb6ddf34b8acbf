"""Minima, maxima and clamps inside an objective of one's own."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, TINY, draw

import mfris_torch as mfris
from mfris_torch.physics.kinks import Kinked, find_kinks
from mfris_torch.physics.link import Link

ROWS = 9
# Each function of positive rates (B, 3), with the number of pieces in each of its groups.
FUNCTIONS = {
    "amin": (lambda x: x.amin(1), [3]),
    "min": (lambda x: torch.min(x, dim=-1, keepdim=True).values.log(), [3]),
    "stacked": (lambda x: torch.stack(x.unbind(1)).min(0)[0], [3]),
    "quotient": (lambda x: x[:, 0] / x[:, 1:].amax(1), [2]),
    "two axes": (lambda x: -(x[:, :, None] * x[:, None, :2].sqrt()).amax((1, 2)), [6]),
    "masked": (lambda x: -x.masked_fill(torch.arange(3) == 1, -torch.inf).amax(1), [3]),
    "chain": (lambda x: torch.minimum(torch.min(x[:, 0], x[:, 1]), x[:, 2]), [3]),
    "capped": (lambda x: x.clamp(max=1.1).sum(1), [2, 2, 2]),
    "both bounds": (lambda x: x[:, 0].clip(0.7, 1.3), [2]),
    "hinge": (lambda x: x[:, 0] - 3 * torch.relu(1 - x[:, 1:]).sum(1), [2, 2]),
    "distance": (lambda x: -abs(x[:, 0] - x[:, 1]), [2]),
    "nested": (lambda x: (x[:, :2] - x[:, 1:].square().amax(1, True) / 9).amin(1), [4]),
    "terms": (lambda x: torch.stack([x[:, 0], x[:, 1:].amin(1)], 1), [3]),
    "flat in the trial": (lambda x: (x.amin(1) - 2).relu(), [3]),
    "convex": (lambda x: x.amax(1) + x.clamp_min(1).sum(1), [1]),
    "guard": (lambda x: 1 / x[:, 0].clamp_min(1e-9), [1]),
    "over many": (lambda x: x.repeat(1, 9).clamp_max(1).sum(1), [1]),
}


def link_with(rates):
    # The link's own minimum must not count.
    parts = {"rates": lambda _: rates.clamp_max(99), "snr": lambda _: rates}
    return Link(parts | {"alpha": lambda _: rates.detach()})


def random_rates(seed, spread):
    generator = torch.Generator().manual_seed(seed)
    rates = 0.5 + spread * torch.rand(ROWS, 3, generator=generator, dtype=torch.float64)
    return rates.requires_grad_()


def kinked(of_rates):
    plain = Kinked(lambda link: of_rates(link.rates))
    return Kinked(plain.function, kinks=find_kinks(plain, link_with(random_rates(0, 1))))


def least(groups):
    return sum(x.amin(1) for x in groups)


@given(st.sampled_from(list(FUNCTIONS)), st.integers(1, 999), st.booleans())
def test_the_least_pieces_have_the_functions_value_and_slope(name, seed, grouped):
    (function, sizes), rates = FUNCTIONS[name], random_rates(seed, 4)
    groups = kinked(function).pieces(link_with(rates), grouped)
    assert [x.shape[1] for x in groups] == (sizes if grouped else [sum(sizes)])
    found, expected = least(groups), function(rates).reshape(ROWS, -1).amin(1)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), rates) for x in (found, expected)))


def test_each_piece_has_the_slope_of_its_own_branch():
    rates = random_rates(1, 4)
    (pieces,) = kinked(lambda x: 2 * x.amin(1) + x[:, 0]).pieces(link_with(rates))
    for branch, expected in enumerate(([3.0, 0, 0], [1.0, 2, 0], [1.0, 0, 2])):
        (slopes,) = torch.autograd.grad(pieces[:, branch].sum(), rates, retain_graph=True)
        assert slopes.tolist() == [expected] * ROWS


def test_a_design_without_a_gradient_gives_pieces_without_one():
    (pieces,) = kinked(lambda x: x.amin(1)).pieces(link_with(random_rates(1, 4).detach()))
    assert not pieces.requires_grad


@pytest.mark.parametrize("otherwise", [lambda x: x.sum(1), lambda x: x[:, :2].amin(1)])
def test_a_function_may_take_another_path_than_in_its_trial(otherwise):
    function, rates = (
        kinked(lambda x: x.amin(1) if x.max() < 2 else otherwise(x)),
        random_rates(1, 4),
    )
    (pieces,) = function.pieces(link_with(rates))
    assert pieces.shape == (ROWS, 3)
    torch.testing.assert_close(pieces.amin(1), otherwise(rates))


def least_rate(link):
    return link.rates.amin(1)


def first_rate(link):
    return link.rates[:, 0]


@pytest.mark.parametrize(
    ("inside", "apart"),
    [
        (mfris.Objective(least_rate), mfris.Objective(lambda link: link.rates)),
        (
            mfris.Objective(first_rate, lambda link: link.rates[:, 1:].amin(1) - 1),
            mfris.Objective(first_rate, lambda link: link.rates[:, 1:] - 1),
        ),
    ],
)
def test_a_minimum_inside_does_as_well_as_separate_terms(inside, apart):
    channels = draw(scenario := BLOCKED.replace(elements=40, power_dbm=41), 6)
    found, expected = (
        mfris.solve(channels, scenario, "learned-fast", objective=x) for x in (inside, apart)
    )
    assert found.feasible.all()
    assert found.objective.mean() > 0.995 * expected.objective.mean()


def test_refinement_is_differentiable_through_a_minimum():
    scenario, scale = TINY.replace(surface="passive"), torch.ones((), requires_grad=True)
    channels = draw(scenario, 3)
    h, H, g = channels.h, channels.H, channels.g
    slopes = []
    for objective in (mfris.Objective(least_rate), mfris.Objective(lambda link: link.rates)):
        refinement = mfris.Refinement(scenario, 12, "torch", objective=objective)
        refined = refinement(
            mfris.Channels(h * scale, H, g * scale), torch.ones_like(H.real[..., 0])
        )
        slopes += torch.autograd.grad(refined.objective.sum(), scale)
    assert slopes[0] > 0
    torch.testing.assert_close(*slopes, rtol=0.05, atol=0)


def test_the_kinks_reach_other_processes():
    solution = mfris.solve(draw(TINY, 2), TINY, "strongest", objective=mfris.Objective(least_rate))
    value = solution.scenario.objective.value
    assert any(value.kinks)
    assert pickle.loads(pickle.dumps(value)).kinks == value.kinks
