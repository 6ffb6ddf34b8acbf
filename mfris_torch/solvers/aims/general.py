"""Any objective and its constraints, as smooth pieces whose slopes come from autograd.

Each piece is scaled by how much it moves when the powers in it change by a factor, so that the
steps are the same in any unit. docs/method.md has the rest.
"""

import math
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from mfris_torch.physics.energy import incident_power
from mfris_torch.physics.link import Link, design_makers, signal_makers
from mfris_torch.physics.objectives import Terms, terms_of
from mfris_torch.physics.rates import abs2, split_received, squared_norm
from mfris_torch.solvers.aims.sum_rate import SumRate
from mfris_torch.solvers.algebra import TINY, inner, repair_margin
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.point import PiecePrices, PieceSlopes, Point, Prices, Slopes, Supply
from mfris_torch.solvers.problem import MILLIWATT

# A scaled piece moves about as much as the sum-rate of a few users does in nats.
SIZE = 4.0
# By how much a scaled constraint is to hold: what a step aims at, and the least that counts as
# met, which the last repair and the rounding of the result need.
AIMED, MET = 4e-4, 1e-4
# Of the terms and of the constraints, a step heeds the nearest to binding. Each costs a gradient.
_MOST_HEEDED = 16
# A piece near to binding lends the step this part of its curvature before it has a multiplier.
_ANTICIPATION = 0.03
# Unconverged designs are ranked with at most this price on a violation, and this on its square.
_RANKING_PRICE, _RANKING_CURVATURE = 30.0, 100.0


class General(SumRate):
    """For the scenario in `rules.original`."""

    def evaluate(self, F: Tensor, v: Tensor, supply: Supply | None = None) -> Point:
        combined, gain = self.active.combined(v), abs2(v)
        amplitudes = combined.bmm(F)
        received = abs2(amplitudes)
        terms, noise = self.terms(received, gain, F, v)
        signal, interference = split_received(received)
        noise = interference + noise[:, : signal.shape[1]]
        pieces, value = terms.pieces.to(gain.dtype), terms.value.to(gain.dtype)
        balance = self._balance(F, gain, supply)
        return Point(F, v, combined, amplitudes, signal / noise, noise, *balance, value, pieces)

    def slopes(self, point: Point, prices: Prices | None) -> Slopes:
        pieces = self._piece_slopes(point, None if prices is None else prices.pieces)
        multipliers = pieces.prices.multipliers.gather(1, pieces.index)
        emphasis = multipliers
        if pieces.index.shape[1] > 1:
            emphasis = multipliers + _ANTICIPATION / (1 + 10 * pieces.values.clamp_min(0).square())
        received = abs2(point.amplitudes)[:, None]
        # A signal's logarithm bends only once it stands above the noise.
        bends = torch.where(
            pieces.received > 0, pieces.received * received / (1 + received), -pieces.received
        )

        def weighed(x: Tensor, weights: Tensor = multipliers) -> Tensor:
            return (x * weights.view(*weights.shape, *[1] * (x.dim() - 2))).sum(1)

        gain_cost, harvest = self._energy_slopes(point)
        return Slopes(
            received=weighed(pieces.received),
            gain_harm=weighed(pieces.gain_harm),
            beams=weighed(pieces.beams),
            gain_cost=gain_cost,
            harvest=harvest,
            stiffness=weighed(bends, emphasis) + TINY,
            growth=SIZE / 2 * multipliers.sum(1),
            pieces=pieces,
            coefficients=None if pieces.coefficients is None else weighed(pieces.coefficients),
        )

    def within_power(self, F: Tensor) -> Tensor:
        return F * inner(F, F).clamp_min(1).rsqrt()[:, None, None]

    def merit(self, point: Point, prices: Prices) -> Tensor:
        assert prices.pieces is not None
        # By the margin that a step aims at, or the last short step to it would seem a loss.
        penalty = (prices.pieces.penalties * _violations(point, prices.pieces, AIMED)).sum(1)
        return self._less(point, prices.pieces, penalty, prices.pieces.multipliers.sum(1))

    def standing(self, point: Point, prices: Prices) -> Tensor:
        assert prices.pieces is not None
        missed = _violations(point, prices.pieces)
        price = prices.pieces.penalties.clamp_max(_RANKING_PRICE) + _RANKING_CURVATURE * missed
        return self._less(point, prices.pieces, (price * missed).sum(1), 1.0)

    def lagrangian(
        self, point: Point, received: Tensor, weights: Tensor | None, prices: Prices
    ) -> Tensor:
        assert prices.pieces is not None
        pieces = self.terms(received, abs2(point.v), point.F, point.v)[0].pieces
        return (pieces * (prices.pieces.multipliers / prices.pieces.scales)).sum(1)

    def _less(
        self, point: Point, prices: PiecePrices, penalty: Tensor, weight: Tensor | float
    ) -> Tensor:
        """The value less a penalty, and less that on a deficit, both in the objective's scale."""
        penalty = penalty - self.active.rules.deficit_price * weight * point.slack.clamp_max(0)
        return (point.value - prices.scales[:, 0] * penalty).nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )

    def terms(self, received: Tensor, gain: Tensor, F: Tensor, v: Tensor) -> tuple[Terms, Tensor]:
        """The objective's pieces, and each receiver's noise."""
        active, circuit, original = (
            self.active,
            self.active.rules.circuit,
            self.active.rules.original,
        )
        assert original is not None and active.rows is not None
        rows, (noise, covariance) = active.rows, knowledge_of(active).noise(gain, F)

        def surface_power(link: Link) -> Tensor:
            incident = squared_norm(active.H.bmm(F), 2) + circuit.thermal_noise
            draw = active.static + circuit.inefficiency * (gain * incident).sum(1)
            return MILLIWATT * draw * link.alpha.detach().amax(1)

        def harvested_power(_: Link) -> Tensor:
            incident = incident_power(active.whole_H, F) + circuit.thermal_noise
            return MILLIWATT * circuit.harvest(incident, active.harvesting)

        link = Link(
            signal_makers(received, noise, covariance)
            | design_makers(
                lambda: F * math.sqrt(original.power), lambda: active.scatter(v), circuit.sides
            )
            | {
                "surface_power": surface_power,
                "harvested_power": harvested_power,
                "alpha": lambda _: 1 - active.harvesting,
                "channels": lambda _: original.channels.take(rows),
            }
        )
        return terms_of(link, original.scenario, smooth=True), noise

    def _rounding(self, point: Point) -> Tensor:
        """By how much (B, K, S) the last repair may change each received power of a result."""
        channel = squared_norm(self.active.direct, 2) + squared_norm(point.combined, 2)
        paths = channel[..., None] * squared_norm(point.F, 1)[:, None]
        return 2 * repair_margin(torch.complex64) * (paths * abs2(point.amplitudes)).detach().sqrt()

    def _piece_slopes(self, point: Point, before: PiecePrices | None) -> PieceSlopes:
        # A caller who differentiates through a step needs these slopes' own gradients too.
        nested = torch.is_grad_enabled() and point.amplitudes.requires_grad
        with torch.enable_grad():
            inputs = [
                x.clone() if nested and x.requires_grad else x.detach().requires_grad_()
                for x in (abs2(point.amplitudes), abs2(point.v), point.F, point.v)
            ]
            terms = self.terms(*inputs)[0]
            gaps, groups = _gaps(terms, point)
            index = _heeded(gaps.detach(), groups, before, point.F.shape[2])
            received, gain, F, v = gradients(terms.pieces.gather(1, index).sum(0), inputs, nested)
        received, gain, F = (
            like.new_zeros(*index.shape, *like.shape[1:]) if x is None else x
            for x, like in zip((received, gain, F), inputs, strict=False)
        )
        # Autograd's complex gradient is twice the Wirtinger slope.
        F, v = F / 2, None if v is None else v / 2
        moves = (received.abs() * inputs[0][:, None]).sum((2, 3)) + (
            gain.abs() * inputs[1][:, None]
        ).sum(2)
        moves = moves + (
            squared_norm(F, 2) * squared_norm(point.F, 1)[:, None] + TINY**2
        ).sqrt().sum(2)
        if v is not None:
            moves = moves + (abs2(v) * inputs[1][:, None] + TINY**2).sqrt().sum(2)
        if terms.floors.shape[1] or terms.constraints.shape[1]:
            # The margin of a constraint on a deep null must outlast the result's rounding.
            blur = (received.abs() * self._rounding(point)[:, None]).sum((2, 3))
            moves = torch.addcmul(moves, blur, (1 - groups.sum(0))[index], value=SIZE / MET)
        prices = _rescaled(before, gaps, groups, index, moves / SIZE)
        scales = prices.scales.gather(1, index)[..., None]
        members = groups.expand(len(index), -1, -1).gather(
            2, index[:, None].expand(-1, len(groups), -1)
        )
        values = (gaps.gather(1, index) / scales[..., 0]).nan_to_num(0.0) - AIMED * (
            1 - members.sum(1)
        )
        return PieceSlopes(
            index,
            values if nested else values.detach(),
            members,
            prices if nested else prices.map(torch.detach),
            received / scales[..., None],
            -gain / scales,
            F / scales[..., None],
            None if v is None else v / scales,
        )


def violation(point: Point, prices: Prices) -> Tensor:
    """By how much (B,) the scaled constraints fall short in all; zero if there are none."""
    if prices.pieces is None:
        return torch.zeros_like(point.value)
    return _violations(point, prices.pieces).sum(1).nan_to_num(1e6)


def _violations(point: Point, prices: PiecePrices, margin: float = MET) -> Tensor:
    """By how much (B, R) each scaled constraint falls short of its margin; zero for a term."""
    assert point.pieces is not None
    return torch.where(prices.penalties > 0, margin - point.pieces / prices.scales, 0).clamp_min(0)


def _gaps(terms: Terms, point: Point) -> tuple[Tensor, Tensor]:
    """The pieces (B, R), each term above the least of its group; and the groups' members (G, R)."""
    assert point.pieces is not None
    sizes = [x.shape[1] for x in terms.groups]
    *parts, constraints = point.pieces.split([*sizes, point.pieces.shape[1] - sum(sizes)], 1)
    places = torch.arange(point.pieces.shape[1], device=point.pieces.device)
    groups = [
        (places < end) & (places >= end - n)
        for n, end in zip(sizes, accumulate(sizes), strict=True)
    ]
    gaps = torch.cat([*(x - x.amin(1, keepdim=True) for x in parts), constraints], 1)
    return gaps, torch.stack(groups).to(gaps.dtype)


def _heeded(gaps: Tensor, groups: Tensor, before: PiecePrices | None, streams: int) -> Tensor:
    """The places (B, R) of the terms and of the constraints that are nearest to binding."""
    places = torch.arange(gaps.shape[1], device=gaps.device).expand_as(gaps)
    # With NOMA, all of each stream's decoders can be close to binding.
    limit = max(_MOST_HEEDED, min(streams * (streams + 1) // 2, 3 * _MOST_HEEDED))
    if gaps.shape[1] <= limit:
        return places
    if before is not None:
        gaps = gaps / before.scales - before.multipliers.clamp_max(1e-2)
    terms = int(groups.sum())
    most = (max(limit, 2 * len(groups)), limit)
    kinds = zip(gaps.tensor_split([terms], 1), most, (0, terms), strict=True)
    return torch.cat(
        [x.topk(min(n, x.shape[1]), largest=False).indices + first for x, n, first in kinds], 1
    )


def gradients(totals: Tensor, inputs: list[Tensor], nested: bool) -> list[Any]:
    """For each input, the finite slopes (B, R, ...) of `totals` (R,); None if they ignore it."""
    if not totals.requires_grad:
        return [None] * len(inputs)
    slopes = partial(
        torch.autograd.grad,
        totals,
        inputs,
        retain_graph=True,
        create_graph=nested,
        allow_unused=True,
    )
    picks = torch.eye(len(totals), dtype=totals.dtype, device=totals.device)
    stacks: list[Any] | None = None
    if len(totals) > 2 and not nested and type(totals) is Tensor:
        with suppress(RuntimeError):  # Not every operation of a user's has a batched backward pass.
            stacks = [
                x if x is None else x.movedim(0, 1) for x in slopes(picks, is_grads_batched=True)
            ]
    if stacks is None:
        by_input = zip(*map(slopes, picks), strict=True)
        stacks = [None if x[0] is None else torch.stack(x, 1) for x in by_input]
    return [x if x is None else torch.where(x.isfinite(), x, 0) for x in stacks]


def _rescaled(
    before: PiecePrices | None, gaps: Tensor, groups: Tensor, index: Tensor, moves: Tensor
) -> PiecePrices:
    """The prices with this point's scales; the first ones if there are none `before`."""
    is_term, gaps = groups.sum(0) > 0, gaps.nan_to_num(0.0)
    measured = torch.zeros_like(gaps).scatter(1, index, moves)
    unit = (measured * is_term).amax(1, keepdim=True)
    # A constraint that has no slope, or was not heeded, is measured by its own size.
    own = torch.maximum(measured, 1e-2 * gaps.abs())
    if before is not None:
        own = torch.where(measured > 0, own, torch.maximum(own, before.scales))
    scales = torch.where(is_term, unit, own).clamp_min(TINY**1.5)
    if before is not None:
        return PiecePrices(scales, before.multipliers, before.penalties)
    near = (-10 * (gaps / scales).clamp_min(0)).exp()
    shares = near / (near @ groups.mT @ groups).clamp_min(TINY)
    return PiecePrices(
        scales, torch.where(is_term, shares, 0.3 * near), (~is_term).to(gaps).expand_as(gaps)
    )
