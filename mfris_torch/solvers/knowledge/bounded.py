"""The certificate's bounds on signals and energy, and their slopes in closed form."""

import torch
from torch import Tensor

from mfris_torch.physics import certificate
from mfris_torch.physics.certificate import root
from mfris_torch.physics.constants import off_diagonal
from mfris_torch.physics.energy import incident_power
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.solvers.algebra import TINY, weighted_gram_times
from mfris_torch.solvers.knowledge.exact import Exact
from mfris_torch.solvers.point import Point, Supply

# The bounds have kinks where an interference or a gain is zero. Slopes are taken just beside them,
# and the rate falls short of its optimum in proportion to the root of the first offset.
_LEAST_INTERFERENCE, _LEAST_GAIN = 1e-6, 1e-8


class Bounded(Exact):
    """The worst case over the error set."""

    # The spectral norm is a soft maximum over the beams, so it bends more than its slope shows.
    beam_bend = 3.0

    @property
    def _radii(self) -> Radii:
        assert isinstance(self.active.errors, Radii)
        return self.active.errors

    def powers(self, received: Tensor, gain: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        active = self.active
        signal, interference, forwarded = certificate.worst_powers(
            self._radii,
            received=received,
            relayed=abs2(active.H.bmm(F)),
            gain=gain,
            g_magnitude=root(active.g_power),
            row_radii=active.gather(self._radii.H_rows),
            F=F,
        )
        return signal, 1 + interference + active.rules.circuit.amplifier_noise * forwarded

    def rate_slopes(self, point: Point, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The chain rule through `certificate.worst_powers`, from the bounds on the amplitudes."""
        active, radii, F = self.active, self._radii, point.F
        others, noisy = off_diagonal(F.shape[2], F), active.rules.circuit.amplifier_noise
        received = abs2(point.amplitudes) + _LEAST_INTERFERENCE * point.noise[..., None] * others
        signal, interference = (root(x) + TINY for x in split_received(received))
        gram, size = F.mH.bmm(F), root(active.g_power)
        own_norm = root(gram.diagonal(dim1=1, dim2=2).real) + TINY
        others_norm, by_gram = certificate.spectral_bound_and_slope(
            gram[:, None] * (others[:, :, None] * others[:, None])
        )
        gain = abs2(point.v) + _LEAST_GAIN
        path = size * gain.sqrt()[:, None]
        if radii.per_element:
            relayed = active.H.bmm(F)
            alone = (abs2(relayed) + TINY).mT.sqrt()
            beside = ((abs2(relayed)[:, :, None] * others).sum(3) + TINY).mT.sqrt()
            rows = (1 + radii.kappa_g) * active.gather(radii.H_rows)[:, None]
            radius, leaked = radii.h + (path * rows).sum(2), radii.kappa_g * (path * beside).sum(2)
        else:
            length = root((gain * active.used).sum(1, keepdim=True))
            radius, leaked = radii.h + radii.cascade * length, torch.zeros_like(radii.h)

        own = weights / (point.noise * (1 + point.sinr))
        harm = own * point.sinr
        # Half the rate's slope in the least signal, and minus half that in the most interference.
        up = own * root(point.sinr * point.noise)
        down = harm * (interference + leaked + radius * others_norm)
        radius_harm = up * own_norm + down * others_norm
        by_received = torch.diag_embed(up / signal) - (down / interference)[..., None] * others
        by_others = (by_gram * (2 * down * radius)[..., None, None]).sum(1)
        beams = -F.bmm(by_others) - F * (up * radius / own_norm)[:, None]
        if not radii.per_element:
            gain_harm = (radius_harm * radii.cascade).sum(1, keepdim=True) / length * active.used
            return by_received, gain_harm + noisy * (harm[..., None] * size.square()).sum(1), beams
        up, down = radii.kappa_g * up[..., None], radii.kappa_g * down[..., None]
        path_harm = up * alone + down * beside + radius_harm[..., None] * rows
        path_harm = path_harm + (noisy * (1 + radii.kappa_g) ** 2 * harm)[..., None] * path
        spill = ((down * path / beside).mT[..., None] * others).sum(2) + (up * path / alone).mT
        beams = beams - active.H.mH.bmm(spill * relayed)
        return by_received, (path_harm * path).sum(1) / gain, beams

    def supply(self, F: Tensor) -> Supply:
        active, incident = self.active, incident_power(self.active.whole_H, F)
        reach = certificate.spectral_bound(F.mH.bmm(F))
        least = certificate.worst_harvest(
            self._radii, active.rules.circuit, incident, active.harvesting, reach
        )
        return Supply(incident, self._spare(least), reach=reach)

    def draw(self, supply: Supply, gain: Tensor) -> Tensor:
        active = self.active
        incident, rows = active.gather(supply.incident), active.gather(self._radii.H_rows)
        assert supply.reach is not None
        return certificate.worst_amplifier_draw(
            self._radii, active.rules.circuit, incident, gain, rows, supply.reach
        )

    def energy_slopes(self, point: Point, supply: Supply) -> tuple[Tensor, Tensor]:
        """In the paper's model, the harvester's slopes and the largest gain count as constants."""
        active, radii, circuit = self.active, self._radii, self.active.rules.circuit
        reach, by_gram = certificate.spectral_bound_and_slope(point.F.mH.bmm(point.F))
        amplitude, gain, reach = root(supply.incident) + TINY, abs2(point.v), reach[:, None]
        nominal = active.gather(amplitude) + TINY
        if radii.per_element:
            least = (amplitude - radii.H_rows * reach).clamp_min(0)
            earns = circuit.harvester.slope(least.square() + circuit.thermal_noise)
            earns, rows = active.harvesting * earns * least, active.gather(radii.H_rows)
            most = nominal + rows * reach
            spends = circuit.inefficiency * gain * most
            yields = (earns / amplitude).scatter_add(1, active.index, -spends / nominal)
            reach_cost = (earns * radii.H_rows).sum(1) + (spends * rows).sum(1)
            output = most.square()
        else:
            earns = circuit.harvester.slope(supply.incident + circuit.thermal_noise)
            earns, ball = active.harvesting * earns, radii.H[:, None]
            exposed = root((earns.square() * supply.incident).sum(1, keepdim=True)) + TINY
            loud, top = root((gain * nominal.square()).sum(1, keepdim=True)), root(gain.amax(1))
            most = loud + top[:, None] * ball * reach
            excess = most / (loud + TINY)
            kept = earns * (1 - earns * ball * reach / exposed).clamp_min(0)
            yields = kept.scatter_add(1, active.index, -circuit.inefficiency * gain * excess)
            reach_cost = radii.H * (exposed[:, 0] + circuit.inefficiency * most[:, 0] * top)
            output = (excess * nominal).square()
        harvest = weighted_gram_times(active.whole_H, yields, point.F)
        harvest = harvest - point.F.bmm(by_gram) * (2 * reach_cost)[:, None, None]
        return circuit.inefficiency * (output + circuit.thermal_noise) * active.used, harvest
