"""What a method is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from mfris_torch.ao_settings import AOSettings
from mfris_torch.errors import InputError
from mfris_torch.limits import MAX_EFFORT, check_seed
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.solvers.bounds import may_be_powered
from mfris_torch.solvers.finalize import transmit_power
from mfris_torch.solvers.modes.direct import direct_beamformers, rough_link
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.problem import Problem, working_dtype


@dataclass(frozen=True)
class Options:
    """The options that all realizations of a call share. `solve` describes each."""

    seed: int = 0
    effort: float = 1.0
    ao: AOSettings = field(default_factory=AOSettings)
    predictor: Predictor | None = None
    compile: bool = False

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if not isinstance(self.effort, int | float) or not 0 < self.effort <= MAX_EFFORT:
            raise InputError(f"effort must be above 0 and at most {MAX_EFFORT}, not {self.effort}")
        if not isinstance(self.ao, AOSettings):
            raise InputError(f"ao must be an AOSettings, not {type(self.ao).__name__}")


@dataclass
class Task:
    """One chunk of realizations.

    Attributes:
        channels: on the device to compute on.
        modes: (B, M) binary modes that must be kept, if any.
        history: receives one record for each realization from a method that keeps any.
    """

    channels: Channels
    scenario: Scenario
    options: Options = field(default_factory=Options)
    modes: Tensor | None = None
    warm_start: Solution | None = None
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def can_run(self) -> bool:
        """Whether there is a surface, and power left for the base station while it is on."""
        scenario = self.scenario
        return scenario.surface != "none" and transmit_power(scenario, scenario.elements) > 0

    def powered_rows(self) -> Tensor | None:
        """The rows in which the surface may be able to power itself, unless that is all of them."""
        if not (rules := self.problem.rules).circuit.has_modes:
            return None
        if not rules.saves_power and (self.link.affordable >= (rules.count or 1)).all():
            return None
        return None if (may := may_be_powered(self.problem)).all() else may.nonzero()[:, 0]

    def take(self, rows: Tensor) -> "Task":
        """The task for some of the realizations, for a method without a warm start."""
        modes = None if self.modes is None else self.modes[rows]
        part = replace(self, channels=self.channels.take(rows), modes=modes)
        part.problem, part.link = self.problem.take(rows), self.link.take(rows)
        return part

    def problem_in(self, dtype: torch.dtype) -> Problem:
        """The problem in the solvers' units."""
        power = transmit_power(self.scenario, self.scenario.elements)
        return Problem.of(self.channels, self.scenario, dtype, power, self.options.compile)

    @cached_property
    def problem(self) -> Problem:
        """The problem in the lowest precision that serves."""
        return self.problem_in(working_dtype(self.channels, self.scenario))

    @cached_property
    def link(self) -> LinkBudget:
        """The link budget of `problem`."""
        return rough_link(self.problem)

    @cached_property
    def refined_link(self) -> LinkBudget:
        """The same with the direct link solved properly, for methods that can spare the time."""
        if self.scenario.general:  # Its streams need not be the receivers'.
            return self.link
        direct_F = direct_beamformers(self.channels, self.scenario)
        return LinkBudget.of(self.problem, direct_F.to(self.problem.H))

    @cached_property
    def draws(self) -> Draws:
        """The random numbers of the seed."""
        return Draws(self.options.seed, self.problem.H)

    @property
    def fixed_modes(self) -> Tensor | None:
        """`modes` in the precision of `problem`."""
        return None if self.modes is None else self.modes.to(self.problem.H_power)
