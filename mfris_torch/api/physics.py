"""The model's functions for users' input: any precision, NumPy arrays, any form of scenario."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from mfris_torch.api.inputs import as_design
from mfris_torch.files.scenarios import load_scenario
from mfris_torch.methods.chunk import full_precision
from mfris_torch.physics import (
    access,
    certificate,
    energy,
    feasibility,
    generation,
    stress,
    uncertainty,
)
from mfris_torch.physics.channels import as_channels

Result = TypeVar("Result")


def _public(function: Callable[..., Result]) -> Callable[..., Result]:
    signature = inspect.signature(function)
    takes_design = "v" in signature.parameters

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Result:
        refracting = keywords.pop("v_refract", None) if takes_design else None
        given = signature.bind(*arguments, **keywords).arguments
        given["scenario"] = load_scenario(given["scenario"])
        key = next((name for name in ("channels", "estimate") if name in given), None)
        if key is None:
            return function(**given)
        parts: dict[str, Any] = {name: given[name] for name in ("F", "v", "alpha") if name in given}
        given[key], design = as_design(
            as_channels(given[key]), parts | {"v_refract": refracting}, given["scenario"]
        )
        with full_precision(given[key].h.device):
            return function(**given | design)

    checked.__module__ = __name__
    if takes_design:
        checked.__doc__ = (
            f"{inspect.getdoc(function)}\n\nA two-sided surface also needs `v_refract=` (B, M)."
        )
    return checked


certify = _public(certificate.certify)
check_feasibility = _public(feasibility.check_feasibility)
energy_balance = _public(energy.energy_balance)
generate_channels = _public(generation.generate_channels)
sample_channels = _public(uncertainty.sample_channels)
sampled_outcomes = _public(stress.sampled_outcomes)
sum_rate = _public(access.sum_rate)
user_rates = _public(access.user_rates)
worst_found = _public(stress.worst_found)
