import csv
import json

import numpy as np
import pytest
from scipy import stats
from support import BLOCKED, QUICK_AO, TINY, draw

import mfris_torch as mfris
from mfris_torch.experiments.bench import quality
from mfris_torch.experiments.bench.run import run_bench
from mfris_torch.experiments.figures.study import draw_figures
from mfris_torch.options import BENCH_PARTS, FIGURES


def test_compare_reports_paired_statistics_and_reuses_the_ao(tmp_path):
    channels = draw(TINY, 4)
    first = mfris.compare(
        channels, TINY, ["learned-fast", "ao"], out=tmp_path, ao=QUICK_AO, workers=1
    )
    fast, ao = first.solutions.values()
    row = first.rows_by_method["learned-fast"]
    paired = stats.ttest_rel(fast.sum_rate, ao.sum_rate).confidence_interval()
    assert (row["minus_ao_low"], row["minus_ao_high"]) == pytest.approx(tuple(paired))
    assert row["mode_agreement"] == float((fast.alpha == ao.alpha).double().mean())
    assert row["feasible_share"] == 1
    assert json.loads((tmp_path / "compare.json").read_text())["methods"] == first.rows
    assert {"compare.csv", "cdf.png", "rate_vs_time.png"} <= {x.name for x in tmp_path.iterdir()}

    stored = [tmp_path / "ao.npz"]
    again = mfris.compare(channels[:3], TINY, ["ao"], stored=stored, out=tmp_path)
    assert again.rows[0]["seconds_per_realization"] == pytest.approx(ao.seconds / 4)
    assert len(mfris.load_solution(stored[0])) == 4
    with pytest.raises(mfris.InputError, match="other channels"):
        mfris.compare(draw(TINY, 4, seed=1), TINY, ["ao"], stored=stored)
    with pytest.raises(mfris.InputError, match=r"power_dbm was 45.0, now 44"):
        mfris.compare(channels, TINY.replace(power_dbm=44), ["ao"], stored=stored)


def test_compare_shows_what_errors_do_to_the_non_robust_scheme():
    scenario = BLOCKED.replace(kappa2=1e-3)
    robust, naive = mfris.compare(
        draw(scenario), scenario, ["learned-fast", "non-robust"], workers=1
    ).rows
    for row in (robust, naive):
        assert row["certified_rate"] < row["sampled_rate"] < row["nominal_rate"] + 0.01
    assert robust["certified_rate"] > naive["certified_rate"]
    assert robust["outage"] == 0 < naive["outage"]
    assert (robust["feasible_share"], naive["feasible_share"]) == (1, 0)


def test_a_sweep_uses_common_channels(tmp_path):
    curves = ["learned-fast", mfris.Curve("none", "search", {"surface": "none"})]
    rows = mfris.sweep(
        TINY, "beta_max_db", [0, 16], curves, out=tmp_path / "s", count=5, workers=1
    ).rows
    direct = mfris.solve(mfris.generate_channels(TINY, 5), TINY, "learned-fast").sum_rate
    assert rows[0]["rate"] < rows[1]["rate"] == pytest.approx(float(direct.mean()), rel=1e-5)
    assert rows[2]["rate"] == rows[3]["rate"]
    assert {x.name for x in tmp_path.iterdir()} == {"s.csv", "s.png", "s.pdf", "s.parts"}
    with pytest.raises(mfris.InputError, match="count was 5, now 6"):
        mfris.sweep(TINY, "beta_max_db", [0, 16], curves, out=tmp_path / "s", count=6)


@pytest.mark.parametrize("name", [x for x in FIGURES if x not in ("power", "elements", "position")])
def test_figures(tmp_path, name):
    scenario = TINY.replace(users=1, kappa2=1e-3)
    (path,) = draw_figures(
        {"tiny": scenario}, tmp_path, only=[name], quick=True, count=1, workers=1
    )
    assert path.read_bytes().startswith(b"\x89PNG")
    assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    if name != "design":
        with open(path.with_suffix(".csv")) as file:
            assert len({row["curve"] for row in csv.DictReader(file)}) >= 6


def test_every_benchmark_runs(tmp_path, monkeypatch):
    scenarios = {"tiny": TINY.replace(users=1)}
    for name in ("BUILT_IN", "RANGE", "_ABLATED"):
        monkeypatch.setattr(quality, name, scenarios)
    monkeypatch.setattr("mfris_torch.experiments.bench.resources._MEMORY_FACTOR", 1)
    report = run_bench(tmp_path, count=1, workers=1)
    assert tuple(report["parts"]) == BENCH_PARTS
    assert len(report["parts"]["ablation"]) == 6
    assert np.all([row["feasible_share"] == 1 for row in report["parts"]["ao"]])
    assert json.loads((tmp_path / "bench.json").read_text()) == report
