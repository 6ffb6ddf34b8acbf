"""The starts of scouting: the first generation, and the offspring of the best."""

import torch
from torch import Tensor

from mfris_torch.physics.rates import squared_norm
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import (
    USUAL_BEAM_SHARE,
    LinkBudget,
    affordable_count,
    whole_count,
)
from mfris_torch.solvers.modes.plan import circuit_share
from mfris_torch.solvers.modes.pool import Pool
from mfris_torch.solvers.modes.scheduling import first_users, varied_users
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import TUNED, Tuning
from mfris_torch.solvers.modes.uplink.state import Starts
from mfris_torch.solvers.problem import Problem


class Counts:
    """How many active elements each start aims at, as its beams turn toward the surface."""

    def __init__(
        self,
        problem: Problem,
        link: LinkBudget,
        shortlist: Shortlist,
        tuned: Tuning,
        size: int,
        draws: Draws,
    ) -> None:
        share = circuit_share(problem, link)[:, None, None]
        spread = (tuned.share_spread * draws.spread(size)).exp()
        self._problem, self._shares = problem, (share * tuned.share * spread).clamp_max(1)
        self._extra = (1 - share) * (tuned.most_extra * draws.strata(size)) - 0.5
        self._shortlist = shortlist

    def set_for(self, starts: Starts) -> Starts:
        """The starts with the counts that suit their shares of the power in the harvesting beam."""
        affordable = affordable_count(self._problem, self._shortlist.harvest.at(starts.beam_share))
        wanted = whole_count(self._problem, torch.addcmul(self._extra, self._shares, affordable))
        return starts._replace(active=torch.minimum(wanted, self._shortlist.most))


def first_generation(
    problem: Problem,
    link: LinkBudget,
    shortlist: Shortlist,
    tuned: Tuning,
    weights: Tensor,
    users_logits: Tensor | None,
    size: int,
    turns: bool,
    draws: Draws,
) -> Starts:
    """Random phases, multipliers and sets of users."""
    u = _noise(problem, shortlist, size, draws) * shortlist.prior[:, None]
    snr = _random_snr(problem, link, shortlist)
    served = first_users(problem, link, snr, users_logits, size, draws)
    weights = weights[..., None].expand_as(served)
    if problem.rules.has_floors:  # Whom a start does not serve, it holds at their floor.
        weights = weights * served.clamp_min(TUNED.fairness.held_weight)
    multiplier = (tuned.multiplier + tuned.multiplier_spread * draws.spread(size)).clamp(-1, 1.2)
    # On an external supply alone, a multiplier only raises the amplifiers' draw.
    harvests = (link.harvest.at(1) > 0) & problem.rules.circuit.has_modes
    return Starts.at_rest(
        problem.elements,
        u=u,
        on=shortlist.listed.expand(-1, -1, size).contiguous(),
        powers=served.clamp_min(problem.rules.has_floors) * (weights.abs() + 1e-9),
        served=served,
        weights=weights.contiguous(),
        active=shortlist.length.expand(-1, -1, size).contiguous(),
        multiplier=multiplier * harvests[:, None, None],
        beam_share=_beam_shares(link, shortlist, size, turns),
    )


def _beam_shares(link: LinkBudget, shortlist: Shortlist, size: int, turns: bool) -> Tensor:
    """Each start's share (B, 1, S) of the power in the harvesting beam.

    Beams that null users who lie along that beam leave it a few percent. Half of the starts plan
    for that, unless every one `turns` its beams to the surface.
    """
    reachable = TUNED.starts.most_share_gain * link.beam_share(link.direct_F)[:, None, None]
    nulls = (torch.arange(size, device=reachable.device) % 4 < 2) & (not turns)
    nulls = nulls & (reachable < USUAL_BEAM_SHARE / 2)
    return torch.where(nulls, reachable.clamp_min(1e-3), shortlist.beam_share)


def _random_snr(problem: Problem, link: LinkBudget, shortlist: Shortlist) -> Tensor:
    """Each SNR alone (B, K), with half of the income spread over the list at random phases."""
    circuit = problem.rules.circuit
    income = link.harvest.at(USUAL_BEAM_SHARE) + circuit.supply
    each = income[:, None] / (2 * shortlist.length[:, 0]) if circuit.amplifies else 1
    reach = squared_norm(shortlist.g, 2).bmm(squared_norm(shortlist.H, 2, keepdim=True))[..., 0]
    return squared_norm(problem.direct, -1) + reach * each


def offspring(
    problem: Problem,
    shortlist: Shortlist,
    pool: Pool,
    tuned: Tuning,
    size: int,
    draws: Draws,
    brood: int = 1,
) -> Starts:
    """`brood` or more copies of each leading member, some with another count or other users."""
    turns = torch.arange(size, device=pool.value.device) % min(pool.size, max(1, size // brood))
    parents = pool.members(turns.expand(len(pool.value), -1))
    count = parents.on.sum(1, keepdim=True).clamp_min(1)
    if not problem.rules.circuit.amplifies:  # Only more elements can then use spare energy.
        powered = affordable_count(
            problem, shortlist.harvest.at(parents.beam_share), parents.forgone
        )
        count = torch.lerp(count, powered, 0.5 + draws.strata(size))
    shift = draws.spread(size) * (tuned.count_spread + tuned.relative_count_spread * count)
    served, powers = varied_users(problem, parents, tuned, draws)
    starts = Starts.at_rest(
        problem.elements,
        u=parents.u,
        on=parents.on,
        powers=powers,
        served=served.to(powers),
        weights=parents.weights,
        active=torch.minimum(whole_count(problem, count + shift), shortlist.most),
        multiplier=parents.multiplier + tuned.multiplier_shift * (shift + draws.spread(size)),
        beam_share=parents.beam_share,
    )
    return starts._replace(
        cost=parents.cost,
        forgone=parents.forgone,
        spending=parents.spending,
        pole_margin=parents.pole_margin,
    )


def shaken(
    problem: Problem, shortlist: Shortlist, starts: Starts, tuned: Tuning, thins: bool, draws: Draws
) -> Starts:
    """The starts with noise on every listed element, less a part of their own if it `thins`."""
    size = starts.u.shape[3]
    typical = starts.u.square().sum((1, 2))[:, None] / (starts.u.shape[1] * shortlist.length)
    spread = typical.sqrt() * (tuned.noise * (0.5 + draws.strata(size)))
    kept = lots(problem, shortlist, size, draws) > thins * tuned.dropout * draws.strata(size)
    return starts._replace(
        u=torch.addcmul(
            starts.u * kept[:, None], _noise(problem, shortlist, size, draws), spread[:, None]
        ),
        on=shortlist.listed.expand(-1, -1, size).contiguous(),
    )


def lots(problem: Problem, shortlist: Shortlist, size: int, draws: Draws) -> Tensor:
    """Uniform numbers (L, S) by rank, whatever the batch's longest list is."""
    return draws.uniform(problem.elements, size)[: shortlist.index.shape[1]]


def _noise(problem: Problem, shortlist: Shortlist, size: int, draws: Draws) -> Tensor:
    """Gaussian coefficients (B, 2 sides, L, S), by rank as `lots` are."""
    values = draws.normal(2 * problem.rules.circuit.sides, problem.elements, size)
    if (facing := problem.rules.facing) is not None:  # An element could stay on an empty side.
        values = values * facing.amax(0).repeat_interleave(2)[:, None, None]
    return values[:, : shortlist.index.shape[1]] * shortlist.listed[:, None]
