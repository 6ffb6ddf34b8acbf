"""The elements that take part in scouting, in the units and the basis that scouting uses."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant, identity_matrix
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, pairs, unit_power
from mfris_torch.solvers.modes.exposure import Exposure
from mfris_torch.solvers.modes.link_budget import (
    USUAL_BEAM_SHARE,
    Harvest,
    LinkBudget,
    affordable_count,
    whole_count,
)
from mfris_torch.solvers.modes.shortage import Shortage
from mfris_torch.solvers.modes.tuning import TUNED, Tuning
from mfris_torch.solvers.problem import Problem


@dataclass
class Shortlist(Rows):
    """What the S starts of a realization share. A last axis of length 1 broadcasts over them.

    The antennas are rotated so that the harvesting beam is the first. A coefficient is held as
    u = v * scale, so that |u|^2 is about the mW that its amplifier draws.

    Attributes:
        index: (B, L) the elements.
        listed: (B, L, 1) 0 for padding.
        length: (B, 1, 1) the number of elements, and at least 1.
        most: (B, 1, 1) the greatest count of them that some beams could power, and that is allowed.
        H, g: (B, L, N) and (B, K, sides, L) the two hops, for each unit of u.
        direct: (B, 2KN, 1) the direct channel, as real pairs.
        cascade: (B, 2KN, 2 sides, L) from each side's real and imaginary parts of u to the pairs
            of the combined channel.
        first_hop: (B, 2, L, 2N) from such parts of a beam to those of what each element receives,
            over its `scale`.
        scale, ceiling: (B, L, 1); the ceiling is the limit on |u|.
        intake: (B, L, 1) each element's part of the power that reaches the surface.
        prior: (B, L, 1) the relative size of a random start.
        preference: (B, L, 1) of mean 1; higher for an element that is cheap, or likely on.
        harvest: with coefficients (B, 1, 1).
        draw, draw_slope: (B, 1, 1) the amplifiers' true draw over sum |u|^2 at x = 0, and in x.
        beam_share: (B, 1, 1) the x for which `scale` and `intake` hold.
        least_margin: (B, 1, 1) the `Starts.pole_margin` that lets the beams turn that far.
        forwarding: (B, K, L) the noise that each unit of |u|^2 sends a user, if it matters.
        exposure: to any channel errors.
    """

    index: Tensor
    listed: Tensor
    length: Tensor
    most: Tensor
    H: Tensor
    g: Tensor
    direct: Tensor
    cascade: Tensor
    first_hop: Tensor
    scale: Tensor
    ceiling: Tensor
    intake: Tensor
    prior: Tensor
    preference: Tensor
    harvest: Harvest
    draw: Tensor
    draw_slope: Tensor
    beam_share: Tensor
    least_margin: Tensor
    forwarding: Tensor | None
    exposure: Exposure | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        link: LinkBudget,
        score: Tensor,
        length: Tensor,
        tuned: Tuning,
        logits: bool,
        allowed: Tensor | None = None,
        shortage: Shortage | None = None,
    ) -> "Shortlist":
        """The `length` (B,) elements of the highest `score` (B, M), which may be `logits`."""
        circuit, (_, users, antennas) = problem.rules.circuit, problem.direct.shape
        score, index = score.topk(max(1, int(length.max())))
        prior = torch.ones_like(score)
        if logits:
            prior = (score.sigmoid() + 1e-4) / (score[:, :1].sigmoid() + 1e-4)
        listed = (torch.arange(index.shape[1], device=index.device) < length[:, None]).to(score)
        along, across = (
            x.gather(1, index) + circuit.thermal_noise for x in (link.along, link.across)
        )
        usual = constant((USUAL_BEAM_SHARE, TUNED.energy.least_margin), score).view(2, 1, 1)
        share, margin = (shortage.beam_share, shortage.least_margin) if shortage else usual
        arriving = torch.lerp(link.across, link.along, share) + circuit.thermal_noise
        incident = arriving.gather(1, index)
        drawn = circuit.inefficiency * incident
        scale = drawn.sqrt() if circuit.amplifies else torch.ones_like(incident)
        switching = circuit.yields(incident) + problem.rules.energy_scale
        length = length.clamp_min(1)[:, None]

        def mean(values: Tensor) -> Tensor:
            return (values * listed).sum(1, keepdim=True) / length

        rotation = reflection(link.beam)
        H = problem.H.gather(1, index[..., None].expand(-1, -1, antennas)).bmm(rotation)
        g = problem.g.gather(2, index[:, None].expand(-1, users, -1)) * (listed / scale)[:, None]
        by_side = problem.rules.by_side(g).unflatten(2, (circuit.sides, -1))
        forwards = circuit.amplifier_noise and circuit.supply
        wanted = (prior[..., None] ** tuned.preference_power)[..., 0] / switching
        if shortage:
            handicap = shortage.handicap.gather(1, index)
            wanted = wanted * (TUNED.shortage.thinning * (mean(handicap) - handicap)).exp()
        off_beam, in_beam = (mean(x / incident)[..., None] for x in (across, along))
        return cls(
            index=index,
            listed=listed[..., None],
            length=length[..., None],
            most=_most_count(problem, link, length, allowed)[..., None],
            H=H,
            g=by_side,
            direct=pairs(problem.direct.bmm(rotation), 1)[..., None],
            cascade=_cascade(by_side, H),
            first_hop=_real_form(H * incident.rsqrt()[..., None], 1).flatten(3),
            scale=scale[..., None],
            ceiling=circuit.max_amplitude * scale[..., None],
            intake=(incident / arriving.sum(1, keepdim=True))[..., None],
            prior=prior[..., None] ** tuned.prior_power * listed[..., None],
            preference=(wanted / (mean(wanted) + TINY))[..., None],
            harvest=link.harvest.map(lambda x: x.view(-1, 1, 1)),
            draw=off_beam + 1e-4,
            draw_slope=in_beam - off_beam,
            beam_share=share.expand_as(length)[..., None],
            least_margin=margin.expand_as(length)[..., None],
            # A surface on harvested power alone is too weak for its noise to sway the modes.
            forwarding=circuit.amplifier_noise / circuit.sides * abs2(g) if forwards else None,
            exposure=Exposure.of(problem, index, g, along, incident, listed / scale),
        )

    @property
    def users(self) -> int:
        """K."""
        return self.g.shape[1]

    @cached_property
    def forward(self) -> Tensor:
        """`cascade` as matrices (B, 2KN, 2 sides L)."""
        return self.cascade.flatten(2)


def _most_count(
    problem: Problem, link: LinkBudget, length: Tensor, allowed: Tensor | None
) -> Tensor:
    shares = constant((0.0, 0.5, 1.0), length)[:, None]
    harvest = TUNED.starts.harvest_doubt * link.harvest.at(shares).amax(0)
    most = whole_count(problem, affordable_count(problem, harvest).floor())
    return (most if allowed is None else most.minimum(allowed))[:, None].minimum(length)


def reflection(beam: Tensor) -> Tensor:
    """The Householder matrix (B, N, N) whose first column is `beam`, up to a phase."""
    identity = identity_matrix(beam.shape[1], beam)
    normal = unit_power(beam + identity[:, :1] * (beam[:, :1] + TINY).sgn())
    return torch.baddbmm(identity, normal, normal.mH, alpha=-2)


def _cascade(g: Tensor, H: Tensor) -> Tensor:
    """`Shortlist.cascade`, in real arithmetic, which writes it without a copy."""
    plain, turned = (_real_form(x.mT, 2)[:, None, :, :, None] for x in (H, 1j * H))
    real, imag = (x.contiguous()[:, :, None, None, :, None] for x in (g.real, g.imag))
    return (real * plain).addcmul_(imag, turned).flatten(1, 3).flatten(2, 3)


def _real_form(matrix: Tensor, axis: int) -> Tensor:
    """[[Re, -Im], [Im, Re]] of matrices (B, n, m), with rows at `axis` and columns before m."""
    real, imag = matrix.real, matrix.imag
    return torch.stack([torch.stack(x, 2) for x in ((real, -imag), (imag, real))], axis)
