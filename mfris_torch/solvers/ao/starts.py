"""The AO's starts. All are in closed form: no network and no joint step on F and v."""

import numpy as np
import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2
from mfris_torch.solvers.algebra import TINY, unit_power
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.knowledge import knowledge_of
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count, total_harvest
from mfris_torch.solvers.modes.plan import usual_count
from mfris_torch.solvers.modes.starts import (
    element_strength,
    first_population,
    served_users,
    whole_count,
    zero_forcing,
)
from mfris_torch.solvers.problem import ActiveProblem, Problem
from mfris_torch.solvers.refinement.candidates import top_modes
from mfris_torch.solvers.refinement.retraction import fit_budget, limit_amplitudes, settle

# Closed-form starts are cheap, so many are drawn and only the best are alternated.
_DRAWN_PER_START = 8
# Coherent designs for each start, their rounds, and a cap on the entries that they hold together.
_COHERENT_DRAWS, _COHERENT_ROUNDS, _MOST_ENTRIES = 1024, 6, 2**21


def closed_form_starts(
    instance: Instance, link: LinkBudget, count: int, seed: int, modes: Tensor | None
) -> list[Incumbent]:
    """About `count` starts; the first is aligned with the direct link."""
    problem, direct_F = instance.problem, link.direct_F
    if not instance.circuit.max_amplitude or problem.rules.count == 0:
        idle = np.zeros(problem.elements)
        return [instance.score(direct_F[0].numpy(), idle.astype(complex), idle)]
    drawn = first_population(
        problem, link, Draws(seed, direct_F), count * _DRAWN_PER_START, 0, modes
    )
    designs = [
        instance.score(F.numpy(), v.numpy(), alpha.numpy())
        for F, v, alpha in zip(drawn.F, drawn.v, drawn.alpha, strict=True)
    ]
    aligned, others = designs[0], sorted(designs[1:], key=lambda design: -design.value)
    if problem.radii is None:
        return [aligned, *others[: count - 1]]
    if instance.circuit.has_modes:
        aligned = max(aligned, _idle_start(instance, direct_F, modes), key=lambda x: x.value)
    return [aligned, *others[: count // 4], *coherent_starts(instance, link, count, seed, modes)]


def with_one_more_user(instance: Instance, design: Incumbent) -> list[Incumbent]:
    """For each user without a signal: the same surface, with zero-forcing that includes them."""
    served = np.isin(np.arange(len(design.signal)), instance.served(design)[0])
    if served.sum() >= len(design.F):
        return []
    combined, starts = torch.from_numpy(instance.combined(design.v))[None], []
    for user in np.flatnonzero(~served):
        members = torch.from_numpy((served | (np.arange(len(served)) == user)).astype(float))
        F = zero_forcing(combined, members[None], instance.problem.rules.weights)[0].numpy()
        starts.append(instance.score(F, design.v, design.alpha))
    return starts


def _idle_start(instance: Instance, direct_F: Tensor, modes: Tensor | None) -> Incumbent:
    """The direct link's beamformers, with elements on at no gain: its certified rate is not 0."""
    problem = instance.problem
    count = whole_count(problem, affordable_count(problem, total_harvest(problem, direct_F)) / 2)
    alpha = (top_modes(element_strength(problem), count) if modes is None else modes)[0].numpy()
    return instance.score(direct_F[0].numpy(), np.zeros(len(alpha), complex), alpha)


def coherent_starts(
    instance: Instance, link: LinkBudget, starts: int, seed: int, modes: Tensor | None
) -> list[Incumbent]:
    """The best of many closed-form designs for each number of users, best first.

    Errors grow with the sum of the paths' magnitudes, so a certified signal needs paths that add
    in phase. From random orthogonal beams, each user takes the elements that suit it best and
    aligns them, and zero-forcing gives the next beams. Random phases would instead leave all users
    but one without a certified signal, and the alternation cannot bring those back.
    """
    problem, draws = instance.problem, Draws(seed, link.direct_F)
    _, users, antennas = problem.direct.shape
    size = min(_COHERENT_DRAWS * starts, _MOST_ENTRIES // (problem.elements * max(users, antennas)))
    served = served_users(problem, abs2(problem.direct).sum(-1)[:, None], size, draws)
    served, many = served[0].double(), problem.repeat(size)
    count = whole_count(problem, usual_count(problem, link) * (0.2 * draws.normal(size)).exp())
    tilt = torch.eye(antennas) + 1.5 * draws.uniform(size, 1, 1) * (link.beam @ link.beam.mH)
    random = torch.view_as_complex(draws.normal(size, users, antennas, 2))
    F = tilt @ zero_forcing(1e3 * random, served, problem.rules.weights)
    best: dict[int, Incumbent] = {}
    for _ in range(_COHERENT_ROUNDS):
        alpha, v = _aligned(many, unit_power(F), served, count, modes)
        active = ActiveProblem.of(many, alpha)
        v = limit_amplitudes(active, active.gather(v))
        v = fit_budget(active, knowledge_of(active).supply(unit_power(F)), v)
        F = tilt @ zero_forcing(active.combined(v) @ tilt, served, problem.rules.weights)
        point = settle(active, F, v)
        values, heard = point.value.nan_to_num(-torch.inf), (point.sinr > 1).sum(1)
        for number in heard.unique().tolist():
            row = values.masked_fill(heard != number, -torch.inf).argmax()
            if number not in best or values[row] > best[number].value:
                parts = (point.F, active.scatter(point.v), alpha)
                best[number] = instance.score(*(x[row].numpy() for x in parts))
    return sorted(best.values(), key=lambda design: -design.value)[:starts]


def _aligned(
    problem: Problem, F: Tensor, served: Tensor, count: Tensor, modes: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Modes and coefficients (P, M): the users take turns at the elements that serve them alone."""
    relayed = problem.H @ F
    paths, incident = problem.g.mT * relayed, abs2(relayed).sum(2, keepdim=True) + TINY
    spill = (abs2(problem.g.mT) * served[:, None]).sum(2, keepdim=True) * incident + TINY
    # The gain for each mW, times the part of the element's output that is this user's signal.
    merit = abs2(paths) / incident * (abs2(paths) / spill)
    if modes is not None:
        merit = merit * modes[..., None]
    turn = merit.argsort(1, descending=True).argsort(1) + problem.elements * (1 - served[:, None])
    turn, owner = (turn - merit / (2 * merit.amax() + TINY)).min(2)
    v = paths.gather(2, owner[..., None])[..., 0].conj() / incident[..., 0]
    alpha = top_modes(-turn, count) if modes is None else modes.expand_as(turn)
    return alpha, v * (
        problem.rules.circuit.max_amplitude / (v.abs() * alpha + TINY).amax(1, keepdim=True)
    )
