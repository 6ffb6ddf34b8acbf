"""The best distinct designs that scouting has found, with all that their offspring inherit."""

from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.shortlist import Shortlist, reflection
from mfris_torch.solvers.modes.uplink.seats import by_user
from mfris_torch.solvers.modes.uplink.state import Starts, heard_users
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates

# The value of a member that is no design to keep.
WORTHLESS = -1e9
# A member that spends less of its budget is the direct link, whichever elements it has.
_IDLE = 0.01


@dataclass
class Pool(Rows):
    """P members on the last axis, with the fields of `Starts` and the results of `downlink`.

    Within one scouting the elements are those of its shortlist. Outside they are all M, with u = v.
    """

    value: Tensor
    beams: Tensor
    u: Tensor
    on: Tensor
    cost: Tensor
    powers: Tensor
    served: Tensor
    weights: Tensor
    forgone: Tensor
    multiplier: Tensor
    pole_margin: Tensor
    beam_share: Tensor
    spending: Tensor

    @classmethod
    def of(cls, starts: Starts, beams: Tensor, value: Tensor, weights: Tensor) -> "Pool":
        """The members that `downlink` gives, among users with these `weights` (B, K) or (K,)."""
        inherited = {x: y for x, y in starts._asdict().items() if x in cls.__dataclass_fields__}
        pool = cls(value.nan_to_num(WORTHLESS, WORTHLESS, WORTHLESS), beams, **inherited)
        if starts.users is None:
            return pool
        spread = partial(by_user, users=starts.users, count=weights.shape[-1])
        pool.beams = torch.stack([spread(x) for x in beams.unbind(1)], 1)
        pool.powers, pool.served = spread(pool.powers), spread(pool.served)
        return replace(pool, weights=weights[..., None].expand_as(pool.powers))

    @classmethod
    def around(
        cls, problem: Problem, link: LinkBudget, design: Candidates, weights: Tensor
    ) -> "Pool":
        """A refined design as the only member, for rates under `weights` (B, K)."""
        F, prices, (rows, users, antennas) = (
            unit_power(design.F),
            design.prices,
            problem.direct.shape,
        )
        share, earned = link.beam_share(F), prices.energy * (1 - design.alpha.mean(1))
        # Where power is left unused, its price is the objective's and not the budget's.
        price = (prices.power - earned * link.harvest.constant).clamp_min(TINY)
        multiplier = earned * link.harvest.slope(share) / price
        v = torch.view_as_real(design.v.unflatten(1, (problem.rules.circuit.sides, -1)))
        starts = Starts.at_rest(
            problem.elements,
            u=v.mT.flatten(1, 2)[..., None],
            on=design.alpha[..., None],
            powers=weights[..., None].abs() + 1e-9,
            served=torch.ones_like(weights)[..., None],
            weights=weights[..., None],
            active=design.alpha.sum(1)[:, None, None],
            multiplier=multiplier.nan_to_num(0.5).clamp(0, 0.9)[:, None, None],
            beam_share=share.clamp(1e-3, 0.999)[:, None, None],
        )
        beams = share.new_zeros(rows, 2, users, antennas, 1)
        return cls.of(starts, beams, share.new_full((rows, 1), WORTHLESS), weights)

    @property
    def size(self) -> int:
        """P."""
        return self.value.shape[1]

    @property
    def heard(self) -> Tensor:
        """The `heard_users` (B, K, P)."""
        return heard_users(self.powers * self.served)

    def members(self, chosen: Tensor) -> "Pool":
        """Those at the places `chosen` (B, P)."""

        @cache
        def index(shape: torch.Size) -> Tensor:
            return chosen.view(len(chosen), *[1] * (len(shape) - 1), -1).expand(*shape, -1)

        return self.map(lambda x: x.gather(-1, index(x.shape[:-1])))

    def joined(self, other: "Pool") -> "Pool":
        """The members of both."""
        return self.map(lambda *x: torch.cat(x, -1), other)

    def best(self, keep: int) -> "Pool":
        """The best first, and last those with the elements and the users of a better one."""
        on = self.on * (self.spending > _IDLE)
        signs, size = 2 * torch.cat([on, self.heard.to(on)], 1) - 1, self.size
        order = self.value.argsort(dim=1, descending=True, stable=True)
        places = torch.arange(size, dtype=signs.dtype, device=signs.device).expand_as(order)
        rank = torch.empty_like(self.value).scatter(1, order, places)
        # A member agrees best with itself, unless a better one agrees as well.
        agreement = torch.baddbmm(rank[:, None], signs.mT, signs, beta=-1, alpha=size).amax(2)
        repeated = agreement + rank > size * signs.shape[1]
        return self.members(rank.add(repeated, alpha=size).argsort(1)[:, :keep])

    def on_list(self, shortlist: Shortlist) -> "Pool":
        """From all elements to a shortlist that holds the active ones."""
        index = shortlist.index[..., None].expand(-1, -1, self.size)
        u = self.u.gather(2, index[:, None].expand(-1, self.u.shape[1], -1, -1))
        return replace(
            self,
            u=u * (shortlist.scale * shortlist.listed)[:, None],
            on=self.on.gather(1, index) * shortlist.listed,
            cost=self.cost.gather(1, index),
        )

    def on_surface(self, shortlist: Shortlist, elements: int) -> "Pool":
        """The inverse of `on_list`."""

        def spread(x: Tensor, default: float) -> Tensor:
            index = shortlist.index.view(len(x), *[1] * (x.dim() - 3), -1, 1).expand_as(x)
            return x.new_full((*x.shape[:-2], elements, self.size), default).scatter_(-2, index, x)

        return replace(
            self,
            u=spread(self.u / shortlist.scale[:, None], 0),
            on=spread(self.on, 0),
            cost=spread(torch.where(shortlist.listed > 0, self.cost, 1), 1),
        )

    def designs(self, link: LinkBudget, members: slice) -> tuple[Tensor, Tensor, Tensor]:
        """F, v and alpha of some members, as `started` takes them."""
        v, alpha, beams = (x[..., members].movedim(-1, 1) for x in (self.u, self.on, self.beams))
        F = reflection(link.beam)[:, None] @ torch.complex(*beams.unbind(2)).mT
        v = torch.complex(v[:, :, 0::2], v[:, :, 1::2])
        return F.flatten(0, 1), v.flatten(2).flatten(0, 1), alpha.flatten(0, 1)
