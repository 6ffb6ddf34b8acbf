"""Files as published code saves them: columns, nested loops, one for each draw, and CSV."""

import gzip
import json
import tracemalloc

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PAPER, draw
from test_channel_files import assert_same

import mfris_torch as mfris

SMALL = PAPER.replace(elements=16)
CHANNELS = draw(SMALL, 6)
ARRAYS = CHANNELS.arrays()
pytestmark = pytest.mark.filterwarnings("ignore:.*the shapes also fit")


def as_columns(channels):
    h, H, g = (x[0] for x in channels.arrays().values())
    return {"h": h.T, "H": H, "g": g.T}


@settings(max_examples=150)
@given(st.integers(1, 5), st.integers(1, 5), st.sampled_from([2, 3, 4, 5, 16]), st.booleans())
def test_plain_matrices_are_one_realization(tmp_path_factory, N, K, M, direct):
    channels, path = (
        draw(PAPER.replace(antennas=N, users=K, elements=M), 1),
        tmp_path_factory.mktemp("c") / "c.mat",
    )
    scipy.io.savemat(path, as_columns(channels))
    channels.h *= direct
    try:
        loaded = mfris.load_channels(path, direct=direct)
    except mfris.InputError as error:
        assert f"B=1, N={N}, K={K}, M={M} " in str(error)
        assert not direct or M in (N, K)
    else:
        assert len(loaded) == 1
        # Where a square g has no h beside it, nothing shows that it is transposed.
        if K != M or (direct and N != K):
            assert_same(loaded, channels)


def test_inspect_first_offers_the_reading_in_which_h_and_g_agree(tmp_path):
    channels = draw(SMALL.replace(users=4), 1)
    scipy.io.savemat(path := tmp_path / "c.mat", as_columns(channels))
    assert_same(
        mfris.load_channels(path, **mfris.inspect_files(path).readings[0]["options"]), channels
    )


def test_a_repeated_letter_merges_axes(tmp_path):
    path = tmp_path / "c.npz"
    np.savez(path, **{name: x.reshape(2, 3, *x.shape[1:]) for name, x in ARRAYS.items()})
    with pytest.raises(mfris.InputError, match="repeat their letter") as refusal:
        mfris.load_channels(path)
    assert "a cascade" not in str(refusal.value) + mfris.inspect_files(path).cause
    axes = {"h": "BBKN", "H": "BBMN", "g": "BBKM"}
    assert_same(mfris.load_channels(path, axes=axes, limit=4), CHANNELS[:4])

    g = ARRAYS["g"].reshape(6, 3, 2, 8).transpose(0, 2, 1, 3)
    np.savez(path, h=ARRAYS["h"], H=ARRAYS["H"].reshape(6, 2, 8, 4), g=g)
    loaded = mfris.load_channels(path, axes={"H": "BMMN", "g": "BMKM"})
    assert_same(loaded, CHANNELS)
    with pytest.warns(mfris.DataWarning, match="share one energy balance"):
        mfris.solve(loaded[0], PAPER, "strongest", effort=0.1)
    np.savez(path, h=ARRAYS["h"], H=ARRAYS["H"].reshape(6, 8, 2, 4), g=g)
    with pytest.raises(mfris.InputError, match="do not fit"):
        mfris.load_channels(path, axes={"H": "BMMN", "g": "BMKM"})


def test_a_cascade_is_named_only_where_there_is_one(tmp_path):
    path = tmp_path / "c.npz"
    np.savez(path, h=ARRAYS["h"], C=np.ones((6, 3, 16, 4), complex))
    assert "'C' looks like a cascade" in mfris.inspect_files(path).cause
    np.savez(path, h=ARRAYS["h"], G=ARRAYS["H"], g=ARRAYS["g"][..., :9])
    with pytest.raises(mfris.InputError, match="no array 'H'") as refusal:
        mfris.load_channels(path)
    assert "a cascade" not in str(refusal.value) + str(mfris.inspect_files(path).cause)


def test_one_file_for_each_draw(tmp_path):
    paths = [tmp_path / f"draw{row}.mat" for row in (10, 2, 1)]
    for row, path in enumerate(paths):
        scipy.io.savemat(path, as_columns(CHANNELS[row]))
    assert_same(mfris.load_channels(paths), CHANNELS[:3])
    assert_same(mfris.load_channels(paths, limit=2), CHANNELS[:2])
    assert_same(
        mfris.load_channels(paths, **mfris.inspect_files(paths).readings[0]["options"]),
        CHANNELS[:3],
    )
    scipy.io.savemat(paths[2], as_columns(draw(PAPER, 1)))
    with pytest.raises(mfris.InputError, match=r"draw1\.mat: its sizes .* differ"):
        mfris.load_channels(paths)


@pytest.mark.parametrize(
    ("cell", "separator", "head", "encoding"),
    [
        (lambda x: f"{x.real!r}{x.imag:+.17g}i", ",", "", "ascii"),
        (lambda x: f" ({x.real:.17e}{x.imag:+.17e}j)", ",", "# NumPy\n", "utf-8-sig"),
        (lambda x: f"{x.real!r} {'+-'[x.imag < 0]} {abs(x.imag)!r}i", "\t", "My run\n", "utf-16"),
        (lambda x: f"{x.real!r}+{x.imag!r}j".replace(".", ","), ";", "", "ascii"),
        (repr, " ", "", "ascii"),
    ],
)
def test_complex_csv(tmp_path, cell, separator, head, encoding):
    paths = [tmp_path / f"{name}.csv" for name in ("direct", "first", "second")]
    for path, array in zip(paths, ARRAYS.values(), strict=True):
        rows = (separator.join(map(cell, row)) + "\r\n" for row in array[0].tolist())
        path.write_text(head + "".join(rows), encoding)
    names = {"h": "direct", "H": "first", "g": "second"}
    assert_same(mfris.load_channels(paths, names=names), CHANNELS[0])
    paths[1].write_text(paths[1].read_text(encoding)[:-80], encoding)
    with pytest.raises(mfris.InputError, match=r"first\.csv: .*cut off"):
        mfris.load_channels(paths, names=names)


def test_gains_for_each_user_as_a_list_or_an_array(cli):
    losses = np.array([-95, -100, -110])
    np.savez("c.npz", **ARRAYS | {"h": ARRAYS["h"] / 10 ** (losses[:, None] / 20)}, Loss=losses)
    for gain in ("Loss", losses, [-95, -100, -110.0], np.tile(losses, (6, 1)).T):
        torch.testing.assert_close(
            mfris.load_channels("c.npz", gain_db={"h": gain}).h, CHANNELS.h, atol=0, rtol=1e-9
        )
    line = "solve c.npz --set surface=none --out s.npz --json --gain-db"
    rates = {json.loads(cli(f"{line} h={x}")[1])["sum_rate"] for x in ("Loss", "-95,-100,-110dB")}
    assert len(rates) == 1
    assert "one for each of 3 users" in cli(f"{line} h=-95,-100")[2]
    assert "name of an array" in cli(f"{line} h=loss")[2]


def test_inspect_keeps_to_the_limits_and_says_what_is_cut_off(tmp_path):
    np.savez(path := tmp_path / "c.npz", **draw(SMALL.replace(elements=50), 40).arrays())
    assert {x["K"] for x in mfris.inspect_files(path, direct=False).readings} <= set(range(33))
    paths = [tmp_path / f"{name}.npy" for name in ("a", "b", "c")]
    for path, array in zip(paths, ARRAYS.values(), strict=True):
        np.save(path, array)
    paths[1].write_bytes(paths[1].read_bytes()[:-100])
    found = mfris.inspect_files(paths)
    assert "cut off" in found.arrays[1]["kind"]
    assert (found.readings, found.cause) == ([], "A file is cut off or damaged")


def test_a_huge_text_array_is_refused_from_its_header(tmp_path):
    head = b"# name: H\n# type: complex matrix\n# ndims: 3\n 1000 1000 3000\n"
    (path := tmp_path / "c.mat").write_bytes(gzip.compress(head + b" (0,0)\n" * 10**7, 1))
    tracemalloc.start()
    with pytest.raises(mfris.InputError, match="3,000,000,000 entries"):
        mfris.load_channels(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_sionnas_impulse_response_is_told_from_a_frequency_response():
    a, tau = np.ones((3, 1, 1, 4, 5, 1), np.complex64), np.ones((3, 1, 5), np.float32)
    for cir in ((a, tau), ([a.real, a.imag], tau), [(a, tau)] * 2):
        with pytest.raises(mfris.InputError, match=r"Paths\.cir.*pass the Paths"):
            mfris.from_sionna(cir, cir, cir)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_pasted_characters_in_toml(tmp_path, encoding):
    text = "noise_dbm\u00a0=\u00a0\u201380\nsurface = \u201cpassive\u201d\n"
    (tmp_path / "s.toml").write_text(text, encoding)
    assert mfris.load_scenario(tmp_path / "s.toml") == PAPER.replace(
        noise_dbm=-80, surface="passive"
    )
