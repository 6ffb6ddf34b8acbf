"""The methods, and the options of a call to `solve`. Importing them loads no torch."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from mfris_torch.ao_settings import AOSettings
from mfris_torch.errors import InputError, unknown
from mfris_torch.limits import MAX_EFFORT, check_seed
from mfris_torch.scenario import SURFACES, Scenario

if TYPE_CHECKING:
    from mfris_torch.network.predictor import Predictor

METHOD_SURFACES = {
    "learned": ("mf",),
    "learned-fast": ("mf",),
    "ao": SURFACES,
    "search": SURFACES,
    "strongest": ("mf", "self-sustaining"),
    "random": ("mf", "self-sustaining"),
    "rerank": ("mf", "self-sustaining"),
}
METHODS = tuple(METHOD_SURFACES)
LEARNED_METHODS = ("learned", "learned-fast")
NON_ROBUST = "non-robust"
FIGURES = (
    "convergence",
    "snr",
    "active",
    "power",
    "total-power",
    "elements",
    "position",
    "kappa2",
    "design",
)
BENCH_PARTS = ("ao", "range", "ablation", "robust", "scaling", "memory")
DEVICES = ("auto", "cpu", "cuda")


def check_method(method: str, surface: str = "mf") -> None:
    """Raise unless `method` exists and applies to `surface`."""
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    if surface not in METHOD_SURFACES[method]:
        others = ", ".join(name for name in METHODS if surface in METHOD_SURFACES[name])
        raise InputError(
            f"method '{method}' does not apply to surface '{surface}'; these do: {others}"
        )


@dataclass(frozen=True)
class Options:
    """What a method needs besides the channels and the scenario. `solve` describes each."""

    seed: int = 0
    effort: float = 1.0
    ao: AOSettings = field(default_factory=AOSettings)
    predictor: "Predictor | None" = None

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if not isinstance(self.effort, int | float) or not 0 < self.effort <= MAX_EFFORT:
            raise InputError(f"effort must be above 0 and at most {MAX_EFFORT}, not {self.effort}")


def design_method(name: str, scenario: Scenario) -> tuple[str, Scenario]:
    """The method behind a name in a comparison, and the scenario that it designs for."""
    scheme, _, method = name.partition(":")
    if scheme != NON_ROBUST:
        return name, scenario
    return method or ("learned-fast" if scenario.surface == "mf" else "search"), scenario.nominal()
