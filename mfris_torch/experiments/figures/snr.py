"""The single user's SNR against M_A, for line of sight, Rician and Rayleigh channels."""

import math
from typing import Any

import torch
from matplotlib.figure import Figure

from mfris_torch.analysis.single_user import SingleUser
from mfris_torch.experiments.plotting import BAR, add_legend, new_panels, style_of, styled
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.generation import generate_channels
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.iteration import Iterate, refine
from mfris_torch.solvers.refinement.retraction import settle

_FADINGS = {"line of sight": math.inf, "Rician": 3.0, "Rayleigh": -math.inf}
_SURFACES = {"mf": "MF-RIS", "self-sustaining": "Self-sustaining"}


def snr_rows(count: int, seed: int) -> list[dict[str, Any]]:
    """The paper's example with the first M_A elements on.

    Line of sight comes from the closed forms. Fading channels are optimised numerically, and a
    realization that cannot power itself counts with an SNR of zero.
    """
    link, rows = SingleUser(), []
    for surface, name in _SURFACES.items():
        closed_form = link.snr_mf if surface == "mf" else link.snr_self_sustaining
        for fading, factor in _FADINGS.items():
            scenario = link.scenario.replace(surface=surface, rician_db=factor)
            problem = Problem.of(_faded(link, scenario, count, seed), scenario)
            for active in range(1, int(link.self_sustaining_optimum()) + 3):
                snr = closed_form(active) if factor == math.inf else _best_snr(problem, active)
                mean = float(snr.mean())
                rows.append(
                    {
                        "curve": f"{name}, {fading}",
                        "active_elements": active,
                        "snr_db": 10 * math.log10(mean) if mean else None,
                        "powered_share": float((snr > 0).double().mean()),
                    }
                )
    return rows


@styled()
def snr_figure(rows: list[dict[str, Any]]) -> Figure:
    """A panel for each fading. A curve ends where most realizations cannot power themselves."""
    x_label = "Amplifying or reflecting elements $M_A$"
    labels = [(x_label, "Mean SNR (dB)", fading[0].upper() + fading[1:]) for fading in _FADINGS]
    figure, panels = new_panels(labels)
    for axes, fading in zip(panels, _FADINGS, strict=True):
        for surface, name in _SURFACES.items():
            own = [row for row in rows if row["curve"] == f"{name}, {fading}"]
            shown = [row for row in own if row["powered_share"] >= 0.5]
            x, y = ([row[key] for row in shown] for key in ("active_elements", "snr_db"))
            axes.plot(x, y, label=name, **style_of(surface))
            axes.plot(x[-1:], y[-1:], label="the most that can be powered", **BAR)
        if axes is not panels[0]:
            axes.sharey(panels[0])
    panels[0].autoscale()
    add_legend(figure)
    return figure


def _faded(link: SingleUser, scenario: Scenario, count: int, seed: int) -> Channels:
    unit = scenario.replace(reference_loss_db=0, exponent_bs_surface=0, exponent_surface_user=0)
    drawn = generate_channels(unit, count, seed, dtype=torch.complex128)
    return Channels(0 * drawn.h, link.h2.sqrt() * drawn.H, link.g2.sqrt() * drawn.g)


def _best_snr(problem: Problem, count: int) -> torch.Tensor:
    alpha = torch.zeros_like(problem.H_power)
    alpha[:, :count] = 1
    active = ActiveProblem.of(problem, alpha)
    F = torch.ones_like(problem.direct)
    v = (active.g[:, 0] * active.H[..., 0]).conj().sgn() * problem.rules.circuit.max_amplitude
    state = refine(active, Iterate.at(active, settle(active, F, v)), 15)
    return state.point.sinr[:, 0] * (knowledge_of(active).supply(F).spare >= 0)
