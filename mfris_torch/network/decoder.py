"""From the planner's logits to one set of modes, in one pass.

A logit says how often an element is on, but not which elements are on together. The likeliest ones
often point the same way, while several users need elements that add rank. So the decoder chooses a
count, and then takes elements in turn, each in view of those before.
"""

import torch
from torch import Tensor, nn

from mfris_torch.network.features import PLAN_FEATURES
from mfris_torch.network.layers import SetNetwork, silence
from mfris_torch.network.partial_sets import (
    COUNT_FEATURES,
    PICK_FEATURES,
    PartialSet,
    count_features,
)
from mfris_torch.physics.constants import constant
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import modes_by_rank

# The counts to choose from, over the planner's.
_LADDER = (1.0, 0.88, 1.13, 0.75, 1.3, 0.58, 1.7, 0.42, 0.28, 0.15)
# The affordable count is that of average elements, and those that harvest little cost less.
_MOST_AFFORDED = 1.3
# The first turns take one element each, and the later ones ever more. Those that a small count
# leaves over reconsider the earliest picks, which were made blind.
_TURNS = 9
# Logits for each unit of the networks' outputs.
_GAIN = 3.0
# The bisection for a shift of the logits.
_FIRST_SHIFT, _HALVINGS = 8.0, 16


class Decoder(nn.Module):
    """Untrained, it keeps the planner's count, and takes elements by their logits and gains."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.counter, self.picker = (
            SetNetwork((own, PLAN_FEATURES[1] + shared), 1, width, 2)
            for own, shared in (COUNT_FEATURES, PICK_FEATURES)
        )
        silence(self.counter.head)
        silence(self.picker.head)

    def forward(self, problem: Problem, link: LinkBudget, plan: Plan) -> Tensor:
        """The likeliest modes (B, M)."""
        return self.pick(problem, link, plan, self.count(problem, link, plan))[0]

    def chances(self, problem: Problem, link: LinkBudget, plan: Plan) -> Tensor:
        """Each element's probability (B, M): the planner's, shifted to the likeliest count."""
        (counts, logits), score = self.counts(problem, link, plan), plan.score.nan_to_num(0.0)
        count = _likeliest(counts, logits)[:, None]
        shift, changed = torch.zeros_like(count), count != counts[:, :1]
        for halving in range(_HALVINGS):
            excess = (score + shift).sigmoid().sum(1, keepdim=True) - count
            shift = shift - changed * excess.sign() * _FIRST_SHIFT / 2**halving
        return (score + shift).sigmoid()

    def count(self, problem: Problem, link: LinkBudget, plan: Plan) -> Tensor:
        """The likeliest number (B,) of active elements."""
        return _likeliest(*self.counts(problem, link, plan))

    def counts(self, problem: Problem, link: LinkBudget, plan: Plan) -> tuple[Tensor, Tensor]:
        """The counts (B, C) to choose from, with the planner's first; and their logits."""
        with torch.no_grad():
            expected = plan.score.nan_to_num(0.0).sigmoid().sum(1)
            expected = expected.minimum(link.affordable.floor()).clamp_min(1)[:, None]
            counts = whole_count(problem, expected * constant(_LADDER, expected))
            if problem.rules.count is None:
                counts = counts.minimum((_MOST_AFFORDED * link.affordable).floor()[:, None])
            prior = -(counts.clamp_min(1) / counts[:, :1].clamp_min(1)).log().abs()
            own, shared = count_features(problem, link, plan.score, counts.clamp_min(1))
        return counts, _corrected(prior, self.counter, own, shared, plan)

    def pick(
        self,
        problem: Problem,
        link: LinkBudget,
        plan: Plan,
        count: Tensor,
        draws: Draws | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Modes (B, M) with `count` (B,) elements, and the log (B,) of the picks' probability.

        The picks are the likeliest, or with `draws` random ones.
        """
        chosen, likelihood = PartialSet(problem, link, plan, count), torch.zeros_like(count)
        for turn in range(1, _TURNS + 1):
            chosen.make_room()
            due = (count ** (turn / _TURNS)).round().clamp_min(turn).minimum(count)
            prior, own, shared = chosen.features()
            scores = _corrected(prior, self.picker, own, shared, plan, chosen.free)
            keys = scores.detach()
            if draws is not None:
                keys = keys - (-draws.uniform(*keys.shape).clamp_min(1e-9).log()).log()
            order = keys.argsort(dim=1, descending=True, stable=True)
            taken = modes_by_rank(order, due - chosen.size).to(scores)
            ranked = scores.gather(1, order)
            # Plackett and Luce's model: each pick is among the elements that are left.
            chances = ranked - ranked.flip(1).logcumsumexp(1).flip(1)
            likelihood = likelihood + (chances * taken.gather(1, order)).sum(1)
            chosen.add(taken)
        return chosen.modes, likelihood


def _likeliest(counts: Tensor, logits: Tensor) -> Tensor:
    """The one (B,) of `Decoder.counts` with the highest logit."""
    return counts.gather(1, logits.argmax(1, keepdim=True))[:, 0]


def _corrected(
    prior: Tensor,
    network: SetNetwork,
    own: Tensor,
    shared: Tensor,
    plan: Plan,
    free: Tensor | None = None,
) -> Tensor:
    """A rule's scores (B, L) with a network's correction; far below all others unless `free`."""
    assert plan.features is not None
    free, like = torch.ones_like(prior) if free is None else free, network.head.weight
    overall = torch.cat([plan.features.detach(), shared.to(like)], 1)
    likely = prior.clamp_max(0).exp()  # The best free score of either rule is 0.
    inputs = (own.to(like), overall, (likely * free).to(like), free.to(like))
    scores = prior + _GAIN * network(*inputs)[..., 0].to(prior)
    return scores.nan_to_num(0.0).clamp(-1e2, 1e2).masked_fill(free == 0, -1e3)
