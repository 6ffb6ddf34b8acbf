"""The dual uplink: MMSE reception at the base station, under noise that the energy shapes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.state import Constants, Starts


class Reception(NamedTuple):
    """MMSE reception of the channel C, with the error covariance E = (C Q^-1 C^H + 1 / q)^-1.

    The receivers are V = E C, plus `turn` (B, K, S) in the harvesting beam's column.

    Attributes:
        combined: (B, K, N, S) C.
        softness: (B, K, S) 1 / q, for each user's power q over its noise.
        errors, weights, emphasis: (B, K, S) the diagonal of E, the rates' weights, and their ratio.
        boost, unseen: (B, 1, S) the weight of the rank-one update, and the part of the harvesting
            beam that no receiver takes.
        leading: (B, 1, S) the greatest part of a user's error that a unit of `boost` removes.
        plain_reach: (B, K, S) each receiver's power in that beam, before the update.
        targets: (B, K, S) under floors or for the least rate, the rates that are aimed at.
    """

    combined: Tensor
    softness: Tensor
    covariance: Tensor
    errors: Tensor
    weights: Tensor
    emphasis: Tensor
    turn: Tensor | None = None
    boost: Any = None
    unseen: Any = None
    leading: Any = None
    plain_reach: Any = None
    targets: Any = None

    @property
    def sinr(self) -> Tensor:
        """(B, K, S) of each user."""
        return sinr_of(self.errors, self.softness)

    def weighted(self, weights: Tensor) -> "Reception":
        """With other weights (B, K, S) of the rates."""
        return self._replace(weights=weights, emphasis=weights / self.errors)

    def turned(self) -> tuple[Tensor, Tensor, Tensor]:
        """rho (B, 1, S), kept short of its pole; each receiver's power (B, K, S) in the harvesting
        beam; and how fast (B, 1, S) the log of that rises with rho.
        """
        growth = 1 + self.boost * self.unseen
        return self.boost / growth, self.plain_reach * growth.square(), 2 * self.unseen * growth


def sinr_of(errors: Tensor, softness: Tensor) -> Tensor:
    """From the two fields of a `Reception`."""
    return (errors * softness).clamp(TINY, 1).reciprocal() - 1


def under_white_noise(
    constants: Constants, starts: Starts, gram: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`softness`, `covariance` and `errors` for Q = I, from C C^H, which is overwritten."""
    # A user without power keeps a trace, whose error does not underflow or reach its floor.
    trace = max(torch.finfo(starts.u.dtype).eps ** 2, TINY)
    powers = (starts.powers * starts.uplink_power).clamp_min(trace)
    softness = powers.reciprocal() if noise is None else noise / powers
    covariance = matrices.inverse(gram, softness, constants.identity)
    return softness, covariance, matrices.diagonal(covariance.real).clamp_min(TINY**2)


def receive(
    shortlist: Shortlist, constants: Constants, starts: Starts, u: Tensor, noise: Tensor | None
) -> Reception:
    """MMSE reception under the noise covariance Q = I - rho e e^H, for the harvesting beam e.

    rho may pass 1, so that covariance is applied as a rank-one update of the one for rho = 0.
    """
    combined = matrices.from_shared(
        shortlist.forward, u.flatten(1, 2), shortlist.direct, shortlist.users, starts.users
    )
    gram = matrices.product_adjoint(combined, combined)
    softness, plain, errors = under_white_noise(constants, starts, gram, noise)
    weights = starts.weights.clamp_min(0) if constants.has_listeners else starts.weights
    if not constants.has_modes:
        return Reception(combined, softness, plain, errors, weights, weights / errors)

    along = combined.select(2, 0)
    toward = (plain * along[:, None]).sum(2)
    conjugate = toward.conj_physical()
    unseen = (constants.one - (conjugate * along).sum(1, keepdim=True).real).clamp_min(0)
    reach = (toward * conjugate).real
    leading = (reach / errors).amax(1, keepdim=True)
    room = torch.addcmul(constants.one, starts.multiplier, unseen, value=-1).clamp_min(0.01)
    boost = torch.minimum(starts.multiplier / room, starts.pole_margin / leading)
    turn, errors = toward * boost, torch.addcmul(errors, boost, reach, value=-1)
    covariance = torch.addcmul(plain, turn[:, :, None], conjugate[:, None], value=-1)
    update = turn, boost, unseen, leading, reach
    return Reception(combined, softness, covariance, errors, weights, weights / errors, *update)


def slopes(shortlist: Shortlist, starts: Starts, uplink: Reception) -> tuple[Tensor, Tensor]:
    """The weighted sum-rate's slope in u, and in the log of each user's power (B, K, S)."""
    by_channel, earned = channel_slopes(shortlist, starts, uplink)
    return matrices.shared_product(shortlist.forward.mT, by_channel).view_as(starts.u), earned


def channel_slopes(
    shortlist: Shortlist, starts: Starts, uplink: Reception
) -> tuple[Tensor, Tensor]:
    """The same with the slope in the channel, as real pairs (B, 2KN, S).

    Both follow from E W E, so that only one product has the size of the channel.
    """
    weighted = uplink.covariance * uplink.emphasis[:, None]
    mix = matrices.product_beside(uplink.combined, weighted, uplink.covariance)
    first = None if uplink.turn is None else (weighted * uplink.turn[:, None]).sum(2)
    by_channel = matrices.mixed(mix, uplink.combined, first)
    earned = torch.addcmul(uplink.weights, matrices.diagonal(mix.real), uplink.softness, value=-1)
    return matrices.to_pairs(by_channel, shortlist.users, starts.users), earned.clamp_min(TINY)
