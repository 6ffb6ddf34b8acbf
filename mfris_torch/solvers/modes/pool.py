"""The best distinct designs that scouting has found, with all that their offspring inherit."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.shortlist import Shortlist, reflection
from mfris_torch.solvers.modes.uplink.seats import by_user
from mfris_torch.solvers.modes.uplink.state import Starts
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates

# The value of a member that is no design to keep.
WORTHLESS = -1e9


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
        share, powers = link.beam_share(F), weights + 1e-9
        earned = prices.energy * (1 - design.alpha.mean(1))
        slope = link.harvest.slope(share)
        # Where power is left unused, its price is the objective's and not the budget's.
        multiplier = (
            earned * slope / (prices.power - earned * link.harvest.constant).clamp_min(TINY)
        )
        v = torch.view_as_real(design.v.unflatten(1, (problem.rules.circuit.sides, -1)))
        fields = cls(
            value=torch.full_like(share, WORTHLESS),
            beams=share.new_zeros(rows, 2, users, antennas),
            u=v.mT.flatten(1, 2),
            on=design.alpha,
            cost=torch.ones_like(design.alpha),
            powers=powers / powers.sum(1, keepdim=True),
            served=torch.ones_like(powers),
            weights=weights,
            forgone=torch.full_like(share, 1 / problem.elements)[:, None],
            multiplier=multiplier.nan_to_num(0.5).clamp(0, 0.9)[:, None],
            beam_share=share.clamp(1e-3, 0.999)[:, None],
            spending=torch.ones_like(share)[:, None],
        )
        return fields.map(lambda x: x[..., None])

    @property
    def size(self) -> int:
        """P."""
        return self.value.shape[1]

    @property
    def heard(self) -> Tensor:
        """Which users (B, K, P) have kept a share of the power."""
        return self.powers > 1e-2 / self.powers.shape[1]

    def members(self, chosen: Tensor) -> "Pool":
        """Those at the places `chosen` (B, P)."""

        def picked(x: Tensor) -> Tensor:
            index = chosen.view(len(chosen), *[1] * (x.dim() - 2), -1)
            return x.gather(-1, index.expand(*x.shape[:-1], -1))

        return self.map(picked)

    def joined(self, other: "Pool") -> "Pool":
        """The members of both."""
        return self.map(lambda *x: torch.cat(x, -1), other)

    def best(self, keep: int) -> "Pool":
        """The best first, and last those with the elements and the users of a better one."""
        signs = 2 * torch.cat([self.on, self.heard.to(self.on)], 1) - 1
        alike = (signs.mT.bmm(signs) - (signs.shape[1] - 1)).relu()
        order = self.value.argsort(dim=1, descending=True, stable=True)
        rank = order.argsort(1).to(alike)
        repeated = (alike * (rank[:, :, None] - rank[:, None])).amax(2).sign()
        return self.members((rank + self.size * repeated).argsort(1)[:, :keep])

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
