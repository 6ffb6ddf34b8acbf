import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import BLOCKED, QUICK_AO, TINY, draw

import mfris_torch as mfris
from mfris_torch.experiments.bench import (
    compiling,
    errors,
    network,
    operations,
    quality,
    resources,
    setting,
    variations,
)
from mfris_torch.experiments.bench.run import run_bench
from mfris_torch.experiments.figures.study import draw_figures
from mfris_torch.experiments.plotting import style_of
from mfris_torch.experiments.text import table
from mfris_torch.options import BENCH_PARTS, FIGURES


@pytest.mark.long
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


@pytest.mark.long
@pytest.mark.parametrize("name", [x for x in FIGURES if x not in ("power", "elements", "position")])
def test_figures(tmp_path, name):
    scenario = TINY.replace(users=1, kappa2=1e-3)
    (path,) = draw_figures(
        {"tiny": scenario}, tmp_path, only=[name], quick=True, count=1, workers=1
    )
    assert path.read_bytes().startswith(b"\x89PNG")
    assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    if name != "design":
        assert path.with_name(f"{name}-b.pdf").exists()
        with open(path.with_suffix(".csv")) as file:
            assert len({row["curve"] for row in csv.DictReader(file)}) >= 6


def test_a_figure_compares_like_with_like_and_keeps_its_styles():
    scenario = TINY.replace(kappa2=1e-3)
    curves = [
        mfris.Curve("MF-RIS", "learned-fast", {"kappa2": 0}, 0.1),
        mfris.Curve("Passive", "learned-fast", {"kappa2": 0, "surface": "passive"}, 0.1),
        mfris.Curve("Passive, robust", "learned-fast", {"surface": "passive"}, 0.1),
        mfris.Curve("naive", "non-robust", effort=0.1),
    ]
    result = mfris.sweep(scenario, "power_dbm", [45], curves, count=2, workers=1)
    panels = [{line.get_label(): line for line in axes.lines} for axes in result.figure().axes]
    assert [list(x) for x in panels] == [["MF-RIS", "Passive"], *[["Passive", "naive"]] * 3]
    assert {x["Passive"].get_color() for x in panels} == {style_of("passive")["color"]}
    naive = result.rows[-1]
    assert [x["naive"].get_ydata()[0] for x in panels[1:]] == [
        naive[x] for x in ("rate", "delivered_rate", "outage")
    ]
    assert naive["delivered_rate"] < naive["sampled_rate"]


def test_an_active_surface_can_share_the_total_power():
    scenario = mfris.Curve("", "search", {"surface": "active"}, supply_share=0.1).scenario(TINY)
    assert scenario.power + scenario.supply_mw / 1e3 == pytest.approx(TINY.power)


@pytest.mark.long
@pytest.mark.parametrize("part", [x for x in BENCH_PARTS if x not in ("compiling", "device")])
def test_every_benchmark_runs(part, tmp_path, monkeypatch):
    tiny = TINY.replace(users=1)
    for module in (compiling, quality, network, errors, operations, resources, variations):
        for name in ("ONE_SIDED", "RANGE", "PROBLEMS", "ABLATED", "HARDWARE"):
            monkeypatch.setattr(module, name, {"tiny": tiny}, raising=False)
        for name in ("BLOCKED", "LARGE"):
            monkeypatch.setattr(module, name, tiny, raising=False)
    monkeypatch.setattr(resources, "MEMORY_COUNT", 2)
    monkeypatch.setattr(errors, "CASES", errors.CASES[::5])
    monkeypatch.setattr(network, "EFFORTS", (0.1, 0.2))
    monkeypatch.setattr(setting, "TIMINGS", 1)
    monkeypatch.setattr(variations, "OUTAGES", variations.OUTAGES[:1])
    report = run_bench(tmp_path, only=[part], count=1, workers=1)
    rows = report["parts"][part]
    assert len(rows) == {"ablation": 6, "ao": 9}.get(part, len(rows)) > 0
    assert np.all([row.get("feasible_share", 1) == 1 for row in rows])
    assert json.loads((tmp_path / "bench.json").read_text()) == report


@pytest.mark.parametrize("part", ["compiling", "device"])
def test_the_benchmarks_of_agreement_notice_a_difference(part, tmp_path, monkeypatch):
    """A stand-in for the solver loses half of the rate when compiled, or on the other device."""
    solution, rollouts = mfris.solve(draw(TINY, 2), TINY, "learned-fast"), []

    def timed_solve(*_, compile=False, device="cpu", **__):
        other = device != "cpu" if part == "device" else compile
        return replace(solution, sum_rate=solution.sum_rate / (1 + other), seconds=4.0 - 3 * other)

    monkeypatch.setattr(setting, "timed_solve", timed_solve)
    monkeypatch.setattr(
        compiling,
        "improvement_losses",
        lambda _, x, **__: rollouts.append(x.options.compile) or {"modes": solution.sum_rate[0]},
    )
    monkeypatch.setattr("mfris_torch.experiments.bench.run.resolve_device", lambda _: "cpu:0")
    row = run_bench(tmp_path, only=[part], count=1, workers=1)["parts"][part][0]
    assert row["mean_difference"] == pytest.approx(-float(solution.sum_rate.mean()) / 2)
    if part == "device":
        assert (row["agrees"], row["cpu_ms"] / row["ms"]) == (False, 4)
    else:
        assert (row["times_faster"], set(rollouts)) == (4, {False, True})


def test_a_table_shows_shares_as_percentages_and_differences_as_rates():
    text = table([{"search": 0.5, "worst_minus_search": -0.25}])
    assert text.splitlines()[1].split() == ["50.0%", "-0.25"]
