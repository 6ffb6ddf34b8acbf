"""Multiple access: the rate that each user really gets, with SDMA, NOMA or RSMA."""

import math
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.physics.constants import constant
from mfris_torch.physics.link import Link, link_of
from mfris_torch.physics.rates import plain_rates, weighted_sum
from mfris_torch.scenario import Scenario

# In choosing a decoding order, a missed floor outweighs this many times as much of any rate.
_FLOOR_WEIGHT = 1e3


@dataclass
class Delivery:
    """What the users get.

    Attributes:
        rates: (B, K) in bit/s/Hz.
        decoding_order: (B, K) for NOMA, the users from the first decoded to the last.
        common_shares: (B, K) for RSMA, each user's part of the common stream in bit/s/Hz.
    """

    rates: Tensor
    decoding_order: Tensor | None = None
    common_shares: Tensor | None = None


def deliver(link: Link, scenario: Scenario) -> Delivery:
    """The rates under the decoding order or the shares that suit the objective best."""
    if scenario.access == "noma":
        order, decodable = noma(link.snr, scenario)
        by_turn = torch.stack([x.amin(1) for x in decodable], 1)
        return Delivery(torch.zeros_like(by_turn).scatter(1, order, by_turn), decoding_order=order)
    if scenario.access == "rsma":
        private, common = rsma(link.snr)
        shares = _common_shares(private, common.amin(1, keepdim=True), scenario)
        return Delivery(private + shares, common_shares=shares)
    return Delivery(link.rates)


def user_rates(channels: Channels, F: Tensor, v: Tensor, scenario: Scenario) -> Tensor:
    """R_k = log2(1 + |c_k f_k|^2 / (sum_{j != k} |c_k f_j|^2 + s_1 ||g_k * v||^2 + s_0)).

    With NOMA or RSMA, each user's rate under that scheme.

    Args:
        channels: the realizations; c_k is user k's combined channel.
        F: (B, N, S) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        scenario: gives the noise powers s_0 and s_1; s_1 counts only with an amplifier.

    Returns:
        (B, K) rates in bit/s/Hz, for the receivers that have a stream.
    """
    return deliver(link_of(channels, F, v, None, scenario, expected=False), scenario).rates


def sum_rate(channels: Channels, F: Tensor, v: Tensor, scenario: Scenario) -> Tensor:
    """The weighted sum (B,) of `user_rates`, in bit/s/Hz."""
    return weighted_sum(user_rates(channels, F, v, scenario), scenario)


def rsma(snr: Tensor) -> tuple[Tensor, Tensor]:
    """The private rates, and that at which each user can decode the last stream: (B, K) each."""
    snr = snr[:, : snr.shape[2] - 1]
    common = torch.log1p(snr[..., -1] / (1 + snr[..., :-1].sum(2))) / math.log(2)
    return plain_rates(snr[..., :-1]), common


def noma(snr: Tensor, scenario: Scenario) -> tuple[Tensor, list[Tensor]]:
    """The best order (B, K), and for each turn the rates at which the remaining users decode it.

    A stream is decoded by its own user and by all later ones, under the later streams.
    """
    users = snr.shape[2]
    snr = snr[:, :users]
    order = _decoding_order(snr.detach(), scenario)
    ordered = snr.gather(1, order[..., None].expand_as(snr)).gather(
        2, order[:, None].expand_as(snr)
    )
    later = ordered @ torch.ones_like(ordered[0]).tril(-1)
    rates = torch.log1p(ordered / (1 + later)) / math.log(2)
    return order, [rates[:, turn:, turn] for turn in range(users)]


def _decoding_order(snr: Tensor, scenario: Scenario) -> Tensor:
    """By dynamic programming: a stream's rate depends only on the set of those still undecoded."""
    users = snr.shape[1]
    members, rests = (x.to(snr.device) for x in _subsets(users))
    # Entry [set, j] is for decoding user j's stream first of those in the set.
    others = (members[..., None] & ~torch.eye(users, dtype=torch.bool, device=snr.device)).to(snr)
    sinr = snr[:, None] / (1 + snr[:, None] @ others)
    rates = torch.log1p(sinr.masked_fill(~members[..., None], torch.inf).amin(2)) / math.log(2)
    floors, weights = (
        constant(x(users), snr) for x in (scenario.rate_floors, scenario.user_weights)
    )
    least = scenario.objective != "sum-rate"
    if scenario.objective == "min-power":
        merit = (rates - floors).masked_fill(floors == 0, 1e6)
    else:
        shortfall = _FLOOR_WEIGHT * (floors - rates).clamp_min(0)
        merit = (rates if least else weights / weights.max() * rates) - shortfall
    best = torch.full_like(merit[..., 0], torch.inf if least else 0)
    # After n rounds, the sets of up to n users have their best value.
    for _ in range(users):
        options = torch.minimum(merit, best[:, rests]) if least else merit + best[:, rests]
        value, first = options.nan_to_num(-1e30).masked_fill(~members, -torch.inf).max(2)
        best = torch.cat([best[:, :1], value[:, 1:]], 1)
    left, order = torch.full_like(first[:, :1], 2**users - 1), []
    for _ in range(users):
        order.append(first.gather(1, left))
        left = left - 2 ** order[-1]
    return torch.cat(order, 1)


@cache
@torch.inference_mode(False)
def _subsets(users: int) -> tuple[Tensor, Tensor]:
    """Who is in each set (2^K, K), and the set without each user."""
    codes, bits = (
        torch.arange(2**users, device="cpu")[:, None],
        2 ** torch.arange(users, device="cpu"),
    )
    return codes & bits > 0, codes & ~bits


def _common_shares(private: Tensor, common: Tensor, scenario: Scenario) -> Tensor:
    """First what the floors need; the rest goes to the lowest rates, or to the top weights."""
    users = private.shape[1]
    needs = (constant(scenario.rate_floors(users), private) - private).clamp_min(0)
    needed = needs.sum(1, keepdim=True)
    needs, rest = (
        needs * (common / needed.clamp_min(1e-30)).clamp_max(1),
        (common - needed).clamp_min(0),
    )
    if scenario.objective == "sum-rate":
        weights = constant(scenario.user_weights(users), private)
        top = weights == weights.max()
        return needs + rest * top / top.sum()
    lowest = (private + needs).sort(1).values.cumsum(1)
    level = ((rest + lowest) / torch.ones_like(lowest).cumsum(1)).amin(1, keepdim=True)
    return needs + (level - private - needs).clamp_min(0)
