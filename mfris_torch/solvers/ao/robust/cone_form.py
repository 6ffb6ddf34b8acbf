"""The certificate's norm bounds as cones. Their number grows with M; their size does not."""

import cvxpy as cp
import numpy as np
import torch

from mfris_torch.physics.certificate import spectral_bound
from mfris_torch.solvers.ao.robust.setting import Bounds, Expression, Setting


def bounds(setting: Setting, F: Expression, v: Expression) -> Bounds:
    """Bounds for beamformers F (N, K) and coefficients v (A,), of which one is constant."""
    radii, circuit, result = setting.radii, setting.circuit, Bounds()
    magnitude, relayed = cp.abs(v), setting.H @ F
    for k in range(len(setting.users)):
        others, path = setting.others(k), cp.multiply(np.abs(setting.g[k]), magnitude)
        received = setting.direct[k] @ F + cp.multiply(setting.g[k], v) @ relayed
        if radii.per_element:
            radius = setting.xi_h[k] + (1 + radii.kappa_g) * (path @ setting.rows)
            forwarded = (1 + radii.kappa_g) * cp.norm(path)
        else:
            radius = setting.xi_h[k] + setting.xi_cascade[k] * cp.norm(magnitude)
            forwarded = cp.norm(path) + setting.xi_g[k] * cp.max(magnitude)
        hop_error = radii.kappa_g * radii.per_element
        turn = np.exp(-1j * np.angle(setting.amplitudes[k]))
        signal = cp.real(turn * received[k]) - radius * _row_norms(F[:, [k]].T)[0]
        signal -= hop_error * (path @ cp.abs(relayed[:, k]))
        result.inverse_signals.append(cp.power(signal / np.sqrt(setting.signal[k]), -2))

        noise = cp.square(forwarded * np.sqrt(circuit.amplifier_noise / setting.noise[k]))
        if others:
            leak = _row_norms(cp.reshape(received[others], (1, -1), order="C"))[0]
            leak += radius * _spectral(F[:, others], setting.F[:, others])
            leak += hop_error * (path @ _row_norms(relayed[:, others]))
            noise += cp.square(leak / np.sqrt(setting.noise[k]))
        result.noises.append(noise)

    if circuit.amplifies:
        reach, nominal = _spectral(F, setting.F), cp.multiply(magnitude, _row_norms(relayed))
        if radii.per_element:
            output = cp.sum_squares(nominal + cp.multiply(magnitude, setting.rows) * reach)
        else:
            output = cp.square(cp.norm(nominal) + setting.xi_H * cp.max(magnitude) * reach)
        result.draw = circuit.inefficiency * (
            output + circuit.thermal_noise * cp.sum_squares(magnitude)
        )
    return result


def harvest(setting: Setting, F: Expression) -> tuple[Expression, list[object]]:
    """The tangent of the certified harvest in F, with ||F||_2 kept convex, and no constraints."""
    total, by_incident, by_reach = setting.harvest()
    H = setting.instance.H
    slope = (H.conj().T * by_incident) @ H @ setting.F
    change = 2 * cp.real(cp.sum(cp.multiply(slope.conj(), F - setting.F)))
    return total + change + min(by_reach, 0) * (_spectral(F, setting.F) - _schatten(setting.F)), []


def _real(X: Expression) -> tuple[Expression, Expression]:
    return cp.real(X), cp.imag(X)


def _row_norms(X: Expression) -> Expression:
    if X.is_constant():
        return np.linalg.norm(X.value, axis=1)
    return cp.norm(cp.hstack(_real(X)), axis=1)


def _schatten(X: np.ndarray) -> float:
    return float(spectral_bound(torch.from_numpy(X.conj().T @ X)))


def _spectral(X: Expression, now: np.ndarray) -> Expression:
    """||X||_2, scaled to equal the certificate's smooth bound at the current value."""
    if X.is_constant():
        return _schatten(now)
    if X.shape[1] == 1:
        return _row_norms(X.T)[0]
    real, imag = _real(X)
    return (
        _schatten(now)
        / np.linalg.norm(now, 2)
        * cp.sigma_max(cp.bmat([[real, -imag], [imag, real]]))
    )
