"""From what users pass to `Channels`, designs and modes, or to an error that names the cause."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from mfris_torch.api.own_objective import guarded
from mfris_torch.combinations import check_combination, check_sides
from mfris_torch.errors import InputError
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.objective import Objective
from mfris_torch.physics.channels import Channels, as_tensor
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.sides import joined_sides
from mfris_torch.scenario import OWN, Scenario

# A tensor, a NumPy array, or nested lists.
ArrayLike = Any
# An `Objective`, its function alone, or the name of a built-in one.
ObjectiveLike = Objective | Callable[[Any], Any] | str | None


def with_objective(scenario: ScenarioLike, objective: ObjectiveLike) -> Scenario:
    """The scenario, with `objective` in place of its own if one is given."""
    scenario = load_scenario(scenario)
    return scenario if objective is None else scenario.replace(objective=objective)


def sized_scenario(scenario: ScenarioLike, channels: Channels) -> Scenario:
    """The scenario with the sizes of the channels, if its other keys fit them and each other."""
    scenario = load_scenario(scenario)
    if any(getattr(scenario, key) != size for key, size in channels.sizes.items()):
        scenario = scenario.replace(**channels.sizes)
    check_combination(scenario)
    if isinstance(scenario.objective, Objective):
        scenario = scenario.replace(objective=guarded(scenario.objective, channels, scenario))
    return scenario


def as_design(
    channels: Channels, parts: Mapping[str, ArrayLike], scenario: Scenario
) -> tuple[Channels, dict[str, Tensor]]:
    """Any of F, v and alpha with the channels, in the widest precision and the longest batch.

    A part `v_refract` is joined to v.
    """
    N, K, M = (channels.sizes[key] for key in ("antennas", "users", "elements"))
    check_sides(scenario, K)
    parts = {name: x for name, x in parts.items() if x is not None or name != "v_refract"}
    # A stored scenario does not say how many streams an objective of one's own had.
    unknown = (
        "F" in parts and isinstance(scenario.objective, str) and scenario.objective.startswith(OWN)
    )
    streams = as_tensor("F", parts["F"]).shape[-1] if unknown else scenario.streams(K)
    shapes = {"F": (N, streams), "v": (M,), "v_refract": (M,), "alpha": (M,)}
    design = {name: _batched(name, x, shapes[name], channels) for name, x in parts.items()}
    lengths = {"the channels": len(channels)} | {name: len(x) for name, x in design.items()}
    rows = max(lengths.values())
    if set(lengths.values()) - {1, rows}:
        listed = ", ".join(f"{count} in {name}" for name, count in lengths.items())
        raise InputError(f"the numbers of realizations differ: {listed}")
    dtype = channels.h.dtype
    for name in design.keys() - {"alpha"}:
        dtype = torch.promote_types(dtype, design[name].dtype)
    if "alpha" in design and design["alpha"].is_complex():
        raise InputError("alpha must be real")

    def widened(x: Tensor, real: bool = False) -> Tensor:
        return x.to(dtype.to_real() if real else dtype).expand(rows, *x.shape[1:])

    design = {name: widened(x, name == "alpha") for name, x in design.items()}
    if "v" in design:
        design["v"] = joined_sides(design["v"], design.pop("v_refract", None), scenario)
    return channels.map(widened), design


def as_modes(modes: ArrayLike, channels: Channels, scenario: Scenario) -> Tensor:
    """Binary modes (B, M) that the scenario allows. One row, or a `Solution`, serves too."""
    values = _batched("modes", getattr(modes, "alpha", modes), (scenario.elements,), channels)
    if len(values) not in (1, len(channels)):
        raise InputError(f"modes has {len(values)} rows for {len(channels)} realizations")
    if values.is_complex() or not ((values == 0) | (values == 1)).all():
        raise InputError("modes must hold only 0 and 1; `choose_modes` makes them from logits")
    values = values.detach().to(channels.h.dtype.to_real()).expand(len(channels), -1)
    required = scenario.active_elements
    if not Circuit.of(scenario).has_modes:
        required = scenario.elements * (scenario.surface == "passive")
    counts = values.sum(1)
    if required is not None and len(wrong := ((counts != required) & (counts > 0)).nonzero()):
        row = int(wrong[0])
        raise InputError(
            f"modes has {int(counts[row])} active elements in realization {row}, but this "
            f"scenario (surface '{scenario.surface}') takes exactly {required}"
        )
    return values


def _batched(name: str, value: ArrayLike, shape: tuple[int, ...], channels: Channels) -> Tensor:
    device = channels.h.device
    if isinstance(value, Tensor) and value.device != device and name != "modes":
        raise InputError(f"{name} is on {value.device}, but the channels are on {device}")
    tensor = as_tensor(name, value).to(device)
    tensor = tensor[None] if tensor.dim() == len(shape) else tensor
    if tensor.shape[1:] != shape or not len(tensor):
        expected = ", ".join(map(str, (len(channels), *shape)))
        raise InputError(f"{name} must have shape ({expected}), not {tuple(tensor.shape)}")
    return tensor
