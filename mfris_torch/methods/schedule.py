"""How much work the learned methods and `rerank` spend on a realization.

Each schedule is the cheapest that kept its gain share on validation channels.
"""

from dataclasses import dataclass, replace

from mfris_torch.scenario import Scenario
from mfris_torch.solvers.modes.difficulty import Difficulty
from mfris_torch.solvers.modes.rounds import Round
from mfris_torch.solvers.modes.scouting import Scouting
from mfris_torch.solvers.modes.starts import crowded

# About this many starts of scouting take the memory of one design.
_STARTS_PER_DESIGN = 12


@dataclass(frozen=True)
class Schedule:
    """The stages of one pass.

    Attributes:
        scouting: the first stage.
        plain_starts: starts on the top elements, in a ladder of counts, that join the scouted ones.
        rounds: of revision.
        final_steps, tolerance: of the last refinement.
    """

    scouting: Scouting
    plain_starts: int = 0
    rounds: tuple[Round, ...] = ()
    final_steps: int = 3
    tolerance: float = 0.0

    @property
    def width(self) -> float:
        """The most designs that one realization holds at a time, with scouting's starts."""
        first = self.scouting.kept + self.plain_starts
        designs = max([first, *(x.parents * (x.children + 1) for x in self.rounds)])
        return designs + self.scouting.starts / _STARTS_PER_DESIGN

    def scaled(self, effort: float) -> "Schedule":
        """With `effort` times as many candidates."""

        def scale(count: int, multiple: int = 1) -> int:
            return multiple * max(min(count, 1), round(count * effort / multiple))

        # Multiples of four fill vector lanes, and keep compilations few.
        starts, kept = scale(self.scouting.starts, 4), scale(self.scouting.kept)
        return replace(
            self,
            scouting=replace(self.scouting, starts=starts, kept=kept),
            plain_starts=scale(self.plain_starts),
            rounds=tuple(replace(x, parents=scale(x.parents)) for x in self.rounds),
        )


_PLAIN = Schedule(Scouting(32, (9, 5), kept=1, steps=0, breadth=3.2, list_step=4))
# More optima, or slower refinement: many users, and phase grids.
_DEMANDING = Schedule(
    Scouting(32, (10, 8, 8, 8), kept=2, steps=3, breadth=4.5, tolerance=2e-4),
    rounds=(Round(1, 3, 3, 1.5),),
    final_steps=20,
    tolerance=1e-4,
)
# Each step costs several plain ones: other surfaces run many elements, and fair rates reweigh.
_COSTLY = replace(
    _DEMANDING,
    scouting=Scouting(32, (10, 7), kept=2, steps=3, breadth=3.5),
    final_steps=12,
    tolerance=2e-4,
)
# Near a floor's limit, the spare rate depends much on the optimum found.
_FLOORED = replace(_COSTLY, scouting=replace(_COSTLY.scouting, iterations=(10, 8, 8), breadth=4.0))
# Without modes there are few optima, and every element takes part in every start.
_PASSIVE = Schedule(Scouting(8, (16, 8), kept=1, steps=0), final_steps=40, tolerance=3e-4)
# The certified rate has kinks, so its refinement needs more steps.
_ROBUST = Schedule(
    Scouting(32, (8, 6), kept=5, steps=7, breadth=8),
    plain_starts=1,
    rounds=(Round(3, 2, 6, 2.0), Round(1, 4, 6, 2.0)),
    final_steps=12,
)
_MILD = Schedule(
    Scouting(32, (10, 8, 8), kept=1, steps=10),
    plain_starts=8,
    rounds=(Round(2, 2, 4, 1.5),),
    final_steps=15,
    tolerance=1e-4,
)
_SECOND = Schedule(
    Scouting(48, (12, 8, 8), kept=4, steps=12),
    plain_starts=12,
    rounds=(Round(4, 2, 8, 1.5), Round(1, 4, 8, 1.5)),
    final_steps=60,
    tolerance=3e-5,
)


def schedule_for(scenario: Scenario, effort: float) -> Schedule:
    """The first pass. From an effort of 2, more generations pay better than more starts."""
    plain = not scenario.fair and not scenario.phase_bits
    if scenario.robust:
        return _ROBUST.scaled(effort)
    if plain and scenario.surface == "passive":
        return _PASSIVE.scaled(effort)
    costly = scenario.fair or scenario.surface != "mf"
    if crowded(scenario.users, scenario.antennas) or (scenario.phase_bits and not costly):
        return _DEMANDING.scaled(effort)
    if effort >= 2:
        return _DEMANDING.scaled(effort / 2)
    if scenario.min_rate is not None and scenario.surface == "mf":
        return _FLOORED.scaled(effort)
    return (_COSTLY if costly else _PLAIN).scaled(effort)


def second_pass(level: Difficulty, effort: float) -> Schedule:
    """The pass for realizations of this difficulty."""
    return (_MILD if level == Difficulty.MILD else _SECOND).scaled(effort)
