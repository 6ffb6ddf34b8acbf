"""The certificate's lower bound on the sum-rate, under its bounds on the energy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfris_torch.physics import certificate
from mfris_torch.physics.rates import abs2, off_diagonal
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.algebra import TINY, incident_power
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

    favours_few_users = True

    def powers(
        self, active: ActiveProblem, received: Tensor, gain: Tensor, F: Tensor
    ) -> tuple[Tensor, Tensor]:
        signal, interference, forwarded = certificate.worst_powers(
            self.radii,
            received=received,
            relayed=abs2(active.H @ F),
            gain=gain,
            g_magnitude=certificate.root(abs2(active.g)),
            row_radii=active.gather(self.radii.H_rows),
            F=F,
        )
        return signal, 1 + interference + active.rules.circuit.amplifier_noise * forwarded

    def harvest(self, active: ActiveProblem, F: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        circuit, incident = active.rules.circuit, incident_power(active.H_pairs, F)
        reach = certificate.spectral_bound(F.mH @ F)
        least = certificate.worst_harvest(self.radii, circuit, incident, active.harvesting, reach)
        return least, incident, reach

    def draw(self, active: ActiveProblem, supply: Supply, gain: Tensor) -> Tensor:
        incident, rows = active.gather(supply.incident), active.gather(self.radii.H_rows)
        return certificate.worst_amplifier_draw(
            self.radii, active.rules.circuit, incident, gain, rows, supply.reach
        )

    def slopes(self, active: ActiveProblem, point: Point, weights: Tensor) -> Slopes:
        offset = _KINK_OFFSET * point.noise[..., None] * off_diagonal(point.F.shape[2], point.F)
        # A caller who differentiates through a step needs these slopes' own gradients too.
        nested = torch.is_grad_enabled() and point.value.requires_grad
        with torch.enable_grad():
            received, gain, F = (
                x.clone() if nested and x.requires_grad else x.detach().requires_grad_()
                for x in (abs2(point.amplitudes) + offset, abs2(point.v) + _KINK_OFFSET**2, point.F)
            )
            signal, noise = self.powers(active, received, gain * active.used, F)
            rates = torch.log1p(signal / noise)
            by_received, by_gain, by_F = torch.autograd.grad(
                rates, (received, gain, F), weights.expand_as(rates), create_graph=nested
            )
            gain_cost, harvest = torch.zeros_like(by_gain), torch.zeros_like(by_F)
            if active.balanced:
                supply = self.supply(active, F)
                deficit = self.draw(active, supply, gain * active.used) - supply.spare
                gain_cost, harvest = torch.autograd.grad(
                    deficit, (gain, F), torch.ones_like(deficit), create_graph=nested
                )
        # Autograd's complex gradient is twice the Wirtinger slope.
        return Slopes(by_received, -by_gain, by_F / 2, gain_cost, -harvest / 2)

    @property
    def count_factor(self) -> float:
        # The paper's error ball grows with ||v||, which favours more elements at a lower gain.
        return 1.0 if self.radii.per_element else 1.7

    def exposure(
        self, index: Tensor, g: Tensor, along_beam: Tensor, per_unit: Tensor
    ) -> tuple[Tensor | None, Tensor | None, Tensor]:
        radii, size = self.radii, abs2(g).sqrt()
        if radii.per_element:
            rows = radii.H_rows.gather(1, index)
            exposure = size * (radii.kappa_g * along_beam + (1 + radii.kappa_g) * rows)[:, None]
        else:
            # xi_G ||v||, with the norm of like amplitudes written as their sum. About an eighth
            # of a shortlist ends up active.
            count = ((per_unit > 0).sum(1, keepdim=True, dtype=size.dtype) / 8).clamp_min(1)
            exposure = radii.cascade[..., None] * (per_unit * count.rsqrt())[:, None]
        kept = (1 - exposure / (size * along_beam[:, None] + TINY)).clamp_min(0.02)
        return radii.h[..., None], exposure, g * kept

    def direct_value(self, snr: Tensor, weights: Tensor) -> Tensor:
        # Nominal SNRs say nothing of a certified rate. Only a deficit takes it below zero.
        return snr.new_zeros(len(snr))
