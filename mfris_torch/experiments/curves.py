"""One line of a study: a method under some changes to the scenario."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from mfris_torch.api.inputs import ObjectiveLike, with_objective
from mfris_torch.errors import InputError
from mfris_torch.experiments.entrants import Entrant, name_of, resolve
from mfris_torch.files.atomic import PathLike
from mfris_torch.methods.registry import REGISTRY
from mfris_torch.network.predictor import Predictor
from mfris_torch.scenario import Scenario


@dataclass(frozen=True)
class Curve:
    """One line of `sweep`, or one row of `compare`.

    Attributes:
        label: in the legend.
        method: a name or a function, as in `compare`.
        changes: to the scenario, such as {"surface": "passive"}.
        effort: as for `solve`.
        supply_share: of `power_dbm`, taken from the base station to supply the surface, for a
            comparison at equal total power.
        checkpoint, objective: in place of the study's own.
    """

    label: str
    method: Entrant
    changes: Mapping[str, Any] = field(default_factory=dict)
    effort: float = 1.0
    supply_share: float = 0.0
    checkpoint: PathLike | Predictor | None = None
    objective: ObjectiveLike = None

    def __post_init__(self) -> None:
        if not isinstance(self.label, str) or not (
            isinstance(self.method, str) or callable(self.method)
        ):
            kind = type(self.method if isinstance(self.label, str) else self.label).__name__
            raise InputError(f"a method must be a name or a function, under a label; not {kind}")

    def scenario(self, base: Scenario) -> Scenario:
        """The scenario of this curve at one point."""
        changed = with_objective(base.replace(**self.changes), self.objective)
        if not self.supply_share:
            return changed
        if not 0 < self.supply_share < 1:
            raise InputError(f"supply_share must be from 0 to below 1, not {self.supply_share!r}")
        return changed.replace(
            supply_mw=1e3 * self.supply_share * changed.power,
            power_dbm=changed.power_dbm + 10 * math.log10(1 - self.supply_share),
        )

    def options(self, common: Mapping[str, Any]) -> dict[str, Any]:
        """The study's options of `solve`, with this curve's own."""
        own = {} if self.checkpoint is None else {"checkpoint": self.checkpoint}
        return {**common, "effort": common.get("effort", 1.0) * self.effort, **own}


Line = Curve | Entrant | tuple[str, Entrant]
Lines = Line | Sequence[Line] | Mapping[str, Entrant | Curve]


def as_curves(lines: Lines) -> list[Curve]:
    """Curves with different labels. A function that is given no label takes its own name."""
    items: Any = [lines] if isinstance(lines, str | Curve) or callable(lines) else lines
    curves: dict[str, Curve] = {}
    for item in items.items() if isinstance(items, Mapping) else items:
        label, line = (
            item if isinstance(item, tuple) else (getattr(item, "label", name_of(item)), item)
        )
        curve = replace(line, label=label) if isinstance(line, Curve) else Curve(label, line)
        if curves.setdefault(label, curve) != curve:
            raise InputError(
                f"two methods are called '{label}'; give them different labels, as a dict does"
            )
    return list(curves.values())


def curves_for(
    methods: Sequence[str], surfaces: Sequence[str], scenario: Scenario, effort: float = 1.0
) -> list[Curve]:
    """Each method on each surface to which it applies; `search` where none of them does.

    Without `methods`, a surface with amplifiers gets `learned-fast` and any other `search`.
    """
    curves = []
    for changed in [scenario.replace(surface=x) for x in surfaces] or [scenario]:
        names = methods or ["learned-fast" if changed.surface in ("mf", "active") else "search"]
        if not surfaces:
            return [Curve(name, name, effort=effort) for name in names]
        usable = [
            x for x in names if changed.surface in REGISTRY[resolve(x, changed, {})[0]].surfaces
        ]
        curves += [
            Curve(f"{changed.surface}: {name}", name, {"surface": changed.surface}, effort)
            for name in usable or ["search"]
        ]
    return curves
