"""What the decoder sees: of each possible count, and of each element beside those it has taken."""

import torch
from torch import Tensor

from mfris_torch.network.features import stacked
from mfris_torch.physics.constants import constant
from mfris_torch.physics.rates import squared_norm
from mfris_torch.solvers.algebra import TINY, leverage
from mfris_torch.solvers.modes.link_budget import USUAL_BEAM_SHARE, LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.scheduling import scouted_weights
from mfris_torch.solvers.modes.shortlist import Shortlist
from mfris_torch.solvers.modes.tuning import Tuning
from mfris_torch.solvers.modes.uplink.energy import funded
from mfris_torch.solvers.modes.uplink.exchange import with_each
from mfris_torch.solvers.modes.uplink.seats import seated
from mfris_torch.solvers.modes.uplink.state import Constants, Starts
from mfris_torch.solvers.problem import Problem

# Of each count or element, and of the realization beside the planner's.
COUNT_FEATURES, PICK_FEATURES = (15, 3), (23, 4)
# The parts of the power that are turned from the direct link's beams to the harvesting beam.
_TURNED = (0.0, 0.1, 0.3, 0.6)
# Elements are judged in so many uplinks: for the likeliest users, and with a doubtful one changed.
_UPLINKS, _MULTIPLIER = 4, 0.15
# The shortlist's least length, and its length over the count.
_LEAST_LISTED, _BREADTH = 32, 2
# The logits that the rule gives for a nat, and the weight of a likely element beside the picks.
_LOGITS_PER_NAT, _BACKGROUND = 8.0, 0.1


@torch.no_grad()
def count_features(
    problem: Problem, link: LinkBudget, logits: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """(B, C, 15) for the likeliest `counts` (B, C) elements, and (B, 3) for the realization.

    The beams can turn to the surface only as far as the harvesting beam misses the users.
    """
    circuit, direct = problem.rules.circuit, problem.direct * link.direct_snr[..., None].gt(0.1)
    seen = leverage(link.beam.mH, direct.mH @ direct, 1e-6, noise=direct.shape[1])
    unseen = seen * direct.shape[1] / (squared_norm(direct, (1, 2))[:, None] + direct.shape[1])
    unturned, turned = link.beam_share(link.direct_F)[:, None], constant(_TURNED, counts)
    shares = (((1 - turned) * unturned).sqrt() + (turned * unseen).sqrt()).square()
    shares = torch.cat([shares, torch.ones_like(unseen)], 1).clamp(0, 1)
    ranked, order = logits.nan_to_num(0.0).sort(dim=1, descending=True, stable=True)
    last = counts.long() - 1

    def total(values: Tensor) -> Tensor:
        """(B, n, M) summed over each count's elements."""
        return values.take_along_dim(order[:, None], 2).cumsum(2).take_along_dim(last[:, None], 2)

    incident = torch.lerp(link.across[:, None], link.along[:, None], shares[..., None])
    incident = incident + circuit.thermal_noise + TINY
    income = circuit.harvest(incident)[..., None] + circuit.supply + TINY
    static = circuit.static_draw_of(counts, problem.elements)
    spare = income - total(circuit.yields(incident)) - static[:, None]
    # The amplitude that the spare energy adds to the direct link, at best.
    reach = total(circuit.gains(link.direct_slope)[:, None] / (circuit.inefficiency * incident))
    own = [
        2 * (counts / counts[:, :1]).log(),
        counts.log() - 2,
        counts.reciprocal(),
        ranked.gather(1, last) / 2,
        ranked.sigmoid().cumsum(1).gather(1, last) / counts,
        *(2 * spare / income).tanh().unbind(1),
        *(reach * spare.clamp_min(0)).sqrt().log1p().unbind(1),
    ]
    shared = [
        (x[:, 0] + 1e-3).log() / 2 + 1 for x in (unseen, shares[:, 2:], income[:, 2] / income[:, 4])
    ]
    return stacked(own, shared)


class PartialSet:
    """The elements that have been taken from a shortlist, each in the phase that was best then."""

    @torch.no_grad()
    def __init__(self, problem: Problem, link: LinkBudget, plan: Plan, count: Tensor) -> None:
        logits, tuned = plan.score.nan_to_num(0.0), Tuning.of(torch.zeros_like(plan.tactics))
        length = (_BREADTH * count).clamp_min(_LEAST_LISTED).clamp_max(problem.elements)
        shortlist = Shortlist.of(problem, link, logits, length, tuned, logits=True)
        self._shortlist, self._constants = shortlist, Constants.of(problem)
        self._count, self._idle = count.clamp_min(1), torch.zeros_like(logits)
        self._starts = self._empty_uplinks(problem, plan)
        index, self._logits = shortlist.index, logits.gather(1, shortlist.index)
        self._ages = torch.zeros_like(self._logits)

        likely = self._logits.sigmoid() * self.free + TINY
        self._likely = likely / likely.sum(1, keepdim=True)
        self._hops = [x.take_along_dim(index[..., None], 1) for x in (problem.g.mH, problem.H)]
        self._usual = self._novelties()
        lost = problem.rules.circuit.yields(USUAL_BEAM_SHARE * link.along).gather(1, index)
        each = self._starts.budget[..., 0] / self._count[:, None] + TINY
        assert plan.element_features is not None
        self._fixed = [
            *plan.element_features.to(logits).take_along_dim(index[..., None], 1).unbind(2),
            self._logits / 3,
            (lost / each).log1p(),
            (shortlist.ceiling[..., 0].square() / each).log().tanh(),
        ]

    @property
    def size(self) -> Tensor:
        """(B,) how many have been taken."""
        return self._on.sum(1)

    @property
    def free(self) -> Tensor:
        """(B, L) 1 for the listed elements that have not."""
        return self._shortlist.listed[..., 0] - self._on

    @property
    def modes(self) -> Tensor:
        """(B, M)."""
        return self._idle.scatter(1, self._shortlist.index, self._on)

    @torch.no_grad()
    def features(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rule's score (B, L) of each next pick, its features (B, L, 23), and (B, 4) shared."""
        closed = self.free == 0
        rates, self._offered = with_each(self._shortlist, self._constants, self._starts)

        def behind(values: Tensor) -> Tensor:
            values = values.nan_to_num(0.0)
            return values - values.masked_fill(closed, -1e3).amax(1, keepdim=True)

        gains = [behind(x) for x in (rates.amax(2), rates[..., 0], rates.mean(2))]
        spread = -(gains[0] * self.free).sum(1, keepdim=True) / self.free.sum(1, True).clamp_min(1)
        novelties = [behind(x - y) for x, y in zip(self._novelties(), self._usual, strict=True)]
        prior = behind(self._logits + _LOGITS_PER_NAT * gains[0] + novelties[0])
        own = [*self._fixed, prior / 4, *gains, *(x / (spread + 1e-4) for x in gains), *novelties]
        left = (self._count - self.size).clamp_min(1)
        shared = [self.size / self._count, 1 / left, 1 / (1 + self.size), spread[:, 0].log() / 2]
        return prior, *stacked(own, shared)

    def add(self, taken: Tensor) -> None:
        """Take the elements `taken` (B, L), after `features`."""
        starts, taken = self._starts, taken[..., None]
        u = starts.u + (self._offered * taken[:, None]).nan_to_num(0.0)
        self._starts = starts._replace(u=u, on=starts.on + taken)
        self._ages = self._ages + self._on

    def make_room(self) -> None:
        """Give the oldest pick back where the set is full."""
        full, starts = (self.size >= self._count)[:, None].to(self._ages), self._starts
        kept = torch.ones_like(self._ages).scatter(1, self._ages.argmax(1, True), 1 - full)
        self._ages, kept = self._ages * kept, kept[..., None]
        self._starts = starts._replace(u=starts.u * kept[:, None], on=starts.on * kept)

    @property
    def _on(self) -> Tensor:
        return self._starts.on[..., 0]

    def _novelties(self) -> list[Tensor]:
        """The logs (B, L) of how far each element points away from the picks, on both hops."""
        weights = (self._on + _BACKGROUND * self._likely)[..., None]
        return [(leverage(x, (x * weights).mH @ x, 1e-5) + TINY).log() for x in self._hops]

    def _empty_uplinks(self, problem: Problem, plan: Plan) -> Starts:
        assert plan.users is not None
        shortlist, count = self._shortlist, self._count[:, None, None].expand(-1, 1, _UPLINKS)
        users = plan.users.nan_to_num(0.0)[..., None]
        doubt = users.abs().argsort(dim=1, stable=True).argsort(1)
        changed = doubt + 1 == torch.arange(_UPLINKS, device=doubt.device)
        served = ((users > 0) ^ changed) | problem.rules.serves_all
        weights = scouted_weights(problem.rules)[:, None].expand_as(served)
        # The likelier users get the seats, and the power if nobody is left.
        powers = weights.abs() * served + 1e-4 * (users.sigmoid() + 1e-6)
        on = (0 * shortlist.listed).expand(-1, -1, _UPLINKS)
        u = on[:, None].expand(-1, 2 * problem.rules.circuit.sides, -1, -1)
        starts = Starts.at_rest(
            problem.elements,
            u=u,
            on=on,
            powers=powers,
            served=torch.ones_like(powers),
            weights=weights,
            active=count,
            multiplier=torch.full_like(count, _MULTIPLIER),
            beam_share=torch.full_like(count, USUAL_BEAM_SHARE),
        )
        starts = funded(shortlist, self._constants, seated(starts, len(self._constants.identity)))
        # The beams will turn as far as these elements need.
        least = 0.2 * problem.rules.energy_scale * count
        return starts._replace(budget=starts.budget.maximum(least))
