"""Channel files in the layouts and formats of other people's code."""

import gzip
import json
import shlex
import struct
import warnings
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PAPER, draw
from test_channel_files import assert_same, write_v73

import mfris_torch as mfris
from mfris_torch.cli.main import main

SMALL = PAPER.replace(elements=6)
CHANNELS = draw(SMALL, 5)
ARRAYS = CHANNELS.arrays()
LETTERS = {"h": "BKN", "H": "BMN", "g": "BKM"}
OCTAVE = Path(__file__).parent / "octave"
pytestmark = pytest.mark.filterwarnings("error::mfris_torch.errors.DataWarning")


def ordered(arrays, **axes):
    return {
        x: arrays[x].transpose([LETTERS[x].index(a) for a in order]) for x, order in axes.items()
    }


def cell(items):
    array = np.empty(len(items), object)
    for place, item in enumerate(items):
        array[place] = item
    return array


@settings(max_examples=120)
@given(
    st.tuples(*[st.integers(1, 4)] * 4),
    st.fixed_dictionaries({x: st.permutations(letters + "C") for x, letters in LETTERS.items()}),
    st.booleans(),
    st.booleans(),
)
def test_any_order_is_read_rightly_or_never_in_silence(
    tmp_path_factory, sizes, orders, split, squeezed
):
    (B, K, N, M), path = sizes, tmp_path_factory.mktemp("order") / "c.npz"
    channels = draw(PAPER.replace(users=K, antennas=N, elements=M), B)
    axes = {x: "".join(a for a in order if split or a != "C") for x, order in orders.items()}
    stored = {}
    for name, array in channels.arrays().items():
        array = np.stack([array.real, array.imag], -1) if split else array
        array = array.transpose([f"{LETTERS[name]}C".index(a) for a in axes[name]])
        stored[name] = array.squeeze() if squeezed else array
    np.savez(path, **stored)
    if squeezed:
        lengths = dict(zip("BKNMC", (*sizes, 2), strict=True))
        axes = {x: "".join(a for a in order if lengths[a] > 1) for x, order in axes.items()}
    assert_same(mfris.load_channels(path, axes=axes), channels)
    try:
        inferred = mfris.load_channels(path)
    except (mfris.InputError, mfris.DataWarning) as error:
        assert "--axes" in str(error)
    else:
        assert_same(inferred, channels)


def test_an_explicit_size_is_obeyed_or_refused(tmp_path):
    path, one = tmp_path / "c.mat", CHANNELS[0]
    scipy.io.savemat(
        path, {x: a[..., 0] for x, a in ordered(one.arrays(), h="NKB", H="MNB", g="MKB").items()}
    )
    assert len(mfris.load_channels(path, sizes={"users": 1})) == 3
    assert_same(mfris.load_channels(path, sizes={"users": 3}), one)
    with pytest.raises(mfris.InputError, match=r"do not fit users=2.*mfris inspect"):
        mfris.load_channels(path, sizes={"users": 2})


def test_several_files_npy_and_bare_tensors(tmp_path):
    paths = [tmp_path / x for x in ("direct.npy", "first.pt", "second.mat", "copy.npz")]
    np.save(paths[0], ARRAYS["h"])
    torch.save(CHANNELS.H, paths[1])
    scipy.io.savemat(paths[2], {"data": ordered(ARRAYS, g="MKB")["g"]})
    np.savez(paths[3], data=np.ones(3), other=np.ones(2))
    names = {"h": "direct", "H": "first", "g": "data"}
    assert_same(mfris.load_channels(paths[:3], names=names), CHANNELS)
    with pytest.raises(mfris.InputError, match=r"'data' is in both.*second:data"):
        mfris.load_channels(paths, names=names)
    for name in ("second:data", "second"):
        assert_same(mfris.load_channels(paths, names=names | {"g": name}), CHANNELS)


@pytest.mark.parametrize("compress", [False, True])
def test_structs_cells_and_struct_arrays(tmp_path, compress):
    records = np.empty(5, [("H", object), ("note", object)])
    records["H"], records["note"] = cell(ARRAYS["H"]), "text"
    per_user = np.empty((5, 3), object)
    for index in np.ndindex(5, 3):
        per_user[index] = ARRAYS["g"][index][:, None]
    content = {
        "run": {"ch": {"a": cell(ARRAYS["h"]), "name": "x"}},
        "trials": records,
        "g": per_user,
    }
    content["all"] = cell(list(ARRAYS.values()))
    scipy.io.savemat(tmp_path / "c.mat", content, do_compression=compress)
    for names in (
        {"h": "run.ch.a", "H": "trials.H"},
        {"h": "all{1}", "H": "all{2}", "g": "all{3}"},
    ):
        assert_same(mfris.load_channels(tmp_path / "c.mat", names=names), CHANNELS)
    with pytest.raises(mfris.InputError, match=r"no array 'h'.*run\.ch\.a, trials\.H"):
        mfris.load_channels(tmp_path / "c.mat")
    with pytest.raises(mfris.InputError, match="not arrays of one shape"):
        mfris.load_channels(tmp_path / "c.mat", names={"h": "all"})


def test_structs_and_cells_in_v73_and_nested_dicts_in_torch(tmp_path):
    cells = {f"#refs#/{row}": x for row, x in enumerate(ARRAYS["g"])}
    write_v73(tmp_path / "c.mat", {"ch/h": ARRAYS["h"], "ch/H": ARRAYS["H"]} | cells)
    with h5py.File(tmp_path / "c.mat", "a") as file:
        file["g"] = np.array([[file[x].ref for x in cells]], h5py.ref_dtype)
    torch.save(
        {"ch": {"h": CHANNELS.h, "H": CHANNELS.H}, "g": list(CHANNELS.g), "n": 3}, tmp_path / "c.pt"
    )
    for name in ("c.mat", "c.pt"):
        assert_same(
            mfris.load_channels(tmp_path / name, names={"h": "ch.h", "H": "ch.H"}), CHANNELS
        )


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_objects_beside_the_channels_do_not_matter(tmp_path, compress):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    # How MATLAB stores a string, a table or a datetime: class 17, with a name but no dimensions.
    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    inner += element(1, b"") + element(6, struct.pack("<I", 7))
    texts = b"".join(element(1, x) for x in (b"comment", b"MCOS", b"string"))
    variable = element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, inner))
    if compress:
        variable = struct.pack("<II", 15, len(packed := zlib.compress(variable))) + packed
    scipy.io.savemat(path := tmp_path / "c.mat", ARRAYS)
    content = path.read_bytes()
    path.write_bytes(content[:128] + variable + content[128:] + variable)
    assert_same(mfris.load_channels(path), CHANNELS)
    assert "object" in {x["name"]: x for x in mfris.inspect_files(path).arrays}["comment"]["kind"]


@pytest.mark.parametrize("name", ["text.mat", "hdf5.mat", "zipped", "windows"])
def test_files_written_by_octave(tmp_path, name):
    """tests/octave/write.m wrote them."""
    text, path = (OCTAVE / "text.mat").read_bytes(), OCTAVE / name
    if not path.exists():
        path = tmp_path / name
        path.write_bytes(gzip.compress(text) if name == "zipped" else text.replace(b"\n", b"\r\n"))
    h, H, g = (
        (np.arange(1, np.prod(shape) + 1) * (1 + 2j) * 1e-5)
        .reshape(shape, order="F")
        .transpose(2, 0, 1)
        for shape in ((2, 3, 4), (5, 3, 4), (2, 5, 4))
    )
    loaded = mfris.load_channels(path, names={"H": "run.first.G"})
    for got, expected in zip(loaded.arrays().values(), (h, H, g), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-12)


def test_what_cannot_be_read_says_how_to_save_it(tmp_path):
    (tmp_path / "b.mat").write_bytes(b"Octave-1-L" + bytes(200))
    with pytest.raises(mfris.InputError, match="save -v7"):
        mfris.load_channels(tmp_path / "b.mat")
    np.savez(tmp_path / "c.npz", h=ARRAYS["h"], C=np.ones((5, 3, 6, 4), complex))
    for names in ({}, {"H": "C", "g": "C"}):
        with pytest.raises(mfris.InputError, match=r"[Bb]oth hops are needed"):
            mfris.load_channels(tmp_path / "c.npz", names=names)


def test_split_parts_and_gains_on_the_command_line(cli):
    scaled = {"h": ARRAYS["h"] * 1e4, "H": ARRAYS["H"], "g": ARRAYS["g"] * 1e3}
    np.savez(
        "c.npz",
        **{f"{x}_{part}": getattr(a, part) for x, a in scaled.items() for part in ("real", "imag")},
    )
    line = "solve c.npz --name h=h_real,h_imag H=H_real,H_imag g=g_real,g_imag"
    line += " --set surface=passive --out s.npz"
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert "--gain-db h=DB g=DB" in cli(line)[2]
    status, out, err = cli(f"{line} --gain-db h=-80 g=-60dB")
    assert (status, err) == (0, "")
    assert "B=5, N=4, K=3, M=6" in out
    result = mfris.load_solution("s.npz")
    torch.testing.assert_close(
        mfris.sum_rate(CHANNELS, result.F, result.v, result.scenario), result.sum_rate
    )


def test_channels_own_their_data(tmp_path):
    torch.save({name: getattr(CHANNELS, name) for name in "hHg"}, path := tmp_path / "c.pt")
    loaded = mfris.load_channels(path)
    torch.save({"h": torch.zeros(1)}, path)
    assert_same(loaded, CHANNELS)


def test_inspect_prints_commands_that_work(cli):
    stored = ordered(ARRAYS, h="NKB", H="MNB", g="MKB")
    content = {
        "Hd": stored["h"],
        "G_re": stored["H"].real,
        "G_im": stored["H"].imag,
        "Hr": stored["g"],
    }
    scipy.io.savemat("c.mat", content | {"Pmax": 4.0, "note": "text"})
    report = json.loads(cli("inspect c.mat --json")[1])
    assert report["arrays"][0]["mean_gain_db"] == pytest.approx(
        10 * np.log10(np.mean(abs(stored["h"]) ** 2))
    )
    best = report["readings"][0]
    assert best["command"] in cli("inspect c.mat")[1]
    assert_same(mfris.load_channels("c.mat", **best["options"]), CHANNELS)
    assert main([*shlex.split(best["command"])[1:], "--set", "surface=none"]) == 0
    assert (mfris.load_solution("solution.npz").fingerprints == CHANNELS.fingerprints()).all()


@pytest.mark.parametrize(
    ("change", "hint"), [(np.real, "only real"), (lambda x: x * 1e5, "path loss")]
)
def test_arrays_given_to_solve_get_the_warnings_of_files(change, hint):
    with pytest.warns(mfris.DataWarning, match=hint):
        mfris.solve([change(x) for x in ARRAYS.values()], {"surface": "none"})
