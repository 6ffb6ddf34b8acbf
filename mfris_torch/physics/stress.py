"""What a design achieves when the channels are not the estimates: sampled, and attacked."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.errors import InputError, require_count
from mfris_torch.physics.access import sum_rate
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.energy import energy_balance
from mfris_torch.physics.feasibility import TOLERANCE
from mfris_torch.physics.uncertainty import project_channels, sample_channels, unit_directions
from mfris_torch.scenario import Scenario


@dataclass
class Outcomes:
    """Results (B, S) on S true channels for each realization.

    Attributes:
        sum_rate: in bit/s/Hz, as if the surface stayed powered.
        margin: harvested minus consumed power in watts.
        outage: whether a self-powered surface that is on ran out of energy.
        delivered: `sum_rate`, but with the surface off and the same beamformers in an outage.
    """

    sum_rate: Tensor
    margin: Tensor
    outage: Tensor
    delivered: Tensor


@torch.no_grad()
def sampled_outcomes(
    channels: Channels,
    F: Tensor,
    v: Tensor,
    alpha: Tensor,
    scenario: Scenario,
    *,
    samples: int = 100,
    on_edge: bool = False,
    seed: int = 0,
) -> Outcomes:
    """Evaluate a design under errors as `sample_channels` draws them."""
    require_count("samples", samples)
    generator = torch.Generator(channels.h.device).manual_seed(seed)
    needs_energy = (alpha.sum(-1) > 0) & Circuit.of(scenario).has_modes
    drawn = []
    for _ in range(samples):
        true = sample_channels(channels, scenario, on_edge=on_edge, generator=generator)
        balance = energy_balance(true, F, v, alpha, scenario)
        short = balance.consumed > balance.harvested * (1 + TOLERANCE)
        rate, outage = sum_rate(true, F, v, scenario), short & needs_energy
        delivered = torch.where(outage, sum_rate(true, F, 0 * v, scenario), rate)
        drawn.append((rate, balance.margin, outage, delivered))
    return Outcomes(*(torch.stack(column, 1) for column in zip(*drawn, strict=True)))


def worst_found(
    channels: Channels,
    F: Tensor,
    v: Tensor,
    alpha: Tensor,
    scenario: Scenario,
    *,
    steps: int = 100,
    restarts: int = 4,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """The least sum-rate and the least energy margin (B,) that projected gradients find.

    The true worst case lies between these and the certificate.
    """
    if scenario.estimated:
        raise InputError("Gaussian errors (nmse) have no worst case; use sampled_outcomes")
    require_count("steps", steps)
    require_count("restarts", restarts)
    estimate = channels.repeat(restarts)
    F, v, alpha = (x.detach().repeat_interleave(restarts, 0) for x in (F, v, alpha))
    generator = torch.Generator(channels.h.device).manual_seed(seed)

    def descend(measure: Callable[[Channels], Tensor]) -> Tensor:
        true = sample_channels(estimate, scenario, on_edge=True, generator=generator)
        values = []
        for step in range(steps):
            with torch.enable_grad():
                true = true.map(lambda x: x.detach().requires_grad_())
                value = measure(true)
                parts = (true.h, true.H, true.g)
                slopes = Channels(*torch.autograd.grad(value.sum(), parts, materialize_grads=True))
            values.append(value.detach())
            length = 0.02 ** (step / steps)
            with torch.no_grad():
                move = unit_directions(slopes, estimate, scenario)
                moved = true.map(lambda x, direction, by=length: x - by * direction, move)
                true = project_channels(moved, estimate, scenario)
        return torch.stack(values, 1).view(len(channels), -1).amin(1)

    return (
        descend(lambda true: sum_rate(true, F, v, scenario)),
        descend(lambda true: energy_balance(true, F, v, alpha, scenario).margin),
    )
