"""`search`: a joint multi-start local search over modes, v and F, without a network."""

import math

from mfris_torch.methods.ranked import best_count
from mfris_torch.methods.task import Task
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes.plan import TACTICS, Plan, worth_beside_direct
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.rotation import best_rotation
from mfris_torch.solvers.modes.rounds import Round, play_round
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import count_ladder, element_strength
from mfris_torch.solvers.refinement.candidates import polish

# Plans with random tactics, which stand in for the network's knowledge of the scenario.
_PLANS, _TACTIC_SPREAD = 10, 0.3
_SCOUTING = Scouting(starts=32, iterations=(12, 8, 8, 8), kept=1, steps=8, breadth=10)
_PLAIN_STARTS = 8
# Parents at unit effort, and the children of each.
_ROUNDS = ((8, 2), (4, 6), (2, 12))
_ROUND_STEPS, _TEMPERATURE = 7, 3.0
_FINALISTS, _FINAL_STEPS, _TOLERANCE = 2, 400, 1e-5


def width(scenario: Scenario, effort: float) -> float:
    """Each plan's scouting takes about as much memory as four designs."""
    return 4 * _scaled(_PLANS, effort) + 12


def design(task: Task) -> Design:
    """The best design found for each realization. Time is about proportional to the effort."""
    problem, draws, effort, modes = task.problem, task.draws, task.options.effort, task.fixed_modes
    link, rows, plans = task.refined_link, len(problem), _scaled(_PLANS, effort)
    revises = problem.rules.circuit.has_modes and modes is None
    # Beginning with all of `strongest` keeps this method from ever trailing that baseline.
    baseline = best_count(task, element_strength(problem)) if revises else None
    tactics = _TACTIC_SPREAD * draws.normal(plans, len(TACTICS))
    tactics[0] = 0
    plan = Plan.default(problem, modes).repeat(plans)
    plan.tactics = tactics.repeat(rows, 1)
    plan.score.view(rows, plans, -1)[:, 1::3] = worth_beside_direct(problem, link)[:, None]
    population = scout(problem.repeat(plans), link.repeat(plans), plan, _SCOUTING, draws)
    ladder = count_ladder(
        problem, link, draws, element_strength(problem), _scaled(_PLAIN_STARTS, effort), 15, modes
    )
    population = population.joined(ladder, rows)
    if baseline is not None:
        population = population.joined(baseline, rows)
    for parents, children in _ROUNDS if revises else ():
        stage = Round(_scaled(parents, effort), children, _ROUND_STEPS, _TEMPERATURE)
        population = play_round(problem, link, population, rerank, stage, draws)
    finalists = population.best(rows, _scaled(_FINALISTS, effort))
    best = best_rotation(problem, polish(problem, finalists, _FINAL_STEPS, _TOLERANCE).best(rows))
    return Design.of(best.F, best.v, best.alpha)


def _scaled(count: int, effort: float) -> int:
    return math.ceil(count * effort)
