"""The model's maximiser in closed form: one 2K^2 x 2K^2 solve, whatever M and N are."""

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY, from_pairs, pairs
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import LocalModel, Prices, Step

# A surface without amplifiers has no gain to shrink afterwards, so it aims inside the limit.
_STATIC_MARGIN = 1e-3


def newton_step(active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor) -> Step:
    """Maximise the model under the linearised power and energy constraints.

    The Woodbury identity moves the solve to the space of the received amplitudes. It has three
    right-hand sides: the rate's slope, and the normals of the energy and the power constraint.
    """
    rows, antennas, users = point.F.shape
    slopes, combined = model.slopes, point.combined
    v_ease = 1 / (damping[:, None] * model.gain_curvature)
    v_ease = torch.cat([v_ease * ~model.pinned, v_ease], 1)[:, None]
    F_ease = 1 / (damping[:, None] * model.beam_curvature)

    v_sides = model.magnitude.new_zeros(rows, 3, 2, model.magnitude.shape[1])
    v_sides[:, 0, 0] = -slopes.gain_harm * model.magnitude
    v_sides[:, 1, 0] = -slopes.gain_cost * model.magnitude
    v_sides = v_sides.flatten(2)
    F_sides = torch.stack([slopes.beams, slopes.harvest, -point.F], 2)
    v_free, F_free = v_sides * v_ease, F_sides * F_ease[:, None, None]

    by_F = (combined @ F_free.flatten(2)).unflatten(2, (3, users)).transpose(1, 2)
    targets = -(v_free @ model.jacobian + pairs(by_F, 2))
    targets[:, 0] += pairs(model.pull * model.stiffness.reciprocal(), 1)
    system = _system(model, combined, v_ease, F_ease)
    forces = torch.linalg.solve_ex(system, targets.mT).result.mT

    v_moves = v_free + (forces @ model.jacobian.mT) * v_ease
    amplitude_prices = from_pairs(forces, users, users).transpose(1, 2)
    pushed = (combined.mH @ amplitude_prices.flatten(2)).view(rows, antennas, 3, users)
    F_moves = pairs((F_free + pushed * F_ease[:, None, None]).transpose(1, 2), 2)
    effects = v_sides @ v_moves.mT + pairs(F_sides.transpose(1, 2), 2) @ F_moves.mT

    energy, power = _multipliers(active, point, effects)
    mix = torch.stack([torch.ones_like(energy), energy, power], 1)[:, None]
    along, across = (mix @ v_moves)[:, 0].chunk(2, 1)
    return Step(
        dv=torch.complex(along, across) * model.phase,
        dF=from_pairs((mix @ F_moves)[:, 0], antennas, users),
        prices=Prices(from_pairs((mix @ forces)[:, 0], users, users), energy, power),
    )


def _system(model: LocalModel, combined: Tensor, v_ease: Tensor, F_ease: Tensor) -> Tensor:
    """1 / stiffness + J diag(ease) J^T, with the block of F added by its Kronecker structure."""
    rows, users, _ = combined.shape
    system = (model.jacobian.mT * v_ease) @ model.jacobian
    turned = pairs(torch.stack([combined, -1j * combined], 2), 3).flatten(1, 2)
    gram = (turned @ turned.mT).view(rows, users, 2, users, 2, 1)
    blocks = system.view(rows, users, users, 2, users, users, 2).diagonal(dim1=2, dim2=5)
    blocks += gram * F_ease.view(rows, 1, 1, 1, 1, users)
    # The relative term keeps the system regular when users are alike or outnumber the antennas.
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal *= 1 + 8 * torch.finfo(system.dtype).eps
    diagonal += model.stiffness.reciprocal().flatten(1).repeat_interleave(2, 1)
    return system


def _multipliers(active: ActiveProblem, point: Point, effects: Tensor) -> tuple[Tensor, Tensor]:
    """The energy and power multipliers, from each move's effect (B, 3, 3) on each constraint."""
    on_power = effects[:, 2] / (effects[:, 2, 2:] + TINY)
    on_energy = effects[:, 1] - effects[:, 1, 2:] * on_power
    energy = torch.zeros_like(point.slack)
    if active.balanced:
        margin = 0.0 if active.rules.circuit.inefficiency else _STATIC_MARGIN
        shortfall = (margin * active.static - point.slack) / 2 - on_energy[:, 0]
        energy = (shortfall / on_energy[:, 1].clamp_min(TINY)).clamp(0, active.rules.deficit_price)
    return energy, -(on_power[:, 0] + energy * on_power[:, 1])
