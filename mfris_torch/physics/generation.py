"""Random channels from a scenario's geometry, path loss and Rician fading."""

import math

import numpy as np
import torch
from torch import Tensor

from mfris_torch.errors import InputError, require_count
from mfris_torch.limits import check_seed, check_sizes
from mfris_torch.physics.channels import Channels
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
) -> Channels:
    """Draw realizations `first` to `first + count - 1` of a seed.

    Realization i depends on the seed, the stream and i alone, not on the batch or the device.
    Scenarios that differ only in size share their users and fading as far as they overlap in M.
    """
    N, K, M = scenario.antennas, scenario.users, scenario.elements
    check_sizes(count, N, K, M)
    check_seed(seed)
    require_count("first", first, low=0)
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be complex64 or complex128, not {dtype}")
    shapes = ((K, N), (M, N), (K, M))
    arrays = [torch.empty(count, *shape, dtype=dtype, device=device) for shape in shapes]
    block = max(1, _BLOCK_ENTRIES // (K * N + M * (N + K)))
    for start in range(0, count, block):
        rows = range(first + start, first + min(start + block, count))
        drawn = _draw(scenario, [np.random.default_rng([stream, row, seed]) for row in rows])
        for array, values in zip(arrays, drawn, strict=True):
            array[start : start + block] = values
    return Channels(*arrays)


def steering(positions: Tensor, direction: Tensor) -> Tensor:
    """exp(j pi p.d): (..., P) for integer positions (P, 3) and unit vectors (..., 3)."""
    return torch.exp(1j * math.pi * (direction @ positions.T))


def grid_columns(elements: int) -> int:
    """The number of columns, along y, of the surface's grid."""
    return math.ceil(math.sqrt(elements))


def _draw(scenario: Scenario, generators: list[np.random.Generator]) -> tuple[Tensor, ...]:
    N, K, M = scenario.antennas, scenario.users, scenario.elements
    uniform = torch.from_numpy(np.stack([rng.random((K, 2)) for rng in generators]))
    normal = np.stack([rng.standard_normal(2 * (K * N + M * (N + K))) for rng in generators])
    scatter = torch.from_numpy(normal.view(np.complex128)) / math.sqrt(2)
    by_element = scatter[:, K * N :].unflatten(1, (M, N + K))

    bs, surface, center = uniform.new_tensor(
        [scenario.bs_position, scenario.surface_position, scenario.user_center]
    )
    radius, angle = scenario.user_radius * uniform[..., 0].sqrt(), 2 * math.pi * uniform[..., 1]
    users = center + torch.stack([radius * angle.cos(), radius * angle.sin(), 0 * angle], -1)
    line = uniform.new_tensor([[n, 0, 0] for n in range(N)])
    columns = grid_columns(M)
    grid = uniform.new_tensor([[0, m % columns, m // columns] for m in range(M)])

    to_user, direct_gain = _link(scenario, users - bs, scenario.exponent_direct)
    to_surface, first_gain = _link(scenario, surface - bs, scenario.exponent_bs_surface)
    onward, second_gain = _link(scenario, users - surface, scenario.exponent_surface_user)
    direct_gain = direct_gain * 10 ** (-scenario.direct_loss_db / 20)
    first_hop = steering(grid, -to_surface)[:, None] * steering(line, to_surface)

    log_factor = uniform.new_tensor(scenario.rician_db * math.log(10) / 10)
    sight, diffuse = log_factor.sigmoid().sqrt(), (-log_factor).sigmoid().sqrt()
    h = sight * steering(line, to_user).conj() + diffuse * scatter[:, : K * N].unflatten(1, (K, N))
    H = sight * first_hop + diffuse * by_element[..., :N]
    g = sight * steering(grid, onward).conj() + diffuse * by_element[..., N:].mT
    return direct_gain * h, first_gain * H, second_gain * g


def _link(scenario: Scenario, offset: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    """The unit vector along a link and the link's amplitude gain."""
    distance = offset.norm(dim=-1, keepdim=True)
    if (distance < 1e-3).any():
        raise InputError("two of bs_position, surface_position and user_center coincide")
    return offset / distance, 10 ** (-scenario.reference_loss_db / 20) * distance ** (-exponent / 2)
