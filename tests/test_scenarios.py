import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BLOCKED, PAPER

import mfris_torch as mfris
from mfris_torch.files.scenarios import parse_settings

TEXT = '# Büro\nbase = "blocked"\npower_dbm = 40\nweights = [1, 2, 1]\nsurface = "passive"\n'


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("change", [str, str.upper, lambda text: text.replace("\n", "\r\n")])
def test_scenario_files_as_people_save_them(tmp_path, encoding, change):
    (tmp_path / "s.toml").write_bytes(change(TEXT).encode(encoding))
    expected = BLOCKED.replace(power_dbm=40, weights=(1, 2, 1), surface="passive")
    assert mfris.load_scenario(tmp_path / "s.toml") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("power_dmb = 3", "did you mean 'power_dbm'"),
        ("elements = -3", "elements must be a whole number"),
        ("elements = 1e9", "elements must be a whole number from 1 to 16,384"),
        ("power_dbm = nan", "power_dbm must be a number"),
        ('power_dbm = "high"', "power_dbm must be a number"),
        ("users = 2\nUSERS = 3", "given twice"),
        ("weights = [0, 0]", "above zero"),
        ("", "empty"),
        ("# a comment\n", "empty"),
        ("users = ", "not valid TOML"),
        ("format_version = 3", "version 3 is unknown"),
    ],
)
def test_bad_scenario_files_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(mfris.InputError, match=rf"s.toml: .*{cause}"):
        mfris.load_scenario(tmp_path / "s.toml")


@given(
    st.floats(-100, 120), st.sampled_from([3, math.inf, -math.inf]), st.none() | st.integers(0, 9)
)
def test_scenarios_survive_a_file(tmp_path_factory, power, rician, active):
    scenario = PAPER.replace(power_dbm=power, rician_db=rician, active_elements=active)
    path = tmp_path_factory.mktemp("scenario") / "s.toml"
    mfris.save_scenario(scenario, path)
    assert mfris.load_scenario(path) == scenario


def test_settings_from_the_command_line():
    items = ["Surface=none", "weights=[1,2,1]", "surface_y=9", "kappa2=.01", "active_elements=none"]
    assert PAPER.replace(**parse_settings(items)) == mfris.Scenario(
        surface="none", weights=(1, 2, 1), surface_position=(0, 9, 10), kappa2=0.01
    )
