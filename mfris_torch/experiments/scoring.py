"""Scoring any design under a scenario that need not be the one it was made for."""

import numpy as np
import torch

from mfris_torch.physics.access import user_rates
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility, outcome_of
from mfris_torch.physics.rates import abs2, weighted_sum
from mfris_torch.physics.stress import sampled_outcomes
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution

_BLOCK_ENTRIES = 2**20
# A user is served who gets more than this share of the highest rate.
_SERVED = 0.01


@torch.no_grad()
def score(
    channels: Channels, solution: Solution, scenario: Scenario, samples: int, seed: int
) -> dict[str, np.ndarray]:
    """Arrays (B,) of the rates, the objective, feasibility and the number of active elements.

    With a floor also `floor_met`. Under channel errors also `certified_rate` or `expected_rate`,
    and `sampled_rate`, `delivered_rate` and `outage` as means over `samples` errors, the same for
    every design.
    """
    blocks, size = [], max(1, _BLOCK_ENTRIES // channels.entries)
    for first in range(0, len(channels), size):
        rows = slice(first, first + size)
        exact, part = channels[rows].to("cpu", torch.complex128), solution.take(rows)
        design = F, v, alpha = part.F.to(exact.h), part.coefficients.to(exact.h), part.alpha.cpu()
        rates, check = (
            user_rates(exact, F, v, scenario),
            check_feasibility(exact, *design, scenario),
        )
        outcome = outcome_of(exact, *design, scenario)
        block = {
            "sum_rate": weighted_sum(rates, scenario),
            "objective": outcome.value,
            "least_rate": rates.amin(1),
            "users_served": (rates > _SERVED * rates.amax(1, keepdim=True)).sum(1),
            "transmit_power": abs2(F).sum((1, 2)),
            # A result stores its modes as whole numbers, so its own flag counts too.
            "feasible": check.ok
            & torch.from_numpy(part.status != "infeasible")
            & ~outcome.value.isnan(),
            "active_elements": alpha.sum(1),
            "surface_off": alpha.sum(1) == 0,
        }
        if scenario.min_rate is not None:
            block["floor_met"] = check.min_rate
        if scenario.uncertain:
            outcomes = sampled_outcomes(exact, *design, scenario, samples=samples, seed=seed)
            counted = "certified_rate" if scenario.robust else "expected_rate"
            block[counted] = weighted_sum(outcome.rates, scenario)
            block["sampled_rate"] = outcomes.sum_rate.mean(1)
            block["delivered_rate"] = outcomes.delivered.mean(1)
            block["outage"] = outcomes.outage.double().mean(1)
        blocks.append(block)
    return {
        name: torch.cat([x[name] for x in blocks]).double().nan_to_num(0.0).numpy()
        for name in blocks[0]
    }


def mean_or_none(scores: dict[str, np.ndarray], name: str) -> float | None:
    """The mean of a score, if it was taken."""
    return float(scores[name].mean()) if name in scores else None
