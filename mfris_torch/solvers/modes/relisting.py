"""A plan that knows a design: which elements complete it, the planner cannot say beforehand."""

from dataclasses import replace

import torch

from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.population import offspring
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED, Tuning
from mfris_torch.solvers.modes.uplink.energy import funded
from mfris_torch.solvers.modes.uplink.exchange import with_each
from mfris_torch.solvers.modes.uplink.seats import seated
from mfris_torch.solvers.modes.uplink.state import Constants
from mfris_torch.solvers.problem import Problem

# The rank of the gain that counts as usual.
_USUAL_RANK = 8


def relisted(problem: Problem, link: LinkBudget, plan: Plan, member: Pool, draws: Draws) -> Plan:
    """`plan`, with every element scored also by the rate that it would add to one `member`."""
    tuned, constants = Tuning.of(plan.tactics), Constants.of(problem)
    everyone = torch.full_like(link.affordable, problem.elements)
    whole = Shortlist.of(problem, link, plan.score.nan_to_num(0.0), everyone, tuned, logits=False)
    starts = offspring(problem, whole, member.on_list(whole), tuned, 1, draws)
    starts = funded(whole, constants, seated(starts, len(constants.identity)))
    rates = with_each(whole, constants, starts)[0][..., 0].nan_to_num(0.0, 0.0, 0.0)
    gains = (rates - rates.amin(1, keepdim=True)) * (1 - starts.on[..., 0])
    usual = gains.topk(min(_USUAL_RANK, problem.elements)).values[:, -1:]
    evidence = TUNED.starts.relisting_evidence * (gains / (usual + 1e-9) + 1e-3).log() - 1
    prior = TUNED.starts.relisting_prior * plan.score
    return replace(plan, score=prior.scatter_add(1, whole.index, evidence))
