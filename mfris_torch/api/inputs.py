"""From what users pass to `Channels`, designs and modes, or to an error that names the cause."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.files.scenarios import ScenarioLike, load_scenario
from mfris_torch.physics.channels import Channels, as_tensor
from mfris_torch.physics.circuit import Circuit
from mfris_torch.scenario import Scenario

# A tensor, a NumPy array, or nested lists.
ArrayLike = Any


def sized_scenario(scenario: ScenarioLike, channels: Channels) -> Scenario:
    """The scenario with the sizes of the channels, if its other keys fit them."""
    scenario = load_scenario(scenario)
    if any(getattr(scenario, key) != size for key, size in channels.sizes.items()):
        scenario = scenario.replace(**channels.sizes)
    scenario.user_weights(scenario.users)
    scenario.rate_floors(scenario.users)
    if (scenario.active_elements or 0) > scenario.elements:
        raise InputError(
            f"active_elements is {scenario.active_elements}, but the surface has only "
            f"{scenario.elements} elements"
        )
    return scenario


def as_design(
    channels: Channels, parts: Mapping[str, ArrayLike]
) -> tuple[Channels, dict[str, Tensor]]:
    """Any of F, v and alpha with the channels, in the widest precision and the longest batch."""
    N, K, M = (channels.sizes[key] for key in ("antennas", "users", "elements"))
    shapes = {"F": (N, K), "v": (M,), "alpha": (M,)}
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

    return channels.map(widened), {name: widened(x, name == "alpha") for name, x in design.items()}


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
