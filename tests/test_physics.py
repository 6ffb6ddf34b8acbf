import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER, TINY, draw, random_design

import mfris_torch as mfris
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.generation import TRAINING

sizes = st.fixed_dictionaries(
    {"antennas": st.integers(1, 5), "users": st.integers(1, 5), "elements": st.integers(1, 12)}
)


@given(sizes, st.integers(0, 1000))
def test_rates_and_energy_equal_the_papers_matrix_formulas(size, seed):
    scenario = PAPER.replace(**size, surface_noise_dbm=-30)
    channels = draw(scenario, 1, seed)
    design = random_design(channels, scenario, seed)
    h, H, g, F, v, alpha = (x[0].numpy() for x in (channels.h, channels.H, channels.g, *design))
    theta, rates = np.diag(v), []
    for k in range(len(h)):
        powers = [abs((h[k].conj() + g[k].conj() @ theta @ H) @ f) ** 2 for f in F.T]
        noise = 1e-6 * np.linalg.norm(g[k].conj() @ theta) ** 2 + 1e-10
        rates.append(math.log2(1 + powers[k] / (sum(powers[:k] + powers[k + 1 :]) + noise)))
    covariance = H @ F @ F.conj().T @ H.conj().T + 1e-6 * np.eye(len(H))
    output = np.trace(theta @ covariance @ theta.conj().T).real
    omega = 1 / (1 + math.exp(150 * 0.014))
    logistic = 0.024 / (1 + np.exp(-150 * ((1 - alpha) * covariance.diagonal().real - 0.014)))

    balance = mfris.energy_balance(channels, *design, scenario)
    assert mfris.user_rates(channels, *design[:2], scenario)[0].tolist() == pytest.approx(
        rates, 1e-9
    )
    assert float(balance.harvested) == pytest.approx(
        sum(logistic - 0.024 * omega) / (1 - omega), 1e-9
    )
    static = 1.8e-3 * alpha.sum() + 2.1e-6 * (1 - alpha).sum()
    assert float(balance.consumed) == pytest.approx(static + 1.1 * output, 1e-9)


def test_zero_forcing_leaves_no_interference():
    channels = draw(PAPER)
    F = torch.linalg.pinv(channels.h.conj()) * 1e-4
    rates = mfris.user_rates(channels, F, 0 * channels.g[:, 0], PAPER)
    torch.testing.assert_close(rates, torch.full_like(rates, math.log2(1 + 1e-8 / PAPER.noise)))


def test_harvest_starts_at_zero_saturates_and_has_the_stated_slope():
    circuit = Circuit.of(PAPER)
    power = torch.tensor([0, 1e-3, 0.014, 1.0], dtype=torch.float64, requires_grad=True)
    harvest = circuit.harvester.output(power)
    assert harvest[[0, 3]].tolist() == pytest.approx([0, 0.024])
    torch.testing.assert_close(
        torch.autograd.grad(harvest.sum(), power)[0], circuit.harvester.slope(power)
    )


@pytest.mark.parametrize(
    "changes", [{}, {"kappa2": 1e-3}, {"kappa2": 1e-5, "uncertainty": "paper"}]
)
def test_gradients_match_finite_differences(changes):
    scenario = TINY.replace(**changes)
    channels = draw(scenario, 2)
    F, v, alpha = random_design(channels, scenario)

    def outputs(F, v):
        bound = mfris.certify(channels, F, v * alpha, alpha, scenario)
        margin = mfris.energy_balance(channels, F, v, alpha, scenario).margin
        return mfris.sum_rate(channels, F, v, scenario), margin, bound.rates, bound.energy.margin

    assert torch.autograd.gradcheck(outputs, (F.requires_grad_(), v.requires_grad_()))


@given(st.integers(0, 2**40), st.integers(0, 5))
def test_a_realization_does_not_depend_on_its_batch(seed, row):
    alone = mfris.generate_channels(TINY, 1, seed, first=row)
    assert alone.fingerprints()[0] == mfris.generate_channels(TINY, 6, seed).fingerprints()[row]


def test_training_channels_are_out_of_reach_of_user_seeds():
    training = mfris.generate_channels(TINY, 20, 0, stream=TRAINING).fingerprints()
    evaluation = np.concatenate([draw(TINY, 20, seed).fingerprints() for seed in range(3)])
    assert not set(training) & set(evaluation)


@pytest.mark.parametrize(("rician_db", "sight"), [(3, 0.666), (-math.inf, 0), (math.inf, 1)])
def test_path_loss_and_rician_factor(rician_db, sight):
    channels = draw(BLOCKED.replace(rician_db=rician_db, user_radius=0, elements=16), 1500)
    gains = [1e-5 * 1625**-1.4, 1e-2 * 75**-1.1, 1e-2 * 1350**-1.3]
    for array, gain in zip((channels.h, channels.H, channels.g), gains, strict=True):
        assert float(array.abs().square().mean()) == pytest.approx(gain, rel=0.03)
        assert float(array.mean(0).abs().square().mean()) / gain == pytest.approx(sight, abs=0.03)


def test_line_of_sight_follows_the_array_conventions():
    channels = draw(PAPER.replace(rician_db=math.inf, user_radius=0, elements=5), 1)
    H, g, step = channels.H[0].sgn(), channels.g[0, 0].conj().sgn(), math.pi / math.sqrt(75)
    assert H[[0, 1, 3], [1, 0, 0]].angle().tolist() == pytest.approx([-5 * step] * 3)
    onward = math.pi / math.sqrt(1350)
    assert g[[1, 3]].angle().tolist() == pytest.approx([35 * onward, -10 * onward])


def test_each_broken_constraint_is_named():
    channels = draw(PAPER, 1)
    solution = mfris.solve(channels, PAPER, "strongest")
    F, v, alpha = solution.F, solution.v, solution.alpha.double()

    def broken(F=F, v=v, alpha=alpha, scenario=PAPER):
        check = mfris.check_feasibility(channels, F, v, alpha, scenario)
        return {name for name, holds in vars(check).items() if not holds}

    assert broken() == set()
    assert "power" in broken(F=1.001 * F)
    assert broken(v=1.01 * v) == {"energy"}
    assert broken(scenario=PAPER.replace(beta_max_db=0)) == {"gains"}
    assert "gains" in broken(v=v + 1e-3)
    assert "modes" in broken(alpha=0.9 * alpha)
    assert broken(scenario=PAPER.replace(active_elements=50)) == {"modes"}
    assert broken(scenario=PAPER.replace(kappa2=0.01)) == {"energy"}
    assert "power" in broken(F=F * math.nan)
