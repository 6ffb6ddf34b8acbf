"""A scored design with fixed modes, its slopes and its multipliers."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mfris_torch.physics.rows import Rows


@dataclass
class Supply(Rows):
    """The energy that given beamformers bring to the surface, in mW.

    Attributes:
        incident: (B, M) ||H_m F||^2.
        spare: (B,) harvest minus static draw: what the amplifiers may use.
        gain_cost: (B, A) without errors, the draw for each unit of |v|^2.
        reach: (B,) under bounded errors, a bound on ||F||_2.
        variance: under Gaussian errors, (B, M) of `incident`.
        risk, windfall: under those, (B,) the harvest's, and what the errors add to its mean.
    """

    incident: Tensor
    spare: Tensor
    gain_cost: Any = None
    reach: Tensor | None = None
    variance: Tensor | None = None
    risk: Tensor | None = None
    windfall: Tensor | None = None


@dataclass
class Point(Rows):
    """A design on an `ActiveProblem`.

    Attributes:
        F: (B, N, S) of a norm of at most 1.
        v: (B, A).
        combined: (B, K, N).
        amplitudes: (B, K, S) what receiver k gets of stream s.
        sinr, noise: (B, min(K, S)); `noise` includes the interference.
        supply: None unless the energy has to balance.
        slack: (B,) the energy margin in mW.
        value: (B,) a plain objective in nats, less the penalty on a negative slack; or a general
            one as it stands.
        pieces: (B, R) a general objective's terms, and then its constraints.
    """

    F: Tensor
    v: Tensor
    combined: Tensor
    amplitudes: Tensor
    sinr: Tensor
    noise: Tensor
    supply: Supply | None
    slack: Tensor
    value: Tensor
    pieces: Tensor | None = None


@dataclass
class PiecePrices(Rows):
    """The multipliers of a general objective's terms and constraints: (B, R) each.

    Attributes:
        scales: what a piece is divided by, to be of order one. All terms share the first.
        multipliers: of the scaled pieces.
        penalties: on each scaled constraint's violation; zero for a term.
    """

    scales: Tensor
    multipliers: Tensor
    penalties: Tensor


@dataclass
class Prices(Rows):
    """Multipliers, carried from step to step to set the curvature.

    Attributes:
        amplitudes: (B, K, S) the slope of the objective in Y once F has adapted.
        energy: (B,) lambda, in nats for each mW.
        power: (B,) the multiplier of ||F||^2 <= 1.
        beam_costs: (B, S) the price of each beam's power, less that of the energy it delivers.
    """

    amplitudes: Tensor
    energy: Tensor
    power: Tensor
    beam_costs: Tensor
    pieces: PiecePrices | None = None


@dataclass
class PieceSlopes:
    """The R pieces of a general objective that a step heeds, scaled, each with its own slopes.

    Attributes:
        index: (B, R) their places among all pieces.
        values: (B, R); a term's lies above the least of its group, and a constraint's
            above its margin.
        groups: (B, G, R) 1 for each group's terms.
        prices: of all pieces, with the scales of this point.
        received, gain_harm, beams, coefficients: as in `Slopes`, with an axis R after the batch.
    """

    index: Tensor
    values: Tensor
    groups: Tensor
    prices: PiecePrices
    received: Tensor
    gain_harm: Tensor
    beams: Tensor
    coefficients: Tensor | None


@dataclass
class Slopes:
    """First derivatives at a point. For complex x, f(x + d) = f(x) + 2 Re <slope, d> + ...

    Attributes:
        received: (B, K, S) of the objective's Lagrangian in |amplitudes|^2.
        gain_harm: (B, A) minus that in |v|^2, at fixed amplitudes.
        beams: (B, N, S) that in F, at fixed amplitudes.
        gain_cost: (B, A) minus that of the slack in |v|^2.
        harvest: (B, N, S) of the slack in F.
        stiffness: (B, K, S) the curvature in the amplitudes.
        growth: (B,) about what the Lagrangian gains if every signal's power grows by e.
        weights: (B, K) of the rates, for a plain objective; and else `pieces`.
        coefficients: (B, A) of the Lagrangian in v itself, if the objective reads it.
    """

    received: Tensor
    gain_harm: Tensor
    beams: Tensor
    gain_cost: Tensor
    harvest: Tensor
    stiffness: Tensor
    growth: Tensor
    weights: Tensor | None = None
    pieces: PieceSlopes | None = None
    coefficients: Tensor | None = None

    def in_v(self, through_amplitudes: Tensor) -> Tensor:
        """The slope (B, A) in v, given its part through the received amplitudes."""
        own = self.coefficients
        return through_amplitudes if own is None else through_amplitudes + own
