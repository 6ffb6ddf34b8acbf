"""A learned optimizer for multi-functional reconfigurable intelligent surfaces.

Names are imported on first use, so that importing the package does not load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfris_torch.version import __version__ as __version__

_EXPORTS = {
    "analysis.single_user": ("SingleUser", "analyze"),
    "ao_settings": ("AOSettings",),
    "api.evaluation": ("Evaluation", "evaluate"),
    "api.modes": ("choose_modes", "element_features", "policy_loss", "predict_modes"),
    "api.optimum": ("optimal_rate",),
    "api.physics": (
        "certify",
        "check_feasibility",
        "energy_balance",
        "generate_channels",
        "sample_channels",
        "sampled_outcomes",
        "sum_rate",
        "user_rates",
        "worst_found",
    ),
    "api.refinement": ("Refinement",),
    "api.solving": ("solve",),
    "errors": ("DataWarning", "InputError", "OptionWarning", "RangeWarning", "WorkerError"),
    "experiments.compare": ("Comparison", "compare"),
    "experiments.figures.design": ("design_figure",),
    "experiments.curves": ("Curve",),
    "experiments.sweep": ("sweep",),
    "experiments.sweep_result": ("Sweep", "load_sweep"),
    "files.adapters": ("from_deepmimo", "from_sionna"),
    "files.channels": ("load_channels", "save_channels"),
    "files.inspection": ("inspect_files",),
    "files.results": ("load_modes", "load_solution", "save_solution"),
    "files.scenarios": ("load_scenario", "save_scenario"),
    "methods.registry": ("METHODS",),
    "network.checkpoints": ("load_predictor", "save_predictor"),
    "network.predictor": ("Predictor",),
    "objective": ("Objective",),
    "physics.channels": ("Channels",),
    "physics.link": ("Link",),
    "scenario": ("Scenario",),
    "solution": ("Solution",),
    "training.labels": ("label",),
    "training.recipe": ("Family", "Recipe"),
    "training.run": ("train",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from mfris_torch.analysis.single_user import SingleUser, analyze
    from mfris_torch.ao_settings import AOSettings
    from mfris_torch.api.evaluation import Evaluation, evaluate
    from mfris_torch.api.modes import choose_modes, element_features, policy_loss, predict_modes
    from mfris_torch.api.optimum import optimal_rate
    from mfris_torch.api.physics import (
        certify,
        check_feasibility,
        energy_balance,
        generate_channels,
        sample_channels,
        sampled_outcomes,
        sum_rate,
        user_rates,
        worst_found,
    )
    from mfris_torch.api.refinement import Refinement
    from mfris_torch.api.solving import solve
    from mfris_torch.errors import DataWarning, InputError, OptionWarning, RangeWarning, WorkerError
    from mfris_torch.experiments.compare import Comparison, compare
    from mfris_torch.experiments.curves import Curve
    from mfris_torch.experiments.figures.design import design_figure
    from mfris_torch.experiments.sweep import sweep
    from mfris_torch.experiments.sweep_result import Sweep, load_sweep
    from mfris_torch.files.adapters import from_deepmimo, from_sionna
    from mfris_torch.files.channels import load_channels, save_channels
    from mfris_torch.files.inspection import inspect_files
    from mfris_torch.files.results import load_modes, load_solution, save_solution
    from mfris_torch.files.scenarios import load_scenario, save_scenario
    from mfris_torch.methods.registry import METHODS
    from mfris_torch.network.checkpoints import load_predictor, save_predictor
    from mfris_torch.network.predictor import Predictor
    from mfris_torch.objective import Objective
    from mfris_torch.physics.channels import Channels
    from mfris_torch.physics.link import Link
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
    "Evaluation",
    "Family",
    "InputError",
    "Link",
    "Objective",
    "OptionWarning",
    "Predictor",
    "RangeWarning",
    "Recipe",
    "Refinement",
    "Scenario",
    "SingleUser",
    "Solution",
    "Sweep",
    "WorkerError",
    "analyze",
    "certify",
    "check_feasibility",
    "choose_modes",
    "compare",
    "design_figure",
    "element_features",
    "energy_balance",
    "evaluate",
    "from_deepmimo",
    "from_sionna",
    "generate_channels",
    "inspect_files",
    "label",
    "load_channels",
    "load_modes",
    "load_predictor",
    "load_scenario",
    "load_solution",
    "load_sweep",
    "optimal_rate",
    "policy_loss",
    "predict_modes",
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
