"""The model's maximiser in closed form: one 2K^2 x 2K^2 solve, whatever M and N are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY, from_pairs, pairs, solve_dominant
from mfris_torch.solvers.point import Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.model import LocalModel, Prices, Step, priced

# A surface without amplifiers has no gain to shrink afterwards, so it aims inside the limit.
_STATIC_MARGIN = 1e-3


@dataclass
class Responses:
    """The model's best moves for R slopes: the rate's, then each constraint's inward normal.

    Attributes:
        v: (B, R, 2A) as in `LocalModel`.
        F: (B, R, 2NK) real pairs.
        forces: (B, R, 2K^2) the slope in the received amplitudes that goes with each move.
        effects: (B, R, R) the slope of each row's function along each column's move.
    """

    v: Tensor
    F: Tensor
    forces: Tensor
    effects: Tensor

    def step(self, mix: Tensor, point: Point, model: LocalModel, prices: Prices) -> Step:
        """The move that weighs the responses by `mix` (B, 1, R)."""
        along, across = mix.bmm(self.v)[:, 0].chunk(2, 1)
        dF = from_pairs(mix.bmm(self.F)[:, 0], *point.F.shape[1:])
        return Step(torch.complex(along, across) * model.phase, dF, prices)


def newton_step(active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor) -> Step:
    """Maximise the model under the linearised power and energy constraints."""
    moves = responses(active, point, model, damping)
    mix, prices = multipliers(active, point, model, moves)
    return moves.step(mix, point, model, prices)


def responses(
    active: ActiveProblem,
    point: Point,
    model: LocalModel,
    damping: Tensor,
    limits: Tensor | None = None,
) -> Responses:
    """The responses to the rate, the energy, the power, and any `limits` (B, E, A) on |v|.

    The Woodbury identity moves the solve to the space of the received amplitudes.
    """
    rows, antennas, users = point.F.shape
    slopes, combined = model.slopes, point.combined
    v_ease = (damping[:, None] * model.gain_curvature).reciprocal()
    turns = not active.rules.circuit.quantised
    v_ease = torch.cat([v_ease * ~model.pinned, v_ease * turns], 1)[:, None]
    F_ease = (damping[:, None] * model.beam_curvature).reciprocal()

    v_sides = torch.stack([slopes.gain_harm, slopes.gain_cost], 1) * -model.magnitude[:, None]
    v_sides = torch.nn.functional.pad(v_sides, (0, v_sides.shape[2], 0, 1))
    F_sides = torch.stack([slopes.beams, slopes.harvest, -point.F], 2)
    if limits is not None:
        v_sides = torch.cat([v_sides, torch.cat([-limits, 0 * limits], 2)], 1)
        F_sides = torch.cat([F_sides, F_sides.new_zeros(rows, antennas, limits.shape[1], users)], 2)
    sides = v_sides.shape[1]
    v_free, F_free = v_sides * v_ease, F_sides * F_ease[:, None, None]

    by_F = combined.bmm(F_free.flatten(2)).unflatten(2, (sides, users)).transpose(1, 2)
    pulled = (pairs(model.pull, 1) * model.compliance)[:, None]
    pulled = torch.nn.functional.pad(pulled, (0, 0, 0, sides - 1))
    targets = pulled - (v_free.bmm(model.jacobian) + pairs(by_F, 2))
    forces = solve_dominant(_system(model, combined, v_ease, F_ease), targets.mT).mT

    v_moves = torch.addcmul(v_free, forces.bmm(model.jacobian.mT), v_ease)
    amplitude_prices = from_pairs(forces, users, users).transpose(1, 2)
    pushed = combined.mH.bmm(amplitude_prices.flatten(2)).view(rows, antennas, sides, users)
    F_moves = pairs((F_free + pushed * F_ease[:, None, None]).transpose(1, 2), 2)
    effects = torch.baddbmm(v_sides.bmm(v_moves.mT), pairs(F_sides.transpose(1, 2), 2), F_moves.mT)
    return Responses(v_moves, F_moves, forces, effects)


def multipliers(
    active: ActiveProblem, point: Point, model: LocalModel, moves: Responses
) -> tuple[Tensor, Prices]:
    """The mix (B, 1, 3) of the first three responses that keeps both linearised constraints."""
    effects, users = moves.effects[:, :3, :3], point.F.shape[2]
    on_power = effects[:, 2] / (effects[:, 2, 2:] + TINY)
    on_energy = effects[:, 1] - effects[:, 1, 2:] * on_power
    energy = torch.zeros_like(point.slack)
    if active.balanced:
        shortfall = -spendable(active, point) / 2 - on_energy[:, 0]
        energy = (shortfall / on_energy[:, 1].clamp_min(TINY)).clamp_min(0)
        energy = energy.clamp_max(active.rules.deficit_price)
    power = -(on_power[:, 0] + energy * on_power[:, 1])
    mix = torch.stack([torch.ones_like(energy), energy, power], 1)[:, None]
    amplitudes = from_pairs(mix.bmm(moves.forces[:, :3])[:, 0], users, users)
    return mix, priced(amplitudes, energy, power, model.slopes, point.F)


def spendable(active: ActiveProblem, point: Point) -> Tensor:
    """The slack (B,) in mW that a step may use up."""
    if active.rules.circuit.amplifies:
        return point.slack
    return point.slack - _STATIC_MARGIN * active.static


def _system(model: LocalModel, combined: Tensor, v_ease: Tensor, F_ease: Tensor) -> Tensor:
    """1 / stiffness + J diag(ease) J^T, with the block of F added by its Kronecker structure."""
    rows, users, _ = combined.shape
    system = (model.jacobian.mT * v_ease).bmm(model.jacobian)
    turned = pairs(torch.stack([combined, -1j * combined], 2), 3).flatten(1, 2)
    gram = turned.bmm(turned.mT).view(rows, users, 2, users, 2, 1)
    blocks = system.view(rows, users, users, 2, users, users, 2)
    by_beam = torch.addcmul(blocks.diagonal(0, 2, 5), gram, F_ease.view(rows, 1, 1, 1, 1, users))
    system = blocks.diagonal_scatter(by_beam, 0, 2, 5).view_as(system)
    # The relative term keeps the system regular when users are alike or outnumber the antennas.
    diagonal = system.diagonal(0, 1, 2)
    loading = model.compliance + 8 * torch.finfo(system.dtype).eps * diagonal.detach()
    return system.diagonal_scatter(diagonal + loading, 0, 1, 2)
