"""The constants of one robust subproblem, and what each form makes of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from mfris_torch.physics import certificate
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.ao.instance import Incumbent, Instance

# A cvxpy expression. In each subproblem either F or v is a constant one.
Expression = Any


@dataclass
class Bounds:
    """Convex bounds over the error set, valid under `constraints`.

    Attributes:
        inverse_signals: for each served user, at least signal_now / signal.
        noises: for each, at least (interference + forwarded noise) / noise_now.
        draw: at least the amplifiers' draw in mW.
    """

    inverse_signals: list[Expression] = field(default_factory=list)
    noises: list[Expression] = field(default_factory=list)
    draw: Expression = 0.0
    constraints: list[Any] = field(default_factory=list)


class Setting:
    """A design restricted to its served users and to the A elements that may amplify."""

    def __init__(self, instance: Instance, design: Incumbent, elements: np.ndarray) -> None:
        assert instance.problem.radii is not None
        self.instance, self.design, self.circuit = instance, design, instance.circuit
        self.radii: Radii = instance.problem.radii
        self.users, self.factor = instance.served(design)
        self.F, self.v = design.F[:, self.users], design.v[elements]
        self.direct, self.H = instance.direct[self.users], instance.H[elements]
        self.g = instance.g[np.ix_(self.users, elements)]
        self.amplitudes = (instance.combined(design.v)[self.users] @ self.F).diagonal()
        self.signal, self.noise = design.signal[self.users], design.noise[self.users]
        self.xi_h, self.xi_g, self.xi_cascade = (
            x[0].numpy()[self.users] for x in (self.radii.h, self.radii.g, self.radii.cascade)
        )
        self.xi_H, self.all_rows = float(self.radii.H), self.radii.H_rows[0].numpy()
        self.rows = self.all_rows[elements]

    def others(self, user: int) -> list[int]:
        """The columns of `F` that interfere with one user."""
        return [column for column in range(len(self.users)) if column != user]

    @torch.enable_grad()
    def harvest(self) -> tuple[float, np.ndarray, float]:
        """The certified harvest, and its slopes in each ||H_m F||^2 (M,) and in ||F||_2."""
        F = torch.from_numpy(self.design.F)[None]
        incident = (self.instance.problem.H @ F).abs().square().sum(-1).requires_grad_()
        reach = certificate.spectral_bound(F.mH @ F).requires_grad_()
        harvesting = torch.from_numpy(1 - self.design.alpha)[None]
        total = certificate.worst_harvest(self.radii, self.circuit, incident, harvesting, reach)
        slopes = torch.autograd.grad(total.sum(), (incident, reach), materialize_grads=True)
        return float(total.detach()), slopes[0][0].numpy(), float(slopes[1])
