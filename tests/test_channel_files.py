import itertools
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PAPER, draw

import mfris_torch as mfris
from mfris_torch.files.layout import Hints, choose_reading

SMALL = PAPER.replace(elements=6)
pytestmark = pytest.mark.filterwarnings("ignore:.*the shapes also fit")


def matlab_shape(array):
    array = np.moveaxis(array, 0, 2)
    return array[..., 0] if array.shape[2] == 1 else array


def write_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.empty(
                array.T.shape, [("real", array.real.dtype), ("imag", array.real.dtype)]
            )
            stored["real"], stored["imag"] = array.T.real, array.T.imag
            file[name] = stored
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "c.npz": lambda path, arrays: np.savez(path, **arrays, extra=np.array([{}], object)),
    "c.mat": scipy.io.savemat,
    "v73.mat": write_v73,
    "c.h5": write_hdf5,
    "c.pt": lambda path, arrays: torch.save({k: torch.tensor(x) for k, x in arrays.items()}, path),
}
FORMS = {
    "plain": lambda x: x,
    "double": lambda x: x.astype(complex),
    "fortran": np.asfortranarray,
    "last": matlab_shape,
}


def assert_same(loaded, channels):
    for name in "hHg":
        assert torch.equal(getattr(loaded, name).cfloat(), getattr(channels, name).cfloat())


@pytest.mark.parametrize(("name", "form"), list(itertools.product(WRITERS, FORMS)))
def test_every_format_and_form_gives_the_same_channels(tmp_path, name, form):
    for count, changes in ((5, {}), (1, {}), (5, {"users": 1}), (5, {"antennas": 1})):
        channels = draw(SMALL.replace(**changes), count, dtype=torch.complex64)
        WRITERS[name](tmp_path / name, {k: FORMS[form](x) for k, x in channels.arrays().items()})
        assert_same(mfris.load_channels(tmp_path / name), channels)


def test_precision_and_order_do_not_change_the_result(tmp_path):
    arrays, results = draw(PAPER, 3, dtype=torch.complex64).arrays(), []
    for form in FORMS.values():
        scipy.io.savemat(tmp_path / "c.mat", {name: form(x) for name, x in arrays.items()})
        channels = mfris.load_channels(tmp_path / "c.mat")
        results.append(mfris.solve(channels, method="learned-fast", dtype=torch.complex128).v)
    assert all(torch.equal(results[0], other) for other in results)


@settings(max_examples=150)
@given(
    st.tuples(*[st.integers(1, 3)] * 4), st.booleans(), st.booleans(), st.booleans(), st.booleans()
)
def test_shapes_are_read_rightly_or_refused(sizes, last, squeezed, static, direct):
    (B, K, N, M), layout = sizes, "last" if last else "first"
    shapes = {"h": (B, K, N)} if direct else {}
    shapes |= {"H": (1 if static else B, M, N), "g": (B, K, M)}
    arrays = {name: np.arange(np.prod(shape)).reshape(shape) for name, shape in shapes.items()}
    stored = {name: np.moveaxis(x, 0, 2) if last else x for name, x in arrays.items()}
    stored = {name: x.squeeze() if squeezed else x for name, x in stored.items()}
    stored_shapes, real = (
        {name: x.shape for name, x in stored.items()},
        dict.fromkeys(stored, False),
    )
    try:
        # One user and a plain matrix H can look exactly like one realization.
        plain = stored["H"].ndim <= 2
        reading, _ = choose_reading(
            stored_shapes, real, Hints("auto", {}, {"K": 1} if K == 1 and plain else {})
        )
    except mfris.InputError as error:
        assert "can be read as" in str(error)
        reading, _ = choose_reading(
            stored_shapes, real, Hints(layout, {}, {"K": K, "N": N, "M": M})
        )
    for name, array in arrays.items():
        np.testing.assert_array_equal(reading.arrange(name, stored[name])[: len(array)], array)


def test_equal_sizes_need_the_layout_unless_the_file_is_ours(tmp_path):
    channels = draw(PAPER.replace(antennas=3, elements=3), 3)
    np.savez(tmp_path / "c.npz", **channels.arrays())
    with pytest.raises(mfris.InputError, match=r"--layout first.* or .*--layout last"):
        mfris.load_channels(tmp_path / "c.npz")
    assert_same(mfris.load_channels(tmp_path / "c.npz", layout="first"), channels)
    for name in ("ours.npz", "ours.mat"):
        mfris.save_channels(channels, tmp_path / name)
        assert_same(mfris.load_channels(tmp_path / name), channels)


def test_other_names_conjugated_rows_static_hop_and_no_direct_link(tmp_path):
    drawn, path = draw(SMALL, 5), tmp_path / "c.h5"
    arrays = drawn.arrays()
    write_hdf5(path, {"run/G": arrays["H"][0], "run/Hr": arrays["g"].conj()})
    with pytest.raises(mfris.InputError, match=r"no array 'H'.*run/G.*--name H=NAME"):
        mfris.load_channels(path, direct=False)
    names = {"H": "run/G", "g": "run/Hr"}
    loaded = mfris.load_channels(path, names=names, conjugated=["g"], direct=False, limit=4)
    assert_same(loaded, mfris.Channels(0 * drawn.h, drawn.H[:1].expand(5, -1, -1), drawn.g)[:4])


@pytest.mark.parametrize(
    ("change", "hint"), [(np.real, "only real"), (lambda x: x * 1e5, "path loss")]
)
def test_data_that_looks_wrong_warns(tmp_path, change, hint):
    np.savez(tmp_path / "c.npz", **{name: change(x) for name, x in draw(SMALL).arrays().items()})
    with pytest.warns(mfris.DataWarning, match=hint):
        mfris.load_channels(tmp_path / "c.npz")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.9])
def test_cut_off_files_are_named(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS[name](path, draw(SMALL, 20).arrays())
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(mfris.InputError, match=rf"{name}: .*(empty|cut off)"):
        mfris.load_channels(path)


def test_files_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    arrays = draw(SMALL).arrays()
    torch.save({"h": Payload()}, tmp_path / "c.pt")
    np.savez(tmp_path / "c.npz", **arrays | {"h": np.full(arrays["h"].shape, Payload())})
    for name, cause in (("c.pt", "could run code"), ("c.npz", "'h' holds object")):
        with pytest.raises(mfris.InputError, match=cause):
            mfris.load_channels(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_huge_arrays_are_refused_from_their_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "c.npz", "w") as archive:
        for name, shape in {"h": (3, 4), "H": (9000, 4), "g": (3, 9000)}.items():
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, *shape)}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(mfris.InputError, match="over the limit"):
        mfris.load_channels(tmp_path / "c.npz")


def test_sionna_layout():
    channels = draw(SMALL)
    rows = (channels.h.conj()[:, :, None], channels.H[:, None], channels.g.conj()[:, :, None])
    links = [x[:, :, :, None, :, None, None] * torch.tensor([5.0, 1.0]) for x in rows]
    assert_same(mfris.from_sionna(*links, subcarrier=1), channels)
    assert_same(mfris.from_sionna(*(x[0] for x in links), subcarrier=1), channels[0])
    with pytest.raises(mfris.InputError, match="bs_surface must have one receiver"):
        mfris.from_sionna(links[0], links[2], links[1])


def test_real_sionna_output_gives_the_signal_that_sionna_delivers():
    sionna = pytest.importorskip("sionna.phy.channel")

    def link(receivers, receive_antennas, transmit_antennas):
        paths = sionna.RayleighBlockFading(receivers, receive_antennas, 1, transmit_antennas)(5, 1)
        return sionna.cir_to_ofdm_channel(sionna.subcarrier_frequencies(2, 15e3), *paths)

    direct, first, second = link(3, 1, 4), link(1, 6, 4), link(3, 1, 6)
    x, v = torch.randn(5, 1, 4, 1, 2, dtype=torch.cfloat), torch.randn(5, 6, dtype=torch.cfloat)
    apply = sionna.ApplyOFDMChannel()
    received = apply(x, direct) + apply(apply(x, first) * v[:, None, :, None, None], second)
    channels = mfris.from_sionna(direct, first, second, subcarrier=1)
    combined = channels.h.conj() + (channels.g.conj() * v[:, None]) @ channels.H
    torch.testing.assert_close(combined @ x[:, 0, :, :, 1], received[:, :, 0, :, 1])


def test_deepmimo_layout_restores_the_power():
    drawn = draw(SMALL, 2)
    direct, second = (x.conj().flatten(0, 1)[:, None, :, None] / 8 for x in (drawn.h, drawn.g))
    loaded = mfris.from_deepmimo(
        direct,
        drawn.H[:1, ..., None] / 8,
        second,
        users=[[0, 1, 2], [3, 4, 5]],
        total_subcarriers=64,
    )
    assert_same(loaded, mfris.Channels(drawn.h, drawn.H[:1].expand(2, -1, -1), drawn.g))
