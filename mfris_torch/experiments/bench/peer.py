"""A passive surface against what a researcher would write: SciPy's L-BFGS from several starts."""

import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy.optimize import minimize

from mfris_torch.experiments.bench.setting import BLOCKED, Bench, Row
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.physics.access import sum_rate
from mfris_torch.runs.threads import limited_threads

# The sizes and about the SNR of the best-known published set for this problem.
PASSIVE = BLOCKED.replace(surface="passive", users=4, elements=100, power_dbm=5)
_STARTS = (1, 2, 4, 8)


def against_lbfgs(bench: Bench) -> Iterator[Row]:
    """Both on one core. The peer's designs are scored by the same model."""
    channels = bench.channels(PASSIVE, max(bench.count, bench.scaled(500)))
    fast = timed_solve(channels, PASSIVE, "learned-fast", 1)
    part = channels[: bench.count].to(dtype=torch.complex128)
    own_rate, own_time = float(fast.sum_rate[: bench.count].mean()), seconds_each(fast)
    yield {"method": "learned-fast", "rate": own_rate, "ms": 1e3 * own_time, "times_slower": 1.0}

    scale, rng = math.sqrt(PASSIVE.power / PASSIVE.noise), np.random.default_rng(bench.seed)
    arrays, rates, seconds = part.arrays(), [], 0.0
    for starts in range(1, max(_STARTS) + 1):
        with limited_threads(1):
            started = time.perf_counter()
            designs = [
                lbfgs_design(scale * h.conj(), H, scale * g.conj(), rng)
                for h, H, g in zip(*arrays.values(), strict=True)
            ]
            seconds += (time.perf_counter() - started) / len(part)
        F, v = (torch.from_numpy(np.stack(x)) for x in zip(*designs, strict=True))
        rates.append(sum_rate(part, F * math.sqrt(PASSIVE.power), v, PASSIVE))
        if starts in _STARTS:
            rate = float(torch.stack(rates).amax(0).mean())
            yield {
                "method": f"L-BFGS, best of {starts}",
                "rate": rate,
                "ms": 1e3 * seconds,
                "times_slower": seconds / own_time,
            }


def lbfgs_design(
    direct: np.ndarray, H: np.ndarray, g: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Unit-norm F and v from random phases and matched beams, for unit noise and power."""
    angles = rng.uniform(0, 2 * math.pi, len(H))
    matched = (direct + (g * np.exp(1j * angles)) @ H).conj().T
    start = np.concatenate([angles, (matched / np.linalg.norm(matched)).ravel().view(float)])
    x = minimize(negative_rate, start, (direct, H, g), "L-BFGS-B", jac=True).x
    beams = x[len(H) :].view(complex).reshape(matched.shape)
    return beams / np.linalg.norm(beams), np.exp(1j * x[: len(H)])


def negative_rate(
    x: np.ndarray, direct: np.ndarray, H: np.ndarray, g: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the sum-rate in nats and its gradient, in the phases and the unnormalised beams."""
    v, beams = np.exp(1j * x[: len(H)]), x[len(H) :].view(complex).reshape(direct.T.shape)
    norm = np.linalg.norm(beams)
    F, combined = beams / norm, direct + (g * v) @ H
    amplitudes = combined @ F
    power = abs(amplitudes) ** 2
    total = 1 + power.sum(1, keepdims=True)
    noise = total - power.diagonal()[:, None]
    pull = amplitudes * (1 / total - (1 - np.eye(len(g))) / noise)
    by_F = combined.conj().T @ pull
    by_beams = 2 * (by_F - F * np.vdot(F, by_F).real) / norm
    by_angle = -2 * (v * (g * (pull.conj() @ (H @ F).T)).sum(0)).imag
    return -float(np.log(total / noise).sum()), -np.concatenate(
        [by_angle, by_beams.ravel().view(float)]
    )
