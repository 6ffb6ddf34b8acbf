import numpy as np
import pytest
import torch
from support import PAPER, draw
from test_channel_files import assert_same

import mfris_torch as mfris

FREQUENCY, LIGHT = 1e9, 299_792_458.0
BS, SURFACE, USERS = (0.0, 0.0, 5.0), (6.0, 9.0, 7.0), [(30.0, 4.0, 1.5), (24.0, -8.0, 1.5)]


def responses(channels):
    rows = (channels.h.conj()[:, :, None], channels.H[:, None], channels.g.conj()[:, :, None])
    return [x[:, :, :, None, :, None, None].numpy(force=True) for x in rows]


def test_a_tuple_is_a_real_and_an_imaginary_part():
    channels = draw(PAPER.replace(elements=6), 2)
    links = responses(channels)
    assert_same(mfris.from_sionna(*((x[0].real, x[0].imag) for x in links)), channels[0])
    assert_same(mfris.from_sionna(*([(y.real, y.imag) for y in x] for x in links)), channels)
    assert_same(mfris.from_sionna(*((x[0], x[1]) for x in links)), channels)
    grouped = mfris.from_sionna(*(x[0] for x in links), users=[[2, 0], [1, 2]])
    assert torch.equal(grouped.g[1], channels.g[0, 1:])


def test_paths_are_asked_for_their_true_delays():
    class Paths:
        def __init__(self, response):
            self.response = response

        def cfr(self, frequencies, normalize_delays=True, normalize=False, out_type="drjit"):
            return abs(self.response) if normalize_delays or normalize else self.response

    channels = draw(PAPER.replace(elements=6), 2)
    assert_same(mfris.from_sionna(*([Paths(y) for y in x] for x in responses(channels))), channels)


def test_free_space_in_the_real_package_gives_the_known_optimum():
    rt = pytest.importorskip("sionna.rt")

    def trace(source, sinks, sent, received):
        scene = rt.load_scene()
        scene.frequency = FREQUENCY
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_rows=n, num_cols=n, pattern="iso", polarization="V")
            for n in (sent, received)
        )
        scene.add(rt.Transmitter("tx", source))
        for number, sink in enumerate(sinks):
            scene.add(rt.Receiver(f"rx{number}", sink))
        return rt.PathSolver()(scene, max_depth=0)

    def friis(a, b):
        distance = np.linalg.norm(np.subtract(a, b))
        return (
            LIGHT
            / (4 * np.pi * FREQUENCY * distance)
            * np.exp(-2j * np.pi * FREQUENCY * distance / LIGHT)
        )

    paths = [trace(BS, USERS, 1, 1), trace(BS, [SURFACE], 1, 3), trace(SURFACE, USERS, 3, 1)]
    channels = mfris.from_sionna(*paths, users=[[0], [1]])
    direct, reflected = (np.array([friis(a, x) for x in USERS]) for a in (BS, SURFACE))
    reflected = reflected * friis(BS, SURFACE)
    np.testing.assert_allclose(channels.h.conj().resolve_conj().flatten(), direct, rtol=1e-3)
    # The middle element sits at the surface's own position.
    np.testing.assert_allclose(
        channels.g[:, 0, 4].conj() * channels.H[:, 4, 0], reflected, rtol=1e-3
    )
    optimum = np.log2(1 + (abs(direct) + 9 * abs(reflected)) ** 2 * PAPER.power / PAPER.noise)
    solution = mfris.solve(channels, {"surface": "passive"}, "learned-fast")
    np.testing.assert_allclose(solution.sum_rate, optimum, atol=2e-3)
    tuples = [x.cfr([0.0], normalize_delays=False) for x in paths]
    assert_same(mfris.from_sionna(*tuples, users=[[0], [1]]), channels)
