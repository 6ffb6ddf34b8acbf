"""The paper's LMIs: Lemma 1 with the S-procedure, and general sign-definiteness.

Each error is scaled to a unit ball, and each ball has one multiplier. The `paper` model has one
ball for a whole matrix and `per-element` one for each row. The matrices have order about M N.
"""

import cvxpy as cp
import numpy as np

from mfris_torch.solvers.ao.robust.setting import Bounds, Expression, Setting


def bounds(setting: Setting, F: Expression, v: Expression) -> Bounds:
    """Bounds for beamformers F (N, K) and coefficients v (A,), of which one is constant."""
    radii, circuit, result = setting.radii, setting.circuit, Bounds()
    count, antennas = setting.H.shape
    ball_of_row = np.arange(count) * radii.per_element
    # The errors of h_k and of the cascade G_k act through (1, v) kron F.
    spread = _kron(cp.hstack([np.ones(1), v]), F)
    spread_now = np.kron(np.append(1, setting.v)[:, None], setting.F)
    balls = np.repeat(np.append(0, 1 + ball_of_row), antennas)
    growth = radii.kappa_H + radii.kappa_g + radii.kappa_H * radii.kappa_g
    for k in range(len(setting.users)):
        cascade = setting.g[k][:, None] * setting.H
        estimate = np.concatenate([setting.direct[k], cascade.ravel()])
        rows, g_radii = np.full(count, setting.xi_cascade[k]), np.full(count, setting.xi_g[k])
        if radii.per_element:
            rows = growth * np.linalg.norm(cascade, axis=1)
            g_radii = radii.kappa_g * np.abs(setting.g[k])
        # A received amplitude is (error, 1) @ lift @ spread.
        lift = np.vstack([np.diag(np.repeat(np.append(setting.xi_h[k], rows), antennas)), estimate])

        signal, scaled = cp.Variable(), lift / np.sqrt(setting.signal[k])
        result.constraints.append(
            _square_above(signal, scaled @ spread[:, [k]], scaled @ spread_now[:, [k]], balls)
        )
        result.inverse_signals.append(cp.inv_pos(signal))

        leak, forwarded = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        if others := setting.others(k):
            scaled = lift / np.sqrt(setting.noise[k])
            result.constraints.append(_square_below(leak, scaled @ spread[:, others], balls))
        if circuit.amplifier_noise:
            scaled = np.vstack([np.diag(g_radii), setting.g[k]])
            scaled = scaled * np.sqrt(circuit.amplifier_noise / setting.noise[k])
            result.constraints.append(_square_below(forwarded, scaled @ cp.diag(v), ball_of_row))
        result.noises.append(leak + forwarded)

    if circuit.amplifies:
        rows = setting.rows if radii.per_element else np.full(count, setting.xi_H)
        lift = np.vstack([np.diag(np.repeat(rows, antennas)), setting.H.ravel()])
        blocks = cp.hstack([_kron(cp.multiply(unit, v), F) for unit in np.eye(count)])
        output = cp.Variable()
        result.constraints.append(
            _square_below(output, lift @ blocks, np.repeat(ball_of_row, antennas))
        )
        result.draw = circuit.inefficiency * (output + circuit.thermal_noise * cp.sum_squares(v))
    return result


def harvest(setting: Setting, F: Expression) -> tuple[Expression, list[object]]:
    """The S-procedure for the harvested power, with the logistic curve replaced by its tangent.

    The paper's matrices of order M N + 1 are zero outside one row's block, so each has N + 1.
    """
    instance, now, per_element = setting.instance, setting.F, setting.radii.per_element
    harvesting = np.flatnonzero(setting.design.alpha == 0)
    amplitude = np.linalg.norm(instance.H @ now, axis=1)
    if per_element:
        amplitude = np.maximum(amplitude - setting.all_rows * np.linalg.norm(now, 2), 0)
    incident = amplitude**2 + setting.circuit.thermal_noise
    slope = instance.harvest_slope(incident)
    covariance = F @ now.conj().T + now @ F.H - now @ now.conj().T
    multipliers = cp.Variable(len(harvesting) if per_element else 1, nonneg=True)
    least, antennas, constraints = cp.Variable(len(harvesting)), len(now), []
    for slot, m in enumerate(harvesting):
        radius = setting.all_rows[m] if per_element else setting.xi_H
        lift = np.vstack([radius * np.eye(antennas), instance.H[m]])
        diagonal = cp.hstack([multipliers[slot * per_element] * np.ones(antennas), -least[[slot]]])
        constraints.append(
            _positive(slope[m] * lift @ covariance @ lift.conj().T + cp.diag(diagonal))
        )
    offset = (instance.harvest(incident) - slope * amplitude**2)[harvesting].sum()
    return offset + cp.sum(least) - cp.sum(multipliers), constraints


def _kron(vector: Expression, matrix: Expression) -> Expression:
    """The rows vector_i * matrix, stacked."""
    if vector.is_constant():
        return np.kron(vector.value[:, None], np.eye(matrix.shape[0])) @ matrix
    repeated = np.kron(np.eye(vector.size), np.ones((matrix.shape[0], 1))) @ vector
    return cp.diag(repeated) @ np.tile(matrix.value, (vector.size, 1))


def _positive(matrix: Expression) -> object:
    real, imag = cp.real(matrix), cp.imag(matrix)
    return cp.bmat([[real, -imag], [imag, real]]) >> 0


def _multiplier_block(corner: Expression, balls: np.ndarray) -> Expression:
    """diag(the multiplier of each error entry, corner - the sum of the multipliers)."""
    multipliers = cp.Variable(balls.max() + 1, nonneg=True)
    last = cp.reshape(corner - cp.sum(multipliers), (1,), order="C")
    return cp.diag(cp.hstack([multipliers[balls], last]))


def _square_above(bound: Expression, y: Expression, now: np.ndarray, balls: np.ndarray) -> object:
    """Lemma 1 and the S-procedure: |(error, 1) @ y|^2 >= bound, linearised at y = now."""
    tangent = y @ now.conj().T + now @ y.H - now @ now.conj().T
    return _positive(tangent + _multiplier_block(-bound, balls))


def _square_below(bound: Expression, Y: Expression, balls: np.ndarray) -> object:
    """Schur complement and sign-definiteness: ||(error, 1) @ Y||^2 <= bound."""
    return _positive(cp.bmat([[_multiplier_block(bound, balls), Y], [Y.H, np.eye(Y.shape[1])]]))
