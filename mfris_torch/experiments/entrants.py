"""What a name or a function in a comparison stands for."""

import inspect
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from mfris_torch.ao_settings import AOSettings
from mfris_torch.api.inputs import as_design
from mfris_torch.api.modes import choose_modes
from mfris_torch.api.solving import solve, used_by
from mfris_torch.errors import DataWarning, InputError
from mfris_torch.methods.chunk import scored
from mfris_torch.options import NON_ROBUST
from mfris_torch.physics.channels import Channels, as_tensor
from mfris_torch.physics.circuit import Circuit
from mfris_torch.runs.threads import limited_threads
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.solvers.finalize import Design

Entrant = str | Callable[..., Any]


def name_of(entrant: Any) -> str:
    """A method's name, or a function's."""
    if isinstance(entrant, str):
        return entrant
    return str(getattr(entrant, "__name__", type(entrant).__name__)).strip("<>")


def resolve(
    name: str, scenario: Scenario, options: Mapping[str, Any]
) -> tuple[str, Scenario, dict[str, Any]]:
    """The method behind a name, the scenario that it designs for, and the options that it uses.

    `non-robust[:METHOD]` takes the estimate as exact, and `ao:VARIANT` chooses the AO's variant.
    """
    head, _, rest = name.partition(":")
    if head == NON_ROBUST:
        return resolve(rest or "learned-fast", scenario.nominal(), options)
    if head == "ao" and rest:
        name, options = (
            head,
            {**options, "ao": replace(options.get("ao") or AOSettings(), variant=rest)},
        )
    return name, scenario, used_by(name, options)


@torch.no_grad()
def run_function(
    name: str,
    function: Callable[..., Any],
    channels: Channels,
    scenario: Scenario,
    cores: int,
    **options: Any,
) -> Solution:
    """Call a user's function, and check and score what it returns, without any repair.

    It gets the channels, and the scenario if it takes a second argument. It returns a `Solution`,
    a design (F, v) with alpha and v_refract if it has them, or modes or their logits (B, M),
    which `learned` refines.
    """
    # A copy, so that the function cannot change the channels that everything is scored on.
    arguments = (channels.map(torch.clone), scenario)[: 1 + _takes_scenario(function)]
    started = time.perf_counter()
    with limited_threads(cores):
        output = function(*arguments)
        try:
            if not isinstance(output, Solution | tuple | list):
                values = as_tensor("its result", output)
                modes = values if ((values == 0) | (values == 1)).all() else choose_modes(values)
                output = solve(channels, scenario, "learned", modes=modes, **options)
            seconds, solution = time.perf_counter() - started, _checked(output, channels, scenario)
        except InputError as error:
            raise InputError(f"method '{name}': {error}") from None
    if wrong := int((solution.status == "infeasible").sum()):
        message = f"method '{name}' gave {wrong} infeasible designs; their rates cannot be had"
        warnings.warn(message, DataWarning, stacklevel=4)
    return replace(solution, method=name, seconds=seconds, cores=cores)


def _takes_scenario(function: Callable[..., Any]) -> bool:
    parameters = list(inspect.signature(getattr(function, "forward", function)).parameters.values())
    second = parameters[1] if len(parameters) > 1 else None
    if second is None or second.kind not in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD):
        return False
    return second.default is second.empty or second.name == "scenario"


def _checked(output: Any, channels: Channels, scenario: Scenario) -> Solution:
    names = ("F", "v", "alpha", "v_refract")
    parts = [getattr(output, x) for x in names] if isinstance(output, Solution) else output
    if len(parts) not in (2, 3, 4):
        raise InputError(f"a design must be (F, v, alpha) or (F, v), not {len(parts)} values")
    widened, design = as_design(channels, dict(zip(names, parts, strict=False)), scenario)
    if len(widened) != len(channels):
        raise InputError(f"it gave {len(widened)} designs for {len(channels)} realizations")
    design.setdefault("alpha", (Circuit.of(scenario).gains(design["v"]) > 0).to(design["v"].real))
    exact = channels.to(dtype=torch.complex128)
    solution = scored(
        channels, exact, scenario, Design.of(design["F"], design["v"], design["alpha"]), "", 0
    )
    if isinstance(output, Solution):
        sound = solution.feasible.numpy(force=True) & output.feasible.numpy(force=True)
        solution.status[sound] = output.status[sound]
    return solution
