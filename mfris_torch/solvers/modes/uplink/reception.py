"""The dual uplink: MMSE reception at the base station, under noise that the energy shapes."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.uplink import matrices
from mfris_torch.solvers.modes.uplink.state import Constants, Starts

# How near the multiplier may come to the pole at which one user would take all the power.
_POLE_MARGIN = 0.7
# The spectral norm of the other users' beams squared, as a share of their power.
LEAK_SHARE = 0.6


class Reception(NamedTuple):
    """MMSE receivers V (B, K, N, S), the error covariance E, and what the steps take from them."""

    channel: Tensor
    receivers: Tensor
    covariance: Tensor
    amplitude: Tensor
    errors: Tensor
    multiplier: Tensor
    stiffness: Tensor


def combined_channel(shortlist: Shortlist, constants: Constants, u: Tensor) -> Tensor:
    flat = matrices.shared_product(shortlist.cascade.flatten(2), u.flatten(1, 2)) + shortlist.direct
    return matrices.from_parts(by_antenna(constants, flat))


def by_antenna(constants: Constants, flat: Tensor) -> Tensor:
    return flat.unflatten(1, (2, len(constants.identity), len(constants.first_antenna)))


def disturbance(shortlist: Shortlist, energy: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Each user's forwarded noise and error radius (B, K, S), where there is any."""
    forwarded = None if shortlist.forwarding is None else shortlist.forwarding @ energy
    if shortlist.radius is None or shortlist.exposure is None:
        return forwarded, None
    if shortlist.gaussian:
        leaked = torch.baddbmm(shortlist.radius, shortlist.exposure, energy)
        return forwarded, (leaked / LEAK_SHARE + TINY).sqrt()
    return forwarded, torch.baddbmm(shortlist.radius, shortlist.exposure, energy.sqrt())


def effective_noise(
    shortlist: Shortlist, starts: Starts, forwarded: Tensor | None, radius: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """Each user's noise (B, K, S) unless it is 1; and its slope in what `exposure` adds to.

    Errors leak the other users' streams, which acts as noise that grows with |u|.
    """
    if radius is None:
        return None if forwarded is None else 1 + forwarded, None
    others = (1 - starts.powers).clamp_min(0)
    leak = LEAK_SHARE * others * radius
    noise = leak * radius + (1 if forwarded is None else 1 + forwarded)
    return noise, others if shortlist.gaussian else leak


def receive(
    constants: Constants, starts: Starts, combined: Tensor, noise: Tensor | None
) -> Reception:
    """MMSE reception under the noise covariance I - rho e e^H, for the harvesting beam e.

    rho may pass 1, so that covariance is applied as a rank-one update of the one for rho = 0.
    """
    powers = starts.powers * starts.uplink_power
    amplitude = (powers if noise is None else powers / noise).sqrt()
    channel = combined * amplitude[:, :, None]
    gram = matrices.product_adjoint(channel, channel)
    # The relative term keeps the matrix regular when users are alike or outnumber the antennas.
    loading = constants.identity * (1 + 8 * torch.finfo(amplitude.dtype).eps * gram.real)
    plain = matrices.inverse(gram + loading, constants.identity)
    receivers = matrices.product(plain, channel)

    toward = receivers[:, :, 0]
    unseen = (1 - matrices.overlap(toward, channel[:, :, 0]).sum(1, keepdim=True)).clamp_min(0)
    errors, reach = matrices.diagonal(plain.real).clamp_min(TINY), matrices.overlap(toward, toward)
    nearest = (reach / errors).amax(1, keepdim=True) + 1e-6
    pole = _POLE_MARGIN / nearest
    gain = torch.minimum(starts.multiplier / (1 - starts.multiplier * unseen).clamp_min(0.01), pole)
    scaled, conjugate = (toward * gain)[:, :, None], toward.conj_physical()
    residual = (conjugate[:, :, None] * channel).sum(1) - constants.first_antenna
    growth = 1 + gain * unseen
    return Reception(
        channel=channel,
        receivers=receivers - scaled * residual[:, None],
        covariance=plain - scaled * conjugate[:, None],
        amplitude=amplitude,
        errors=(errors - gain * reach).clamp_max(1),
        multiplier=gain / growth,
        stiffness=2 * unseen * growth,
    )
