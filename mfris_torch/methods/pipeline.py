"""What the learned methods and `rerank` share: plan, scout, revise, and a second pass if needed."""

from dataclasses import replace

from torch import Tensor

from mfris_torch.methods import ranked
from mfris_torch.methods.schedule import Schedule, schedule_for, second_pass
from mfris_torch.methods.task import Task
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import Scenario
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes.difficulty import Difficulty, difficulty
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan, worth_beside_direct
from mfris_torch.solvers.modes.ranking import Proposer, rerank
from mfris_torch.solvers.modes.rotation import best_rotation
from mfris_torch.solvers.modes.rounds import play_round
from mfris_torch.solvers.modes.scouting import Scouting, scout
from mfris_torch.solvers.modes.starts import count_ladder, element_strength
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish

# Ranked by strength alone, the shortlist has to be this much longer to hold the right elements.
_RULE_BREADTH = 3.3
# That of `search`, which the hardest realizations fall back on.
_HARDEST_BREADTH = 10.0
# The second pass takes at least this many rows at a time, or launching would cost the most.
_LEAST_ROWS = 16
# Its scouting has kernels of its own. A rare hard realization is not worth compiling them for.
_LEAST_COMPILED_SHARE = 0.02


def width(scenario: Scenario, effort: float) -> float:
    """That of the first pass. The second goes through its rows in parts of the same size."""
    return schedule_for(scenario, effort).width


def closed_form(task: Task, predictor: Predictor | None) -> Design:
    """The whole pipeline, with the last refinement in closed form."""
    best = best_design(task, predictor)
    return Design.of(best.F, best.v, best.alpha)


def best_design(task: Task, predictor: Predictor | None, steps_left: int = 0) -> Candidates:
    """Each realization's design, with `steps_left` of its last refinement left to the caller."""
    schedule = schedule_for(task.scenario, task.options.effort)
    problem, link, modes = task.problem, task.link, task.fixed_modes
    proposer: Proposer | None = None
    if modes is not None or not problem.rules.circuit.has_modes:
        plan = Plan.default(problem, modes)
    elif predictor is None:
        plan, proposer = Plan.default(problem), rerank
    else:
        predictor = predictor.on(link.beam.device)
        plan, proposer = predictor.plan(problem, link), predictor.revise
    best = _searched(problem, link, plan, proposer, schedule, task.draws.fork())
    best = polish(problem, best, max(0, schedule.final_steps - steps_left), schedule.tolerance)

    levels, draws = difficulty(problem, link, best.value), task.draws.fork()
    effort, present = task.options.effort, set(levels.tolist())
    for level in map(Difficulty, sorted(present - {Difficulty.NONE})):
        second, wide = second_pass(level, effort), level == Difficulty.HARDEST and modes is None
        most = max(second.width, wide * ranked.width(task.scenario, effort))
        size = max(_LEAST_ROWS, round(len(problem) * schedule.width / most))
        chosen = (levels == level).nonzero()[:, 0]
        compiled = problem.rules.compiled and len(chosen) >= _LEAST_COMPILED_SHARE * len(problem)
        for rows in chosen.split(size):
            part = replace(problem.take(rows), rules=replace(problem.rules, compiled=compiled))
            rivals = polish(part, best.take(rows), second.scouting.steps)
            if wide:
                rivals = rivals.joined(_by_rules(task, rows, part, second.scouting), len(rows))
            found = _searched(
                part, link.take(rows), plan.take(rows), proposer, second, draws.copy(), rivals
            )
            best = best.put(rows, polish(part, found, second.final_steps, second.tolerance))
    return best


def _by_rules(task: Task, rows: Tensor, problem: Problem, scouting: Scouting) -> Candidates:
    """Designs for some rows that owe nothing to the network: of `strongest`, and of two rules."""
    part = Task(task.channels.take(rows), task.scenario, task.options)
    part.problem = problem
    link = part.refined_link
    found = ranked.best_count(part, element_strength(problem))
    plan, scouting = Plan.default(problem), replace(scouting, breadth=_HARDEST_BREADTH)
    for score in (plan.score, worth_beside_direct(problem, link)):
        scouted = scout(problem, link, replace(plan, score=score), scouting, part.draws)
        found = found.joined(scouted, len(rows))
    return found


def _searched(
    problem: Problem,
    link: LinkBudget,
    plan: Plan,
    proposer: Proposer | None,
    schedule: Schedule,
    draws: Draws,
    rivals: Candidates | None = None,
) -> Candidates:
    rows, scouting = len(problem), schedule.scouting
    if not plan.calibrated:
        scouting = replace(scouting, breadth=_RULE_BREADTH * scouting.breadth)
    population = scout(problem, link, plan, scouting, draws)
    if schedule.plain_starts:
        ranking, starts = plan.score.nan_to_num(0.0), schedule.plain_starts
        plain = count_ladder(problem, link, draws, ranking, starts, scouting.steps, plan.modes)
        population = population.joined(plain, rows)
    if rivals is not None:
        population = population.joined(rivals, rows)
    for stage in schedule.rounds:
        if proposer is not None:
            population = play_round(problem, link, population, proposer, stage, draws)
    return best_rotation(problem, population.best(rows))
