"""The certificate's lower bound on the sum-rate, under its bounds on the energy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfris_torch.physics import certificate
from mfris_torch.physics.rates import abs2, off_diagonal
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.algebra import incident_power
from mfris_torch.solvers.objectives.nominal import Objective
from mfris_torch.solvers.point import Point, Slopes, Supply

if TYPE_CHECKING:
    from mfris_torch.solvers.problem import ActiveProblem

# The bounds have kinks where an interference or a gain is zero. Slopes are taken just beside them.
_KINK_OFFSET = 1e-4


@dataclass
class Certified(Objective):
    """The worst case over the error set `radii`. Its slopes come from autograd."""

    radii: Radii

    def powers(
        self, active: ActiveProblem, received: Tensor, gain: Tensor, F: Tensor
    ) -> tuple[Tensor, Tensor]:
        signal, interference, forwarded = certificate.worst_powers(
            self.radii,
            received=received,
            relayed=abs2(active.H @ F),
            gain=gain,
            g_magnitude=abs2(active.g).sqrt(),
            row_radii=active.gather(self.radii.H_rows),
            F=F,
        )
        return signal, 1 + interference + active.rules.circuit.amplifier_noise * forwarded

    def supply(self, active: ActiveProblem, F: Tensor) -> Supply:
        circuit, incident = active.rules.circuit, incident_power(active.H_pairs, F)
        reach = certificate.spectral_bound(F.mH @ F)
        harvest = certificate.worst_harvest(self.radii, circuit, incident, active.harvesting, reach)
        return Supply(incident, harvest + (circuit.supply - active.static), reach)

    def draw(self, active: ActiveProblem, supply: Supply, gain: Tensor) -> Tensor:
        incident, rows = active.gather(supply.incident), active.gather(self.radii.H_rows)
        return certificate.worst_amplifier_draw(
            self.radii, active.rules.circuit, incident, gain, rows, supply.reach
        )

    def slopes(self, active: ActiveProblem, point: Point) -> Slopes:
        offset = _KINK_OFFSET * point.noise[..., None] * off_diagonal(point.F.shape[2], point.F)
        with torch.enable_grad():
            received = (abs2(point.amplitudes) + offset).detach().requires_grad_()
            gain = (abs2(point.v) + _KINK_OFFSET**2).detach().requires_grad_()
            F = point.F.detach().requires_grad_()
            signal, noise = self.powers(active, received, gain * active.used, F)
            rate = self.value(active, torch.log1p(signal / noise))
            by_received, by_gain, by_F = torch.autograd.grad(rate.sum(), (received, gain, F))
            gain_cost, harvest = torch.zeros_like(by_gain), torch.zeros_like(by_F)
            if active.balanced:
                supply = self.supply(active, F)
                deficit = self.draw(active, supply, gain * active.used) - supply.spare
                gain_cost, harvest = torch.autograd.grad(deficit.sum(), (gain, F))
        # Autograd's complex gradient is twice the Wirtinger slope.
        return Slopes(by_received, -by_gain, by_F / 2, gain_cost, -harvest / 2)
