"""What an objective sees of a design."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics import estimation
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.energy import energy_balance
from mfris_torch.physics.rates import abs2, combined_channel, plain_rates, squared_norm
from mfris_torch.physics.sides import seen_by_receivers
from mfris_torch.scenario import Scenario

Makers = dict[str, Callable[["Link"], Any]]


class Link:
    """B designs for K receivers and S streams, in the user's units. Each part is made on first use.

    Attributes:
        snr: (B, K, S) the power of stream s at receiver k over that receiver's noise, the
            forwarded noise included. With `nmse` it includes the errors' mean power.
        rates: (B, min(K, S)) in bit/s/Hz: stream k at receiver k, with all other streams as
            interference. With `nmse` these are the expected rates.
        transmit_power: (B,) ||F||^2 in watts.
        surface_power: (B,) what the surface draws in watts; zero if it is off.
        harvested_power: (B,) what it harvests in watts, without any external supply.
        F: (B, N, S) beamformers in sqrt(W).
        v, alpha: (B, M) coefficients and modes.
        v_refract: (B, M) on a two-sided surface, and else None.
        channels: the realization of each row.
    """

    snr: Tensor
    rates: Tensor
    transmit_power: Tensor
    surface_power: Tensor
    harvested_power: Tensor
    F: Tensor
    v: Tensor
    v_refract: Tensor | None
    alpha: Tensor
    channels: Channels

    def __init__(self, makers: Makers) -> None:
        self._makers = makers

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._makers:
            raise AttributeError(
                f"a link has no '{name}'; it has {', '.join(Link.__annotations__)}"
            )
        vars(self)[name] = value = self._makers[name](self)
        return value

    def to(self, dtype: torch.dtype) -> "Link":
        """The same link in the precision of a complex dtype."""

        def converted(name: str) -> Any:
            value = getattr(self, name)
            if isinstance(value, Tensor):
                return value.to(dtype if value.is_complex() else dtype.to_real())
            return value and value.to(dtype=dtype)

        return Link({name: lambda _, name=name: converted(name) for name in self._makers})  # type: ignore[misc]


def signal_makers(received: Tensor, noise: Tensor, covariance: Tensor | None) -> Makers:
    """`snr` and `rates`, from powers (B, K, S), noise (B, K) and any errors' covariance."""
    snr = received / noise[..., None]
    if covariance is None:
        return {"snr": lambda _: snr, "rates": lambda _: plain_rates(snr)}
    relative = covariance * noise.reciprocal()[..., None, None]
    return {
        "snr": lambda _: snr + relative.diagonal(dim1=2, dim2=3).real,
        "rates": lambda _: estimation.expected_rates(snr, relative),
    }


def design_makers(F: Callable[[], Tensor], v: Callable[[], Tensor], sides: int) -> Makers:
    """The parts that follow from the beamformers and the coefficients (B, sides M) alone."""
    return {
        "F": lambda _: F(),
        "transmit_power": lambda link: squared_norm(link.F, (1, 2)),
        "v": lambda _: v().chunk(sides, 1)[0],
        "v_refract": lambda _: v().chunk(2, 1)[1] if sides == 2 else None,
    }


def link_of(
    channels: Channels,
    F: Tensor,
    v: Tensor,
    alpha: Tensor | None,
    scenario: Scenario,
    expected: bool = True,
) -> Link:
    """The link of a design; under the scenario's Gaussian errors if `expected`."""
    circuit, seen = Circuit.of(scenario), seen_by_receivers(v, scenario)
    modes = (circuit.gains(v) > 0 if alpha is None else alpha).to(F.dtype.to_real())
    if expected and scenario.estimated:
        errors = estimation.Variances.of(channels, scenario)
        covariance, forwarded = estimation.received_errors(
            errors, abs2(seen), abs2(channels.g), channels.H @ F, F
        )
    else:
        covariance, forwarded = None, squared_norm(channels.g * seen, -1)
    noise = circuit.amplifier_noise * forwarded + scenario.noise

    def balance() -> Any:
        return energy_balance(channels, F, v, modes, scenario)

    return Link(
        signal_makers(abs2(combined_channel(channels, seen) @ F), noise, covariance)
        | design_makers(lambda: F, lambda: v, circuit.sides)
        | {
            "surface_power": lambda _: balance().consumed * modes.amax(1),
            "harvested_power": lambda _: balance().harvested - circuit.supply,
            "alpha": lambda _: modes,
            "channels": lambda _: channels,
        }
    )
