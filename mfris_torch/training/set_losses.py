"""The decoder's losses. It learns from the objective that whole sets of modes reach."""

import torch
from torch import Tensor

from mfris_torch.network.decoder import Decoder
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import Position
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.progress import surface_gain
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.problem import Problem

# Random sets for each realization, and the counts that are tried beside the likeliest.
_SETS, _OTHER_COUNTS = 8, 3
_SCOUTING, _STEPS = Scouting(8, (12,), breadth=1), 3
# No set of the right count is so far behind, unless its scouting has failed.
_WORST_LEAD = 0.3
# A count that is behind by this share of the gain is to be e times less likely.
_TEMPERATURE = 0.01


def set_losses(
    decoder: Decoder, problem: Problem, link: LinkBudget, plan: Plan, draws: Draws
) -> dict[str, Tensor]:
    """Policy gradients of the gain share: for the count, and for the picks at the likeliest one."""
    plan = plan.map(Tensor.detach)
    counts, logits = decoder.counts(problem, link, plan)
    with torch.no_grad():
        likeliest = counts.gather(1, best := logits.argmax(1, keepdim=True))
        # Each other count once, the likelier ones more often.
        repeated = (counts[:, :, None] == counts[:, None]).tril(-1).any(2) | (counts == likeliest)
        keys = (
            logits.log_softmax(1).clamp_min(-3) + 1.5 * draws.normal(*logits.shape) - 99 * repeated
        )
        places = torch.cat([best, keys.topk(_OTHER_COUNTS).indices], 1)

    def picked(counts: Tensor, at_random: bool) -> list[Tensor]:
        size = counts.shape[1]
        inputs = problem.repeat(size), link.repeat(size), plan.repeat(size), counts.flatten()
        found = decoder.pick(*inputs, draws if at_random else None)
        return [x.unflatten(0, counts.shape) for x in found]

    sampled, likelihood = picked(likeliest.expand(-1, _SETS), True)
    with torch.no_grad():
        by_count, _ = picked(counts.gather(1, places), False)
        shares = _shares(problem, link, plan, torch.cat([sampled, by_count], 1), draws)
        by_set, by_count = shares.split([_SETS, 1 + _OTHER_COUNTS], 1)
        leads = (by_set - by_set.amax(1, keepdim=True)).clamp_min(-_WORST_LEAD)
        leads = leads - leads.mean(1, keepdim=True)
    chances, missed = logits.gather(1, places).log_softmax(1), -by_count
    return {
        "picks": -10 * (leads * likelihood).mean(),
        "count": 10 * (chances.exp() * (missed + _TEMPERATURE * chances)).sum(1).mean(),
    }


def _shares(problem: Problem, link: LinkBudget, plan: Plan, modes: Tensor, draws: Draws) -> Tensor:
    """How far (B, P) each set of `modes` (B, P, M) is behind the best, as a share of the gain."""
    rows, size, _ = modes.shape
    problem, link = problem.repeat(size), link.repeat(size)
    plan = plan.repeat(size).with_modes(modes.flatten(0, 1))
    pool, _ = scout(problem, link, plan, _SCOUTING, draws)
    found = started(problem, *pool.designs(link, slice(1)), _STEPS)
    best = found.best(rows).repeat(size)
    gain = surface_gain(Position(problem, link, plan, pool, rerank, 1.0, best=best))
    behind = (found.value - best.value).nan_to_num(0.0).maximum(-gain)
    return (behind / gain.nanmean()).nan_to_num(0.0).view(-1, size)
