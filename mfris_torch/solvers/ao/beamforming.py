"""Algorithm 1: the beamformers for a fixed surface, by semidefinite relaxation with SROCR."""

from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.physics.harvesters import Logistic
from mfris_torch.solvers.ao.conic import real_form, solve_program, solved
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.ao.srocr import srocr


def beamforming_step(
    instance: Instance, design: Incumbent, v: np.ndarray, settings: AOSettings, history: History
) -> np.ndarray | None:
    """New beamformers (N, K) for coefficients v, with the bounds taken at `design`."""
    users, factor = instance.served(design)
    if not len(users):
        return None
    channel = instance.combined(v)[users]
    outer = channel.conj()[:, :, None] * channel[:, None]
    weighted = outer * (factor / design.noise[users])[:, None, None]
    harm = weighted.sum(0) - weighted

    # F_k = W_k X_k W_k^H. Unwhitened, the nulls put eigenvalues 1e4 apart and the solver fails.
    antennas = channel.shape[1]
    values, vectors = np.linalg.eigh(harm / factor.max() + np.eye(antennas))
    norms = np.linalg.norm(design.F[:, users], axis=0)
    whitening = vectors / np.sqrt(np.maximum(values, 1))[:, None] * norms[:, None, None]
    basis = _hermitian_basis(antennas)
    lifted = whitening[:, None] @ basis @ whitening.conj().transpose(0, 2, 1)[:, None]

    def functional(matrices: np.ndarray) -> np.ndarray:
        """Coefficients (K, N^2) of Tr(A_k F_k), for A of shape (K, N, N) or (N, N)."""
        return np.einsum("kab,kiba->ki", np.broadcast_to(matrices, outer.shape), lifted).real

    data: dict[str, Any] = {
        "factor": factor / factor.max(),
        "signal": functional(outer) / design.signal[users, None],
        "harm": functional(harm) / factor.max(),
        "power": functional(np.eye(antennas)),
    }
    gram, energy = _energy_terms(instance, design, v, lifted)
    data |= energy | {"yield": functional(gram)}
    program = _program(antennas, len(users), len(energy.get("shift", ())))

    def relaxation(cuts: np.ndarray | None) -> np.ndarray | None:
        data["cut_slack"] = float(cuts is None)
        data["cut"] = 0 * data["power"]
        if cuts is not None:
            data["cut"] = np.einsum("kab,iba->ki", cuts, basis).real
        status = solve_program(program, data)
        history.count("beamforming", status)
        return np.tensordot(program.var_dict["x"].value, basis, 1) if solved(status) else None

    beams = srocr(relaxation, settings, history)
    if beams is None:
        return None
    F = np.zeros_like(design.F)
    F[:, users] = np.einsum("kab,kb->ak", whitening, beams)
    # The relaxation forgets each column's phase; keeping the old one keeps iterates comparable.
    return F * np.exp(1j * np.angle((F.conj() * design.F).sum(0)))


def _energy_terms(
    instance: Instance, design: Incumbent, v: np.ndarray, lifted: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The balance as Tr(gram sum_k F_k) - sum_m decay_m exp(shift_m - exponent_m x) >= need."""
    circuit, H = instance.circuit, instance.H
    if not circuit.has_modes or not design.alpha.any():
        return np.zeros((H.shape[1],) * 2), {"need": -1.0}
    logistic = circuit.harvester
    assert isinstance(logistic, Logistic)
    incident, harvesting = instance.incident(design.F), 1 - design.alpha
    radiated = incident - circuit.thermal_noise
    slope = harvesting * instance.harvest_slope(incident)
    drain = circuit.inefficiency * np.abs(v) ** 2
    need = instance.static(design.alpha) + drain.sum() * circuit.thermal_noise
    scale = 1 / max(need, 1e-2)
    need -= harvesting @ instance.harvest(incident)
    if (np.abs(H) ** 2).sum(1).max() <= logistic.threshold:
        # The logistic curve is convex here, so its tangent is a bound, and tighter than the cone.
        gram = (H.conj().T * (slope - drain)) @ H
        return scale * gram, {"need": scale * (need + slope @ radiated)}
    decay = slope / logistic.steepness
    exponent = np.einsum("ma,kiab,mb->mki", H, lifted, H.conj(), optimize=True).real
    return -scale * (H.conj().T * drain) @ H, {
        "need": scale * (need - decay.sum()),
        "decay": scale * decay,
        "shift": logistic.steepness * radiated * harvesting,
        "exponent": logistic.steepness * exponent.reshape(len(H), -1) * harvesting[:, None],
    }


@lru_cache(maxsize=32)
def _hermitian_basis(size: int) -> np.ndarray:
    """A real basis (n^2, n, n) of the Hermitian matrices."""
    units = np.eye(size * size).reshape(-1, size, size)
    lower = np.tril(np.ones((size, size))).reshape(-1, 1, 1)
    mirrored = units.transpose(0, 2, 1)
    return np.where(lower, units + mirrored, 1j * (units - mirrored)) / 2


@lru_cache(maxsize=64)
def _program(antennas: int, users: int, cones: int) -> cp.Problem:
    """The relaxation, compiled once for each size. `cones` counts its exponential cones."""
    shape = (users, antennas**2)
    x = cp.Variable(shape, name="x")

    def traces(name: str) -> cp.Expression:
        return cp.sum(cp.multiply(cp.Parameter(shape, name=name), x), axis=1)

    inverse_signal, supply = cp.Variable(users), cp.sum(traces("yield"))
    embedding = real_form(_hermitian_basis(antennas)).reshape(antennas**2, -1).T
    constraints = [
        cp.reshape(embedding @ x[k], (2 * antennas,) * 2, order="C") >> 0 for k in range(users)
    ]
    if cones:
        bound = cp.Variable(cones)
        exponent = cp.Parameter((cones, x.size), name="exponent") @ cp.vec(x, order="C")
        constraints.append(cp.exp(cp.Parameter(cones, name="shift") - exponent) <= bound)
        supply = supply - cp.Parameter(cones, name="decay") @ bound
    constraints += [
        cp.inv_pos(traces("signal")) <= inverse_signal,
        cp.sum(traces("power")) <= 1,
        supply >= cp.Parameter(name="need"),
        traces("cut") + cp.Parameter(name="cut_slack") >= 0,
    ]
    loss = cp.Parameter(users, name="factor") @ inverse_signal + cp.sum(traces("harm"))
    return cp.Problem(cp.Minimize(loss), constraints)
