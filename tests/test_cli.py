import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from support import QUICK_AO_FLAGS, TINY, TINY_FLAGS, draw

import mfris_torch as mfris


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from mfris_torch.cli.parser import build_parser; import mfris_torch.cli.main;"
        "print(build_parser().format_help(), {'torch', 'numpy', 'cvxpy'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "figures" in output
    assert output.endswith("set()\n")


def test_every_public_name_resolves():
    assert all(getattr(mfris, name) is not None for name in mfris.__all__)


def test_generate_then_solve(cli):
    assert cli("generate --scenario blocked --count 5 --out c.npz")[0] == 0
    status, out, _ = cli(
        "solve c.npz --scenario blocked --limit 3 --set weights=[1,2,1] --out s.npz --json"
    )
    with np.load("s.npz", allow_pickle=False) as result:
        assert (result["F"].shape, result["v"].shape) == ((3, 4, 3), (3, 120))
        assert result["sum_rate"] == pytest.approx(result["rates"] @ [1, 2, 1])
        assert (str(result["method"]), str(result["version"])) == ("learned", mfris.__version__)
        assert json.loads(str(result["scenario"]))["direct_loss_db"] == 30
        assert (status, json.loads(out)["sum_rate"]) == (
            0,
            pytest.approx(result["sum_rate"].mean()),
        )


def test_options_for_other_peoples_files(cli):
    arrays = draw(TINY, 3).arrays()
    scipy.io.savemat("c.mat", {"G": arrays["H"][0], "Hr": np.moveaxis(arrays["g"].conj(), 0, 2)})
    flags = "--name H=G g=Hr --conjugated g --no-direct --layout last"
    assert cli(f"solve c.mat {TINY_FLAGS} {flags} --method strongest --out s.npz")[0] == 0
    channels = mfris.Channels(0 * arrays["h"], arrays["H"][[0, 0, 0]], arrays["g"])
    assert (mfris.load_solution("s.npz").fingerprints == channels.fingerprints()).all()


@pytest.mark.long
def test_label_then_compare_prints_clean_json(cli):
    flags = f"{TINY_FLAGS} elements=12 {QUICK_AO_FLAGS} --workers 1"
    assert json.loads(cli(f"label --count 2 {flags} --out l.npz --json")[1])["statuses"] == {
        "ok": 2
    }
    status, out, _ = cli(f"compare l.npz {flags} --methods learned-fast,random --stored l.npz")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:4]] == ["learned-fast", "random", "ao"]


def test_sweep_over_surfaces_with_negative_values(cli):
    line = f"sweep noise_dbm -80,-70 {TINY_FLAGS} --surfaces mf none --count 2 --workers 1"
    rows = json.loads(cli(f"{line} --out s --json")[1])["rows"]
    assert [(row["curve"], row["noise_dbm"]) for row in rows] == [
        (curve, noise) for curve in ("mf: learned-fast", "none: search") for noise in (-80, -70)
    ]


def test_analyze_says_plainly_what_cannot_power_itself(cli):
    assert "MF-RIS           cannot power itself" in cli("analyze")[1]
    assert json.loads(cli("analyze --json")[1])["results"][0]["snr_mf_db"] is None
    assert "SNR 33.2 dB" in cli("analyze --harvested-mw 41.6")[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve missing.npz", "missing.npz: no such file"),
        ("solve nan.npz", "nan.npz: array 'g' holds NaN or infinity in realization 2"),
        ("solve odd.npz", "odd.npz: shapes h (4, 2, 2), H (4, 7, 2), g (4, 2, 8) do not fit"),
        ("solve c.npz --method lerned", "did you mean 'learned'"),
        ("solve c.npz --scenario bloked", "did you mean 'blocked'"),
        ("solve c.npz --set power", "KEY=VALUE"),
        ("solve c.npz --set weights=[1,2,3]", "weights has 3 entries for 2 users"),
        ("solve c.npz --set active_elements=9", "only 8 elements"),
        ("solve c.npz --limit -1", "limit must be"),
        ("solve c.npz --seed -1", "seed must be"),
        ("solve c.npz --effort 0", "effort must be"),
        ("solve c.npz --workers 0", "workers must be"),
        ("solve c.npz --ao start=2", "did you mean 'starts'"),
        ("solve c.npz --checkpoint c.npz", "c.npz: not a readable checkpoint"),
        ("solve c.npz --method ao --warm-start c.npz", "c.npz: not a result"),
        ("solve kept.npz", "would overwrite an input"),
        ("generate --count 0", "realizations must be"),
        ("generate --count 9000000", "over the limit"),
        ("generate --count many", "invalid int value"),
        ("generate --set surface_position=[5,0,5]", "coincide"),
        ("label", "either a channel file or --count"),
        ("label c.npz --method random", "labels come from"),
        ("train c.npz", "c.npz: not valid TOML"),
        ("sweep elements 4 -4", "elements must be"),
        pytest.param(
            "solve c.npz --device cuda",
            "CUDA is not available",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device"),
        ),
    ],
)
def test_bad_input_gets_one_line_and_overwrites_nothing(cli, line, cause):
    arrays = draw(TINY).arrays()
    np.savez("c.npz", **arrays)
    np.savez("odd.npz", **arrays | {"H": arrays["H"][:, 1:]})
    arrays["g"][2, 1, 3] = np.inf
    np.savez("nan.npz", **arrays)
    Path("kept.npz").write_text("kept")
    status, out, err = cli(f"{line} --out kept.npz")
    errors = [text for text in err.splitlines() if not text.startswith("mfris: warning")]
    assert (status, out, len(errors)) == (2, "", 1)
    assert cause in errors[0]
    assert Path("kept.npz").read_text() == "kept"
