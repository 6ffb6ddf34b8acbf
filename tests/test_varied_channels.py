"""Channels unlike the built-in ones: few paths, a first hop near rank one, unequal users."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BLOCKED, PAPER, draw, no_surface

import mfris_torch as mfris

FEW_PATHS = PAPER.replace(
    rician_bs_surface_db=40,
    scattering_paths=6,
    rician_db=-5,
    reference_loss_db=12,
    exponent_direct=3.6,
    exponent_surface_user=3.6,
)


def along_the_surface(channels, factor):
    """Users whose direct channels lie mostly in the direction that powers the surface."""
    beam = torch.linalg.svd(channels.H, full_matrices=False).Vh[:, :1].conj()
    return mfris.Channels(channels.h + factor * channels.h @ beam.mH @ beam, channels.H, channels.g)


@pytest.mark.long
def test_beams_that_deliver_little_energy_still_get_a_surface():
    channels = along_the_surface(draw(FEW_PATHS, 16, seed=3), 2.5)
    floor = no_surface(channels, FEW_PATHS)
    gains = {
        x: mfris.solve(channels, FEW_PATHS, x).sum_rate - floor
        for x in ("strongest", "search", "learned-fast", "learned")
    }
    for method in ("search", "learned-fast", "learned"):
        assert (gains[method] > gains["strongest"] - 0.25).all()
        assert gains[method].mean() > 0.97 * gains["search"].mean()


@pytest.mark.long
def test_a_barely_powered_surface():
    scenario = BLOCKED.replace(elements=64, antennas=5, users=5, direct_loss_db=20, surface_y=20)
    channels = draw(scenario, 96)  # One element runs or none, so each realization counts for much.
    fast, best = (
        mfris.solve(channels, scenario, x, effort=effort).sum_rate - no_surface(channels, scenario)
        for x, effort in (("learned-fast", 1), ("search", 0.25))
    )
    assert fast.mean() > 0.95 * best.mean() > 0


@pytest.mark.long
@settings(max_examples=16)
@given(
    st.fixed_dictionaries(
        {
            "elements": st.sampled_from([64, 32, 120]),
            "antennas": st.sampled_from([4, 2, 6]),
            "users": st.sampled_from([3, 1, 2, 4]),
            "power_dbm": st.sampled_from([36, 30, 42]),
            "direct_loss_db": st.sampled_from([0, 15, 35]),
            "rician_db": st.sampled_from([3, -15, 15]),
            "rician_bs_surface_db": st.sampled_from([45, 20, 0]),
            "scattering_paths": st.sampled_from([3, None, 8]),
            "user_radius": st.sampled_from([30, 4]),
            "shadowing_db": st.sampled_from([6, 0]),
        }
    ),
    st.sampled_from([0, 3, -0.95]),
    st.integers(0, 999),
)
def test_no_realization_trails_the_strongest_elements(changes, factor, seed):
    scenario = PAPER.replace(**changes)
    channels = along_the_surface(draw(scenario, 4, seed), factor)
    baseline = mfris.solve(channels, scenario, "strongest").sum_rate
    method = "search" if seed % 4 == 3 else "learned"
    assert (mfris.solve(channels, scenario, method).sum_rate > baseline - 0.2).all()


def test_the_wider_channels_have_their_power_and_their_rank():
    scenario = PAPER.replace(elements=16, user_radius=0)
    plain, sparse, shadowed = (
        draw(scenario.replace(**x), 2000)
        for x in ({}, {"scattering_paths": 2}, {"shadowing_db": 6})
    )
    for name in "hHg":
        power = [float(getattr(x, name).abs().square().mean()) for x in (sparse, plain)]
        assert power[0] == pytest.approx(power[1], rel=0.05)
    assert torch.linalg.matrix_rank(sparse.H[:50], rtol=1e-9).unique().tolist() == [3]
    assert float((20 * (shadowed.h / plain.h)[..., 0].abs().log10()).std()) == pytest.approx(
        6, rel=0.05
    )


@pytest.mark.parametrize("sizes", [{}, {"antennas": 8, "users": 2}], ids=str)
def test_a_first_hop_without_a_strongest_beam(sizes):
    scenario = mfris.load_scenario("blocked", rician_db=-100, power_dbm=40, **sizes)
    channels = mfris.generate_channels(scenario, 24, seed=5, stream=2)
    learned, plain = (mfris.solve(channels, scenario, x) for x in ("learned-fast", "strongest"))
    assert (learned.sum_rate > plain.sum_rate - 0.25).all()
