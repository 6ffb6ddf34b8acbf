"""What scouting holds of its starts, and what they share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.solvers.problem import Problem

# The logit of the thinning gate for an element that draws nothing. It gives the gate a slope of 1
# at its cut, and keeps faded elements from underflowing, on which a processor is slow.
SHUT = -4.0


class Starts(NamedTuple):
    """The state of S starts for each realization.

    Attributes:
        u, velocity: (B, 2 sides, L, S) each side's real and imaginary parts, and the slope
            that they last went down.
        on: (B, L, S) which elements may be nonzero.
        cost: (B, L, S) each amplifier's true draw over |u|^2, relative to `Shortlist.draw`.
        powers, served, weights: (B, K, S) uplink powers that sum to 1, who may have more than
            any floor needs, and the weights of the rates.
        active: (B, 1, S) the number of active elements aimed at.
        forgone: (B, 1, S) the part of the whole harvest that each of them gives up.
        multiplier: (B, 1, S) rho: what power in the harvesting beam earns, over its price.
        pole_margin: (B, 1, S) how near rho may come to the pole at which one user would take all
            the power.
        beam_share: (B, 1, S) x: the part of the transmit power in that beam.
        budget, uplink_power: (B, 1, S) what sum cost |u|^2 may be, and 1 - rho x. Both follow
            from the count, rho and x; `funded` sets them.
        spending: (B, 1, S) the part of the budget in use. Where errors or noise grow faster than
            the signals, it is below 1.
        users: (B, n, S) if only some have a seat, and then K is n above.
    """

    u: Tensor
    velocity: Tensor
    on: Tensor
    cost: Tensor
    powers: Tensor
    served: Tensor
    weights: Tensor
    active: Tensor
    forgone: Tensor
    multiplier: Tensor
    pole_margin: Tensor
    beam_share: Tensor
    budget: Tensor
    uplink_power: Tensor
    spending: Tensor
    users: Tensor | None = None

    @classmethod
    def at_rest(
        cls,
        elements: int,
        *,
        u: Tensor,
        on: Tensor,
        powers: Tensor,
        served: Tensor,
        weights: Tensor,
        active: Tensor,
        multiplier: Tensor,
        beam_share: Tensor,
    ) -> "Starts":
        """Starts that are not yet `funded`. What has not been measured is taken to be as usual."""
        ones = torch.ones_like(multiplier)
        return cls(
            u=u,
            velocity=torch.zeros_like(u),
            on=on,
            cost=torch.ones_like(on),
            powers=powers / powers.sum(1, keepdim=True),
            served=served,
            weights=weights,
            active=active,
            forgone=ones / elements,
            multiplier=multiplier,
            pole_margin=torch.zeros_like(multiplier),
            beam_share=beam_share,
            budget=ones,
            uplink_power=ones,
            spending=ones,
        )


def heard_users(powers: Tensor) -> Tensor:
    """Which users (B, K, S) have kept a share of the power."""
    return powers > 1e-2 / powers.shape[1]


class StepSizes(NamedTuple):
    """The step sizes of one iteration: the first two (B, 1, 1), and those of u (B, 1, 1, 1).

    Attributes:
        threshold: elements below this part of the mean draw of `active` elements fade out.
        rebalance: the step of the powers.
        step, momentum: of the coefficients.
        snap: how far phases are drawn to their grid, from 0 to 1.
    """

    threshold: Tensor
    rebalance: Tensor
    step: Tensor
    momentum: Tensor
    snap: Tensor


@dataclass(frozen=True)
class Constants:
    """What all starts of a call share. Numbers are tensors, so that a change does not recompile.

    Attributes:
        one, shut: 1 and `SHUT`. Arithmetic with a Python number takes twice as long to launch.
        energy_scale, phase_step: as in `Rules` and `Circuit`.
        income: the supply less the draw of M harvesting elements.
        switching: the extra draw of an active element.
        identity: (n, n, 1) for n seats.
        weights, floors: (K, 1); floors in nats, or None unless the objective is fair.
        has_listeners: whether a receiver has no stream, and so may have a negative weight.
        saves_power: whether rates above the floors count only for the power that they would save.
    """

    one: Tensor
    shut: Tensor
    income: Tensor
    switching: Tensor
    energy_scale: Tensor
    phase_step: Tensor
    identity: Tensor
    weights: Tensor
    floors: Tensor | None
    has_listeners: bool
    max_min: bool
    proportional: bool
    saves_power: bool
    amplifies: bool
    has_modes: bool
    quantised: bool
    switches: bool
    coupled: bool

    @classmethod
    def of(cls, problem: Problem) -> "Constants":
        """Those of a problem."""
        rules, circuit, like = problem.rules, problem.rules.circuit, problem.H_power
        users, antennas = problem.direct.shape[1:]
        # Linear beams gain nothing from more streams than antennas.
        seats = users if rules.serves_all or rules.streams < users else min(users, antennas)
        numbers = {
            "one": 1,
            "shut": SHUT,
            "income": circuit.idle_balance(problem.elements),
            "switching": circuit.switching_draw,
            "energy_scale": rules.energy_scale,
            "phase_step": circuit.phase_step,
        }
        tensors: dict[str, Any] = dict(zip(numbers, constant(numbers.values(), like), strict=True))
        return cls(
            **tensors,
            identity=identity_matrix(seats, like)[..., None],
            weights=rules.weights[:, None],
            floors=None if rules.floors is None else constant(rules.floors, like)[:, None],
            has_listeners=rules.streams < users,
            max_min=rules.max_min,
            proportional=rules.stand_in == "fair",
            saves_power=rules.saves_power,
            **{
                x: getattr(circuit, x)
                for x in ("amplifies", "has_modes", "quantised", "switches", "coupled")
            },
        )
