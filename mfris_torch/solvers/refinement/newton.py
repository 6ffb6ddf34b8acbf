"""The model's maximiser in closed form: one small linear system, and the multipliers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfris_torch.solvers.algebra import TINY, from_pairs, inner, pairs
from mfris_torch.solvers.point import PiecePrices, Point
from mfris_torch.solvers.problem import ActiveProblem
from mfris_torch.solvers.refinement.dual import Dual
from mfris_torch.solvers.refinement.model import LocalModel, Step, priced
from mfris_torch.solvers.refinement.retraction import STATIC_MARGIN
from mfris_torch.solvers.refinement.system import solve_forces

# A constraint's multiplier may at most double in a step, which keeps the step near its model when
# the constraints are far from met. It starts below the first number and stays below the second.
_FIRST_CAP, _LAST_CAP = 3.0, 1e4
# With this share of the power unused, a step seldom reaches the budget.
_MUCH_UNUSED = 0.05


@dataclass
class Responses:
    """The model's best moves for R slopes: the heeded functions', then any limits' inward normals.

    Attributes:
        v: (B, R, 2A) as in `LocalModel`.
        F: (B, R, 2NS) real pairs.
        forces: (B, R, 2KS) the slope in the received amplitudes that goes with each move.
        effects: (B, R, R) the slope of each row's function along each column's move.
    """

    v: Tensor
    F: Tensor
    forces: Tensor
    effects: Tensor

    def move(self, mix: Tensor, point: Point) -> tuple[Tensor, Tensor]:
        """dv and dF for the first responses, weighed by `mix` (B, R)."""
        mix, count = mix[:, None], mix.shape[1]
        dv, dF = (mix.bmm(x[:, :count]) for x in (self.v, self.F))
        return dv.view(-1, 2, point.v.shape[1]), from_pairs(dF[:, 0], *point.F.shape[1:])

    def received(self, point: Point, model: LocalModel) -> Tensor:
        """Each move's change of Y (B, R, 2KS), in the moves' precision."""
        F = from_pairs(self.F, *point.F.shape[1:])
        return self.v @ model.jacobian.to(self.v) + pairs(point.combined.to(F)[:, None] @ F, 2)


def newton_step(active: ActiveProblem, point: Point, model: LocalModel, damping: Tensor) -> Step:
    """Maximise the model under the linearised constraints."""
    return linearised_step(active, point, model, responses(point, model, damping))[0]


def responses(
    point: Point, model: LocalModel, damping: Tensor, limits: Tensor | None = None
) -> Responses:
    """The responses to the heeded functions, and to any `limits` (B, E, A) on |v|.

    The Woodbury identity moves the solve to the space of the received amplitudes.
    """
    (rows, antennas, streams), combined = point.F.shape, point.combined
    v_ease = (damping[:, None] * model.gain_curvature).reciprocal()
    # Joined last, or a kernel would read the mask anew for every entry of the system.
    v_ease = torch.cat([v_ease * free for free in model.free.chunk(2, 1)], 1)[:, None]
    F_ease = (damping[:, None] * model.beam_curvature).reciprocal()

    v_sides, F_sides = model.v_slopes, model.F_slopes
    if limits is not None:
        v_sides = torch.cat([v_sides, torch.cat([-limits, 0 * limits], 2)], 1)
        F_sides = torch.cat(
            [F_sides, F_sides.new_zeros(rows, antennas, limits.shape[1], streams)], 2
        )
    sides = v_sides.shape[1]
    v_free, F_free = v_sides * v_ease, F_sides * F_ease[:, None, None]

    by_F = combined.bmm(F_free.flatten(2)).unflatten(2, (sides, streams)).transpose(1, 2)
    pulls = torch.nn.functional.pad(model.pulls, (0, 0, 0, sides - model.pulls.shape[1]))
    targets = pulls * model.compliance[:, None] - (v_free.bmm(model.jacobian) + pairs(by_F, 2))
    forces, v_pushed = solve_forces(model, combined, v_ease, F_ease, targets)

    v_moves = v_free + v_pushed
    amplitude_prices = from_pairs(forces, combined.shape[1], streams).transpose(1, 2)
    pushed = combined.mH.bmm(amplitude_prices.flatten(2)).view(rows, antennas, sides, streams)
    F_moves = pairs((F_free + pushed * F_ease[:, None, None]).transpose(1, 2), 2)
    effects = torch.baddbmm(v_sides.bmm(v_moves.mT), pairs(F_sides.transpose(1, 2), 2), F_moves.mT)
    moves = Responses(v_moves, F_moves, forces, effects)
    if model.pulls.shape[1] == 1:  # The objective's own row is never read.
        return moves
    return replace(moves, effects=torch.baddbmm(effects, pulls, moves.received(point, model).mT))


def linearised_step(
    active: ActiveProblem, point: Point, model: LocalModel, moves: Responses
) -> tuple[Step, Tensor]:
    """The step that keeps every linearised constraint, and its mix (B, R + 2) of the responses."""
    if model.pulls.shape[1] > 1:
        return _balancing_step(active, point, model, moves)
    pieces = model.slopes.pieces
    mix = _two_multipliers(active, point, moves.effects[:, :3, :3], pieces is None)
    return _step(point, model, moves, mix, pieces.prices if pieces else None), mix


def _step(
    point: Point, model: LocalModel, moves: Responses, mix: Tensor, pieces: PiecePrices | None
) -> Step:
    forces = mix[:, None].bmm(moves.forces[:, : mix.shape[1]])[:, 0]
    amplitudes = from_pairs(forces, *point.amplitudes.shape[1:])
    prices = priced(amplitudes, mix[:, -2], mix[:, -1], model.slopes, point.F, pieces)
    return Step(*moves.move(mix, point), prices)


def _two_multipliers(
    active: ActiveProblem, point: Point, effects: Tensor, full_power: bool
) -> Tensor:
    """The mix (B, 3) of the responses to one objective, to the energy and to the power."""

    def energy_price(on_energy: Tensor) -> Tensor:
        if not active.balanced:
            return torch.zeros_like(point.slack)
        by_objective, by_energy, _ = on_energy.unbind(1)
        surplus = by_objective.add(spendable(active, point), alpha=0.5)
        price = -surplus / by_energy.clamp_min(TINY)
        return price.clamp_min(0).clamp_max(active.rules.deficit_price)

    _, on_energy, on_power = effects.unbind(1)
    if not full_power:  # Unused power counts as if the objective's own move set it free.
        on_power = on_power + torch.nn.functional.pad(unused_power(point)[:, None] / 2, (0, 2))
    on_power = on_power / on_power[:, 2:].clamp_min(TINY)
    energy = energy_price(torch.addcmul(on_energy, on_energy[:, 2:], on_power, value=-1))
    power = -torch.addcmul(on_power[:, 0], energy, on_power[:, 1])
    if not full_power:
        energy = torch.where(power < 0, energy_price(on_energy), energy)
        power = power.clamp_min(0)
    return torch.stack([torch.ones_like(energy), energy, power], 1)


def _balancing_step(
    active: ActiveProblem, point: Point, model: LocalModel, moves: Responses
) -> tuple[Step, Tensor]:
    """Sequential quadratic programming over the pieces, with a second-order correction."""
    pieces, pad = model.slopes.pieces, torch.nn.functional.pad
    assert pieces is not None and point.pieces is not None
    before, index, count = pieces.prices, pieces.index, pieces.index.shape[1] + 2
    last, is_constraint = before.multipliers.gather(1, index), 1 - pieces.groups.sum(1)
    caps = (2 * last + _FIRST_CAP).clamp_max(_LAST_CAP)
    most = active.rules.deficit_price * active.balanced * caps.sum(1, keepdim=True) / _FIRST_CAP
    hardware = torch.stack(
        [spendable(active, point) if active.balanced else point.slack + 1, unused_power(point)], 1
    )
    values = torch.cat([pieces.values, hardware], 1).double()
    dual = Dual(
        effects=moves.effects[:, :count, :count].double().nan_to_num(0.0),
        groups=pad(pieces.groups, (0, 2)).double(),
        caps=torch.cat([caps, most + TINY, torch.full_like(most, 1e12)], 1).double(),
        last=pad(last, (0, 2)).double(),
    )
    # A wrong guess at the constraints that bind costs several rounds.
    binding = [model.prices.energy, model.prices.power * (hardware[:, 1] < _MUCH_UNUSED)]
    exact = dual.solve(values, torch.cat([last, torch.stack(binding, 1)], 1).double())
    mix = exact.to(last.dtype)
    needed = torch.minimum(2 * mix[:, :-2] + 0.5, caps) * is_constraint
    # Powell's rule. If a penalty fell with its multiplier, steps could break constraints in turn.
    penalties = needed.maximum((needed + before.penalties.gather(1, index)) / 2)
    prices = PiecePrices(
        before.scales,
        torch.zeros_like(before.scales).scatter(1, index, mix[:, :-2]),
        before.penalties.scatter(1, index, penalties),
    )
    step, start = _step(point, model, moves, mix, prices), point.pieces

    def corrected(trial: Point) -> Step:
        """The step again, with each piece shifted by what the linear model missed of it."""
        assert trial.pieces is not None
        change = ((trial.pieces - start) / before.scales).gather(1, index).nan_to_num(0.0, 0.0, 0.0)
        missed = change - 2 * (dual.effects[:, :-2] * exact[:, None]).sum(2)
        again = replace(dual, last=exact).solve(values + pad(missed, (0, 2)), exact, rounds=2)
        return Step(*moves.move((again - exact).to(mix.dtype), point), step.prices)

    return replace(step, corrected=corrected), mix


def unused_power(point: Point) -> Tensor:
    """The share (B,) of the power budget that is left."""
    return (1 - inner(point.F, point.F)).clamp_min(0)


def spendable(active: ActiveProblem, point: Point) -> Tensor:
    """The slack (B,) in mW that a step may use up."""
    if active.rules.circuit.amplifies:
        return point.slack
    return point.slack - STATIC_MARGIN * active.static
