"""One record for each method. Importing this loads no torch, so `--help` answers at once.

A record's `module` is a file in this folder with two functions:

- `design(task: Task) -> Design`, which may return anything: `chunk` repairs and scores it;
- `width(scenario, effort) -> float`, the most designs that one realization holds at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from mfris_torch.combinations import check_keys
from mfris_torch.errors import InputError, unknown
from mfris_torch.scenario import ACCESS_SCHEMES, OBJECTIVES, SURFACES, Scenario


def _is(key: str, value: str, scenario: Scenario) -> bool:
    return bool(getattr(scenario, key) == value)


# What a scenario can ask for beyond its surface, in the words of an error message.
DEMANDS: dict[str, Callable[[Scenario], bool]] = {
    "supply_mw": lambda x: x.supply_mw > 0 and x.surface not in ("passive", "none"),
    "phase_bits": lambda x: x.phase_bits is not None and x.surface != "none",
    "sides": lambda x: bool(x.sides),
    "harvest_pooled": lambda x: x.harvest_pooled and x.surface in ("mf", "self-sustaining"),
    "nmse": lambda x: x.estimated,
    "eavesdroppers": lambda x: x.eavesdroppers > 0,
    **{f"access '{y}'": partial(_is, "access", y) for y in ACCESS_SCHEMES[1:]},
    **{f"objective '{y}'": partial(_is, "objective", y) for y in OBJECTIVES[2:]},
    "an objective of one's own": lambda x: x.objective not in OBJECTIVES,
    "min_rate or objective 'max-min'": lambda x: x.fair,
    "a linear or measured harvester": lambda x: (
        x.surface in ("mf", "self-sustaining")
        and (x.harvester != "logistic" or x.harvest_curve is not None)
    ),
}
_WITH_MODES = ("mf", "self-sustaining", "active")


@dataclass(frozen=True)
class Method:
    """What the rest of the package needs to know of a method.

    Attributes:
        options: the keywords of `solve` that it uses, of those that not every method does.
        demands: the keys of `DEMANDS` that it meets.
        batched: whether it is tensor code. If not, it runs on the CPU, one realization a process.
        part_size: realizations in one resumable part of a long run.
        labels: whether `label` offers it.
        compared: whether `compare` runs it by default.
    """

    module: str
    options: tuple[str, ...]
    surfaces: tuple[str, ...] = SURFACES
    demands: tuple[str, ...] = tuple(DEMANDS)
    batched: bool = True
    part_size: int = 32
    labels: bool = False
    compared: bool = True

    @property
    def code(self) -> Any:
        """The method's module."""
        return import_module(f"{__package__}.{self.module}")

    def lacks(self, scenario: Scenario) -> str | None:
        """What the scenario asks for and this method cannot do, if anything."""
        if scenario.surface not in self.surfaces:
            return f"surface '{scenario.surface}'"
        return next(
            (x for x, asks in DEMANDS.items() if asks(scenario) and x not in self.demands), None
        )


_LEARNED = ("effort", "compile", "checkpoint", "modes")
REGISTRY = {
    "learned": Method("learned", _LEARNED),
    "learned-fast": Method("learned_fast", _LEARNED, part_size=256),
    "ao": Method(
        "ao",
        ("ao", "warm_start", "modes"),
        surfaces=("mf", "self-sustaining", "passive", "none"),
        demands=(),
        batched=False,
        part_size=1,
        labels=True,
    ),
    "search": Method("search", ("effort", "compile", "modes"), labels=True),
    "strongest": Method("strongest", ("effort", "compile"), _WITH_MODES),
    "random": Method("random", ("effort", "compile"), _WITH_MODES),
    "random-phases": Method(
        "random_phases", ("effort", "compile"), (*_WITH_MODES, "passive"), compared=False
    ),
    "rerank": Method("rerank", ("effort", "compile", "modes"), _WITH_MODES, compared=False),
}
METHODS = tuple(REGISTRY)


def find_method(name: str) -> Method:
    """The record of a method."""
    if not isinstance(name, str) or name not in REGISTRY:
        raise unknown("method", str(name), METHODS)
    return REGISTRY[name]


def methods_for(scenario: Scenario) -> list[str]:
    """The methods that apply to a scenario."""
    return [name for name, method in REGISTRY.items() if not method.lacks(scenario)]


def check_method(name: str, scenario: Scenario) -> Method:
    """The record of a method, if it exists and applies to the scenario."""
    method = find_method(name)
    check_keys(scenario)
    if lacking := method.lacks(scenario):
        others = ", ".join(methods_for(scenario))
        raise InputError(f"method '{name}' does not apply to {lacking}; these do: {others}")
    return method
