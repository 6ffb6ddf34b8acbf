"""Scoring any design under a scenario that need not be the one it was made for."""

import numpy as np
import torch

from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility
from mfris_torch.physics.rates import objective_value, user_rates, weighted_sum
from mfris_torch.physics.stress import sampled_outcomes
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution

_BLOCK_ENTRIES = 2**20


@torch.no_grad()
def score(
    channels: Channels, solution: Solution, scenario: Scenario, samples: int, seed: int
) -> dict[str, np.ndarray]:
    """Arrays (B,) of the rates, the objective, feasibility and the number of active elements.

    With a floor also `floor_met`. Under channel errors also `certified_rate`, and `sampled_rate`,
    `delivered_rate` and `outage` as means over `samples` errors, the same for every design.
    """
    blocks, size = [], max(1, _BLOCK_ENTRIES // channels.entries)
    for first in range(0, len(channels), size):
        rows = slice(first, first + size)
        exact, part = channels[rows].to("cpu", torch.complex128), solution.take(rows)
        F, v, alpha = part.F.to(exact.h), part.v.to(exact.h), part.alpha.cpu()
        rates, check = (
            user_rates(exact, F, v, scenario),
            check_feasibility(exact, F, v, alpha, scenario),
        )
        block = {
            "sum_rate": weighted_sum(rates, scenario),
            "objective": objective_value(rates, scenario),
            "least_rate": rates.amin(1),
            # A result stores its modes as whole numbers, so its own flag counts too.
            "feasible": check.ok & torch.from_numpy(part.status != "infeasible"),
            "active_elements": alpha.sum(1),
            "surface_off": alpha.sum(1) == 0,
        }
        if scenario.min_rate is not None:
            block["floor_met"] = check.min_rate
        if scenario.robust:
            outcomes = sampled_outcomes(exact, F, v, alpha, scenario, samples=samples, seed=seed)
            block["objective"] = block["certified_rate"] = certify(
                exact, F, v, alpha, scenario
            ).sum_rate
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
