"""The AO's starts. All are in closed form: no network and no joint step on F and v."""

import numpy as np
import torch
from torch import Tensor

from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.modes.link_budget import LinkBudget, affordable_count, total_harvest
from mfris_torch.solvers.modes.starts import (
    Draws,
    element_strength,
    first_population,
    whole_count,
    zero_forcing,
)
from mfris_torch.solvers.refinement.candidates import top_modes

# Closed-form starts are cheap, so many are drawn and only the best are alternated.
_DRAWN_PER_START = 8


def closed_form_starts(
    instance: Instance, link: LinkBudget, count: int, seed: int, modes: Tensor | None
) -> list[Incumbent]:
    """Up to `count` starts; the first is aligned with the direct link."""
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
    if problem.radii is None or not instance.circuit.has_modes:
        return [aligned, *others[: count - 1]]
    # Under errors, starts with few users look best at first but may not end best: vary the number.
    by_users = {int(design.F.any(0).sum()): design for design in reversed(others)}
    varied = [by_users[users] for users in sorted(by_users, reverse=True)]
    first = max(aligned, _idle_start(instance, direct_F, modes), key=lambda design: design.value)
    return [first, *varied, *others][:count]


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
