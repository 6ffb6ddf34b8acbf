"""A scored design with fixed modes, and the shapes of what an objective says about it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows

if TYPE_CHECKING:
    from mfris_torch.solvers.problem import ActiveProblem


@dataclass
class Supply(Rows):
    """The energy that given beamformers bring to the surface.

    Attributes:
        incident: (B, M) ||H_m F||^2 in mW.
        spare: (B,) harvest minus static draw: what the amplifiers may use.
        reach: (B,) a bound on ||F||_2, which only the certified balance sets and reads.
    """

    incident: Tensor
    spare: Tensor
    reach: Tensor


@dataclass
class Point(Rows):
    """A design on an `ActiveProblem`.

    Attributes:
        F: (B, N, K) of unit norm.
        v: (B, A).
        combined: (B, K, N).
        amplitudes: (B, K, K) what user k receives of stream j.
        sinr, noise: (B, K); `noise` includes the interference.
        incident: (B, M) in mW.
        slack: (B,) the energy margin in mW.
        value: (B,) the weighted rate in nats, less the penalty on a negative slack.
    """

    F: Tensor
    v: Tensor
    combined: Tensor
    amplitudes: Tensor
    sinr: Tensor
    noise: Tensor
    incident: Tensor
    slack: Tensor
    value: Tensor


@dataclass
class Slopes:
    """First derivatives at a point. For complex x, f(x + d) = f(x) + 2 Re <slope, d> + ...

    Attributes:
        received: (B, K, K) of the rate in |amplitudes|^2.
        gain_harm: (B, A) minus that of the rate in |v|^2, at fixed amplitudes.
        beams: (B, N, K) of the rate in F, at fixed amplitudes.
        gain_cost: (B, A) minus that of the slack in |v|^2.
        harvest: (B, N, K) of the slack in F.
    """

    received: Tensor
    gain_harm: Tensor
    beams: Tensor
    gain_cost: Tensor
    harvest: Tensor


def evaluate(active: "ActiveProblem", F: Tensor, v: Tensor, supply: Supply | None = None) -> Point:
    """Score a design as it stands. Pass `supply` if it is already known for this F."""
    objective, combined, gain = active.objective, active.combined(v), abs2(v)
    amplitudes = combined.bmm(F)
    signal, noise = objective.powers(active, abs2(amplitudes), gain, F)
    sinr = signal / noise
    value = objective.value(active, torch.log1p(sinr))
    incident, slack = value.new_zeros(F.shape[0], 0), torch.zeros_like(value)
    if active.balanced:
        supply = supply or objective.supply(active, F)
        incident, slack = supply.incident, supply.spare - objective.draw(active, supply, gain)
        value = value + active.rules.deficit_price * slack.clamp_max(0)
    return Point(F, v, combined, amplitudes, sinr, noise, incident, slack, value)
