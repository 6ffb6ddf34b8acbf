"""Proven bounds on rates and energy over a whole error set. docs/robust.md derives them.

The `worst_*` functions work in any consistent units, so the solvers optimise these same bounds.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import off_diagonal
from mfris_torch.physics.energy import EnergyBalance
from mfris_torch.physics.rates import (
    abs2,
    combined_channel,
    split_received,
    weighted_sum,
)
from mfris_torch.physics.uncertainty import Radii
from mfris_torch.scenario import Scenario

_SQUARINGS = 2


@dataclass
class Certificate:
    """Lower bounds that hold for every error in the set.

    Attributes:
        rates: (B, K) in bit/s/Hz.
        sum_rate: (B,) their weighted sum.
        energy: the least harvest and the greatest draw, so that its margin is a lower bound.
    """

    rates: Tensor
    sum_rate: Tensor
    energy: EnergyBalance


def certify(
    channels: Channels, F: Tensor, v: Tensor, alpha: Tensor, scenario: Scenario
) -> Certificate:
    """Bound any design's rates and energy margin from below. Exact at kappa2 = 0.

    Args:
        channels: the estimates.
        F: (B, N, K) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) binary modes.
        scenario: gives the error model, its radii, the noise and the circuit.
    """
    if (
        scenario.sides
        or scenario.harvest_pooled
        or scenario.access != "sdma"
        or F.shape[2] != channels.h.shape[1]
    ):
        raise InputError(
            "the certificate needs one side, separate harvesters, and a stream for each user"
        )
    radii, circuit = Radii.of(channels, scenario), Circuit.of(scenario)
    gain, relayed = abs2(v), abs2(channels.H @ F)
    signal, interference, forwarded = worst_powers(
        radii,
        received=abs2(combined_channel(channels, v) @ F),
        relayed=relayed,
        gain=gain,
        g_magnitude=channels.g.abs(),
        row_radii=radii.H_rows,
        F=F,
    )
    noise = circuit.amplifier_noise * forwarded + scenario.noise
    rates = torch.log1p(signal / (interference + noise)) / math.log(2)

    alpha, incident = alpha.to(gain.dtype), relayed.sum(-1)
    reach = spectral_bound(F.mH @ F)
    energy = EnergyBalance(
        harvested=worst_harvest(radii, circuit, incident, 1 - alpha, reach) + circuit.supply,
        static=circuit.static_draw(alpha),
        amplifier=worst_amplifier_draw(radii, circuit, incident, gain, radii.H_rows, reach),
    )
    return Certificate(rates, weighted_sum(rates, scenario), energy)


def root(x: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero."""
    return x.clamp_min(torch.finfo(x.dtype).tiny).sqrt()


def spectral_bound(gram: Tensor) -> Tensor:
    """A smooth upper bound on ||X||_2 from X^H X (..., K, K): the Schatten 16-norm of X."""
    return _schatten(gram)[0]


def spectral_bound_and_slope(gram: Tensor) -> tuple[Tensor, Tensor]:
    """`spectral_bound`, and its derivative (..., K, K) in the Gram matrix."""
    bound, scale, powers = _schatten(gram)
    return bound, reduce(torch.matmul, powers) * (bound / (2 * scale))[..., None, None]


def _schatten(gram: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """For P = gram / trace: the norm, trace times tr P^8, and P, P^2 and P^4."""
    floor = torch.finfo(gram.dtype).tiny ** 0.5
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).clamp_min(floor)
    powers = [gram * trace.reciprocal()[..., None, None]]
    for _ in range(_SQUARINGS):
        powers.append(powers[-1] @ powers[-1])
    moment = abs2(powers[-1]).sum((-2, -1)).clamp_min(floor)
    return trace.sqrt() * moment ** (1 / 2 ** (_SQUARINGS + 2)), trace * moment + floor, powers


def worst_powers(
    radii: Radii,
    *,
    received: Tensor,
    relayed: Tensor,
    gain: Tensor,
    g_magnitude: Tensor,
    row_radii: Tensor,
    F: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The least signal, the most interference and the most ||g_k * v||^2: (B, K) each.

    Args:
        radii: the error set.
        received: (B, K, K) nominal |c_k f_j|^2.
        relayed: (B, A, K) nominal |H_m f_j|^2, for any A elements that include the active ones.
        gain: (B, A) their |v_m|^2.
        g_magnitude: (B, K, A) their |g_km|.
        row_radii: (B, A) their entries of `radii.H_rows`.
        F: (B, N, K) beamformers.
    """
    others = off_diagonal(F.shape[-1], F)
    gram = F.mH @ F
    own_norm = root(gram.diagonal(dim1=-2, dim2=-1).real)
    others_norm = spectral_bound(gram[:, None] * (others[:, :, None] * others[:, None]))
    signal, interference = (root(x) for x in split_received(received))
    path = g_magnitude * root(gain)[:, None]
    forwarded = path.square().sum(-1)
    if radii.per_element:
        radius = radii.h + (1 + radii.kappa_g) * (path * row_radii[:, None]).sum(-1)
        signal = signal - radii.kappa_g * (path * root(relayed).mT).sum(-1)
        interference = interference + radii.kappa_g * (path * root(relayed @ others).mT).sum(-1)
        forwarded = (1 + radii.kappa_g) ** 2 * forwarded
    else:
        radius = radii.h + radii.cascade * root(gain.sum(-1, keepdim=True))
        forwarded = (root(forwarded) + radii.g * root(gain.amax(-1, keepdim=True))).square()
    return (
        (signal - radius * own_norm).clamp_min(0).square(),
        (interference + radius * others_norm).square(),
        forwarded,
    )


def worst_harvest(
    radii: Radii, circuit: Circuit, incident: Tensor, harvesting: Tensor, reach: Tensor
) -> Tensor:
    """The least harvested power (B,).

    Args:
        radii: the error set.
        circuit: the harvester.
        incident: (B, M) nominal ||H_m F||^2.
        harvesting: (B, M) 1 - alpha.
        reach: (B,) an upper bound on ||F||_2.
    """
    if radii.per_element:
        least = (root(incident) - radii.H_rows * reach[:, None]).clamp_min(0).square()
        return (harvesting * circuit.harvester.output(least + circuit.thermal_noise)).sum(-1)
    nominal = (harvesting * circuit.harvester.output(incident + circuit.thermal_noise)).sum(-1)
    if radii.exact_H:
        return nominal
    # The rows share one Frobenius ball. Every multiplier gives a valid Lagrange bound on the
    # loss; this one is the best when all slopes are equal.
    tiny = torch.finfo(incident.dtype).tiny ** 0.5
    slope = circuit.harvester.steepest_below(incident + circuit.thermal_noise)
    pull = harvesting * slope.square() * incident
    radius = (radii.H * reach).clamp_min(tiny)
    mean_slope = (pull * slope).sum(-1) / pull.sum(-1).clamp_min(tiny)
    multiplier = (root(pull.sum(-1)) / radius - mean_slope).clamp_min(tiny)
    loss = multiplier * radius.square() + (pull / (slope + multiplier[:, None])).sum(-1)
    return (nominal - loss).clamp_min(0)


def worst_amplifier_draw(
    radii: Radii, circuit: Circuit, incident: Tensor, gain: Tensor, row_radii: Tensor, reach: Tensor
) -> Tensor:
    """The greatest xi P_O (B,). `incident`, `gain` and `row_radii` are (B, A), as above."""
    if radii.per_element:
        output = (gain * (root(incident) + row_radii * reach[:, None]).square()).sum(-1)
    else:
        output = (root((gain * incident).sum(-1)) + root(gain.amax(-1)) * radii.H * reach).square()
    return circuit.inefficiency * (output + circuit.thermal_noise * gain.sum(-1))
