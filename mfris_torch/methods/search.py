"""`search`: a joint multi-start local search over modes, v and F, without a network."""

import math

from torch import Tensor

from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.rounds import Round, play_round
from mfris_torch.solvers.modes.scouting import STRAINS, TACTICS, Plan, Scouting, scout
from mfris_torch.solvers.modes.starts import Draws, first_population
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish

_PLANS, _TACTIC_SPREAD = 12, 0.35
_SCOUTING = Scouting(starts=16, iterations=32, kept=3, steps=10, breadth=20)
_PLAIN_STARTS = 12
# Parents at unit effort, and the children of each.
_ROUNDS = ((24, 1), (12, 4), (6, 8), (4, 12), (2, 24))
_ROUND_STEPS, _TEMPERATURE = 8, 3.0
_FINALISTS, _FINAL_STEPS, _TOLERANCE = 3, 400, 1e-5


def search_width(effort: float) -> int:
    """About the most candidates that one realization has at a time."""
    return _scaled(48, effort) + 24


def search(problem: Problem, direct_F: Tensor, seed: int, effort: float = 1.0) -> Candidates:
    """The best design found for each realization. Time is about proportional to `effort`."""
    rows, draws, plans = len(problem), Draws(seed, direct_F), _scaled(_PLANS, effort)
    repeated = problem.repeat(plans)
    tactics = _TACTIC_SPREAD * draws.normal(plans, len(TACTICS))
    tactics[0] = 0
    plan = Plan(Plan.default(repeated).score, tactics.repeat(rows, 1))
    plain = first_population(problem, direct_F, draws, _scaled(_PLAIN_STARTS, effort), steps=15)
    population = scout(repeated, plan, _SCOUTING, draws).joined(plain, rows)
    if problem.rules.circuit.has_modes:
        strains = Plan.default(problem).strained(problem)
        strained = scout(problem.repeat(len(STRAINS)), strains, _SCOUTING, draws)
        population = population.joined(strained, rows)
        for parents, children in _ROUNDS:
            stage = Round(_scaled(parents, effort), children, _ROUND_STEPS, _TEMPERATURE)
            population = play_round(problem, population, rerank, stage, draws)
    else:
        population = polish(problem, population.best(rows, _scaled(12, effort)), 25)
    finalists = population.best(rows, _scaled(_FINALISTS, effort))
    return polish(problem, finalists, _FINAL_STEPS, _TOLERANCE).best(rows)


def _scaled(count: int, effort: float) -> int:
    return math.ceil(count * effort)
