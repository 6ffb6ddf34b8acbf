import pytest
import torch
from support import BLOCKED, PAPER, TINY, draw

from mfris_torch.solvers.modes.direct import direct_beamformers
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.starts import first_population
from mfris_torch.solvers.point import evaluate
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import polish
from mfris_torch.solvers.refinement.layer import LayerStepper


def start(scenario, count=4, steps=2):
    channels = draw(scenario, count)
    problem, F = Problem.of(channels, scenario), direct_beamformers(channels, scenario).cdouble()
    return (
        channels,
        problem,
        first_population(problem, LinkBudget.of(problem, F), Draws(0, F), 1, steps),
    )


def test_closed_form_slopes_equal_autograd():
    scenario = TINY.replace(surface_noise_dbm=-20, weights=[1, 3])
    channels, problem, design = start(scenario, steps=0)
    design.F = design.F + 0.1  # off the kinks of the certified rate
    slopes = []
    for view in (problem, Problem.of(channels, scenario.replace(kappa2=1e-30))):
        active = ActiveProblem.of(view, design.alpha)
        point = evaluate(active, design.F, active.gather(design.v))
        slopes.append(active.objective.slopes(active, point, view.rules.weights))
    for name, expected in vars(slopes[1]).items():
        torch.testing.assert_close(getattr(slopes[0], name), expected, rtol=1e-3, atol=1e-8)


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
