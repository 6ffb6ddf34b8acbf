"""The dual uplink: MMSE reception at the base station, under noise that the energy shapes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.state import Constants, Starts


class Reception(NamedTuple):
    """MMSE reception of the channel U = diag(amplitude) C, with the error covariance E.

    The receivers are V = E U, plus `turn` (B, K, S) in the harvesting beam's column.

    Attributes:
        combined: (B, K, N, S) C.
        amplitude, scaling: (B, K, S), and its outer product.
        errors, emphasis: (B, K, S) the diagonal of E, and each rate's weight over it.
        boost, unseen: (B, 1, S) the weight of the rank-one update, and the part of the harvesting
            beam that no receiver takes.
        plain_reach: (B, K, S) each receiver's power in that beam, before the update.
    """

    combined: Tensor
    amplitude: Tensor
    scaling: Tensor
    covariance: Tensor
    errors: Tensor
    emphasis: Tensor
    turn: Tensor | None = None
    boost: Any = None
    unseen: Any = None
    plain_reach: Any = None

    @property
    def sinr(self) -> Tensor:
        """(B, K, S) of each user."""
        return self.errors.reciprocal() - 1

    def turned(self) -> tuple[Tensor, Tensor, Tensor]:
        """rho (B, 1, S), kept short of its pole; each receiver's power (B, K, S) in the harvesting
        beam; and how fast (B, 1, S) the log of that rises with rho.
        """
        growth = 1 + self.boost * self.unseen
        return self.boost / growth, self.plain_reach * growth.square(), 2 * self.unseen * growth


def receive(
    shortlist: Shortlist, constants: Constants, starts: Starts, u: Tensor, noise: Tensor | None
) -> Reception:
    """MMSE reception under the noise covariance I - rho e e^H, for the harvesting beam e.

    rho may pass 1, so that covariance is applied as a rank-one update of the one for rho = 0.
    """
    combined = matrices.from_shared(
        shortlist.cascade.flatten(2),
        u.flatten(1, 2),
        shortlist.direct,
        shortlist.users,
        starts.users,
    )
    powers = starts.powers * starts.uplink_power
    amplitude = (powers if noise is None else powers / noise).sqrt()
    scaling = amplitude[:, :, None] * amplitude[:, None] * constants.loading
    gram = torch.addcmul(constants.identity, matrices.product_adjoint(combined, combined), scaling)
    plain = matrices.inverse(gram, constants.identity)
    errors = matrices.diagonal(plain.real).clamp(TINY, 1)
    if not constants.has_modes:
        return Reception(combined, amplitude, scaling, plain, errors, starts.weights / errors)

    along = combined[:, :, 0] * amplitude
    toward = (plain * along[:, None]).sum(2)
    conjugate = toward.conj_physical()
    unseen = (1 - (conjugate * along).sum(1, keepdim=True).real).clamp_min(0)
    reach = (toward * conjugate).real
    pole = shortlist.pole_margin / ((reach / errors).amax(1, keepdim=True) + 1e-6)
    gain = torch.minimum(starts.multiplier / (1 - starts.multiplier * unseen).clamp_min(0.01), pole)
    turn, errors = toward * gain, torch.addcmul(errors, gain, reach, value=-1).clamp_max(1)
    covariance = torch.addcmul(plain, turn[:, :, None], conjugate[:, None], value=-1)
    emphasis = starts.weights / errors
    return Reception(
        combined, amplitude, scaling, covariance, errors, emphasis, turn, gain, unseen, reach
    )


def slopes(shortlist: Shortlist, starts: Starts, uplink: Reception) -> tuple[Tensor, Tensor]:
    """The weighted sum-rate's slope in u, and in the log of each user's power (B, K, S).

    Both follow from E W E, so that only one product has the size of the channel.
    """
    weighted = uplink.covariance * uplink.emphasis[:, None]
    mix, first = matrices.product(weighted, uplink.covariance), None
    if uplink.turn is not None:
        first = (weighted * uplink.turn[:, None]).sum(2) * uplink.amplitude
    by_channel = matrices.mixed(mix * uplink.scaling, uplink.combined, first)
    by_channel = matrices.to_pairs(by_channel, shortlist.users, starts.users)
    slope = matrices.shared_product(shortlist.cascade.flatten(2).mT, by_channel)
    return slope.view_as(starts.u), (starts.weights - matrices.diagonal(mix.real)).clamp_min(TINY)
