"""Admitting a user whom a start does not serve, by what that would gain. No slope leads there."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.algebra import overlap
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.coefficients import on_budget
from mfris_torch.solvers.modes.uplink.reception import under_white_noise
from mfris_torch.solvers.modes.uplink.seats import by_seat, by_user
from mfris_torch.solvers.modes.uplink.state import Constants, Starts, heard_users

# This part of the starts admits nobody, since the gains overlook how the phases will adapt.
_SPARED = 1 / 4


class Hearing(NamedTuple):
    """How the MMSE receivers of the n seats hear all K users, without the energy's multiplier.

    Attributes:
        softness, errors: (B, n, S) as in `Reception`.
        taken: (B, K, n, S) the power that each receiver takes of a user, over its error.
        missed: (B, K, S) a user's gain beside all of them.
    """

    softness: Tensor
    errors: Tensor
    taken: Tensor
    missed: Tensor

    @classmethod
    def of(cls, shortlist: Shortlist, constants: Constants, starts: Starts) -> "Hearing":
        """At the starts' coefficients and powers."""
        u, users = on_budget(shortlist, constants, starts, starts.u).flatten(1, 2), starts.users
        every = matrices.from_shared(shortlist.forward, u, shortlist.direct, shortlist.users, None)
        overlaps = matrices.product_adjoint(every, by_seat(every, users))
        gram = by_seat(overlaps, users).clone()
        softness, covariance, errors = under_white_noise(constants, starts, gram, None)
        taken = matrices.product(overlaps, covariance)
        missed = (squared_norm(every, 2) - overlap(taken, overlaps).sum(2)).clamp_min(0)
        return cls(softness, errors, abs2(taken) / errors[:, None], missed)

    def sinr_in_each_seat(self) -> Tensor:
        """(B, K, n, S) of each user in place of a seat's holder, and with the holder's power."""
        return (self.taken + self.missed[:, :, None]) / self.softness[:, None]

    def joining_gains(self, weights: Tensor, power: Tensor) -> Tensor:
        """What (B, K, S) the weighted sum-rate gains if a silent user sends with `power`."""
        harm = (self.taken / (self.missed + power.reciprocal())[:, :, None]).log1p()
        return weights * (power * self.missed).log1p() - (weights[:, None] * harm).sum(2)


def reseated(shortlist: Shortlist, constants: Constants, starts: Starts, weights: Tensor) -> Starts:
    """The starts, in each of which the user who would most outdo a seat's holder takes that seat.

    `weights` are those of all users, (B, K) or (K,).
    """
    assert starts.users is not None
    hearing = Hearing.of(shortlist, constants, starts)
    weights = weights.expand(len(starts.u), -1)[..., None]
    rates = weights[..., None] * hearing.sinr_in_each_seat().log1p()
    waiting = 1 - by_user(starts.served, starts.users, shortlist.users)
    gains = (rates - rates.gather(1, starts.users[:, None])) * waiting[:, :, None]
    taking = _best(gains.flatten(1, 2)).view_as(gains)
    newcomer, seat = taking.any(2), taking.any(1)
    # A newcomer who only filled an unserved seat leaves that to the former holder.
    holder = (starts.users * seat).sum(1, keepdim=True)
    users = torch.where(by_seat(newcomer, starts.users), holder, starts.users)
    users = torch.where(seat, newcomer.to(gains).argmax(1, keepdim=True), users)
    return starts._replace(users=users, weights=by_seat(weights, users))


def enlarged(shortlist: Shortlist, constants: Constants, starts: Starts) -> Starts:
    """The starts, each with an equal share of the power for the silent user who adds the most."""
    hearing, heard = Hearing.of(shortlist, constants, starts), heard_users(starts.powers)
    count = heard.sum(1, keepdim=True).to(starts.powers)
    gains = hearing.joining_gains(starts.weights, starts.uplink_power / (count + 1))
    # The others give up that share, which counts by their slopes in its logarithm.
    earned = (starts.weights * (1 - hearing.errors * hearing.softness)).sum(1, keepdim=True)
    joins = _best((gains - earned * count.reciprocal().log1p()) * ~heard)
    powers = torch.where(joins, count.reciprocal(), starts.powers)
    served = starts.served.masked_fill(joins, 1)
    return starts._replace(served=served, powers=powers / powers.sum(1, keepdim=True))


def _best(gains: Tensor) -> Tensor:
    """A mask (B, n, S) of each start's first greatest gain, if that is above zero."""
    (count, size), device = gains.shape[1:], gains.device
    gain, place = gains.max(1, keepdim=True)
    admits = (gain > 0) & (torch.arange(size, device=device) >= _SPARED * size)
    return admits & (torch.arange(count, device=device)[:, None] == place)
