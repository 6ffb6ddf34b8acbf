"""The paper's whole numerical study for one scenario."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mfris_torch.api.solving import solve
from mfris_torch.errors import RangeWarning, require_count, unknown
from mfris_torch.experiments.curves import Curve
from mfris_torch.experiments.figures.convergence import convergence_figure, convergence_rows
from mfris_torch.experiments.figures.design import design_figure
from mfris_torch.experiments.figures.snr import snr_figure, snr_rows
from mfris_torch.experiments.plotting import panels_alone, save_figure
from mfris_torch.experiments.sweep import sweep
from mfris_torch.experiments.sweep_figure import ROBUST_SUFFIX
from mfris_torch.files.atomic import PathLike, check_output
from mfris_torch.files.tables import write_csv
from mfris_torch.options import FIGURES, NON_ROBUST
from mfris_torch.physics.generation import generate_channels
from mfris_torch.scenario import Scenario

PAPER_KAPPA2 = 0.1
# The part of the total power that supplies an active surface.
_SUPPLY_SHARE = 0.1
_SURFACES = {
    "mf": "MF-RIS",
    "self-sustaining": "Self-sustaining",
    "active": f"Active, {_SUPPLY_SHARE:.0%} of the power",
    "passive": "Passive",
    "none": "No surface",
}
_PERFECT: dict[str, Any] = dict.fromkeys(
    ("kappa2_direct", "kappa2_bs_surface", "kappa2_surface_user")
) | {"kappa2": 0}


@dataclass(frozen=True)
class _Axis:
    key: str
    values: Sequence[float]
    changes: Mapping[str, Any] = field(default_factory=dict)
    label: str | None = None


_POWERS = (15, 20, 25, 30, 35, 40, 45)
_SWEEPS = {
    "active": _Axis(
        "active_elements", (1, 4, 8, 14, 22, 32, 44, 60), {"elements": 130, "power_dbm": 40}
    ),
    "power": _Axis("power_dbm", _POWERS, label=r"Base station power $P_\mathrm{BS}$ (dBm)"),
    "total-power": _Axis(
        "power_dbm",
        _POWERS,
        {"charge_passive_power": True},
        r"Total power $P_\mathrm{total}$ (dBm)",
    ),
    "elements": _Axis("elements", (40, 80, 120, 160, 200)),
    "position": _Axis("surface_y", (0, 5, 12, 20, 30, 40), {"power_dbm": 40}),
    "kappa2": _Axis("kappa2", (1e-4, 1e-3, 1e-2, 1e-1)),
}


def draw_figures(
    scenarios: Mapping[str, Scenario],
    out: PathLike,
    *,
    only: Sequence[str] = FIGURES,
    quick: bool = False,
    count: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "cpu",
    compile: bool = False,
    progress: bool = False,
) -> list[Path]:
    """Write each figure as PNG, PDF and CSV under `out`/NAME, and return the PNGs. It resumes.

    Where a figure has several panels, each is also written alone, as NAME-a, NAME-b and so on.

    Args:
        scenarios: by name. Without errors of its own, one gets the paper's kappa2 of 0.1 for
            its imperfect-CSI curves.
        out: a folder.
        only: names from `FIGURES`.
        quick: few realizations and a low effort.
        count: realizations for each point; by default 100, or 8 when quick.
        seed, workers, scheduler, device, compile, progress: as for `sweep`.
    """
    for name in only:
        if name not in FIGURES:
            raise unknown("figure", name, FIGURES)
    check_output(out)
    count = (8 if quick else 100) if count is None else count
    require_count("count", count)
    run: dict[str, Any] = {
        "seed": seed,
        "workers": workers,
        "scheduler": scheduler,
        "progress": progress,
    }
    batched: dict[str, Any] = {"device": device, "compile": compile}
    stems = []
    if "snr" in only:
        stems.append(Path(out) / "snr")
        rows = snr_rows(min(20 * count, 2000), seed)
        write_csv(f"{stems[-1]}.csv", rows)
        _save(snr_figure(rows), stems[-1])
    for title, scenario in scenarios.items():
        uncertain = scenario if scenario.robust else scenario.nominal().replace(kappa2=PAPER_KAPPA2)
        for name in (name for name in only if name != "snr"):
            stems.append(stem := Path(out) / title / name)
            if name == "convergence":
                rows = convergence_rows(uncertain, stem, count=max(1, count // 16), **run)
                write_csv(f"{stem}.csv", rows)
                _save(convergence_figure(rows), stem)
            elif name == "design":
                channels = generate_channels(scenario, 1, seed)
                save_figure(design_figure(channels, solve(channels, scenario, "search")), stem)
            else:
                axis, curves = _SWEEPS[name], _curves(name, 0.25 if quick else 1.0)
                base = uncertain.replace(**axis.changes)
                with warnings.catch_warnings():
                    # The lowest powers lie outside the training range, but power no element.
                    warnings.simplefilter("ignore", RangeWarning)
                    result = sweep(
                        base, axis.key, axis.values, curves, out=stem, count=count, **run | batched
                    )
                _save(result.figure(x_label=axis.label), stem)
    return [Path(f"{stem}.png") for stem in stems]


def _save(figure: Figure, stem: Path) -> None:
    save_figure(figure, stem)
    for letter, panel in zip(
        "abcdef", panels_alone(figure) if len(figure.axes) > 1 else (), strict=False
    ):
        save_figure(panel, f"{stem}-{letter}")


def _curves(figure: str, effort: float) -> list[Curve]:
    """Each surface with perfect and imperfect knowledge, and the schemes that ignore errors."""
    surfaces = {
        key: name for key, name in _SURFACES.items() if key != "active" or figure == "total-power"
    }
    curves = []
    for suffix, knowledge in (("", _PERFECT), (ROBUST_SUFFIX, {}))[figure == "kappa2" :]:
        curves += [
            Curve(
                name + suffix,
                "learned-fast",
                knowledge | {"surface": key},
                effort,
                _SUPPLY_SHARE * (key == "active"),
            )
            for key, name in surfaces.items()
        ]
    curves += [
        Curve(f"{_SURFACES[x]}, non-robust", NON_ROBUST, {"surface": x}, effort)
        for x in ("mf", "none")
    ]
    if figure == "kappa2":
        balls = {"surface": "mf", "uncertainty": "paper"}
        curves.append(Curve("MF-RIS, paper's error balls", "learned-fast", balls, effort))
    return curves
