import pytest
import torch
from support import BLOCKED, TINY, assert_sound, draw, random_design

import mfris_torch as mfris
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.ranking import appraise
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Candidates
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import settle

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    "changes", [{}, {"kappa2": 0.01}, {"kappa2": 0.01, "uncertainty": "paper"}]
)
def test_tensor_code_follows_its_input_without_host_synchronisation(dtype, changes):
    """The meta device has no values, so reading one on the host fails."""
    scenario = TINY.replace(**changes)
    channels = draw(scenario, dtype=dtype)
    F, v, alpha = (x.to("meta") for x in random_design(channels, scenario))
    channels = channels.to("meta")
    problem = Problem.of(channels, scenario)
    active = ActiveProblem.of(problem, alpha, slots=3)
    state = refine(active, Iterate.at(active, settle(active, F, active.gather(v))), 2)
    design, predictor = Candidates.of(active, state), mfris.Predictor().to("meta")
    link = LinkBudget.of(problem, F)
    outputs = [
        mfris.user_rates(channels, F, v, scenario),
        mfris.energy_balance(channels, F, v, alpha, scenario).margin,
        mfris.certify(channels, F, v, alpha, scenario).sum_rate,
        design.value,
        predictor.plan(problem, link).score,
        predictor.revise(problem, link, design, appraise(problem, design)).score,
    ]
    assert {(x.device.type, x.dtype) for x in outputs} == {("meta", dtype.to_real())}
    assert mfris.check_feasibility(channels, F, v, alpha, scenario).ok.is_meta


@pytest.mark.parametrize("method", ["learned-fast", "search", "strongest", "random"])
def test_no_tensor_is_created_on_the_default_device(method):
    channels = draw(TINY, 2)
    expected = mfris.solve(channels, TINY, method, effort=0.3)
    with torch.device("meta"):
        solution = mfris.solve(channels, TINY, method, effort=0.3)
    torch.testing.assert_close(solution.sum_rate, expected.sum_rate)


@needs_cuda
@pytest.mark.parametrize("method", ["learned", "learned-fast", "search", "random"])
def test_cuda_agrees_with_the_cpu(method):
    channels = draw(BLOCKED, 32)
    solution = mfris.solve(channels.to("cuda"), BLOCKED, method)
    assert solution.F.is_cuda
    assert_sound(channels.to("cuda"), solution)
    expected = float(mfris.solve(channels, BLOCKED, method).sum_rate.mean())
    assert float(solution.sum_rate.mean()) == pytest.approx(expected, rel=0.01)


@needs_cuda
def test_training_runs_on_cuda(tmp_path):
    recipe = mfris.Recipe(scenarios=(mfris.Family(TINY),), supervised_steps=0, improvement_steps=2)
    path = mfris.train(recipe, tmp_path, accelerator="cuda")
    assert mfris.load_predictor(path).description["steps"] == 2
