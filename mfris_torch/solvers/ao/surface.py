"""Algorithm 2's convex step: the surface for fixed beamformers, by relaxation with SROCR."""

from dataclasses import dataclass

import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.solvers.ao.conic import surface_solver
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.ao.srocr import srocr
from mfris_torch.solvers.ao.surface_sdp import SurfaceData, solve_surface_sdp


@dataclass(frozen=True)
class RelaxedSurface:
    """Coefficients and relaxed modes (M,), zero for the elements that were left out."""

    v: np.ndarray
    alpha: np.ndarray


def surface_data(
    instance: Instance, design: Incumbent, elements: np.ndarray, penalty: np.ndarray | None
) -> tuple[SurfaceData, float]:
    """The program over `elements`, and the unit of v in it. Without a penalty they are all on."""
    circuit = instance.circuit
    users, factor = instance.served(design)
    unit = max(np.sqrt((np.abs(design.v) ** 2).sum() / len(elements)), 0.05 * circuit.max_amplitude)
    g = unit * instance.g[np.ix_(users, elements)]
    paths = g[:, None] * (instance.H[elements] @ design.F).T
    rows = np.concatenate([paths, (instance.direct[users] @ design.F)[..., None]], 2)
    own = rows[np.arange(len(users)), users] / np.sqrt(design.signal[users, None])
    worth = factor / factor.max() / design.noise[users]
    others = np.arange(design.F.shape[1]) != users[:, None]
    leaks = (rows * np.sqrt(worth[:, None] * others)[..., None]).reshape(-1, rows.shape[2])
    forwarded = circuit.amplifier_noise * worth @ np.abs(g) ** 2

    switch_cost, gain_cost, budget = np.zeros(len(elements)), np.zeros(len(elements)), 1.0
    if circuit.has_modes:
        incident = instance.incident(design.F)
        harvest = instance.harvest(incident) - circuit.harvesting_draw
        scale = 1 / max(harvest.sum(), 1e-9)
        switch_cost = scale * (harvest[elements] + circuit.active_draw)
        gain_cost = scale * circuit.inefficiency * incident[elements] * unit**2
        if penalty is None:
            switch_cost, budget = 0 * switch_cost, max(1 - switch_cost.sum(), 1e-6)
    data = SurfaceData(
        factor=factor / factor.max(),
        signals=own.conj()[:, :, None] * own[:, None],
        harm=leaks.conj().T @ leaks + np.diag(np.append(forwarded, 0)),
        penalty=np.zeros(len(elements)) if penalty is None else penalty,
        limit=(circuit.max_amplitude / unit) ** 2,
        switch_cost=switch_cost,
        gain_cost=gain_cost,
        budget=budget,
        center=design.v[elements] / unit,
    )
    return data, unit


def surface_step(
    instance: Instance,
    design: Incumbent,
    elements: np.ndarray,
    penalty: np.ndarray | None,
    settings: AOSettings,
    history: History,
) -> RelaxedSurface | None:
    """Optimise `elements`; all others harvest.

    Args:
        instance: the realization.
        design: gives F and the point at which the rate is linearised.
        elements: the indices that may amplify.
        penalty: the cost of each one's relaxed mode, or None to keep them all on.
        settings: SROCR's steps and the solver.
        history: receives statuses and rank ratios.
    """
    if not design.signal.any() or not len(instance.served(design)[0]):
        return None
    data, unit = surface_data(instance, design, elements, penalty)
    solver = surface_solver(settings.sdp_solver, len(elements))
    v, alpha = np.zeros_like(design.v), np.zeros_like(design.alpha)

    def relaxation(cuts: np.ndarray | None) -> np.ndarray | None:
        result = solve_surface_sdp(data, None if cuts is None else cuts[0], solver)
        history.count("surface", result.status)
        if result.U is None:
            return None
        alpha[elements] = result.alpha
        return result.U[None]

    vectors = srocr(relaxation, settings, history)
    if vectors is None:
        return None
    v[elements] = unit * vectors[0, :-1] * np.exp(-1j * np.angle(vectors[0, -1]))
    return RelaxedSurface(v, alpha)
