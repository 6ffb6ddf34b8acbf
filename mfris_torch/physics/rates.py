"""Achievable rates."""

import math

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.constants import constant
from mfris_torch.scenario import Scenario


def abs2(x: Tensor) -> Tensor:
    """|x|^2 of a complex tensor, with a finite gradient at zero."""
    return (x * x.conj_physical()).real


def off_diagonal(users: int, like: Tensor) -> Tensor:
    """A real (K, K) matrix of ones with a zero diagonal, in the precision of `like`."""
    return 1 - torch.eye(users, dtype=like.dtype.to_real(), device=like.device)


def split_received(received: Tensor) -> tuple[Tensor, Tensor]:
    """Signal and interference (B, K) from the powers (B, K, K) that user k gets of stream j."""
    # Subtracting the signal from the row sum would lose the interference at high SNR.
    interference = (received * off_diagonal(received.shape[-1], received)).sum(-1)
    return received.diagonal(dim1=-2, dim2=-1), interference


def combined_channel(channels: Channels, v: Tensor) -> Tensor:
    """conj(h) + (conj(g) * v) @ H: (B, K, N) for surface coefficients v (B, M)."""
    return channels.h.conj() + (channels.g.conj() * v[:, None]) @ channels.H


def user_rates(channels: Channels, F: Tensor, v: Tensor, scenario: Scenario) -> Tensor:
    """R_k = log2(1 + |c_k f_k|^2 / (sum_{j != k} |c_k f_j|^2 + s_1 ||g_k * v||^2 + s_0)).

    Args:
        channels: the realizations; c_k is user k's combined channel.
        F: (B, N, K) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        scenario: gives the noise powers s_0 and s_1; s_1 counts only with an amplifier.

    Returns:
        (B, K) rates in bit/s/Hz.
    """
    signal, interference = split_received(abs2(combined_channel(channels, v) @ F))
    forwarded = Circuit.of(scenario).amplifier_noise * abs2(channels.g * v[:, None]).sum(-1)
    return torch.log1p(signal / (interference + forwarded + scenario.noise)) / math.log(2)


def weighted_sum(rates: Tensor, scenario: Scenario) -> Tensor:
    """The sum (B,) of rates (B, K) under the scenario's weights."""
    return (rates * constant(scenario.user_weights(rates.shape[-1]), rates)).sum(-1)


def sum_rate(channels: Channels, F: Tensor, v: Tensor, scenario: Scenario) -> Tensor:
    """The weighted sum (B,) of `user_rates`, in bit/s/Hz."""
    return weighted_sum(user_rates(channels, F, v, scenario), scenario)


def objective_value(rates: Tensor, scenario: Scenario) -> Tensor:
    """What the scenario maximises (B,): the least of rates (B, K), or their weighted sum."""
    return rates.amin(-1) if scenario.objective == "max-min" else weighted_sum(rates, scenario)
