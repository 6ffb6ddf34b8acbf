"""How to scout a realization: what the network decides, and the defaults in its place."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, incident_power
from mfris_torch.solvers.modes.link_budget import USUAL_BEAM_SHARE, LinkBudget, affordable_count
from mfris_torch.solvers.modes.starts import element_strength, whole_count
from mfris_torch.solvers.problem import Problem

TACTICS = (
    "share",
    "multiplier",
    "extra",
    "step",
    "density",
    "rebalance",
    "later_step",
    "last_step",
    "dropout",
)
# n equal elements with a budget b add an amplitude of sqrt(n b), which peaks when the circuits
# take half of the income. The added ones are weaker than the mean, so the best share is lower.
_CIRCUIT_SHARE = 0.46
# Without amplifiers the circuits take all but this margin for the estimate of the harvest.
_MOST_CIRCUIT_SHARE = 0.95
# The paper's error ball grows with ||v||, which favours more elements at a lower gain.
_BALL_FACTOR = 1.7
# Gaussian errors add up in power and signals in amplitude, so more and weaker elements pay.
_MOST_SPREADING, _LARGE_NMSE = 0.55, 0.03


@dataclass
class Plan(Rows):
    """The plan for each realization.

    Attributes:
        score: (B, M); only the elements with the highest scores take part.
        tactics: (B, 9) the logs of factors on the defaults of `TACTICS`: the circuits' share of
            the income; the first multiplier; the elements added before rounding; the step of the
            coefficients; how dense the surface starts; the step of the powers; further factors on
            the coefficients' step in later generations and in the last iteration; and how many
            elements an offspring drops.
        modes: (B, M) binary modes that must be kept, if any.
        calibrated: whether the scores are logits, which then also serve as a prior.
        trims: whether `modes` only says which elements may be on.
        weights: (B, K) of the rates that scouting raises, in place of the problem's own.
        users: (B, K) logits of each user's being served.
        features: (B, F) what the network saw of the whole realization.
    """

    score: Tensor
    tactics: Tensor
    modes: Tensor | None = None
    calibrated: bool = False
    trims: bool = False
    weights: Tensor | None = None
    users: Tensor | None = None
    features: Tensor | None = None

    @classmethod
    def default(cls, problem: Problem, modes: Tensor | None = None) -> "Plan":
        """The plan without a network: the strongest elements and the default tactics."""
        score = element_strength(problem)
        return cls(score, score.new_zeros(len(problem), len(TACTICS)), modes)

    def factors(self) -> dict[str, Tensor]:
        """Each tactic's factor (B, 1, 1), finite whatever a network said."""
        factors = self.tactics.nan_to_num(0.0).clamp(-3, 3).exp()[..., None]
        return dict(zip(TACTICS, factors.split(1, 1), strict=True))


def circuit_share(problem: Problem, link: LinkBudget) -> Tensor:
    """The part of the income (B,) for circuits; more, if the amplifiers cannot use the rest."""
    circuit = problem.rules.circuit
    most = circuit.inefficiency * circuit.max_amplitude**2 * USUAL_BEAM_SHARE * link.along.mean(1)
    at_limit = _MOST_CIRCUIT_SHARE * circuit.active_draw / (most + (circuit.active_draw + TINY))
    ball = problem.radii is not None and not problem.radii.per_element
    factor = _BALL_FACTOR if ball else 1
    if problem.rules.original is not None:
        nmse = max(problem.rules.original.scenario.nmses[1:])
        factor += _MOST_SPREADING * min(1, nmse / _LARGE_NMSE) ** 0.5
    return at_limit.clamp_min(_CIRCUIT_SHARE * factor)


def usual_count(problem: Problem, link: LinkBudget) -> Tensor:
    """The number of active elements (B,) that the default tactics aim at, before rounding."""
    affordable = affordable_count(problem, link.harvest_at(USUAL_BEAM_SHARE))
    return affordable * circuit_share(problem, link)


def predicted_count(problem: Problem, link: LinkBudget, logits: Tensor) -> Tensor:
    """The expected number (B,) of active elements under mode logits (B, M), if it is affordable."""
    if problem.rules.count is not None:
        return torch.full_like(link.affordable, problem.rules.count)
    return torch.minimum(whole_count(problem, logits.sigmoid().sum(1)), link.affordable.floor())


def worth_beside_direct(problem: Problem, link: LinkBudget) -> Tensor:
    """A score (B, M) for a strong direct link: each element's slope for each mW that it costs."""
    return problem.rules.circuit.gains(link.direct_slope) / (
        incident_power(problem.H_pairs, link.direct_F) + TINY
    )
