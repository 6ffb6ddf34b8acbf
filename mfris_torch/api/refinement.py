"""`Refinement`: the step from modes to a design, as a differentiable module."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from mfris_torch.api.inputs import (
    ArrayLike,
    ObjectiveLike,
    as_design,
    as_modes,
    sized_scenario,
    with_objective,
)
from mfris_torch.combinations import check_keys
from mfris_torch.errors import InputError, require_count, unknown
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.chunk import full_precision, scored
from mfris_torch.methods.task import Task
from mfris_torch.physics.channels import ChannelsLike, as_channels
from mfris_torch.solution import Solution
from mfris_torch.solvers.finalize import Design, finalize
from mfris_torch.solvers.modes.direct import rough_link
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import started
from mfris_torch.solvers.modes.trimming import trimmed
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import Trial, restore
from mfris_torch.solvers.refinement.newton import newton_step
from mfris_torch.solvers.refinement.retraction import limit_amplitudes, settle

BACKENDS = ("cvxpylayers", "torch")
_SCOUTING = Scouting(starts=16, iterations=(10,), breadth=1)
# Fine enough to stay in the start's basin, and coarse enough that a tiny change rarely shows.
_START_BITS = 6


class Refinement(nn.Module):
    """Refines beamformers, gains and phases for given modes. It has no parameters.

    Each step maximises a concave model of the objective in F and v together, and is kept only if
    the true objective rises. Gradients pass through all steps, to the start and to the channels.
    The modes are binary and have none: see `policy_loss`. It computes in double precision.

    Args:
        scenario: as for `solve`.
        steps: how many; about ten converge from a fair start.
        backend: `cvxpylayers` solves each step as a convex program, on the CPU; `torch` solves it
            in closed form, batched and on any device.
        objective: as for `solve`.
        solver_args: for diffcp, with the back end `cvxpylayers`.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        steps: int = 10,
        backend: str = "cvxpylayers",
        *,
        objective: ObjectiveLike = None,
        solver_args: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        require_count("steps", steps, low=0, high=10_000)
        if backend not in BACKENDS:
            raise unknown("backend", str(backend), BACKENDS)
        self.scenario, self.steps, self.backend = (
            with_objective(scenario, objective),
            steps,
            backend,
        )
        self.solver_args = solver_args or {}
        check_keys(self.scenario)

    def forward(
        self,
        channels: ChannelsLike,
        modes: ArrayLike,
        start: Solution | tuple[ArrayLike, ...] | None = None,
    ) -> Solution:
        """Refine, repair, check and score, as `solve` does.

        Args:
            channels: B realizations.
            modes: (B, M) or (M,); 1 amplifies and 0 harvests. More elements than can be powered
                are trimmed, and the status says so.
            start: F (B, N, S) in sqrt(W), v (B, M) and any v_refract, feasible or not; or a
                `Solution`. By default the best of 16 cheap starts, which counts as a constant.

        Returns:
            A `Solution` whose `F`, `v`, `rates`, `sum_rate` and `objective` carry gradients.
        """
        channels = as_channels(channels)
        first: dict[str, Tensor] = {}
        if start is not None:
            channels, first = as_design(channels, _start_parts(start), self.scenario)
        channels.check_finite()
        scenario = sized_scenario(self.scenario, channels)
        alpha = as_modes(modes, channels, scenario).double()
        with full_precision(channels.h.device):
            exact = channels.to(dtype=torch.complex128)
            task = Task(exact, scenario)
            found = replace(Design.off(exact, scenario), alpha=alpha)
            if task.can_run:
                found = self._refined(task, alpha, first)
            design = finalize(exact, scenario, found, channels.h.dtype)
            design = design.flagged(~alpha.any(1), "ok")
            return scored(channels, exact, scenario, design, f"refinement-{self.backend}", 0)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, backend={self.backend!r}"

    def _refined(self, task: Task, modes: Tensor, first: dict[str, Tensor]) -> Design:
        problem = task.problem_in(torch.complex128)
        fixed = problem.map(torch.detach)
        link = rough_link(fixed)
        alpha = trimmed(fixed, link, modes)
        if first:
            F = first["F"].to(torch.complex128) / math.sqrt(task.scenario.power)
            v = first["v"].to(torch.complex128)
        if not first or (alpha != modes).any():
            # A start for more elements than can be powered says little about the rest.
            own_F, own_v = _scouted_start(fixed, link, alpha)
            kept = (alpha == modes).all(1, keepdim=True)
            F = torch.where(kept[..., None], F, own_F) if first else own_F
            v = torch.where(kept, v, own_v) if first else own_v
        active = ActiveProblem.of(problem, alpha)
        trial = Trial.at(active, settle(active, F, limit_amplitudes(active, active.gather(v))))
        layer = None
        if self.backend == "cvxpylayers" and self.steps:
            from mfris_torch.solvers.refinement.layer import LayerStepper

            layer = LayerStepper(self.solver_args)
        best = trial.refined(self.steps, stepper=layer or newton_step)
        best = restore(problem, best) if self.steps else best
        design = Design.of(best.F, best.v, alpha).flagged((alpha != modes).any(1), "repaired")
        if layer is None or layer.solved is None:
            return design
        return design.flagged(~layer.solved, "solver-failed")


@torch.no_grad()
def _scouted_start(problem: Problem, link: LinkBudget, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """The best of scouting's starts for these modes, rounded.

    Rounding makes it constant under a small change of the channels, so that a gradient which
    leaves scouting out is still the exact one.
    """
    pool, _ = scout(problem, link, Plan.default(problem, alpha), _SCOUTING, Draws(0, problem.H))
    best = started(problem, *pool.designs(link, slice(1)), 0)

    def rounded(x: Tensor) -> Tensor:
        parts = torch.view_as_real(x.resolve_conj()).flatten(1).nan_to_num(0.0)
        step = (
            parts.abs().amax(1, keepdim=True).clamp_min(1e-30).log2().ceil() - _START_BITS
        ).exp2()
        return torch.view_as_complex(((parts / step).round() * step).view(*x.shape, 2))

    return rounded(best.F), rounded(best.v)


def _start_parts(start: Any) -> dict[str, ArrayLike]:
    if isinstance(start, Solution):
        return {"F": start.F, "v": start.v, "v_refract": start.v_refract}
    if not isinstance(start, tuple | list) or len(start) not in (2, 3):
        raise InputError(f"start must be a Solution or a pair (F, v), not {type(start).__name__}")
    return dict(zip(("F", "v", "v_refract"), start, strict=False))
