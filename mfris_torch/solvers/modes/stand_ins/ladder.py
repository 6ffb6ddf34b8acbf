"""What a design would reach at other transmit powers, judged along a ladder of them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.aims.general import General
from mfris_torch.solvers.algebra import TINY, inner
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Problem, Rules
from mfris_torch.solvers.refinement.candidates import Trial

# The logs of the factors on the power that are tried, upward and downward.
_STEPS = (14.0, 11.0, 8.5, 6.3, 4.5, 3.0, 2.2, 1.6, 1.2, 0.9, 0.7, 0.5, 0.35, 0.2, 0.1)
# Below this share of the budget, single precision would lose the scouted signals.
_LEAST_SHARE = 1e-12
# The surface is scouted only where it can run. The direct link is solved by itself.
_LEAST_AFFORDABLE = 1.5


class Ladder(NamedTuple):
    """Falling `shares` (B, T) of the budget, and the objective where its constraints are met."""

    shares: Tensor
    values: Tensor

    @property
    def best_share(self) -> Tensor:
        """(B,). Where nothing is met, it is the greatest."""
        return self.shares.gather(1, self.values.argmax(1, keepdim=True))[:, 0]

    @property
    def assured_value(self) -> Tensor:
        """(B,) at the design's own power or more. Less might not run its elements."""
        return self.values[:, : len(_STEPS) + 1].amax(1)


def ladder(
    problem: Problem, link: LinkBudget | None, leader: Trial, scouted: Tensor | None = None
) -> Ladder:
    """That of designs like the `leader`, whose value in scouting was `scouted` (B,).

    There is no `link` where there is no surface.
    """
    (active, state), rules, circuit = leader, problem.rules, problem.rules.circuit
    F, v = state.point.F, state.point.v
    power = inner(F, F).clamp(_LEAST_SHARE, 1)[:, None]
    steps = constant((*_STEPS, 0.0, *(-x for x in _STEPS)), power)
    shares = (power * steps.exp()).clamp(_LEAST_SHARE, 1)
    factors, exponent = shares / power, 1 if link is None else _signal_exponent(link, leader)
    if rules.is_own:
        # One's own function is promised a true link, so the growth can only shorten the step.
        growth, shares = factors, power * factors ** (1 / exponent)
    else:
        growth = factors**exponent
    if rules.has_floors and not rules.is_own and rules.access != "noma":
        growth = growth * math.exp(TUNED.objectives.headway)  # Later steps and moves add to it.
    terms, _ = General(active.repeat(len(steps))).terms(
        (abs2(state.point.amplitudes)[:, None] * growth[..., None, None]).flatten(0, 1),
        abs2(v).repeat_interleave(len(steps), 0),
        (F[:, None] * factors.sqrt()[..., None, None]).flatten(0, 1),
        v.repeat_interleave(len(steps), 0),
    )
    # Refinement will share the rates out, so only their total has to pass the floors.
    met = (terms.floors.sum(1) >= 0).view_as(shares)
    margins = terms.constraints.unflatten(0, shares.shape)
    needs_power = margins[:, :1] > margins[:, -1:]
    met = met & ((margins >= 0) | ~needs_power).all(2)
    rigid = rules.saves_power and rules.access == "sdma" and not circuit.amplifies
    if rigid and scouted is not None:
        # No gain then holds the nulls of an unrefined design, but scouting knows what it needs.
        met = met | _passes_floors(rules, scouted, factors)
    if link is not None and circuit.has_modes:
        # A harvester may be saturated at the full power.
        harvests = circuit.harvest(link.along[:, None] * shares[..., None])
        met = met & (affordable_count(problem, harvests) > _LEAST_AFFORDABLE)
    # A limit that rules out all of those, as one on a leak, is left to refinement.
    within = met & ((margins >= 0) | needs_power).all(2)
    met = torch.where(within.any(1, keepdim=True), within, met)
    values = terms.value.view_as(shares).nan_to_num(-torch.inf)
    return Ladder(shares, values.masked_fill(~met, -torch.inf))


def _signal_exponent(link: LinkBudget, leader: Trial) -> Tensor:
    """That (B, 1) of the signals in the power. It passes 1 where the count follows the harvest."""
    active, combined, harvest = leader.active, leader.state.point.combined, link.harvest.at(1)
    relayed = 1 - inner(active.direct, active.direct) / (inner(combined, combined) + TINY)
    harvested = harvest / (harvest + active.rules.circuit.supply + TINY)
    follows = harvested * (active.rules.count is None)
    return 1 + TUNED.objectives.harvest_exponent * (relayed.clamp(0, 1) * follows)[:, None]


def _passes_floors(rules: Rules, scouted: Tensor, factors: Tensor) -> Tensor:
    """Where (B, T) a `scouted` value (B,) would, with these `factors` on its power."""
    floors = constant(rules.floors or (), scouted)
    margin = (scouted - floors @ rules.weights) / (floors > 0).sum()
    added = TUNED.objectives.usual_steepness * factors.log() + TUNED.objectives.headway
    return margin[:, None] + added >= 0
