"""Scoring any design under a scenario that need not be the one it was made for."""

import numpy as np
import torch

from mfris_torch.physics.certificate import certify
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.feasibility import check_feasibility
from mfris_torch.physics.rates import sum_rate
from mfris_torch.physics.stress import sampled_outcomes
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution

_BLOCK_ENTRIES = 2**20


def score(
    channels: Channels, solution: Solution, scenario: Scenario, samples: int, seed: int
) -> dict[str, np.ndarray]:
    """Arrays (B,): `sum_rate`, `objective`, `feasible`, `active_elements`, `surface_off`.

    Under channel errors also `certified_rate`, and `sampled_rate` and `outage` as means over
    `samples` errors, which are the same for every design.
    """
    blocks, size = [], max(1, _BLOCK_ENTRIES // channels.entries)
    for first in range(0, len(channels), size):
        rows = slice(first, first + size)
        exact, part = channels[rows].to("cpu", torch.complex128), solution.take(rows)
        F, v, alpha = part.F.to(exact.h), part.v.to(exact.h), part.alpha.cpu()
        block = {
            "sum_rate": sum_rate(exact, F, v, scenario),
            "feasible": check_feasibility(exact, F, v, alpha, scenario).ok,
            "active_elements": alpha.sum(1),
            "surface_off": alpha.sum(1) == 0,
        }
        if scenario.robust:
            outcomes = sampled_outcomes(exact, F, v, alpha, scenario, samples=samples, seed=seed)
            block["certified_rate"] = certify(exact, F, v, alpha, scenario).sum_rate
            block["sampled_rate"] = outcomes.sum_rate.mean(1)
            block["outage"] = outcomes.outage.double().mean(1)
        blocks.append(block | {"objective": block.get("certified_rate", block["sum_rate"])})
    return {name: torch.cat([x[name] for x in blocks]).double().numpy() for name in blocks[0]}


def mean_or_none(scores: dict[str, np.ndarray], name: str) -> float | None:
    """The mean of a score, if it was taken."""
    return float(scores[name].mean()) if name in scores else None
