import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize, minimize_scalar
from support import draw

import mfris_torch as mfris
from mfris_torch.analysis.single_user import EXAMPLE, optimal_phases

# Noisy amplifiers, so that every term of the formulas matters.
NOISY = EXAMPLE.replace(surface_noise_dbm=-25, converter_mw=0)


def line_of_sight(link):
    unit = draw(link.scenario.replace(rician_db=math.inf), 1)
    return mfris.Channels(0 * unit.h, unit.H.sgn() * link.h2.sqrt(), unit.g.sgn() * link.g2.sqrt())


def test_the_papers_example():
    result = mfris.analyze()
    assert float(result.snr_self_sustaining_db) == pytest.approx(22, abs=0.05)
    assert [float(result.harvested), float(result.static_mf)] == pytest.approx(
        [0.0182, 0.0186], abs=5e-5
    )
    assert not result.mf_powered
    assert result.snr_mf_db == -math.inf


@pytest.mark.parametrize("active", [2, 6])
def test_power_phases_and_gain_against_numerical_optimisation(active):
    link = mfris.SingleUser(NOISY)
    channels, alpha = line_of_sight(link), (torch.arange(300) < active)[None]

    def design(x):
        v = torch.zeros(1, 300, dtype=torch.complex128)
        v[0, :active] = torch.from_numpy(x[1 : 1 + active] * np.exp(1j * x[1 + active :]))
        return torch.tensor([[[math.sqrt(x[0])]]], dtype=torch.complex128), v

    def margin(x):
        return 1e3 * float(mfris.energy_balance(channels, *design(x), alpha, NOISY).margin)

    phases = optimal_phases(channels.H[0, :active, 0], channels.g[0, 0, :active]).numpy()
    best = minimize(
        lambda x: -float(mfris.sum_rate(channels, *design(x), NOISY)),
        np.r_[4, np.ones(active), phases + np.linspace(-1, 1, active)],
        bounds=[(0, 5)] + [(0, math.sqrt(link.beta_max))] * active + [(None, None)] * active,
        constraints={"type": "ineq", "fun": margin},
        options={"ftol": 1e-12, "maxiter": 300},
    )
    assert best.x[0] == pytest.approx(float(link.power))
    assert best.x[1 : 1 + active] ** 2 == pytest.approx(
        [float(link.gain(active))] * active, rel=1e-2
    )
    assert np.ptp(best.x[1 + active :] - phases) < 1e-2
    assert 2**-best.fun - 1 == pytest.approx(float(link.snr_mf(active)), rel=1e-5)


@given(st.floats(0.02, 0.3), st.floats(-50, -40))
def test_printed_formulas_are_exact_for_a_fixed_harvest(harvested, h2_db):
    link = mfris.SingleUser(NOISY, h2=10 ** (h2_db / 10), harvested=harvested)
    first, second, most = float(link.m_a1(1)), float(link.m_a2(1)), harvested / 1.8e-3
    assert link.gain(0.999 * first) == link.beta_max > link.gain(1.001 * first)
    peak = minimize_scalar(lambda n: -float(link.snr_mf(n)), bounds=(1, most), method="bounded")
    assert peak.x == pytest.approx(max(first, second), rel=1e-3)
    assert link.printed_optimum(1) == link.exact_optimum()
    reflected = float(link.snr_self_sustaining(1))
    crossing = brentq(lambda n: float(link.snr_mf(n)) - reflected * n**2, 1, most)
    assert float(link.printed_threshold(1)) == pytest.approx(crossing, rel=1e-6)
    assert int(link.exact_threshold()) == int(crossing)
    assert int(link.self_sustaining_optimum()) == int(harvested / 1.5e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("surface", "method"),
    [("mf", "search"), ("mf", "learned"), ("mf", "ao"), ("self-sustaining", "search")],
)
def test_the_general_solvers_reach_the_closed_forms(surface, method):
    link = mfris.SingleUser(EXAMPLE.replace(elements=40), h2=2e-4)
    solution = mfris.solve(line_of_sight(link), link.scenario.replace(surface=surface), method)
    count = link.exact_optimum() if surface == "mf" else link.self_sustaining_optimum()
    snr = link.snr_mf(count) if surface == "mf" else link.snr_self_sustaining(count)
    assert solution.alpha.sum() == count
    assert float(solution.sum_rate) == pytest.approx(math.log2(1 + snr), rel=1e-5)


def test_links_are_batched():
    h2, active = torch.tensor([[1e-5], [1e-4]], dtype=torch.float64), torch.tensor([1, 2, 3])
    result = mfris.analyze(mfris.SingleUser(h2=h2), active)
    single = mfris.analyze(mfris.SingleUser(h2=1e-4), 3)
    assert result.snr_mf_db.shape == (2, 3)
    for name, value in vars(single).items():
        assert getattr(result, name).expand(2, 3)[1, 2] == value
