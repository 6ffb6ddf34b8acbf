"""How to scout a realization: what the network decides, and the defaults in its place."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.physics.rows import Rows
from mfris_torch.solvers.algebra import TINY, leverage
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import (
    USUAL_BEAM_SHARE,
    LinkBudget,
    affordable_count,
    whole_count,
)
from mfris_torch.solvers.modes.starts import element_strength
from mfris_torch.solvers.modes.tuning import TACTICS, TUNED
from mfris_torch.solvers.problem import Problem

# n equal elements with a budget b add an amplitude of sqrt(n b), which peaks when the circuits
# take half of the income. The added ones are weaker than the mean, so the best share is lower.
_CIRCUIT_SHARE = 0.46
# Without amplifiers the circuits take all but this margin for the estimate of the harvest.
_MOST_CIRCUIT_SHARE = 0.95
# The noise that sets independent runs apart.
_SCORE_SPREAD, _TACTIC_SPREAD = 1.0, 0.2
# The greatest factor on scouting's iterations.
MOST_STRETCH = 3


@dataclass
class Plan(Rows):
    """The plan for each realization.

    Attributes:
        score: (B, M); only the elements with the highest scores take part.
        tactics: (B, T) the logs of factors on the defaults of scouting's `Tuning`.
        modes: (B, M) binary modes that must be kept, if any.
        calibrated: whether the scores are logits, which then also serve as a prior.
        trims: whether `modes` only says which elements may be on.
        weights: (B, K) of the rates that scouting raises, in place of the problem's own.
        users: (B, K) logits of each user's being served.
        features, element_features: (B, F) and (B, M, E), what the network saw.
        most: (B,) a limit on the count, where the objective pays for the elements.
    """

    score: Tensor
    tactics: Tensor
    modes: Tensor | None = None
    calibrated: bool = False
    trims: bool = False
    weights: Tensor | None = None
    users: Tensor | None = None
    features: Tensor | None = None
    element_features: Tensor | None = None
    most: Tensor | None = None

    @classmethod
    def default(cls, problem: Problem, modes: Tensor | None = None) -> "Plan":
        """The strongest elements, or the given ones, and the default tactics."""
        score = element_strength(problem)
        return cls(score, score.new_zeros(len(problem), len(TACTICS)), modes)

    @classmethod
    def by_rule(cls, problem: Problem, link: LinkBudget) -> "Plan":
        """Without a network: elements that add rank to both hops, for the energy they take."""
        strength, (second, first) = element_strength(problem), novelties(problem)
        worth = second * first / (problem.H_power + TINY)
        score = TUNED.rule.sharpness * (worth + TINY**2).log() + (strength + TINY).log() / 2
        last = whole_count(problem, usual_count(problem, link)).long()[:, None] - 1
        cut = score.sort(dim=1, descending=True).values.gather(1, last)
        return cls(score - cut - 1, score.new_zeros(len(problem), len(TACTICS)), calibrated=True)

    def with_modes(self, modes: Tensor | None) -> "Plan":
        """The plan for `modes` (B, M), if they are given."""
        return self if modes is None else replace(self, modes=modes, calibrated=False)

    def count(self, problem: Problem, link: LinkBudget, factor: Tensor) -> Tensor:
        """About how many elements (B,) will be on, with a `factor` on the usual number."""
        if self.modes is not None and not self.trims:
            return self.modes.sum(1)
        count = whole_count(problem, usual_count(problem, link) * factor)
        return count if self.most is None else count.minimum(self.most)

    def varied(self, run: Tensor, runs: int, draws: Draws) -> "Plan":
        """For each row's `run` (B,) of so many: all but the first get other scores and tactics.

        Starts are drawn by rank, so they too differ from run to run.
        """
        if runs == 1:
            return self
        scores, tactics = (
            torch.nn.functional.pad(draws.normal(runs - 1, x.shape[1]), (0, 0, 1, 0))[run]
            for x in (self.score, self.tactics)
        )
        rank = self.score.argsort(dim=1, descending=True, stable=True).argsort(1)
        return replace(
            self,
            score=self.score + _SCORE_SPREAD * scores.gather(1, rank),
            tactics=self.tactics + _TACTIC_SPREAD * tactics,
        )


def novelties(problem: Problem) -> list[Tensor]:
    """How far (B, M) each element points where few others do, on the second and the first hop."""
    return [leverage(x, x.mH.bmm(x), 1e-3) for x in (problem.g.mH, problem.H)]


def circuit_share(problem: Problem, link: LinkBudget) -> Tensor:
    """The part of the income (B,) for circuits; more, if the amplifiers cannot use the rest."""
    circuit = problem.rules.circuit
    most = circuit.inefficiency * circuit.max_amplitude**2 * USUAL_BEAM_SHARE * link.along.mean(1)
    at_limit = _MOST_CIRCUIT_SHARE * circuit.active_draw / (most + (circuit.active_draw + TINY))
    ball = problem.radii is not None and not problem.radii.per_element
    factor: Tensor | float = TUNED.errors.ball_factor if ball else 1
    if (original := problem.rules.original) and (nmse := max(original.scenario.nmses[1:])):
        size = min(1, nmse / TUNED.objectives.large_nmse) ** 0.5
        factor = factor + TUNED.objectives.most_spreading * size * link.relayed_part
    return at_limit.clamp_min(_CIRCUIT_SHARE * factor)


def usual_count(problem: Problem, link: LinkBudget) -> Tensor:
    """The number of active elements (B,) that the default tactics aim at, before rounding."""
    affordable = affordable_count(problem, link.harvest.at(USUAL_BEAM_SHARE))
    return affordable * circuit_share(problem, link)


def slowness(count: Tensor, link: LinkBudget) -> Tensor:
    """How slowly (B,) the phases of `count` (B,) elements settle: 1 for a few, with shallow nulls.

    Behind a first hop of low rank the elements must separate the users, and so all turn together.
    Nulls are no deeper than the SNR. One user needs none, nor does a stronger direct link.
    """
    tuned, nulling = TUNED.slowness, min(1, (link.direct_snr.shape[1] - 1) / 2)
    many = count * (tuned.without_stiffness + link.stiffness) * (nulling / tuned.few_elements)
    deep = (link.condition / tuned.shallow_null).clamp_max(MOST_STRETCH**2)
    slow = many.maximum(deep).minimum(link.relayed_snr / tuned.shallow_null)
    return (slow * link.relayed_part.square()).clamp_min(1).nan_to_num(1.0)
