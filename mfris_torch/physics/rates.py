"""Achievable rates."""

import math

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant, off_diagonal
from mfris_torch.scenario import Scenario


def abs2(x: Tensor) -> Tensor:
    """|x|^2 of a complex tensor, with a finite gradient at zero."""
    return (x * x.conj_physical()).real


def squared_norm(x: Tensor, dim: int | tuple[int, ...], keepdim: bool = False) -> Tensor:
    """The sum of `abs2` over some axes."""
    return (x * x.conj_physical()).sum(dim, keepdim).real


def split_received(received: Tensor) -> tuple[Tensor, Tensor]:
    """Signal and interference (B, min(K, S)), from the received powers (B, K, S)."""
    receivers, streams = received.shape[-2:]
    users = received[..., :streams, :] if streams < receivers else received
    # Subtracting the signal from the row sum would lose the interference at high SNR.
    interference = (users * off_diagonal(users.shape[-2], users, streams)).sum(-1)
    return received.diagonal(dim1=-2, dim2=-1), interference


def plain_rates(snr: Tensor) -> Tensor:
    """The rates (B, min(K, S)) in bit/s/Hz, with all other streams as interference."""
    signal, interference = split_received(snr)
    return torch.log1p(signal / (1 + interference)) / math.log(2)


def combined_channel(channels: Channels, v: Tensor) -> Tensor:
    """conj(h) + (conj(g) * v) @ H: (B, K, N), for v (B, M) or each receiver's (B, K, M)."""
    return (
        channels.h.conj() + (channels.g.conj() * (v[:, None] if v.dim() == 2 else v)) @ channels.H
    )


def weighted_sum(rates: Tensor, scenario: Scenario) -> Tensor:
    """The sum (B,) of rates (B, K) under the scenario's weights."""
    return (rates * constant(scenario.user_weights(rates.shape[-1]), rates)).sum(-1)
