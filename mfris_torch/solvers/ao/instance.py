"""One realization in NumPy, scored by the same torch model as every other method."""

from dataclasses import dataclass

import numpy as np
import torch

from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.retraction import fit_budget, limit_amplitudes, settle

_LEAST_SINR_SHARE = 1e-5


@dataclass(frozen=True)
class Incumbent:
    """A scored design: F (N, K), v and alpha (M,), and the value in nats.

    `signal` and `noise` (K,) are the paper's 1 / A_k and B_k, where its bound R^lb is tight.
    """

    F: np.ndarray
    v: np.ndarray
    alpha: np.ndarray
    value: float
    signal: np.ndarray
    noise: np.ndarray


class Instance:
    """The channels of a one-row, double-precision `Problem`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.circuit = problem.rules.circuit
        self.direct, self.H, self.g = (x[0].numpy() for x in (problem.direct, problem.H, problem.g))
        self.weights = problem.rules.weights.numpy()

    def combined(self, v: np.ndarray) -> np.ndarray:
        """The combined channel (K, N)."""
        return self.direct + (self.g * v) @ self.H

    def incident(self, F: np.ndarray) -> np.ndarray:
        """The power (M,) on each element, in mW."""
        return (np.abs(self.H @ F) ** 2).sum(1) + self.circuit.thermal_noise

    def harvest(self, incident: np.ndarray) -> np.ndarray:
        """The harvested power of each element, in mW."""
        return self.circuit.harvester.output(torch.from_numpy(incident)).numpy()

    def harvest_slope(self, incident: np.ndarray) -> np.ndarray:
        """The derivative of `harvest`."""
        return self.circuit.harvester.slope(torch.from_numpy(incident)).numpy()

    def static(self, alpha: np.ndarray) -> float:
        """The static draw in mW."""
        return float(self.circuit.static_draw(torch.from_numpy(alpha)))

    def served(self, design: Incumbent) -> tuple[np.ndarray, np.ndarray]:
        """The users that have a signal, and the factor of each in the linearised rate.

        Up to a constant, R^lb_k = -factor (signal_now / signal + noise / noise_now).
        """
        factor = self.weights * design.signal / (design.signal + design.noise)
        users = np.flatnonzero(factor > _LEAST_SINR_SHARE * factor.max())
        return users, factor[users]

    def fitted(self, F: np.ndarray, v: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """v within its amplitude limit and within the energy that F supplies."""
        active, beams, slots = self._tensors(F, v, alpha)
        if active.balanced:
            slots = fit_budget(active, knowledge_of(active).supply(beams), slots)
        return active.scatter(slots)[0].numpy()

    def score(self, F: np.ndarray, v: np.ndarray, alpha: np.ndarray) -> Incumbent:
        """Scale F to full power, shrink v to the energy balance, and take the true objective."""
        active, beams, slots = self._tensors(F, v, alpha)
        point: Point = settle(active, beams, slots)
        return Incumbent(
            F=point.F[0].numpy(),
            v=active.scatter(point.v)[0].numpy(),
            alpha=alpha,
            value=float(point.value.nan_to_num(nan=-torch.inf)),
            signal=(point.sinr * point.noise)[0].numpy(),
            noise=point.noise[0].numpy(),
        )

    def _tensors(
        self, F: np.ndarray, v: np.ndarray, alpha: np.ndarray
    ) -> tuple[ActiveProblem, torch.Tensor, torch.Tensor]:
        active = ActiveProblem.of(self.problem, torch.from_numpy(alpha)[None])
        slots = limit_amplitudes(active, active.gather(torch.from_numpy(v)[None]))
        return active, torch.from_numpy(np.ascontiguousarray(F))[None], slots
