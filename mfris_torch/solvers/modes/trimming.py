"""Given modes with more elements on than the surface can power."""

from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.problem import Problem

_SCOUTING, _STEPS = Scouting(16, (10, 6), breadth=4, brood=4), 6
# Modes are in doubt if their circuits take all that is harvested with this share of the power in
# the harvesting beam. They are then kept unless they reach less than this share of fewer's value.
_MODEST_BEAM_SHARE, _LEAST_VALUE = 0.5, 0.9


@torch.no_grad()
def trimmed(problem: Problem, link: LinkBudget, modes: Tensor) -> Tensor:
    """`modes` (B, M), or the best of those elements if they can be powered barely or not at all.

    Dropping elements only until the circuits can run would leave the amplifiers nothing, and turn
    every beam from the users to the surface.
    """
    if problem.rules.count is not None:
        return modes
    doubtful = modes.sum(1) > affordable_count(
        problem, link.harvest.at(_MODEST_BEAM_SHARE)
    ).clamp_min(1)
    if not len(rows := doubtful.nonzero()[:, 0]):
        return modes
    part, link = problem.take(rows), link.take(rows)
    plans = (replace(Plan.default(part, modes[rows]), trims=x) for x in (False, True))
    designs = (
        scout(part, link, x, _SCOUTING, Draws(0, part.H))[0].designs(link, slice(1)) for x in plans
    )
    whole, fewer = (started(part, *x, _STEPS) for x in designs)
    keeps = whole.value >= fewer.value - (1 - _LEAST_VALUE) * fewer.magnitude
    return modes.index_copy(0, rows, torch.where(keeps[:, None], whole.alpha, fewer.alpha))
