"""`evaluate`: what a design achieves on channels other than those that it was made for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.api.inputs import ObjectiveLike, as_design, sized_scenario
from mfris_torch.errors import InputError
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.results import load_solution
from mfris_torch.methods.chunk import full_precision
from mfris_torch.physics.access import user_rates
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.physics.energy import energy_balance
from mfris_torch.physics.feasibility import check_feasibility, outcome_of
from mfris_torch.physics.plausibility import warn_if_implausible
from mfris_torch.physics.rates import weighted_sum
from mfris_torch.physics.rows import Rows
from mfris_torch.solution import Solution

_BLOCK_ENTRIES = 2**20


@dataclass
class Evaluation(Rows):
    """Designs on B realizations that are taken as exact.

    Attributes:
        rates, sum_rate: (B, K) and (B,) in bit/s/Hz, as if the surface stayed powered.
        objective: (B,) likewise; NaN for an objective of one's own that a file holds only by name.
        feasible: (B,) whether every constraint holds there.
        margin: (B,) harvested minus consumed power in watts.
        outage: (B,) whether the surface is on and runs out of energy.
        delivered_rates, delivered: `rates` and `sum_rate`, but with the surface off and the same
            beamformers in an outage.
    """

    rates: Tensor
    sum_rate: Tensor
    objective: Tensor
    feasible: Tensor
    margin: Tensor
    outage: Tensor
    delivered_rates: Tensor
    delivered: Tensor

    def __len__(self) -> int:
        return len(self.sum_rate)

    def __repr__(self) -> str:
        return (
            f"Evaluation(B={len(self)}: sum-rate {self.sum_rate.mean():.2f}, delivered "
            f"{self.delivered.mean():.2f} bit/s/Hz; {int(self.outage.sum())} outages, "
            f"{int(self.feasible.sum())} feasible)"
        )


@torch.no_grad()
def evaluate(
    solution: Solution | PathLike, channels: ChannelsLike, *, objective: ObjectiveLike = None
) -> Evaluation:
    """Score designs as they stand on other channels, such as the true or later ones.

    With NOMA or RSMA, the decoding order and the shares are those that suit these channels.

    Args:
        solution: a `Solution` or a result file, with a design for each realization or one for all.
        channels: of the same sizes.
        objective: in place of the solution's, such as one's own that a file does not hold.
    """
    solution = solution if isinstance(solution, Solution) else load_solution(solution)
    channels, scenario = as_channels(channels), solution.scenario.nominal()
    channels.check_finite()
    warn_if_implausible(channels)
    designed = {key: getattr(scenario, key) for key in channels.sizes}
    if designed != channels.sizes:
        raise InputError(f"the design is for {designed}, but the channels have {channels.sizes}")
    if objective is not None:
        scenario = sized_scenario(scenario.replace(objective=objective), channels)
    parts = {name: getattr(solution, name) for name in ("F", "v", "v_refract", "alpha")}
    moved = {name: x.to(channels.h.device) for name, x in parts.items() if x is not None}
    channels, design = as_design(channels, moved, scenario)
    real, size, blocks = channels.h.dtype.to_real(), max(1, _BLOCK_ENTRIES // channels.entries), []
    for rows in (slice(x, x + size) for x in range(0, len(channels), size)):
        exact, alpha = channels[rows].to(dtype=torch.complex128), design["alpha"][rows].double()
        F, v = (design[name][rows].to(torch.complex128) for name in "Fv")
        with full_precision(F.device):
            check = check_feasibility(exact, F, v, alpha, scenario)
            outcome = outcome_of(exact, F, v, alpha, scenario)
            delivered = user_rates(exact, F, v * check.energy[:, None], scenario)
            margin = energy_balance(exact, F, v, alpha, scenario).margin
        totals = [weighted_sum(x, scenario) for x in (outcome.rates, delivered)]
        blocks.append(
            Evaluation(
                outcome.rates,
                totals[0],
                outcome.value,
                check.ok,
                margin,
                ~check.energy,
                delivered,
                totals[1],
            )
        )
    return Evaluation.cat(blocks).map(lambda x: x.to(real) if x.is_floating_point() else x)
