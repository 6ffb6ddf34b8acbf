"""Warnings about channels that can be solved but look wrong."""

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from mfris_torch.errors import DataWarning
from mfris_torch.physics.channels import Channels
from mfris_torch.scenario import Scenario

# A mean power gain above -10 dB is no radio link, and a hop below -250 dB has been scaled twice.
_MOST_GAIN, _LEAST_GAIN = 0.1, 1e-25
_SAMPLED_ROWS = 256


def warn_if_implausible(
    channels: Channels, names: Mapping[str, str] | None = None, source: str = ""
) -> None:
    """Warn of real-only arrays and of impossible gains, once for a set of channels.

    Args:
        channels: the realizations, of which the first few are looked at.
        names: the user's name for each of `h`, `H` and `g` that was read.
        source: the file, if there is one.
    """
    if channels.vetted:
        return
    channels.vetted = True
    names, where = names or {role: role for role in "hHg"}, f"{source}: " if source else ""
    samples = {role: getattr(channels, role)[:_SAMPLED_ROWS].detach() for role in names}
    gains = {role: _mean_gain(x) for role, x in samples.items()}
    messages = []
    if real := [names[role] for role, x in samples.items() if gains[role] and not x.imag.any()]:
        remedy = " (--name takes real and imaginary arrays, and --axes an axis C)" * bool(source)
        messages.append(
            f"{', '.join(real)}: only real values; the imaginary part may have been lost{remedy}"
        )
    odd = {
        role: gain
        for role, gain in gains.items()
        if gain > _MOST_GAIN or (role != "h" and 0 < gain < _LEAST_GAIN)
    }
    if odd:
        listed = ", ".join(f"{names[role]} {10 * math.log10(x):+.0f} dB" for role, x in odd.items())
        flags = " ".join(f"{role}=DB" for role in odd)
        remedy = f"apply the gain with --gain-db {flags}" if source else "scale the arrays"
        messages.append(
            f"mean gains ({listed}) suggest a missing or doubled path loss, or division by the "
            f"noise; harvesting needs absolute powers, so {remedy}"
        )
    for message in messages:
        warnings.warn(where + message, DataWarning, stacklevel=4)


def _mean_gain(x: Tensor) -> float:
    entries = x.to(torch.complex128).flatten()
    return float(torch.vdot(entries, entries).real) / len(entries)


def warn_of_geometry(scenario: Scenario) -> None:
    """Warn of propagation keys that give channels no radio link has."""
    distance = max(math.dist(scenario.bs_position, scenario.surface_position), 1e-3)
    first_hop = -scenario.reference_loss_db - 10 * scenario.exponent_bs_surface * math.log10(
        distance
    )
    messages = [
        f"{key}={loss:g} is a gain of {-loss:g} dB; a loss is positive here, so write {-loss:g}"
        for key, least in (("reference_loss_db", 0), ("direct_loss_db", -10))
        if (loss := getattr(scenario, key)) < least
    ]
    if not messages and first_hop > 10 * math.log10(_MOST_GAIN):
        messages.append(
            f"the first hop has a gain of {first_hop:+.0f} dB; check reference_loss_db and the "
            "positions"
        )
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)
