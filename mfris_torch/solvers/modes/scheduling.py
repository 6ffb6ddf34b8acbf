"""Whom each start serves. A user without a beam never gains one, so the starts have to differ."""

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.physics.objectives import OwnFunction
from mfris_torch.physics.rates import squared_norm
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.tuning import TUNED, Tuning
from mfris_torch.solvers.problem import Problem, Rules
from mfris_torch.solvers.refinement.candidates import top_modes

# Stands for a function of whose slopes nothing is known.
_UNTRIED = OwnFunction(lambda link: link.rates)


def is_crowded(problem: Problem) -> bool:
    """Whether nulling all users leaves the beams no freedom, so that dropping one often pays."""
    users, antennas = problem.direct.shape[1:]
    return users >= antennas or users > 4


def invites_users(problem: Problem) -> bool:
    """Whether users are often left out, and interference alone decides who should join again."""
    rules, users = problem.rules, problem.direct.shape[1]
    plain = problem.errors is None and not rules.serves_all and rules.streams >= users
    return plain and is_crowded(problem)


def scouted_weights(rules: Rules) -> Tensor:
    """The weights (K,) of the rates, unless the plan gives others.

    A receiver without a stream has a negative one, the price of what leaks to it. It counts as a
    user instead where its signal is wanted, or where streams are shared.
    """
    weights, limits = rules.first_weights, _tried(rules, "constraints")
    if rules.streams >= len(weights):
        return weights
    valued = valued_receivers(rules) or range(rules.streams)

    def factor(receiver: int) -> float:
        if receiver in valued:
            return 1.0
        if receiver < rules.streams or receiver in limits.rises_with or rules.shares_streams:
            return TUNED.objectives.listener_weight
        is_limited = receiver in limits.falls_with
        return -TUNED.leaks.hard_price if is_limited else -TUNED.leaks.soft_price

    own_weights = torch.cat([weights[: rules.streams], torch.ones_like(weights[rules.streams :])])
    return own_weights * constant(map(factor, range(len(weights))), weights)


def valued_receivers(rules: Rules) -> list[int]:
    """Those whose signals the value of one's own objective is known to want."""
    return sorted(_tried(rules, "value").rises_with)


def _tried(rules: Rules, part: str) -> OwnFunction:
    function = getattr(rules.objective, part, None)
    return function if isinstance(function, OwnFunction) else _UNTRIED


def served_users(problem: Problem, snr: Tensor, size: int, draws: Draws, rarity: int = 4) -> Tensor:
    """Who each of P = `size` starts serves (B, P, K), given each user's SNR alone (B, P or 1, K).

    One in `rarity` serves fewer users than it could; every other one under channel errors, where
    that often wins.
    """
    rows, _, users = snr.shape
    if not problem.rules.favours_users:
        return snr.new_ones((rows, size, users), dtype=torch.bool)
    merit = problem.rules.weights * torch.log1p(snr)
    order = merit.sort(dim=-1, descending=True, stable=True).indices.expand(-1, size, -1)
    spread = users * draws.uniform(size, 1) * draws.normal(size, users)
    member, rank = (torch.arange(n, device=snr.device) for n in (size, users))
    priority = spread * (member > 1)[:, None] - rank
    every = 2 if problem.errors is not None else rarity
    most = min(users, problem.direct.shape[2])
    fewer = most - 1 - (member // every) % max(1, most - 1)
    count = torch.where(member % every == every - 1, fewer.clamp_min(1), most)
    if problem.errors is not None:
        # Which single user is best shows only after refinement, so these starts take turns.
        turn = member // (every * max(1, most - 1)) % users
        priority = torch.where((count == 1)[:, None], -(rank - turn[:, None]).abs(), priority)
    chosen = (top_modes(priority, count) > 0).expand_as(order)
    return torch.zeros_like(chosen).scatter(2, order, chosen)


def first_users(
    problem: Problem, link: LinkBudget, snr: Tensor, logits: Tensor | None, size: int, draws: Draws
) -> Tensor:
    """Who is served (B, K, S) in scouting's first generation, given each SNR alone (B, K).

    The first start keeps the direct link's users. Any network's `logits` decide the other even
    ones, so that those with fewer users remain in case it is wrong.
    """
    rarity = 4 if is_crowded(problem) else 10
    served = served_users(problem, snr[:, None], size, draws, rarity)
    served = served.mT.to(snr.dtype).contiguous()
    if not problem.rules.serves_all:
        served[..., 0] = link.direct_users
        if logits is not None:
            served[..., 2::2] = _likely_users(problem, logits, size // 2 - 1, draws)
        if link.direct_sets is not None and is_crowded(problem):
            # Where the direct link carries most of the signal, it also says whom to serve.
            sets = link.direct_sets[:, 1 : size // 2].mT
            leads = (2 * squared_norm(problem.direct, (1, 2)) > snr.sum(1))[:, None, None]
            places = slice(1, 2 * sets.shape[2], 2)
            served[..., places] = torch.where(leads, sets, served[..., places])
    if problem.rules.favours_users and (problem.errors is not None or problem.rules.has_floors):
        # No gradual step leads from several users to one, who suffers no leakage or takes all.
        strongest = snr.argsort(dim=1, descending=True, stable=True)[:, : max(1, size // 8)]
        served[..., -strongest.shape[1] :] = identity_matrix(snr.shape[1], snr)[strongest].mT
    return served


def _likely_users(problem: Problem, logits: Tensor, size: int, draws: Draws) -> Tensor:
    """Sets of users (B, K, S) drawn from their logits: at least one, and at most N."""
    ranked, order = logits.nan_to_num(0.0).sort(dim=1, descending=True, stable=True)
    noise = draws.uniform(logits.shape[1], size).logit(1e-6) * draws.strata(size)
    noisy = ranked[..., None] + noise
    place = noisy.argsort(1, descending=True).argsort(1)
    chosen = ((noisy > 0) & (place < problem.direct.shape[2])) | (place == 0)
    return torch.zeros_like(noisy).scatter(1, order[..., None].expand_as(noisy), chosen.to(noisy))


def varied_users(
    problem: Problem, parents: Pool, tuned: Tuning, draws: Draws
) -> tuple[Tensor, Tensor]:
    """Who is served (B, K, S), and their powers: at times a user joins, leaves, or both."""
    _, users, size = parents.served.shape
    before, heard = parents.served > 0, parents.heard
    if not problem.rules.favours_users:
        return before, parents.powers + 1e-6
    # A parent that has dropped a user shows that the choice matters.
    chance = torch.where(heard.all(1, keepdim=True), tuned.user_change, tuned.further_user_change)
    changes, kind = draws.strata(size) < chance, draws.uniform(size)
    # By rank of strength, so that the order of the users does not matter.
    rank = (squared_norm(problem.direct, 2) + squared_norm(problem.g, 2)).argsort(1).argsort(1)
    lot = draws.uniform(users, size)[rank] + 1
    joins, leaves = ((x == x.amax(1, keepdim=True)) & (x > 0) for x in (lot * ~heard, lot * heard))
    joins = joins & changes & (kind < 0.75)
    leaves = leaves & changes & (kind > 0.25)
    served = (before & ~leaves) | joins
    served = torch.where((served & (heard | joins)).any(1, keepdim=True), served, before)
    share = 1 / heard.sum(1, keepdim=True).to(kind)
    sends = served | problem.rules.has_floors
    return served, sends * torch.where(joins, share, parents.powers + 1e-6)
