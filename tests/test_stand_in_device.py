"""The GPU path on a stand-in. This checks where tensors are; it does not run CUDA."""

import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from stand_in import OnDevice, stand_in_device
from support import TINY, draw
from torch.nn.modules.module import register_module_forward_pre_hook

import mfris_torch as mfris
from mfris_torch.methods import chunk, random
from mfris_torch.methods.task import Options
from mfris_torch.network.predictor import Predictor
from mfris_torch.solvers.modes import draws
from mfris_torch.solvers.refinement.layer import LayerStepper
from mfris_torch.training import losses
from mfris_torch.training.batches import LabelSet
from mfris_torch.training.module import Materials, TrainingModule

# Enough energy and elements that the first pass is the only one.
SMALL = TINY.replace(elements=32, antennas=3)


def assert_on_device(module, inputs):
    # The conic solver runs on the CPU, so its layer is the one that belongs there.
    assert isinstance(inputs[0], OnDevice) != isinstance(module, CvxpyLayer), (
        "a layer ran off the device"
    )


def solved(method, scenario=SMALL, **options):
    """A solution from channels on the CPU, computed on the stand-in."""
    predictor = mfris.load_predictor() if method.startswith("learned") else None
    channels, settings = draw(scenario, 2), Options(effort=0.1, predictor=predictor)
    with stand_in_device() as device, register_module_forward_pre_hook(assert_on_device):
        return chunk.solve_chunk(channels, scenario, method, settings, device=device, **options)


def training_step(step):
    channels = draw(SMALL, 4)
    labels = LabelSet(channels, mfris.solve(channels, SMALL, "learned-fast"))
    recipe = mfris.Recipe(
        labels=("",),
        supervised_steps=1,
        batch_size=1,
        width=4,
        validation_size=2,
        validation_scenarios=1,
    )
    module = TrainingModule(recipe, Materials([labels], []), None)
    with stand_in_device() as device:
        module.predictor.to(device)
        batch, terms = module.losses(step, 0, device)
        assert isinstance(batch.channels.h, OnDevice), "the batch is off the device"
        sum(terms.values()).backward()
        gradients = [x.grad for x in module.predictor.parameters() if x.grad is not None]
        assert gradients and all(isinstance(x, OnDevice) for x in gradients)
        return sum(float(x.nan_to_num().abs().sum()) for x in gradients), module.validation_rate(
            device
        )


def test_the_stand_in_holds_values_and_refuses_what_cuda_refuses():
    with stand_in_device() as device:
        x = torch.arange(3.0).to(device)
        assert (x * torch.tensor(2.0) + x.new_tensor([1, 1, 1]))[torch.tensor([2])].tolist() == [5]
        with pytest.raises(RuntimeError, match="same device"):
            x + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            np.asarray(x)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "changes"),
    [
        *((method, {}) for method in mfris.METHODS if method != "ao"),
        ("learned-fast", {"elements": 8, "users": 7}),
        # Only one of the two realizations can be powered.
        ("learned-fast", {"power_dbm": 28.7}),
        ("learned-fast", {"kappa2": 1e-3, "surface": "active", "supply_mw": 30}),
        ("learned-fast", {"kappa2": 1e-5, "uncertainty": "paper", "surface": "passive"}),
        ("learned", {"phase_bits": 1, "min_rate": [1, 2], "harvest_curve": [[1, 0.5], [9, 3]]}),
        ("learned-fast", {"surface": "none", "objective": "max-min"}),
    ],
)
def test_every_batched_method_agrees_with_the_cpu(method, changes):
    scenario = SMALL.replace(**changes)
    solution = solved(method, scenario)
    expected = mfris.solve(draw(scenario, 2), scenario, method, effort=0.1)
    assert solution.feasible.all()
    torch.testing.assert_close(solution.objective, expected.objective, rtol=0.02, atol=0)


def test_solve_computes_on_the_device_asked_for_and_returns_to_that_of_the_channels(monkeypatch):
    channels, seen = draw(SMALL, 2), []
    with stand_in_device() as device:
        monkeypatch.setattr("mfris_torch.api.solving.resolve_device", lambda _: device)
        with register_module_forward_pre_hook(lambda _, x: seen.append(type(x[0]))):
            solution = mfris.solve(channels, SMALL, "learned-fast", device="cuda", effort=0.1)
    assert set(seen) == {OnDevice}
    returned = {type(x) for x in vars(solution).values() if isinstance(x, torch.Tensor)}
    assert returned == {torch.Tensor}


def test_arrays_and_indices_from_the_host_follow_the_channels():
    solution = mfris.solve(draw(SMALL, 2), SMALL, "learned-fast")
    F, v, alpha = (x.numpy() for x in (solution.F, solution.v, solution.alpha))
    with stand_in_device() as device:
        channels = draw(SMALL, 2).to(device)
        rates = mfris.sum_rate(channels[[1, 0]], F[::-1], v[::-1], SMALL)
        kept = mfris.solve(channels, SMALL, "learned-fast", modes=alpha, effort=0.1).alpha
        assert rates.tolist() == pytest.approx(solution.sum_rate.tolist()[::-1])
        assert kept.tolist() == alpha.tolist()


def test_no_decomposition_gets_more_matrices_than_cuda_takes(monkeypatch):
    monkeypatch.setattr("stand_in.MOST_MATRICES", 1)
    with pytest.raises(RuntimeError, match="too many matrices"):
        solved("learned-fast")
    monkeypatch.setattr("stand_in.MOST_MATRICES", 3)
    monkeypatch.setattr("mfris_torch.solvers.linalg.MOST_MATRICES", 3)
    assert solved("learned").feasible.all()
    sources = Path(mfris.__file__).parent.rglob("*.py")
    assert [x.name for x in sources if re.search(r"torch\.(linalg|cholesky)", x.read_text())] == [
        "linalg.py"
    ]


@pytest.mark.long
def test_the_public_parts_stay_on_the_device():
    with stand_in_device() as device:
        channels = draw(SMALL, 2).to(device)
        channels.H.requires_grad_()
        modes = mfris.predict_modes(channels, SMALL)
        solution = mfris.solve(channels, SMALL, "learned-fast", modes=modes, effort=0.1)
        rates = [
            mfris.Refinement(SMALL, 1, x)(channels, modes).sum_rate
            for x in ("torch", "cvxpylayers")
        ]
        rates.append(mfris.optimal_rate(channels, SMALL, effort=0.1))
        sum(rates).sum().backward()
        assert all(
            isinstance(x, OnDevice) for x in (modes, solution[[1]].F, *rates, channels.H.grad)
        )
        assert float(channels.H.grad.abs().sum()) > 0


@pytest.mark.long
@pytest.mark.parametrize("step", [0, 1], ids=["labels", "no labels"])
def test_both_training_stages(step):
    gradient, rate = training_step(step)
    assert gradient > 0
    assert rate > 5


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "transfer", "run"),
    [
        (draws._drawn, "values.to(device, dtype)", lambda: solved("strongest")),
        (random.lots, ".to(task.problem.H_power)", lambda: solved("random")),
        (Predictor.on, ".to(device)", lambda: solved("learned-fast")),
        (LayerStepper.__call__, "solved = solved.to(damping.device)", lambda: solved("learned")),
        (LayerStepper.__call__, "choice.to(damping.device)", lambda: solved("learned")),
        (LayerStepper.__call__, ".cpu()", lambda: solved("learned")),
        (
            chunk.solve_chunk,
            "modes.to(exact.h.device)",
            lambda: solved("rerank", modes=torch.eye(2, 32)),
        ),
        (losses.supervised_losses, "labels.F.to(problem.H)", lambda: training_step(0)),
        (TrainingModule.losses, "drawn[0].to(device)", lambda: training_step(1)),
    ],
)
def test_removing_any_transfer_is_caught(function, transfer, run, monkeypatch):
    function = inspect.unwrap(function)
    source = textwrap.dedent(inspect.getsource(function))
    assert transfer in source
    kept = transfer.partition(".to(")[0] if ".to(" in transfer else ""
    namespace = dict(function.__globals__)
    exec(source.replace(transfer, kept), namespace)
    monkeypatch.setattr(function, "__code__", inspect.unwrap(namespace[function.__name__]).__code__)
    with pytest.raises(
        (RuntimeError, TypeError, AssertionError),
        match=r"same device|off the device|numpy|Sparse CSR",
    ):
        run()
