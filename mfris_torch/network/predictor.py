"""The mode predictor: set networks, for any number of elements, antennas and users."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from mfris_torch.errors import require_count
from mfris_torch.network.decoder import Decoder
from mfris_torch.network.features import (
    PLAN_FEATURES,
    REVISION_FEATURES,
    USER_FEATURES,
    plan_features,
    revision_features,
    user_features,
)
from mfris_torch.network.layers import SetNetwork, perceptron, silence
from mfris_torch.solvers.compiling.steps import Fusable
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.moves import FORESEEN
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.progress import PROGRESS
from mfris_torch.solvers.modes.ranking import Appraisal, Proposal
from mfris_torch.solvers.modes.tuning import TACTICS
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates

_MOST_WIDTH, _MOST_DEPTH = 1024, 16
_TACTIC_RANGE = 2.0
_ALWAYS = 12.0


class Predictor(nn.Module):
    """Plans a realization's scouting, revises its designs, and says what more effort gains.

    Args:
        width, depth: of the set networks.
        description: what a checkpoint records of its training, such as `trained_range`.
    """

    def __init__(
        self, width: int = 32, depth: int = 2, description: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        require_count("width", width, high=_MOST_WIDTH)
        require_count("depth", depth, high=_MOST_DEPTH)
        self.width, self.depth, self.description = width, depth, description or {}
        # From the checksum of migrated weights to that of their file.
        self.migrated: dict[str, str] = {}
        self.planner = SetNetwork(PLAN_FEATURES, 1, width, depth)
        self.tuner = perceptron(PLAN_FEATURES[1], 2 * width, len(TACTICS))
        self.reviser = SetNetwork(REVISION_FEATURES, 2, width, depth)
        self.scheduler = SetNetwork(USER_FEATURES, 1, width, 1)
        self.critic = perceptron(PLAN_FEATURES[1] + PROGRESS, 2 * width, len(FORESEEN))
        self.decoder = Decoder(width)
        for layer in (self.tuner[-1], self.scheduler.head, self.critic[-1]):
            silence(layer)
        nn.init.constant_(self.scheduler.head.bias, 2.0)  # Nearly every user is served.

    def plan(self, problem: Problem, link: LinkBudget) -> Plan:
        """Tactics, and logits of the modes and of the users served."""
        elements, overall = (x.to(self._like) for x in plan_features(problem, link))
        compiled = problem.rules.compiled and _is_as_built(self.planner)
        logits = torch.full_like(link.along, _ALWAYS)
        if problem.rules.circuit.has_modes:
            logits = _SCORE_ELEMENTS(compiled, self.planner, elements, overall).to(logits)
        else:  # Every element is on; the order only says which gets which random phase.
            logits = logits + elements[..., 0].to(logits)
        users = user_features(problem, link, logits.detach()).to(self._like)
        users = score_users(self.scheduler, users, overall)
        tactics = self.tactics(overall)
        return Plan(
            logits,
            tactics.to(logits),
            calibrated=True,
            users=users.to(logits),
            features=overall,
            element_features=elements,
        )

    def tactics(self, features: Tensor) -> Tensor:
        """Those of a `Plan`, from its `features`."""
        return _TACTIC_RANGE * torch.tanh(self.tuner(features) / _TACTIC_RANGE)

    def expect(self, plan: Plan, progress: Tensor) -> Tensor:
        """The logs (B, moves) of factors on the gains that the search expects of its moves."""
        assert plan.features is not None
        # Like a logarithm above a thousandth, but for either sign.
        measured = (progress.to(self._like) / 2e-3).asinh() / 2 - 1.45
        return self.critic(torch.cat([plan.features, measured], 1)).to(progress)

    def revise(
        self, problem: Problem, link: LinkBudget, design: Candidates, appraisal: Appraisal
    ) -> Proposal:
        """A `Proposer`: mode logits, their expected count, and warm-start amplitudes."""
        inputs = (*revision_features(problem, link, design, appraisal), design.alpha)
        outputs = self.reviser(*(x.to(self._like) for x in inputs)).to(problem.H_power)
        logits, correction = outputs.unbind(2)
        amplitude = appraisal.amplitude * torch.tanh(correction / 4).exp()
        return Proposal(logits, logits.sigmoid().sum(1), amplitude)

    def on(self, device: torch.device) -> "Predictor":
        """This predictor, or a copy of it if it is on another device."""
        return self if self._like.device == device else deepcopy(self).to(device)

    @property
    def _like(self) -> Tensor:
        return self.planner.head.weight


def score_elements(planner: SetNetwork, elements: Tensor, overall: Tensor) -> Tensor:
    return planner(elements, overall, elements[..., 0].exp())[..., 0]


def score_users(scheduler: SetNetwork, users: Tensor, overall: Tensor) -> Tensor:
    return scheduler(users, overall, users[..., 2].exp())[..., 0]


_SCORE_ELEMENTS = Fusable(score_elements, {"tuple.1": (1, "elements")})


def _is_as_built(network: nn.Module) -> bool:
    """A kernel would not notice a hook, or someone else's layer."""
    everywhere = nn.modules.module
    return not (everywhere._global_forward_hooks or everywhere._global_forward_pre_hooks) and all(
        type(x) in (SetNetwork, nn.Linear, nn.SiLU, nn.Sequential, nn.ModuleList)
        and not (x._forward_hooks or x._forward_pre_hooks or "forward" in vars(x))
        for x in network.modules()
    )
