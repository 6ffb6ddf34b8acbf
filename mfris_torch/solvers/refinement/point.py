"""The value of a design with fixed modes, and its slopes: nominal, or certified under errors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics import certificate
from mfris_torch.physics.rates import abs2, off_diagonal, split_received
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import incident_power, weighted_gram
from mfris_torch.solvers.problem import ActiveProblem

# The bounds have kinks where an interference or a gain is zero. Slopes are taken just beside them.
_KINK_OFFSET = 1e-4


@dataclass
class Supply(Rows):
    """The energy that given beamformers bring to the surface.

    Attributes:
        incident: (B, M) ||H_m F||^2 in mW.
        spare: (B,) harvest minus static draw: what the amplifiers may use.
        reach: (B,) a bound on ||F||_2, which only the certified balance reads.
    """

    incident: Tensor
    spare: Tensor
    reach: Tensor


@dataclass
class Point(Rows):
    """A design on an `ActiveProblem`.

    Attributes:
        F: (B, N, K) of unit norm.
        v: (B, A).
        combined: (B, K, N).
        amplitudes: (B, K, K) what user k receives of stream j.
        sinr, noise: (B, K); `noise` includes the interference.
        incident: (B, M) in mW.
        slack: (B,) the energy margin in mW.
        value: (B,) the weighted rate in nats, less the penalty on a negative slack.
    """

    F: Tensor
    v: Tensor
    combined: Tensor
    amplitudes: Tensor
    sinr: Tensor
    noise: Tensor
    incident: Tensor
    slack: Tensor
    value: Tensor


@dataclass
class Slopes:
    """First derivatives at a point. For complex x, f(x + d) = f(x) + 2 Re <slope, d> + ...

    Attributes:
        received: (B, K, K) of the rate in |amplitudes|^2.
        gain_harm: (B, A) minus that of the rate in |v|^2, at fixed amplitudes.
        beams: (B, N, K) of the rate in F, at fixed amplitudes.
        gain_cost: (B, A) minus that of the slack in |v|^2.
        harvest: (B, N, K) of the slack in F.
    """

    received: Tensor
    gain_harm: Tensor
    beams: Tensor
    gain_cost: Tensor
    harvest: Tensor


def supply_of(active: ActiveProblem, F: Tensor) -> Supply:
    """The energy that F delivers, certified when the channels are uncertain."""
    circuit, incident = active.rules.circuit, incident_power(active.H_pairs, F)
    if active.radii is None:
        harvest = (active.harvesting * circuit.harvest(incident + circuit.thermal_noise)).sum(-1)
        return Supply(incident, harvest - active.static, torch.ones_like(harvest))
    reach = certificate.spectral_bound(F.mH @ F)
    harvest = certificate.worst_harvest(active.radii, circuit, incident, active.harvesting, reach)
    return Supply(incident, harvest - active.static, reach)


def amplifier_draw(active: ActiveProblem, supply: Supply, gain: Tensor) -> Tensor:
    """What amplifiers with power gains `gain` (B, A) draw: (B,) in mW, linear in a common scale."""
    circuit, incident = active.rules.circuit, active.gather(supply.incident)
    if active.radii is None:
        return circuit.inefficiency * (gain * (incident + circuit.thermal_noise)).sum(-1)
    rows = active.gather(active.radii.H_rows)
    return certificate.worst_amplifier_draw(
        active.radii, circuit, incident, gain, rows, supply.reach
    )


def evaluate(active: ActiveProblem, F: Tensor, v: Tensor, supply: Supply | None = None) -> Point:
    """Score a design as it stands. Pass `supply` if it is already known for this F."""
    combined, gain = active.combined(v), abs2(v)
    amplitudes = combined @ F
    sinr, noise = _sinr(active, abs2(amplitudes), gain, F)
    value = torch.log1p(sinr) @ active.rules.weights
    incident, slack = value.new_zeros(len(F), 0), torch.zeros_like(value)
    if active.balanced:
        supply = supply or supply_of(active, F)
        incident, slack = supply.incident, supply.spare - amplifier_draw(active, supply, gain)
        value = value + active.rules.deficit_price * slack.clamp_max(0)
    return Point(F, v, combined, amplitudes, sinr, noise, incident, slack, value)


def slopes_at(active: ActiveProblem, point: Point) -> Slopes:
    """The slopes at a point: in closed form when nominal, by autograd when certified."""
    if active.radii is not None:
        return _certified_slopes(active, point)
    circuit = active.rules.circuit
    own = active.rules.weights / (point.noise * (1 + point.sinr))
    harm = own * point.sinr
    others = off_diagonal(own.shape[1], own)
    received = torch.diag_embed(own) - harm[..., None] * others
    gain_harm = circuit.amplifier_noise * (harm[..., None] * abs2(active.g)).sum(1)
    zero = torch.zeros_like(point.F)
    if not active.balanced:
        return Slopes(received, gain_harm, zero, torch.zeros_like(gain_harm), zero)
    incident = point.incident + circuit.thermal_noise
    yields = (active.harvesting * circuit.harvest_slope(incident)).scatter_add(
        1, active.index, -circuit.inefficiency * abs2(point.v)
    )
    gain_cost = circuit.inefficiency * active.gather(incident)
    harvest = weighted_gram(active.H_pairs, yields) @ point.F
    return Slopes(received, gain_harm, zero, gain_cost, harvest)


def _sinr(active: ActiveProblem, received: Tensor, gain: Tensor, F: Tensor) -> tuple[Tensor, ...]:
    if active.radii is None:
        signal, interference = split_received(received)
        forwarded = (abs2(active.g) * gain[:, None]).sum(-1)
    else:
        signal, interference, forwarded = certificate.worst_powers(
            active.radii,
            received=received,
            relayed=abs2(active.H @ F),
            gain=gain,
            g_magnitude=abs2(active.g).sqrt(),
            row_radii=active.gather(active.radii.H_rows),
            F=F,
        )
    noise = 1 + interference + active.rules.circuit.amplifier_noise * forwarded
    return signal / noise, noise


def _certified_slopes(active: ActiveProblem, point: Point) -> Slopes:
    offset = _KINK_OFFSET * point.noise[..., None] * off_diagonal(point.F.shape[2], point.F)
    with torch.enable_grad():
        received = (abs2(point.amplitudes) + offset).detach().requires_grad_()
        gain = (abs2(point.v) + _KINK_OFFSET**2).detach().requires_grad_()
        F = point.F.detach().requires_grad_()
        rate = torch.log1p(_sinr(active, received, gain * active.used, F)[0]) @ active.rules.weights
        by_received, by_gain, by_F = torch.autograd.grad(rate.sum(), (received, gain, F))
        gain_cost, harvest = torch.zeros_like(by_gain), torch.zeros_like(by_F)
        if active.balanced:
            supply = supply_of(active, F)
            deficit = amplifier_draw(active, supply, gain * active.used) - supply.spare
            gain_cost, harvest = torch.autograd.grad(deficit.sum(), (gain, F))
    # Autograd's complex gradient is twice the Wirtinger slope.
    return Slopes(by_received, -by_gain, by_F / 2, gain_cost, -harvest / 2)
