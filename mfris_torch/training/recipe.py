"""A training recipe: the TOML file that `mfris train` reads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mfris_torch.errors import InputError, require_count, unknown
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.reading import check_format, reading
from mfris_torch.files.scenarios import load_scenario, read_toml, scenario_from_table
from mfris_torch.limits import check_seed
from mfris_torch.methods.registry import check_method
from mfris_torch.network.checkpoints import SHIPPED, is_shipped
from mfris_torch.scenario import COUNTS, Scenario, scenario_key

_LOGARITHMIC_KEYS = ("elements", "surface_y", "kappa2", "nmse", "supply_mw")
_READING_KEYS = ("names", "layout", "axes", "conjugated", "gain_db", "direct", "sizes", "limit")


@dataclass(frozen=True)
class Family:
    """Scenarios to train on: `scenario`, with each key of `vary` drawn between two bounds.

    `share` is its weight among the families, and `weighted` the part with random user weights.
    """

    scenario: Scenario
    vary: dict[str, tuple[float, float]] = field(default_factory=dict)
    share: float = 1.0
    weighted: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "scenario", load_scenario(self.scenario))
        check_method("learned", self.scenario)
        if self.scenario.surface == "none":
            raise InputError("surface 'none' has no modes to learn")
        if not self.share > 0 or not 0 <= self.weighted <= 1:
            raise InputError("a family's share must be above 0, and weighted from 0 to 1")
        for key, bounds in self.vary.items():
            if not isinstance(bounds, list | tuple) or len(bounds) != 2:
                raise InputError(f"vary.{key} must be [low, high], not {bounds!r}")
            for bound in bounds:
                self.scenario.replace(**{key: bound})

    def sized(self, sizes: Mapping[str, int]) -> "Family":
        """The family with N, K and M fixed."""
        vary = {key: bounds for key, bounds in self.vary.items() if key not in sizes}
        return replace(self, scenario=self.scenario.replace(**sizes), vary=vary)

    def draw(self, rng: np.random.Generator, sizes: Mapping[str, int] | None = None) -> Scenario:
        """One scenario of the family, with these `sizes` if given."""
        if sizes:
            return self.sized(sizes).draw(rng)
        changes: dict[str, Any] = {}
        for key, bounds in self.vary.items():
            low, high = min(bounds), max(bounds) + (key in COUNTS)
            if key in _LOGARITHMIC_KEYS and low > 0:
                value = math.exp(rng.uniform(math.log(low), math.log(high)))
            else:
                value = rng.uniform(low, high)
            changes[key] = int(value + 1e-9) if key in COUNTS else value
        if rng.random() < self.weighted:
            changes["weights"] = rng.uniform(
                0.3, 1, self.scenario.served(changes.get("users", self.scenario.users))
            )
        return self.scenario.replace(**changes)


@dataclass(frozen=True)
class Recipe:
    """Both stages of training; docs/training.md describes each key."""

    labels: tuple[str, ...] = ()
    scenarios: tuple[Family, ...] = ()
    seed: int = 0
    width: int = 32
    depth: int = 2
    supervised_steps: int = 1000
    improvement_steps: int = 1000
    batch_size: int = 12
    learning_rate: float = 3e-3
    layer_rows: int = 2
    validate_every: int = 100
    validation_scenarios: int = 12
    validation_size: int = 32
    checkpoint: str | None = None
    channels: tuple[str, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    held_out: float = 0.2

    def __post_init__(self) -> None:
        check_seed(self.seed)
        for name in ("supervised_steps", "improvement_steps", "layer_rows"):
            require_count(name, getattr(self, name), low=0)
        for name in ("batch_size", "validate_every", "validation_scenarios", "validation_size"):
            require_count(name, getattr(self, name), high=100_000)
        if not isinstance(self.learning_rate, int | float) or not 0 < self.learning_rate < 1:
            raise InputError(f"learning_rate must be between 0 and 1, not {self.learning_rate!r}")
        if not isinstance(self.held_out, int | float) or not 0 < self.held_out < 1:
            raise InputError(f"held_out must be between 0 and 1, not {self.held_out!r}")
        for key in self.reading:
            if key not in _READING_KEYS:
                raise unknown("reading key", key, _READING_KEYS)
        if not self.steps:
            raise InputError("supervised_steps and improvement_steps are both 0")
        if self.supervised_steps and not self.labels:
            raise InputError("labels is empty; list label files, or set supervised_steps = 0")
        if not self.labels and not self.scenarios:
            raise InputError("the recipe has neither labels nor [[scenarios]]")

    @property
    def steps(self) -> int:
        """The steps of both stages."""
        return self.supervised_steps + self.improvement_steps


def fine_tuning_recipe() -> Recipe:
    """Few and small steps from the shipped weights, with no labels."""
    return Recipe(
        scenarios=(Family(Scenario()),),
        checkpoint=SHIPPED,
        supervised_steps=0,
        improvement_steps=400,
        learning_rate=1e-3,
        validate_every=50,
    )


def load_recipe(path: PathLike, **changes: Any) -> Recipe:
    """Read a recipe, with some keys changed. The files that it names are relative to it."""
    with reading(path, "recipe") as source:
        table = read_toml(source, keep_case=("names", "axes", "gain_db"))
        check_format("recipe", table.pop("format_version", 1))
        keys = [item.name for item in fields(Recipe)]
        for key in table:
            if key not in keys:
                raise unknown("recipe key", key, keys)
        for key in ("labels", "channels"):
            names = table.get(key, [])
            names = [names] if isinstance(names, str) else names
            table[key] = tuple(str(source.parent / name) for name in names)
        if not is_shipped(table.get("checkpoint")):
            table["checkpoint"] = str(source.parent / table["checkpoint"])
        if not table["labels"] and (table["channels"] or "checkpoint" in table):
            table.setdefault("supervised_steps", 0)
        table["scenarios"] = tuple(map(_family, table.get("scenarios", ())))
        return Recipe(**table | changes)


def trained_range(
    families: list[Family], before: Mapping[str, list[float]]
) -> dict[str, list[float]]:
    """The extremes of each scalar key, over the families and the range `before`."""
    seen = {key: list(bounds) for key, bounds in before.items()}
    for family in families:
        for key, value in family.scenario.scalars().items():
            seen.setdefault(key, []).extend(family.vary.get(key, [value]))
    return {key: [min(values), max(values)] for key, values in seen.items()}


def _family(table: Mapping[str, Any]) -> Family:
    if not isinstance(table, Mapping):
        raise InputError("scenarios must be written as [[scenarios]] tables")
    settings = dict(table)
    own = {key: settings.pop(key) for key in ("share", "weighted") if key in settings}
    vary = {scenario_key(key): bounds for key, bounds in settings.pop("vary", {}).items()}
    return Family(scenario_from_table(settings), vary, **own)
