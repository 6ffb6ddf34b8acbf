"""What the parts of a benchmark share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from mfris_torch.experiments.entrants import resolve
from mfris_torch.experiments.statistics import gain_share
from mfris_torch.experiments.timing import seconds_each, timed_solve
from mfris_torch.files.atomic import PathLike
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.generation import generate_channels
from mfris_torch.scenario import BUILT_IN, Scenario
from mfris_torch.solution import Solution

Key = TypeVar("Key")
Row = dict[str, Any]
BLOCKED = BUILT_IN["blocked"]
# Where a ratio of times is the result, each is the least of this many.
TIMINGS = 3


@dataclass
class Bench:
    """Shared settings, and the runs that several parts need.

    `count` realizations go through the slow methods. Quality is always compared on the same
    realizations, and the fast methods are timed on more.
    """

    count: int
    cores: int
    seed: int
    device: str
    checkpoint: PathLike | None
    progress: bool
    out: Path
    _runs: dict[tuple[Scenario, str], Solution] = field(default_factory=dict)

    @property
    def few(self) -> int:
        """The realizations for the variants of the AO that take half a minute each."""
        return -(-self.count // 6)

    @property
    def batch(self) -> int:
        """The realizations on which the fast methods are timed away from the defaults."""
        return min(256, 16 * self.count)

    def scaled(self, count: int) -> int:
        """A batch size, which is `count` when the benchmark's own is at its default of 50."""
        return max(2, round(count * self.count / 50))

    def channels(self, scenario: Scenario, count: int) -> Channels:
        """Evaluation channels."""
        return generate_channels(scenario, count, self.seed)

    def run(self, scenario: Scenario, name: str, count: int, **options: Any) -> Solution:
        """A timed solve of a method as named in `compare`."""
        common = {"device": self.device, "checkpoint": self.checkpoint, "progress": self.progress}
        method, assumed, options = resolve(name, scenario, common | options)
        return timed_solve(self.channels(scenario, count), assumed, method, self.cores, **options)

    def fastest(
        self, runs: Mapping[Key, Callable[[], Solution]], tries: int | None = None
    ) -> dict[Key, Solution]:
        """Each run's fastest try. They take turns, so that all meet the same load."""
        rounds = [{key: run() for key, run in runs.items()} for _ in range(tries or TIMINGS)]
        return {key: min((x[key] for x in rounds), key=seconds_each) for key in runs}

    def reference(self, scenario: Scenario, method: str, count: int) -> Solution:
        """The same with default options, solved only once."""
        if len(self._runs.get((scenario, method), ())) < count:
            self._runs[scenario, method] = self.run(scenario, method, count)
        return self._runs[scenario, method][:count]

    def no_surface(self, scenario: Scenario, count: int) -> Solution:
        """The floor under every method."""
        return self.reference(scenario.replace(surface="none"), "search", count)

    def share(self, scenario: Scenario, solution: Solution, count: int) -> float | None:
        """The gain share against `search` on the first `count` realizations."""
        floor, best = self.no_surface(scenario, count), self.reference(scenario, "search", count)
        return gain_share(solution.objective[:count], floor.objective, best.objective)

    def worst_minus(self, scenario: Scenario, solution: Solution, method: str, count: int) -> float:
        """The least lead over `method` on any of the first `count` realizations, in bit/s/Hz."""
        other = self.reference(scenario, method, count)
        return float((solution.objective[:count] - other.objective).min())
