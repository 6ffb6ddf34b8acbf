"""Random channels from a scenario's geometry, path loss and Rician fading."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfris_torch.combinations import check_sides
from mfris_torch.errors import DataWarning, InputError, require_count
from mfris_torch.limits import check_seed, check_sizes
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.plausibility import warn_of_geometry
from mfris_torch.scenario import Scenario

# Independent families of realizations: no seed that a user picks can reach the training data.
EVALUATION, TRAINING, VALIDATION = 0, 1, 2
_BLOCK_ENTRIES = 2**20


def generate_channels(
    scenario: Scenario,
    count: int,
    seed: int = 0,
    *,
    first: int = 0,
    stream: int = EVALUATION,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.complex64,
    surface_position: Tensor | None = None,
) -> Channels:
    """Draw realizations `first` to `first + count - 1` of a seed.

    Realization i depends on the seed, the stream and i alone, not on the batch or the device.
    Scenarios that differ only in size share their users and fading as far as they overlap in M.
    `surface_position` (3,), in metres, replaces the scenario's; the channels are differentiable
    in it, with the fading held fixed.
    """
    N, K, M = scenario.antennas, scenario.users, scenario.elements
    check_sizes(count, N, K, M)
    check_sides(scenario, K)
    check_seed(seed)
    require_count("first", first, low=0)
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be complex64 or complex128, not {dtype}")
    surface = _position(scenario.surface_position if surface_position is None else surface_position)
    shapes = ((K, N), (M, N), (K, M))
    arrays = [torch.empty(count, *shape, dtype=dtype, device=device) for shape in shapes]
    block = max(1, _BLOCK_ENTRIES // (K * N + M * (N + K)))
    for start in range(0, count, block):
        rows = range(first + start, first + min(start + block, count))
        drawn = _draw(
            scenario, [[stream, row, seed] for row in rows], surface, stream == EVALUATION
        )
        for array, values in zip(arrays, drawn, strict=True):
            array[start : start + block] = values
    channels = Channels(*arrays)
    channels.vetted, channels.origin = True, scenario
    warn_of_geometry(scenario)
    return channels


def steering(positions: Tensor, direction: Tensor) -> Tensor:
    """exp(j pi p.d): (..., P) for integer positions (P, 3) and unit vectors (..., 3)."""
    return torch.exp(1j * math.pi * (direction @ positions.T))


def grid_columns(elements: int) -> int:
    """The number of columns, along y, of the surface's grid."""
    return math.ceil(math.sqrt(elements))


def _position(value: Any) -> Tensor:
    try:
        position = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        position = torch.empty(0)
    if position.shape != (3,) or not position.isfinite().all():
        raise InputError(f"surface_position must be three numbers [x, y, z], not {value!r}")
    return position


def _draw(
    scenario: Scenario, keys: list[list[int]], surface: Tensor, warn: bool
) -> tuple[Tensor, ...]:
    generators = [np.random.default_rng(key) for key in keys]
    N, K, M = scenario.antennas, scenario.users, scenario.elements
    uniform = torch.from_numpy(np.stack([rng.random((K, 2)) for rng in generators]))
    normal = np.stack([rng.standard_normal(2 * (K * N + M * (N + K))) for rng in generators])
    scatter = torch.from_numpy(normal.view(np.complex128)) / math.sqrt(2)
    by_element = scatter[:, K * N :].unflatten(1, (M, N + K))

    bs, center = uniform.new_tensor([scenario.bs_position, scenario.user_center])
    radius, angle = scenario.user_radius * uniform[..., 0].sqrt(), 2 * math.pi * uniform[..., 1]
    users = center + torch.stack([radius * angle.cos(), radius * angle.sin(), 0 * angle], -1)
    users = _on_their_sides(scenario, users, float(surface[0].detach()), warn)
    line = uniform.new_tensor([[n, 0, 0] for n in range(N)])
    columns = grid_columns(M)
    grid = uniform.new_tensor([[0, m % columns, m // columns] for m in range(M)])

    to_user, direct_gain = _link(scenario, users - bs, scenario.exponent_direct)
    to_surface, first_gain = _link(scenario, surface - bs, scenario.exponent_bs_surface)
    onward, second_gain = _link(scenario, users - surface, scenario.exponent_surface_user)
    direct_gain = direct_gain * 10 ** (-scenario.direct_loss_db / 20)
    first_hop = steering(grid, -to_surface)[:, None] * steering(line, to_surface)

    h, H, g = scatter[:, : K * N].unflatten(1, (K, N)), by_element[..., :N], by_element[..., N:].mT
    if paths := scenario.scattering_paths:
        h = _rays(generators, K, paths, line[:1], line)[:, :, 0]
        H = _rays(generators, 1, paths, grid, line)[:, 0]
        g = _rays(generators, K, paths, grid[:1], grid)[:, :, 0]
    if scenario.shadowing_db:
        shadows = torch.from_numpy(np.stack([rng.standard_normal((K, 2)) for rng in generators]))
        factors = 10 ** (scenario.shadowing_db / 20 * shadows)
        direct_gain, second_gain = direct_gain * factors[..., :1], second_gain * factors[..., 1:]
    first_db = scenario.rician_bs_surface_db
    return (
        direct_gain * _rician(scenario.rician_db, steering(line, to_user).conj(), h),
        first_gain * _rician(scenario.rician_db if first_db is None else first_db, first_hop, H),
        second_gain * _rician(scenario.rician_db, steering(grid, onward).conj(), g),
    )


def _on_their_sides(scenario: Scenario, users: Tensor, plane: float, warn: bool) -> Tensor:
    """Positions (B, K, 3), mirrored in the surface's plane where that puts them on their side."""
    front = scenario.bs_position[0] - plane or scenario.user_center[0] - plane or 1
    behind = (users[..., 0] - plane) * front < 0
    if not scenario.sides:
        if warn and scenario.surface != "none" and behind.any():
            message = (
                "some users lie behind the one-sided surface, which serves them as if they were "
                "in front; move user_center, or give sides"
            )
            warnings.warn(message, DataWarning, stacklevel=5)
        return users
    wrong = behind != behind.new_tensor([side == "refract" for side in scenario.sides])
    x = torch.where(wrong, 2 * plane - users[..., 0], users[..., 0])
    return torch.cat([x[..., None], users[..., 1:]], -1)


def _rician(factor_db: float, sight: Tensor, diffuse: Tensor) -> Tensor:
    log_factor = diffuse.real.new_tensor(factor_db * math.log(10) / 10)
    return log_factor.sigmoid().sqrt() * sight + (-log_factor).sigmoid().sqrt() * diffuse


def _rays(
    generators: list[np.random.Generator], links: int, paths: int, rows: Tensor, columns: Tensor
) -> Tensor:
    """(B, links, rows, columns) of unit mean power: paths with Gaussian gains in any direction."""
    normal = torch.from_numpy(np.stack([x.standard_normal((links, paths, 8)) for x in generators]))
    arrival, departure = (x / x.norm(dim=-1, keepdim=True) for x in normal[..., :6].chunk(2, -1))
    gains = torch.complex(normal[..., 6:7], normal[..., 7:]) / math.sqrt(2 * paths)
    return (gains * steering(rows, arrival)).mT @ steering(columns, departure)


def _link(scenario: Scenario, offset: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """The unit vector along a link and the link's amplitude gain."""
    distance = offset.norm(dim=-1, keepdim=True)
    if (distance < 1e-3).any():
        raise InputError("two of bs_position, surface_position and user_center coincide")
    return offset / distance, 10 ** (-scenario.reference_loss_db / 20) * distance ** (-exponent / 2)
