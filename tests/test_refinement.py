import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, PAPER, TINY, draw, random_design

from mfris_torch.methods.task import Task
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import ridge, unit_power, weighted_gram_times
from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import first_population, started
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement import iteration, retraction
from mfris_torch.solvers.refinement.candidates import Trial, polish
from mfris_torch.solvers.refinement.conic import solve_programs
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.solvers.refinement.model import element_slopes
from mfris_torch.solvers.refinement.stopping import Race, Stopping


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
def test_the_harvests_product_equals_the_formula(antennas, users):
    generator = torch.Generator().manual_seed(antennas)
    H = torch.randn(2, 9, antennas, dtype=torch.complex128, generator=generator)
    F = torch.randn(2, antennas, users, dtype=torch.complex128, generator=generator)
    weights = torch.randn(2, 9, dtype=torch.float64, generator=generator)
    product = weighted_gram_times(H, weights, F)
    torch.testing.assert_close(product, H.mH @ (weights[..., None] * H) @ F)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(0, 99))
def test_a_row_goes_on_only_if_it_can_catch_up_with_its_heat(heats, size, seed):
    generator = torch.Generator().manual_seed(seed)
    standing, gain = torch.rand(2, heats * size, generator=generator)
    rival, gain = torch.rand(heats, generator=generator), 0.1 * gain
    hopeful, _ = Race(rival, torch.arange(heats), 8).repeat(size).checked(gain, standing, standing)
    leading = standing.view(heats, size).amax(1).maximum(rival).repeat_interleave(size)
    assert torch.equal(hopeful, standing + 8 * gain > leading)


def test_far_outside_its_constraints_a_row_goes_on_only_while_its_value_may_win():
    gain, standing, violation = torch.full((3,), 50.0), torch.full((3,), -99.0), torch.ones(3)
    race = Race(torch.full((3,), 10.0), far_outside=0.5)
    hopeful, race = race.checked(gain, standing, torch.tensor([11.0, 1, 5]), violation)
    assert hopeful.all()
    hopeful, _ = race.checked(gain, standing, torch.tensor([11.0, 5, 5]), violation)
    assert hopeful.tolist() == [True, True, False]


@torch.no_grad()
def test_a_row_goes_on_while_it_gains_enough_and_may_win():
    _, problem, designs = start(BLOCKED, 16, steps=0)
    active, state = Trial.of(problem, designs)
    state = iteration.refine(active, state, 2)
    least, hopeless = state.gain.median().expand(16), torch.arange(16) < 8
    stopping = Stopping(least, Race(1e6 * hopeless.to(least)), impatience=least)
    rows, later = iteration.checked(active, state, stopping)
    assert rows.tolist() == ((state.gain > least) & ~hopeless).nonzero()[:, 0].tolist() != []
    assert torch.equal(later.least_gain, 2 * least)


@torch.no_grad()
def test_the_forecast_continues_the_fall_of_two_gains_in_a_row():
    _, problem, designs = start(BLOCKED, 16, steps=0)
    active, state = Trial.of(problem, designs)
    lowered = kept = 0
    for _ in range(10):
        before, state = state, iteration.advance(active, state)
        falling = (state.streak > 1) & (state.gain < before.gain)
        expected = torch.where(falling, state.gain.square() / before.gain, state.gain)
        torch.testing.assert_close(state.forecast, expected, rtol=1e-9, atol=0)
        lowered, kept = lowered + falling.sum(), kept + (~falling).sum()
    assert min(lowered, kept) > 16


@torch.no_grad()
@pytest.mark.parametrize("steady", [False, True])
def test_only_a_steady_refinement_stops_on_its_forecast(steady):
    _, problem, designs = start(BLOCKED, 16, steps=2)
    trial = Trial.of(problem, designs)
    checked = iteration.refine(*trial, 2)
    stopping = Stopping((checked.gain * checked.forecast).sqrt(), steady=steady)
    falling = checked.forecast < 0.9 * checked.gain
    found = iteration.refine(*trial, 6, stopping=stopping)
    assert falling.sum() >= 4
    assert ((found.dv == checked.dv).all((1, 2)) == steady)[falling].all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 5), st.integers(0, 99), st.floats(-1e-3, 1e-3))
def test_moving_power_among_the_beams_makes_up_for_a_deficit(users, seed, deficit):
    generator = torch.Generator().manual_seed(seed)
    F = unit_power(torch.randn(1, 4, users, dtype=torch.complex128, generator=generator))
    F[:, 0, 0] += 1
    F, harvests = unit_power(F), torch.tensor([1.0, 0.1, 0.0, 0.0])[:, None]
    moved = retraction._harvesting(F, 0 * F, harvests * F, torch.tensor([deficit]))
    before, after = (float((harvests * x.abs().square()).sum()) for x in (F, unit_power(moved)))
    # Beams that harvest much alike are moved less than it would take.
    powers, harvested = (x.sum(1) for x in (F.abs().square(), harvests * F.abs().square()))
    differ = (powers * (harvested / powers / before - 1).square()).sum() > 0.2**2
    least, most = (share * max(deficit, 0) for share in (0.7 * differ, 1.05))
    assert least - 1e-9 <= after - before <= most + 1e-9
    torch.testing.assert_close(moved.sgn(), F.sgn())


@pytest.mark.parametrize("objective", ["sum-rate", "proportional-fair"])
def test_momentum_shortens_a_slow_refinement(monkeypatch, objective):
    scenario = BLOCKED.replace(rician_db=-100, power_dbm=40, objective=objective)
    task = Task(draw(scenario, 16), scenario)
    plan = Plan.by_rule(task.problem, task.link)
    pool, _ = scout(task.problem, task.link, plan, Scouting(16, (8, 5), 3), task.draws)
    designs = pool.designs(task.link, slice(1))
    optimum, carried = (started(task.problem, *designs, x).value for x in (60, 10))
    monkeypatch.setattr("mfris_torch.solvers.refinement.iteration._INERTIA", 1e9)
    plain = started(task.problem, *designs, 10).value
    assert (optimum - carried).median() < 0.6 * (optimum - plain).median()


def test_without_amplifiers_a_stiff_design_finds_its_energy_in_a_few_steps():
    scenario = BLOCKED.replace(
        surface="self-sustaining", rician_db=20, surface_y=38, power_dbm=43, noise_dbm=-80
    )
    task = Task(draw(scenario.replace(direct_loss_db=20), 24), scenario)
    plan = Plan.by_rule(task.problem, task.link)
    pool, _ = scout(task.problem, task.link, plan, Scouting(16, (10, 6), 3), task.draws)
    early, late = (started(task.problem, *pool.designs(task.link, slice(1)), x) for x in (2, 20))
    assert (early.value > late.value - 0.05).sum() >= 18


@given(st.integers(1, 7), st.integers(1, 7), st.integers(0, 99))
def test_a_ridge_solution_is_stationary_whichever_side_is_longer(rows, columns, seed):
    generator = torch.Generator().manual_seed(seed)
    matrix, target = (
        torch.randn(3, rows, *x, dtype=torch.complex128, generator=generator)
        for x in ((columns,), ())
    )
    x = ridge(matrix, target)[..., None]
    torch.testing.assert_close(matrix.mH @ (target[..., None] - matrix @ x), x)
