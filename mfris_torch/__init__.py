"""A learned optimizer for multi-functional reconfigurable intelligent surfaces.

Names are imported on first use, so that importing the package does not load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfris_torch.version import __version__ as __version__

_EXPORTS = {
    "analysis.single_user": ("SingleUser", "analyze"),
    "api": ("solve",),
    "errors": ("DataWarning", "InputError", "RangeWarning", "WorkerError"),
    "experiments.compare": ("Comparison", "compare"),
    "experiments.sweep": ("Curve", "Sweep", "sweep"),
    "files.adapters": ("from_deepmimo", "from_sionna"),
    "files.channels": ("load_channels", "save_channels"),
    "files.results": ("load_solution", "save_solution"),
    "files.scenarios": ("load_scenario", "save_scenario"),
    "network.checkpoints": ("load_predictor", "save_predictor"),
    "training.labels": ("label",),
    "network.predictor": ("Predictor",),
    "training.recipe": ("Family", "Recipe"),
    "training.run": ("train",),
    "options": ("METHODS",),
    "physics.certificate": ("certify",),
    "physics.channels": ("Channels",),
    "physics.energy": ("energy_balance",),
    "physics.feasibility": ("check_feasibility",),
    "physics.generation": ("generate_channels",),
    "physics.rates": ("sum_rate", "user_rates"),
    "physics.stress": ("sampled_outcomes", "worst_found"),
    "physics.uncertainty": ("sample_channels",),
    "scenario": ("Scenario",),
    "solution": ("Solution",),
    "ao_settings": ("AOSettings",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from mfris_torch.analysis.single_user import SingleUser, analyze
    from mfris_torch.ao_settings import AOSettings
    from mfris_torch.api import solve
    from mfris_torch.errors import DataWarning, InputError, RangeWarning, WorkerError
    from mfris_torch.experiments.compare import Comparison, compare
    from mfris_torch.experiments.sweep import Curve, Sweep, sweep
    from mfris_torch.files.adapters import from_deepmimo, from_sionna
    from mfris_torch.files.channels import load_channels, save_channels
    from mfris_torch.files.results import load_solution, save_solution
    from mfris_torch.files.scenarios import load_scenario, save_scenario
    from mfris_torch.network.checkpoints import load_predictor, save_predictor
    from mfris_torch.network.predictor import Predictor
    from mfris_torch.options import METHODS
    from mfris_torch.physics.certificate import certify
    from mfris_torch.physics.channels import Channels
    from mfris_torch.physics.energy import energy_balance
    from mfris_torch.physics.feasibility import check_feasibility
    from mfris_torch.physics.generation import generate_channels
    from mfris_torch.physics.rates import sum_rate, user_rates
    from mfris_torch.physics.stress import sampled_outcomes, worst_found
    from mfris_torch.physics.uncertainty import sample_channels
    from mfris_torch.scenario import Scenario
    from mfris_torch.solution import Solution
    from mfris_torch.training.labels import label
    from mfris_torch.training.recipe import Family, Recipe
    from mfris_torch.training.run import train

__all__ = [
    "METHODS",
    "AOSettings",
    "Channels",
    "Comparison",
    "Curve",
    "DataWarning",
    "Family",
    "InputError",
    "Predictor",
    "RangeWarning",
    "Recipe",
    "Scenario",
    "SingleUser",
    "Solution",
    "Sweep",
    "WorkerError",
    "analyze",
    "certify",
    "check_feasibility",
    "compare",
    "energy_balance",
    "from_deepmimo",
    "from_sionna",
    "generate_channels",
    "label",
    "load_channels",
    "load_predictor",
    "load_scenario",
    "load_solution",
    "sample_channels",
    "sampled_outcomes",
    "save_channels",
    "save_predictor",
    "save_scenario",
    "save_solution",
    "solve",
    "sum_rate",
    "sweep",
    "train",
    "user_rates",
    "worst_found",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
