"""From one's own channels and methods to a figure."""

import re

import pytest
import torch
from support import TINY, draw

import mfris_torch as mfris
from mfris_torch.experiments.plotting import BAND, panels_alone

PASSIVE = TINY.replace(surface="passive")


def own_model(scenario, count, seed):
    return draw(scenario.replace(rician_db=-100), count, seed + 7)


def matched(channels, scenario):
    F = channels.h.mT * scenario.power**0.5 / channels.h.norm(dim=(1, 2), keepdim=True)
    return F, 0 * channels.g[:, 0]


def test_a_sweep_takes_ones_own_channels_functions_objectives_and_checkpoints(tmp_path):
    curves = [
        matched,
        mfris.Curve("fair", "learned-fast", effort=0.1, objective=lambda link: link.rates),
        mfris.Curve(
            "untrained", "learned-fast", effort=0.1, checkpoint=(untrained := mfris.Predictor(4, 1))
        ),
    ]
    options = {"channels": own_model, "out": tmp_path / "s", "count": 3, "workers": 1}
    rows = mfris.sweep(TINY, "elements", [8, 12], curves, **options).rows
    channels = own_model(scenario := TINY.replace(elements=12), 3, 0)
    expected = [
        mfris.sum_rate(channels, *matched(channels, scenario), scenario),
        mfris.solve(
            channels, scenario, "learned-fast", effort=0.1, objective=lambda x: x.rates
        ).objective,
        mfris.solve(channels, scenario, "learned-fast", effort=0.1, checkpoint=untrained).sum_rate,
    ]
    assert [x["rate"] for x in rows[1::2]] == pytest.approx([float(x.mean()) for x in expected])

    stamps = {x: x.stat().st_mtime_ns for x in tmp_path.glob("s.parts/*.npz")}
    assert mfris.sweep(TINY, "elements", [8, 12], curves, **options).rows == rows
    assert stamps == {x: x.stat().st_mtime_ns for x in stamps}
    with pytest.raises(mfris.InputError, match="different settings: channels"):
        mfris.sweep(TINY, "elements", [8, 12], curves, **options | {"channels": draw})
    curves[1] = mfris.Curve(
        "fair", "learned-fast", effort=0.1, objective=lambda link: 2 * link.rates
    )
    with pytest.raises(mfris.InputError, match=r"fair\.own_objective"):
        mfris.sweep(TINY, "elements", [8, 12], curves, **options)


@pytest.mark.long
def test_workers_run_functions_that_exist_only_here():
    curves = [
        mfris.Curve("mine", lambda x, y: matched(x, y)),
        mfris.Curve("fair", "search", effort=0.01, objective=lambda x: x.rates),
    ]
    one, two = (
        mfris.sweep(TINY, "power_dbm", [45], curves, channels=own_model, count=2, workers=x).rows
        for x in (1, 2)
    )
    assert one == two


def test_a_channel_file_serves_keys_that_do_not_change_it(cli):
    mfris.save_channels(channels := draw(PASSIVE, 3), "c.npz")
    line = "--channels c.npz --set surface=passive --methods random-phases --effort 0.1 --workers 1"
    assert cli(f"sweep power_dbm 30 40 {line} --out s")[0] == 0
    expected = mfris.solve(
        channels, {"surface": "passive", "power_dbm": 40}, "random-phases", effort=0.1
    )
    assert mfris.load_sweep("s").rows[1]["rate"] == pytest.approx(float(expected.sum_rate.mean()))
    assert "elements changes the channels" in cli(f"sweep elements 4 16 {line} --out t")[2]
    assert cli("plot s.csv --out again.pdf")[0] == 0


def test_compare_takes_curves_and_so_compares_surfaces():
    curves = [mfris.Curve(x, "learned-fast", {"surface": x}, 0.1) for x in ("mf", "passive")]
    result = mfris.compare(channels := draw(TINY, 2), TINY, curves, workers=1)
    expected = mfris.solve(channels, PASSIVE, "learned-fast", effort=0.1).sum_rate
    assert result.rows[1]["rate"] == pytest.approx(float(expected.mean()))
    assert [x["feasible_share"] for x in result.rows] == [1, 1]
    with pytest.raises(mfris.InputError, match="rician_db changes the channels"):
        mfris.compare(channels, TINY, [mfris.Curve("x", "search", {"rician_db": 0})])


@pytest.mark.parametrize("surface", ["passive", "mf"])
def test_random_phases_stay_random_and_the_beamformers_do_not(surface):
    scenario = TINY.replace(surface=surface, elements=32, users=1, direct_loss_db=70)
    channels = draw(scenario, 6)
    solution, other = (
        mfris.solve(channels, scenario.replace(power_dbm=x), "random-phases", effort=0.2)
        for x in (45, 46)
    )
    both = (solution.alpha & other.alpha) > 0
    assert both.any(1).all()
    torch.testing.assert_close(solution.v[both].sgn(), other.v[both].sgn(), atol=1e-4, rtol=0)
    if surface == "passive":
        combined = channels.h.conj() + (channels.g.conj() * solution.v[:, None]) @ channels.H
        snr = combined.abs().square().sum((1, 2)) * scenario.power / scenario.noise
        torch.testing.assert_close(solution.sum_rate, torch.log2(1 + snr), rtol=1e-4, atol=0)


def test_a_stored_sweep_is_joined_and_drawn_for_a_journal(tmp_path):
    curves = [
        mfris.Curve(x, "learned-fast", {"nmse": y}, 0.1) for x, y in (("-3", 0), ("est.", 0.01))
    ]
    result = mfris.sweep(
        PASSIVE, "power_dbm", [30, 40], curves, out=tmp_path / "s", count=2, workers=1
    )
    stored = mfris.load_sweep(tmp_path / "s.csv")
    assert (stored.key, stored.rows) == (result.key, result.rows)
    joined = stored.join(
        {"curve": "mine", "power_dbm": x, "rate": torch.tensor(x / 8)} for x in (30, 40)
    )
    joined.save(tmp_path / "t")
    figure = mfris.load_sweep(tmp_path / "t").figure()
    assert {x.get_label(): list(x.get_ydata()) for x in figure.axes[0].lines}["mine"] == [3.75, 5]
    assert [x.get_text() for x in figure.legends[0].texts] == ["-3", "mine", "est.", BAND]
    assert not any(x.get_title() for x in figure.axes)
    assert figure.axes[0].xaxis.label.get_fontsize() == 8
    alone = panels_alone(figure)
    assert [[x.get_ylabel() for x in y.axes] for y in alone] == [
        [x.get_ylabel()] for x in figure.axes
    ]
    alone[1].savefig(tmp_path / "alone.pdf")
    for name in ("t.pdf", "alone.pdf"):
        content = (tmp_path / name).read_bytes()
        assert b"/FontFile2" in content
        assert b"/Type3" not in content
        assert re.search(rb"/MediaBox \[ 0 0 252 ", content)
    with pytest.raises(mfris.InputError, match="needs 'power_dbm'"):
        stored.join([{"curve": "x", "rate": 1}])
