"""NOMA with one beam for all streams: a degraded broadcast channel, solved in closed form."""

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.problem import Rules

# Each round of the search for the rates' level narrows it to one of so many parts.
_LEVELS, _ROUNDS = 16, 3
# In nats. A stream without power would have no slope.
_LEAST_RATE = 1e-3


def degraded_rates(rules: Rules, snr: Tensor) -> tuple[Tensor, Tensor]:
    """The decoding order, and the rates in nats in that order, for each user's SNR alone (B, K).

    Above the floors, the rest goes to the lowest rates or to the user who earns the most with it.
    To save power, all floors are passed by one factor.
    """
    alone = snr.log1p()
    floors = constant(rules.floors or (0.0,) * snr.shape[1], snr).expand_as(snr)
    if rules.max_min:
        gains = torch.ones_like(snr)
    elif rules.saves_power:
        gains, floors = floors / floors.amax(), 0 * floors
    else:
        gains = torch.zeros_like(snr).scatter(1, (rules.weights * alone).argmax(1, True), 1)
    # A user who needs nothing comes first, and so has nobody else's stream to decode.
    order = (snr * (gains + floors > 0)).argsort(dim=1, stable=True)
    snr, gains, floors = (x.gather(1, order)[:, None] for x in (snr, gains, floors))
    level, step = 0 * snr[..., :1], alone.amax(1)[:, None, None]
    for _ in range(_ROUNDS):
        step = step / _LEVELS
        levels = level + step * torch.arange(1, _LEVELS + 1, device=snr.device)[:, None]
        power = uplink_powers(torch.maximum(floors, levels * gains), snr).sum(2, keepdim=True)
        level = level + step * (power <= 1).sum(1, keepdim=True)
    return order, torch.maximum(floors, level * gains)[:, 0].clamp_min(_LEAST_RATE)


def uplink_powers(rates: Tensor, snr: Tensor) -> Tensor:
    """What each user costs (..., K), in the decoding order. The sum is the downlink's power."""
    return rates.expm1() * (rates.cumsum(-1) - rates).exp() / (snr + TINY)


def superposed(rules: Rules, combined: Tensor, noise: Tensor, F: Tensor) -> Tensor:
    """Streams (B, N, K) of unit power along one beam: the users' beams F, added in phase."""
    strongest = squared_norm(F, 1, keepdim=True).argmax(2, keepdim=True)
    lead, own = F.take_along_dim(strongest, 2), (combined.mT * F).sum(1)[..., None]
    beam = unit_power(F.bmm((combined.bmm(lead) * own.conj() + TINY).sgn()))
    snr = abs2(combined.bmm(beam))[..., 0] / noise + 1e-9
    order, rates = degraded_rates(rules, snr)
    snr = snr.gather(1, order)
    # A stream has to stand above its user's noise, and above all later streams.
    later = uplink_powers(rates, snr).flip(1).cumsum(1).flip(1)[:, 1:]
    later = torch.nn.functional.pad(later, (0, 1)) / rates.cumsum(1).exp()
    powers = torch.empty_like(snr).scatter(1, order, rates.expm1() * (1 / snr + later))
    return unit_power(beam * powers.sqrt()[:, None])
