"""The beamformers without a surface: a baseline, and the floor under every method."""

import torch
from torch import Tensor

from mfris_torch.physics.channels import Channels
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.candidates import Candidates, polish
from mfris_torch.solvers.objective import evaluate
from mfris_torch.solvers.problem import ActiveProblem, Problem, working_dtype
from mfris_torch.solvers.refinement import Iterate
from mfris_torch.solvers.starts import zero_forcing

_MOST_STARTS = 4
_SCREENING_STEPS, _FINAL_STEPS, _TOLERANCE = 3, 40, 1e-5


def direct_beamformers(channels: Channels, scenario: Scenario) -> Tensor:
    """Unit-norm F (B, N, K) for the direct link: greedy user selection, then refinement."""
    bare = Channels(channels.h, 0 * channels.H[:, :1], 0 * channels.g[..., :1])
    problem = Problem.of(bare, scenario.replace(surface="passive"), working_dtype(bare, scenario))
    rows, users, _ = problem.direct.shape
    idle = torch.zeros_like(problem.H_pairs[:, 0])
    active = ActiveProblem.of(problem, idle, slots=1).repeat(users)
    v = torch.zeros_like(active.H[..., 0])

    each = torch.eye(users, dtype=idle.dtype, device=idle.device)
    first = torch.arange(0, rows * users, users, device=idle.device)
    served, beams = torch.zeros_like(problem.direct.real[..., 0]), []
    for _ in range(users):
        trials = torch.maximum(served[:, None], each).flatten(0, 1)
        trial = evaluate(active, zero_forcing(active.direct, trials, problem.rules.weights), v)
        choice = trial.value.view(rows, users).masked_fill(served > 0, -torch.inf).argmax(1)
        served = trials[first + choice]
        beams.append(trial.F[first + choice])

    point = evaluate(active, torch.stack(beams, 1).flatten(0, 1), v)
    nested = Candidates.of(active, Iterate.at(active, point))
    screened = polish(problem, nested.best(rows, _MOST_STARTS), _SCREENING_STEPS)
    return polish(problem, screened.best(rows), _FINAL_STEPS, _TOLERANCE).F
