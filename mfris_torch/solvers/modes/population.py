"""The starts of scouting: the first generation, and the offspring of the best."""

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import USUAL_BEAM_SHARE, LinkBudget, affordable_count
from mfris_torch.solvers.modes.plan import circuit_share
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.starts import crowded, focused_phases, served_users, whole_count
from mfris_torch.solvers.modes.uplink.state import Starts
from mfris_torch.solvers.problem import Problem

# An evolution strategy set these spreads on validation channels; the rate is flat around them.
# The first multiplier and its spread. Good designs end between 0.6 and 1.
_MULTIPLIER, _MULTIPLIER_SPREAD = 0.65, 0.27
# The spread of the circuits' share, and the most elements added to it. With few elements, one more
# adds a rank to the channel, which is worth more than its share says.
_SHARE_SPREAD, _MOST_EXTRA = 0.1, 3.2
# Offspring of each parent; the noise on u, relative to its norm; the spread of the count, absolute
# and relative; and the users who join or leave, in the mean, without and with crowding.
_OFFSPRING, _NOISE, _COUNT_SPREAD, _USER_CHANGES = 5, 0.46, (0.48, 0.055), (0.08, 0.3)
# About the factor by which leaning raises the direct design's share in the harvesting beam.
_MOST_LEAN_GAIN = 2.0


class Counts:
    """The number of active elements that each start aims at, as its beams find their lean."""

    def __init__(
        self,
        problem: Problem,
        link: LinkBudget,
        tactics: dict[str, Tensor],
        size: int,
        draws: Draws,
    ) -> None:
        share = circuit_share(problem, link)[:, None, None]
        spread = (_SHARE_SPREAD * draws.spread(size)).exp()
        self._problem, self._shares = problem, (share * tactics["share"] * spread).clamp_max(1)
        self._extra = tactics["extra"] * (1 - share) * (_MOST_EXTRA * draws.strata(size)) - 0.5

    def at(self, shortlist: Shortlist, beam_share: Tensor) -> Tensor:
        """(B, 1, S) for the shares (B, 1, S) of the power in the harvesting beam."""
        affordable = affordable_count(self._problem, shortlist.harvest_at(beam_share))
        wanted = whole_count(self._problem, torch.addcmul(self._extra, self._shares, affordable))
        return torch.minimum(wanted, shortlist.length)


def first_generation(
    problem: Problem,
    link: LinkBudget,
    shortlist: Shortlist,
    tactics: dict[str, Tensor],
    size: int,
    draws: Draws,
) -> Starts:
    """Random phases and sets of users; the first start reinforces the direct link's design."""
    (rows, users, _), circuit = problem.direct.shape, problem.rules.circuit
    u = _noise(problem, shortlist, size, draws) * shortlist.prior[:, None]
    aligned = torch.view_as_real(link.direct_slope.gather(1, shortlist.index).sgn()).mT
    u[..., 0] = 1e-2 * u[..., 0] + aligned * shortlist.listed.mT

    # Each user's SNR alone, if half of the income were spread over the shortlist at random phases.
    length, income = shortlist.length[:, 0], link.harvest_at(USUAL_BEAM_SHARE) + circuit.supply
    each = income[:, None] / (2 * length) if circuit.amplifies else 1
    reach = shortlist.cascade.square().view(rows, 2, users, -1).sum((1, 3)) / 2
    snr = abs2(problem.direct).sum(-1) + reach * each
    # A first hop of low rank gives the surface one strong beam, and each user who could take it is
    # an optimum of their own. Every other start of the first few begins focused on one.
    order = snr.argsort(dim=1, descending=True, stable=True)[:, : size // 8]
    focused = focused_phases(problem, link, order).gather(
        2, shortlist.index[:, None].expand(-1, order.shape[1], -1)
    )
    focused = torch.view_as_real(focused * shortlist.prior.mT).permute(0, 3, 2, 1)
    places = slice(1, 2 * order.shape[1], 2)
    u[..., places] = 1e-2 * u[..., places] + focused
    served = served_users(
        problem,
        snr[:, None].expand(-1, size, -1),
        draws,
        4 if crowded(*problem.direct.shape[1:]) else 10,
    ).mT.to(u.dtype)
    served = served.contiguous()
    if not problem.objective.serves_all:
        served[..., 0] = link.direct_snr >= 1e-3 * link.direct_snr.amax(1, keepdim=True)
    weights = problem.objective.first_weights(problem.rules.weights)[:, None].expand_as(served)
    powers = served * (weights + 1e-9)
    multiplier = _MULTIPLIER * tactics["lean"] + _MULTIPLIER_SPREAD * draws.spread(size)
    # Nulling users who lie along the harvesting beam leaves it a few percent of the power, however
    # the beams lean. A count planned for the usual share could then never be powered.
    leaned = _MOST_LEAN_GAIN * link.beam_share(link.direct_F)[:, None, None]
    modest = (torch.arange(size, device=u.device) % 2 == 0) & (leaned < USUAL_BEAM_SHARE / 2)
    on = shortlist.listed.expand(-1, -1, size).contiguous()
    return Starts(
        u=u,
        velocity=torch.zeros_like(u),
        on=on,
        cost=torch.ones_like(on),
        powers=powers / powers.sum(1, keepdim=True),
        served=served,
        weights=weights.contiguous(),
        active=shortlist.length.expand(-1, -1, size).contiguous(),
        # On an external supply alone, leaning only raises the amplifiers' draw.
        multiplier=multiplier.clamp(-1, 1.2)
        * (link.harvest_at(1) > 0)[:, None, None]
        * circuit.has_modes,
        beam_share=torch.where(modest, leaned.clamp(1e-3, USUAL_BEAM_SHARE), USUAL_BEAM_SHARE),
        budget=multiplier,
        uplink_power=multiplier,
    )


def next_generation(
    problem: Problem, shortlist: Shortlist, starts: Starts, order: Tensor, thins: bool, draws: Draws
) -> Starts:
    """Copies of the first starts in `order` (B, S), with noise on u, the count and the users."""
    size, users = order.shape[1], starts.served.shape[1]
    parents = order[:, torch.arange(size, device=order.device) % max(1, round(size / _OFFSPRING))]
    inherited = ("u", "cost", "powers", "served", "weights", "active", "multiplier", "beam_share")
    starts = starts._replace(**{name: pick(getattr(starts, name), parents) for name in inherited})
    typical = (starts.u.square().sum((1, 2))[:, None] / (2 * shortlist.length)).sqrt()
    spread = typical * (_NOISE * (0.5 + draws.strata(size)))
    u = torch.addcmul(starts.u, _noise(problem, shortlist, size, draws), spread[:, None])
    shift = draws.spread(size) * (_COUNT_SPREAD[0] + _COUNT_SPREAD[1] * starts.active)
    count = torch.minimum(whole_count(problem, starts.active + shift), shortlist.length)

    chance = (
        _USER_CHANGES[crowded(*problem.direct.shape[1:]) or problem.objective.favours_few_users]
        / users
        * (not problem.objective.serves_all)
    )
    toggled, before = draws.uniform(users, size) < chance, starts.served > 0
    served = torch.where((before ^ toggled).any(1, keepdim=True), before ^ toggled, before)
    powers = served * torch.where(toggled, 1 / users, starts.powers + 1e-6)
    return starts._replace(
        u=u,
        velocity=torch.zeros_like(u),
        on=shortlist.listed.expand(-1, -1, size).contiguous(),
        powers=powers / powers.sum(1, keepdim=True),
        served=served.to(u.dtype),
        active=count if thins else starts.active,
    )


def pick(values: Tensor, chosen: Tensor) -> Tensor:
    """The starts `chosen` (B, P) of `values` (B, ..., S)."""
    index = chosen.view(len(chosen), *[1] * (values.dim() - 2), -1)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _noise(problem: Problem, shortlist: Shortlist, size: int, draws: Draws) -> Tensor:
    """Gaussian coefficients (B, 2, L, S) by rank, whatever the longest list in the batch is."""
    values = draws.normal(2, problem.elements, size)[:, : shortlist.index.shape[1]]
    return values * shortlist.listed[:, None]
