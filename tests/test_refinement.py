import pytest
import torch
from support import BLOCKED, PAPER, TINY, draw, random_design

from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import weighted_gram_times
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.starts import first_population
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import polish
from mfris_torch.solvers.refinement.conic import solve_programs
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.model import element_slopes


def start(scenario, count=4, steps=2):
    channels = draw(scenario, count)
    problem, F = Problem.of(channels, scenario), direct_beamformers(channels, scenario).cdouble()
    return (
        channels,
        problem,
        first_population(problem, LinkBudget.of(problem, F), Draws(0, F), 1, steps),
    )


@pytest.mark.parametrize(
    ("changes", "energy_tolerance"),
    [
        ({}, 1e-9),
        ({"kappa2": 1e-3}, 1e-6),
        ({"kappa2": 1e-6, "uncertainty": "paper"}, 0.01),
        ({"harvest_pooled": True, "power_dbm": 38}, 1e-9),
        ({"sides": ["reflect", "refract", "refract"]}, 1e-9),
        ({"nmse": 0.01}, 0.15),
    ],
    ids=str,
)
def test_closed_form_slopes_equal_autograd(changes, energy_tolerance):
    scenario = TINY.replace(users=3, antennas=3, surface_noise_dbm=-40, weights=[1, 3, 2]).replace(
        **changes
    )
    channels = draw(scenario)
    F, v, alpha = random_design(channels, scenario)
    v = torch.cat([v, v.conj() / 2], 1) if scenario.sides else v
    active = ActiveProblem.of(Problem.of(channels, scenario), alpha)
    F, v = (x.detach().requires_grad_() for x in (F / scenario.power**0.5, active.gather(v)))
    point = aim_of(active).evaluate(F, v)
    slopes, pulls = aim_of(active).slopes(point, None), {}
    pull = slopes.received * point.amplitudes
    pulls["energy"] = point.slack, slopes.harvest, -slopes.gain_cost * v, energy_tolerance
    if not scenario.general:
        by_v = element_slopes(active.g, active.H @ F, pull) - slopes.gain_harm * v
        rate = torch.log1p(point.sinr) @ active.rules.weights
        pulls["rate"] = rate, point.combined.mH @ pull + slopes.beams, by_v, 1e-3
    for value, by_F, by_v, tolerance in pulls.values():
        exact = torch.autograd.grad(value.sum(), (F, v), retain_graph=True)
        for own, expected in zip((by_F, by_v * active.used), exact, strict=True):
            assert (2 * own - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("changes", [{"antennas": 8}, {"antennas": 3}, {"surface": "passive"}])
def test_the_system_split_by_stream_gives_the_step_of_the_whole(changes, monkeypatch):
    _, problem, design = start(PAPER.replace(users=6, elements=60, power_dbm=40, **changes))
    split = polish(problem, design, 2)
    monkeypatch.setattr("mfris_torch.solvers.refinement.system._LEAST_SPLIT_ORDER", 1000)
    assert (split.value > design.value).any()
    torch.testing.assert_close(polish(problem, design, 2).v, split.v, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("scenario", [PAPER, BLOCKED, BLOCKED.replace(kappa2=1e-3)])
def test_the_value_never_falls(scenario):
    _, problem, design = start(scenario)
    values = torch.stack([polish(problem, design, steps).value for steps in range(8)])
    assert (values.diff(dim=0) >= 0).all()
    assert (values[-1] > values[0]).all()


def test_the_layer_and_the_closed_form_reach_the_same_optimum():
    _, problem, design = start(PAPER, steps=1)
    layer = LayerStepper()
    through_layer, closed = polish(problem, design, 25, stepper=layer), polish(problem, design, 25)
    assert layer.solved.all()
    assert (through_layer.value > design.value + 0.05).all()
    torch.testing.assert_close(through_layer.value, closed.value, rtol=2e-3, atol=0)


def test_one_bad_row_does_not_fail_the_layers_batch():
    _, problem, design = start(PAPER, steps=1)
    design.prices.amplitudes[2] = torch.nan
    layer = LayerStepper()
    refined = polish(problem, design, 3, stepper=layer)
    assert layer.solved.tolist() == [True, True, False, True]
    assert (refined.value > design.value)[layer.solved].all()
    assert refined.value[2] >= design.value[2] - 1e-9


def test_joined_programs_equal_single_ones_and_survive_an_infeasible_neighbour(monkeypatch):
    _, problem, design = start(PAPER, count=19, steps=1)
    with monkeypatch.context() as patch:
        seen = []
        patch.setattr(
            "mfris_torch.solvers.refinement.layer.solve_programs",
            lambda data, arguments: seen.append(data) or solve_programs(data, arguments),
        )
        polish(problem, design, 1, stepper=LayerStepper())
    (data,) = seen
    alone = torch.cat([solve_programs([x[[row]] for x in data], {})[0] for row in range(19)])
    choice, solved = solve_programs(data, {})
    assert solved.all()
    torch.testing.assert_close(choice, alone, rtol=0, atol=1e-3 * alone.abs().max())

    slack = data[5]
    slack[3], slack[12] = -1e6, torch.nan
    choice, solved = solve_programs(data, {})
    assert (~solved).nonzero().flatten().tolist() == [3, 12]
    assert not choice[~solved].any()
    torch.testing.assert_close(choice[solved], alone[solved], rtol=0, atol=1e-3 * alone.abs().max())


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (4, 3), (3, 1), (16, 2)])
def test_either_order_of_the_harvests_product_equals_the_formula(antennas, users):
    generator = torch.Generator().manual_seed(antennas)
    H = torch.randn(2, 9, antennas, dtype=torch.complex128, generator=generator)
    F = torch.randn(2, antennas, users, dtype=torch.complex128, generator=generator)
    weights = torch.randn(2, 9, dtype=torch.float64, generator=generator)
    product = weighted_gram_times(torch.cat([H.real.mT, H.imag.mT], 1), weights, F)
    torch.testing.assert_close(product, H.mH @ (weights[..., None] * H) @ F)
