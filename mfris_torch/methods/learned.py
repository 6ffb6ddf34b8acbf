"""The learned methods, and `rerank`, which is the same pipeline with rules for the network."""

from copy import deepcopy
from dataclasses import dataclass, replace

from torch import Tensor

from mfris_torch.network.predictor import Predictor
from mfris_torch.options import Options
from mfris_torch.solvers.finalize import Design
from mfris_torch.solvers.modes.ranking import rerank
from mfris_torch.solvers.modes.rounds import Round, play_round
from mfris_torch.solvers.modes.scouting import STRAINS, Plan, Scouting, scout
from mfris_torch.solvers.modes.starts import Draws, affordable_count, first_population, harvest_beam
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, polish

# A surface that can afford so few elements gets a second scouting, with strained plans.
_STARVED = (0.7, 7.0)
_STARVED_ROUND = Round(8, 2, 8, 1.5)
# Ranked by strength alone, the shortlist has to be longer to hold the right elements.
_RULE_BREADTH = 16


@dataclass(frozen=True)
class Schedule:
    """The work spent on one realization."""

    scouting: Scouting
    rounds: tuple[Round, ...]
    final_steps: int

    @classmethod
    def of(cls, problem: Problem, effort: float = 1.0) -> "Schedule":
        """The schedule for a problem, with `effort` times as many candidates."""
        base = NOMINAL if problem.radii is None else ROBUST
        starts, kept = (
            max(1, round(n * effort)) for n in (base.scouting.starts, base.scouting.kept)
        )
        users, antennas = problem.direct.shape[1:]
        starts *= 2 if users > antennas else 1  # There are then many more sets of users to try.
        rounds = tuple(replace(x, parents=max(1, round(x.parents * effort))) for x in base.rounds)
        return cls(replace(base.scouting, starts=starts, kept=kept), rounds, base.final_steps)


NOMINAL = Schedule(Scouting(16, 24, 3, 4, breadth=5), (Round(1, 3, 4, 1.5),), 5)
# The certified rate has kinks, so its refinement needs more steps.
ROBUST = Schedule(Scouting(16, 20, 5, 7, breadth=8), (Round(3, 2, 6, 2.0), Round(1, 4, 6, 2.0)), 12)


def predict_modes(
    problem: Problem, direct_F: Tensor, predictor: Predictor | None, schedule: Schedule, seed: int
) -> Candidates:
    """Each realization's modes, with the F and v at which the final refinement starts."""
    draws, scouting = Draws(seed, direct_F), schedule.scouting
    if predictor is None:
        plan, scouting = Plan.default(problem), replace(scouting, breadth=_RULE_BREADTH)
    else:
        plan = predictor.plan(problem, direct_F)
    proposer = rerank if predictor is None else predictor.revise

    def revised(part: Problem, population: Candidates) -> Candidates:
        for stage in schedule.rounds:
            population = play_round(part, population, proposer, stage, draws)
        return population.best(len(part))

    # Scouting can miss the best users to serve; the direct link's own choice covers for that.
    aligned = first_population(problem, direct_F, draws, 1, scouting.steps)
    best = revised(problem, scout(problem, plan, scouting, draws).joined(aligned, len(problem)))

    affordable = affordable_count(problem, harvest_beam(problem))
    starved = ((affordable > _STARVED[0]) & (affordable < _STARVED[1])).nonzero()[:, 0]
    if not len(starved):
        return best
    part, patient = problem.take(starved), replace(scouting, steps=3 * scouting.steps)
    strained = scout(part.repeat(len(STRAINS)), plan.take(starved).strained(part), patient, draws)
    population = strained.joined(best.take(starved), len(part))
    if problem.radii is None:  # The robust schedule already revises several designs.
        population = play_round(part, population, proposer, _STARVED_ROUND, draws)
    return best.put(starved, revised(part, population))


def predict_and_refine(problem: Problem, direct_F: Tensor, method: str, options: Options) -> Design:
    """Predict the modes, then refine through cvxpylayers (`learned`) or in torch (the others)."""
    predictor, schedule = options.predictor, Schedule.of(problem, options.effort)
    if predictor is not None and next(predictor.parameters()).device != direct_F.device:
        predictor = deepcopy(predictor).to(direct_F.device)
    best = predict_modes(problem, direct_F, predictor, schedule, options.seed)
    if method != "learned":
        best = polish(problem, best, schedule.final_steps)
        return Design.of(best.F, best.v, best.alpha)

    from mfris_torch.solvers.refinement.layer import LayerStepper

    layer = LayerStepper()
    best = polish(problem, best, schedule.final_steps, stepper=layer)
    assert layer.solved is not None
    return Design.of(best.F, best.v, best.alpha).flagged(~layer.solved, "solver-failed")
