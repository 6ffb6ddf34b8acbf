"""Gaussian channel errors: what they do to the rates and the energy. docs/robust.md derives it.

The functions work in any consistent units, so the solvers optimise these same expressions.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import off_diagonal
from mfris_torch.physics.rates import abs2, split_received
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import Scenario

# The third cumulant of an incident power over variance^2 / mean: from 1.5 with small errors to 2.
_SKEW = 1.6


@dataclass
class Variances(Rows):
    """The power of each entry's error, in the units of the channels that they were made from.

    Attributes:
        h, g: (B, K); H: (B,).
        quantile: the standard deviations that the energy balance keeps in hand.
    """

    h: Tensor
    H: Tensor
    g: Tensor
    quantile: float

    @classmethod
    def of(cls, channels: Channels, scenario: Scenario) -> "Variances":
        """Each is its `nmse` times the mean power of its link."""
        direct, first, second = scenario.nmses
        return cls(
            h=direct * abs2(channels.h).mean(2),
            H=first * abs2(channels.H).mean((1, 2)),
            g=second * abs2(channels.g).mean(2),
            quantile=NormalDist().inv_cdf(1 - scenario.outage),
        )


def sample_gaussian(
    estimate: Channels, scenario: Scenario, generator: torch.Generator | None = None
) -> Channels:
    """One true channel for each estimate, with errors that are independent of it."""
    errors = Variances.of(estimate, scenario)
    variances = (errors.h[..., None], errors.H[:, None, None], errors.g[..., None])
    return Channels(
        *(
            x
            + variance.sqrt()
            * torch.randn(x.shape, dtype=x.dtype, device=x.device, generator=generator)
            for x, variance in zip((estimate.h, estimate.H, estimate.g), variances, strict=True)
        )
    )


def received_errors(
    errors: Variances, gain: Tensor, g_power: Tensor, relayed: Tensor, F: Tensor
) -> tuple[Tensor, Tensor]:
    """The covariance (B, K, S, S) of each receiver's amplitudes, and the mean ||g_k * v||^2 (B, K).

    Args:
        errors: of the channels.
        gain: (B, K, A) or (B, 1, A), the |v_m|^2 that each receiver sees.
        g_power: (B, K, A) |g_km|^2.
        relayed: (B, A, S) H F.
        F: (B, N, S) beamformers.
    """
    forwarded = (gain * (g_power + errors.g[..., None])).sum(-1)
    white = errors.h + errors.H[:, None] * forwarded
    outer = torch.view_as_real(relayed.conj_physical()[..., None] * relayed[:, :, None])
    second_hop = torch.view_as_complex(gain.bmm(outer.flatten(2)).unflatten(2, outer.shape[2:]))
    gram = F.mH.bmm(F)[:, None]
    return white[..., None, None] * gram + errors.g[..., None, None] * second_hop, forwarded


def expected_rates(received: Tensor, covariance: Tensor) -> Tensor:
    """The mean rates (B, min(K, S)) in bit/s/Hz, from powers and covariances over the noise.

    A rate is a difference of two logarithms. Each one's argument is taken as a gamma variable of
    the right mean and variance. Its mean alone would understate a rate by up to 0.8 bit/s/Hz.
    """
    users, streams = min(received.shape[1:]), received.shape[2]
    received, covariance = received[:, :users], covariance[:, :users]
    leaked, others = (
        covariance.diagonal(dim1=2, dim2=3).real,
        off_diagonal(users, received, streams),
    )
    signal, interference = split_received(received + leaked)
    beats, spread = 2 * received * leaked, abs2(covariance)
    of_all = beats.sum(2) + spread.sum((2, 3))
    of_others = (((spread * others[:, None]).sum(3) + beats) * others).sum(2)
    nats = torch.log1p(signal / (1 + interference))
    nats = (
        nats
        + _log_deficit(of_others, 1 + interference)
        - _log_deficit(of_all, 1 + interference + signal)
    )
    return nats.clamp_min(0) / math.log(2)


def _log_deficit(variance: Tensor, mean: Tensor) -> Tensor:
    """log E X - E log X of a gamma variable, by the series of the digamma function."""
    inverse_shape = (variance / mean / mean).clamp_max(1)
    return inverse_shape * (0.5 + inverse_shape / 12)


def incident_moments(
    errors: Variances, incident: Tensor, coherent: Tensor, F: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance (B, M) of ||H_m F||^2, from its nominal value and ||H_m F F^H||^2."""
    variance = errors.H[:, None]
    power, purity = abs2(F).sum((1, 2))[:, None], abs2(F.mH.bmm(F)).sum((1, 2))[:, None]
    return incident + variance * power, variance * (2 * coherent + variance * purity)


def harvest_at_risk(
    errors: Variances,
    circuit: Circuit,
    nominal: Tensor,
    mean: Tensor,
    variance: Tensor,
    harvesting: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean harvest, how far it falls below that with the chance `outage`, and the windfall:
    what the errors add to the harvest on the estimate. Each is (B,).
    """
    harvester, z = circuit.harvester, errors.quantile
    on_estimate = circuit.harvest(nominal, harvesting)
    if circuit.pooled:
        total = (harvesting * mean).sum(-1)
        low = (
            total - _reach(harvesting * variance, variance / (mean + _tiny(mean)), -z)
        ).clamp_min(0)
        harvest = harvester.output(total)
        return harvest, harvest - harvester.output(low), harvest - on_estimate
    # The harvester one deviation to each side gives its slope and its bend.
    deviation = (variance + _tiny(mean) ** 2).sqrt()
    low, high = harvester.output(torch.stack([(mean - deviation).clamp_min(0), mean + deviation]))
    swing = harvesting * (high - low) / 2
    risk = _reach(swing.square(), swing * deviation / (mean + _tiny(mean)), -z)
    harvest = (harvesting * (high + low)).sum(-1) / 2
    return harvest, risk, harvest - on_estimate


def draw_at_risk(
    errors: Variances, circuit: Circuit, mean: Tensor, variance: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """The amplifiers' mean draw (B,), and how far it passes that with the chance `outage`."""
    cost = circuit.inefficiency * gain
    risk = _reach(cost.square() * variance, cost * variance / (mean + _tiny(mean)), errors.quantile)
    return (cost * mean).sum(-1), risk


def _reach(variances: Tensor, dispersions: Tensor, z: float) -> Tensor:
    """How far the quantile z of a sum lies from its mean, by the Cornish-Fisher expansion.

    Each independent term has one of `variances`, and that over its mean in `dispersions`.
    """
    variance = variances.sum(-1) + _tiny(variances) ** 2
    skew = _SKEW * (variances * dispersions).sum(-1) / variance
    return (abs(z) * variance.sqrt() + math.copysign(1, z) * (z * z - 1) / 6 * skew).clamp_min(0)


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.4
