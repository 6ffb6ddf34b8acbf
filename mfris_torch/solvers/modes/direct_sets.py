"""Which users the direct link alone would serve, judged by regularised zero-forcing."""

import math
from itertools import combinations

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY
from mfris_torch.solvers.modes.uplink.matrices import diagonal, inverse
from mfris_torch.solvers.problem import Problem

# With so few users every set counts, and with more those that the antennas can separate.
_FEW_USERS = 6
# Beyond so many sets, a greedy one is improved by so many exchanges.
_MOST_ENUMERATED, _EXCHANGES = 300, 2


def best_sets(problem: Problem, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` sets of users (B, P, K), the best first; and its rate (B,) in nats."""
    _, users, antennas = problem.direct.shape
    largest = users if users <= _FEW_USERS else min(users, antennas)

    def best_of(sets: Tensor, count: int, largest: int = users) -> tuple[Tensor, Tensor]:
        values, order = _rates(problem, sets, largest).sort(dim=1, descending=True, stable=True)
        sets = sets.expand(len(order), -1, -1)
        return sets.gather(1, order[:, :count, None].expand(-1, -1, users)), values[:, 0]

    if sum(math.comb(users, size + 1) for size in range(largest)) <= _MOST_ENUMERATED:
        return best_of(subsets(problem, largest), count, largest)
    sets, value = best_of(greedy_sets(problem), 1)
    each = identity_matrix(users, sets)
    toggles = torch.maximum(*each[torch.triu_indices(users, users, device=sets.device)])
    for _ in range(_EXCHANGES):  # Of one or two users.
        sets, value = best_of(torch.cat([sets[:, :1], (sets[:, :1] - toggles).abs()], 1), count)
    return sets, value


def sets_of_each_size(problem: Problem, *known: Tensor) -> Tensor:
    """All sets (B, P, K) of few users, or else the `known` and greedy ones. The last is full."""
    if (users := problem.direct.shape[1]) <= _FEW_USERS:
        return subsets(problem, users).expand(len(problem), -1, -1)
    return torch.cat([*known, greedy_sets(problem)], 1)


def subsets(problem: Problem, largest: int) -> Tensor:
    """Every set (1, P, K) of at most so many users."""
    users = problem.direct.shape[1]
    sets = (x for size in range(largest) for x in combinations(range(users), size + 1))
    members = constant((float(user in x) for x in sets for user in range(users)), problem.H_power)
    return members.view(1, -1, users)


def greedy_sets(problem: Problem) -> Tensor:
    """One set of each size (B, K, K), grown by the user who adds the most."""
    users = problem.direct.shape[1]
    served, nested = torch.zeros_like(problem.direct.real[..., 0]), []
    each = identity_matrix(users, served)
    for _ in range(users):
        values = _rates(problem, torch.maximum(served[:, None], each), users)
        served = torch.maximum(served, each[values.masked_fill(served > 0, -torch.inf).argmax(1)])
        nested.append(served)
    return torch.stack(nested, 1)


def _rates(problem: Problem, sets: Tensor, largest: int) -> Tensor:
    """The rates (B, P) of `zero_forcing` for sets (B or 1, P, K) of at most `largest` users."""
    served, weights = sets.mT.contiguous(), problem.rules.weights[:, None]
    gram = problem.direct.bmm(problem.direct.mH).detach()[..., None]
    if largest < len(weights):
        served, members = served.topk(largest, 1)
        places = (members[:, :, None] * len(weights) + members[:, None]).flatten(1)
        gram = gram.flatten(1).gather(1, places.expand(len(gram), -1))
        gram, weights = gram.unflatten(1, (largest, largest, -1)), weights[members, 0]
    count = served.sum(1, keepdim=True)
    identity = identity_matrix(largest, served)[..., None]
    scaling = served[:, :, None] * (served / count.clamp_min(1))[:, None]
    errors = inverse(gram * scaling, torch.ones_like(count), identity)
    own, leaked = diagonal(errors.real), abs2(errors) * (1 - identity)
    # Each beam's share of the power, over its squared norm.
    powers = served * weights * count / ((served * weights).sum(1, keepdim=True) + TINY)
    powers = powers / (own * (1 - own) - leaked.sum(1)).clamp_min(1e-12)
    sinr = (1 - own).square() * powers / (1 + (leaked * powers[:, None]).sum(2))
    return (weights * sinr.log1p()).sum(1).nan_to_num(-1.0)
