"""From the network's logits to one set of modes, with no rate evaluated."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY, leverage
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import top_modes

# Logits for each unit of log novelty on the second and on the first hop, and the weight of an
# average element in the Gram matrix. Chosen on validation channels, where the optimum is flat.
_NOVELTY_WEIGHTS, _BACKGROUND = (5.0, 3.0), 0.1
# After this many elements for each user, the chosen ones span every direction.
_PICKS_PER_USER = 3


def decode_modes(problem: Problem, logits: Tensor, count: Tensor) -> Tensor:
    """`count` (B,) elements, taken one by one by their logits (B, M) and their novelty.

    A logit says how often an element is on, but not which elements are on together. The likeliest
    ones often point the same way, while several users need elements that add rank.
    """
    hops, chosen = (problem.g.mH, problem.H), torch.zeros_like(logits)
    likely = logits.sigmoid()[..., None]
    likely = likely / (likely.sum(1, keepdim=True) + TINY)
    usual = [(hop * likely).mH @ hop for hop in hops]

    def novelty(weights: Tensor, background: float) -> Tensor:
        terms = [
            factor
            * (
                leverage(hop, (hop * weights[..., None]).mH @ hop + background * gram, 1e-5) + TINY
            ).log()
            for factor, hop, gram in zip(_NOVELTY_WEIGHTS, hops, usual, strict=True)
        ]
        return terms[0] + terms[1]

    # The logits already account for the novelty against an average element.
    base = logits - novelty(chosen, 1.0)
    for number in range(min(problem.elements, _PICKS_PER_USER * problem.direct.shape[1])):
        score = (base + novelty(chosen, _BACKGROUND)).masked_fill(chosen > 0, -torch.inf)
        chosen = chosen.scatter(
            1, score.argmax(1, keepdim=True), (number < count)[:, None].to(chosen)
        )
    return top_modes(logits.masked_fill(chosen > 0, torch.inf), count)
