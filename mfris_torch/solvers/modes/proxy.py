"""The problem that is scouted in place of the true one, and how far the two are apart."""

from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.constants import identity_matrix
from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.aims import aim_of
from mfris_torch.solvers.algebra import TINY, inner
from mfris_torch.solvers.modes.draws import Draws
from mfris_torch.solvers.modes.link_budget import LinkBudget
from mfris_torch.solvers.modes.plan import Plan, usual_count
from mfris_torch.solvers.modes.scouting import scouted_weights
from mfris_torch.solvers.modes.starts import first_population, fitted
from mfris_torch.solvers.modes.superposition import degraded_rates, uplink_powers
from mfris_torch.solvers.problem import Problem
from mfris_torch.solvers.refinement.candidates import Candidates, Trial

# The factor on the channels' amplitudes in quiet scouting, and those on a design's power.
_QUIET, _POWER_FACTORS = 0.1, (1.0, 0.8, 0.8, 1.0, 1.2, 0.8)
# Scouting for NOMA: the SNR, the least share of the power for a user, and the factor on the SNR of
# one who is to be decoded later.
_SUPERPOSED_SNR, _LEAST_SHARE, _FAVOUR = 1e-3, 3e-3, 2.0
# The amplitude left to a starved user, and the factor by which a fair objective then raises it.
_STARVED, _LEANING = 0.05, 1.3


def is_faithful(problem: Problem, power: Tensor) -> Tensor:
    """Where (B,) the objective is the scouted one, or trades that against power alone."""
    rules = problem.rules
    always = rules.access == "noma" or (rules.saves_power and rules.access == "sdma")
    return ((power < 1) & (not rules.is_own)) | always


def is_fair(problem: Problem, link: LinkBudget, draws: Draws) -> Tensor | None:
    """Where (B,) the geometric mean of the rates stands in better than their sum, if it can.

    A sum drops users who cost too much. An objective cannot afford that if a user's weight in it
    rises once that user is starved. The mean needs a stream and a null for each receiver.
    """
    rules, (rows, users, antennas) = problem.rules, problem.direct.shape
    if rules.serves_all or not 1 < rules.streams == users <= antennas:
        return None
    if not rules.is_own:
        known = rules.objective == "proportional-fair"
        return torch.ones_like(link.affordable, dtype=torch.bool) if known else None
    design = first_population(problem.ruled(proportional=True), link, draws, 1, 0).repeat(users)
    starved = identity_matrix(users, link.along)
    F = design.F * (1 - (1 - _STARVED) * starved).repeat(rows, 1)[:, None]
    slopes, received = _slopes(fitted(problem, F, design.v, design.alpha))
    weights = slopes.diagonal(dim1=1, dim2=2).clamp_min(0) * (1 + received.sum(2))
    shares = (weights / (weights.sum(1, keepdim=True) + TINY)).unflatten(0, (rows, users))
    usual = (shares * (1 - starved)).sum(1) / (users - 1)
    return (shares.diagonal(dim1=1, dim2=2) > _LEANING * usual + 0.1 / users).any(1)


def stand_in(problem: Problem, link: LinkBudget, plan: Plan, turn: Tensor) -> tuple[Problem, Plan]:
    """The rates to scout. Each `turn` (B,) after the first, which is 0, makes another guess.

    With RSMA the common stream can meet the floors of a sum-rate. Where it carries most of the
    rates, interference is decoded, so scouting runs at an SNR so low that nothing is nulled.
    """
    if not problem.rules.beyond_rates:
        return problem, plan
    if problem.rules.access == "noma":
        return _for_superposition(problem, link, plan, turn)
    rules = problem.rules
    if rules.access == "rsma" and not (rules.max_min or rules.saves_power):
        problem = problem.ruled(floors=None, has_floors=False)
    quiet = (turn % 4 == 3) ^ (rules.access == "rsma" and problem.rules.serves_all)
    return _scaled(problem, torch.where(quiet, _QUIET, 1).to(link.along)[:, None]), plan


def _for_superposition(
    problem: Problem, link: LinkBudget, plan: Plan, turn: Tensor
) -> tuple[Problem, Plan]:
    """The least of very low rates, with each user's channel scaled by the SNR that it needs.

    That minimises the sum of the degraded channel's uplink powers, for one decoding order.
    """
    snr, users = _snr_alone(problem, link) + TINY, problem.direct.shape[1]
    place = snr.argsort(dim=1, descending=True, stable=True).argsort(1)
    favour = torch.where((place == turn[:, None] % users) & (place > 0), _FAVOUR, 1)
    order, rates = degraded_rates(problem.rules, snr * favour)
    shares = torch.empty_like(snr).scatter(1, order, uplink_powers(rates, snr.gather(1, order)))
    shares = (shares / shares.sum(1, keepdim=True)).clamp_min(_LEAST_SHARE)
    score = ((abs2(problem.g) * (shares / snr)[..., None]).sum(1) + TINY**2).log()
    quiet = _scaled(problem, (_SUPERPOSED_SNR / (shares * snr)).sqrt()).ruled(
        floors=(0.0,) * users, has_floors=False, max_min=True, weights=torch.ones_like(snr[0])
    )
    return quiet, replace(plan, score=score, calibrated=False, weights=shares)


def _snr_alone(problem: Problem, link: LinkBudget) -> Tensor:
    """About each user's SNR (B, K) with all the power, and the surface to itself."""
    circuit, incident = problem.rules.circuit, link.along.mean(1, keepdim=True) + TINY
    count = usual_count(problem, link).clamp(1, problem.elements)[:, None]
    taken = torch.arange(problem.elements, device=count.device) < count[..., None]
    strength = (abs2(problem.g).sort(2, descending=True).values * taken).sum(2)
    gain = torch.full_like(count, circuit.max_amplitude**2)
    if circuit.amplifies:
        budget = (link.harvest.at(1)[:, None] + circuit.supply) / 2
        gain = gain.minimum(budget / (circuit.inefficiency * count * incident))
    relayed, along = strength * gain * count * incident, abs2(problem.direct @ link.beam)[..., 0]
    signal = squared_norm(problem.direct, 2) + relayed + 2 * (along * relayed).sqrt()
    return signal / (1 + circuit.amplifier_noise * strength * gain)


def multiplexing(problem: Problem, link: LinkBudget, design: Candidates) -> Tensor:
    """The sum (B,) of a design's rates, over what the best user could get alone at its power."""
    sinr = Trial.of(problem, design).state.point.sinr
    alone = _snr_alone(problem, link).amax(1) * inner(design.F, design.F)
    return sinr.log1p().sum(1) / (alone.log1p() + TINY)


def _scaled(problem: Problem, amplitudes: Tensor) -> Problem:
    factor = amplitudes[..., None]
    return replace(problem, direct=problem.direct * factor, g=problem.g * factor)


def mismatch(problem: Problem, design: Candidates, power: Tensor) -> Tensor:
    """From 0 to 1 (B,), how far a design's power and weights are from those it was scouted for."""
    weights = _like_weights(problem, design) - scouted_weights(problem)
    # Under floors, scouting finds the weights itself.
    unknown = ~is_faithful(problem, power) & (problem.rules.floors is None)
    shift = (inner(design.F, design.F) / power + TINY).log()
    return (weights.abs().mean(1) * unknown + shift.abs() / 2).nan_to_num(1.0).clamp_max(1)


def near(
    problem: Problem, link: LinkBudget, plan: Plan, design: Candidates, cycle: int
) -> tuple[Problem, LinkBudget, Plan, Tensor]:
    """What to scout where a design is known: the problem, its budget, its plan, and the power (B,).

    A design's power is held up by its own count of elements, so others are tried around it.
    """
    power = inner(design.F, design.F).nan_to_num(1.0).clamp(TINY, 1)
    factor = _POWER_FACTORS[cycle % len(_POWER_FACTORS)]
    turn = (cycle + 1) * ((power >= 0.99) | (problem.rules.access == "noma"))
    power = torch.where(power < 0.99, power * factor, power).clamp_max(1)
    scaled, plan = problem.at_power(power), replace(plan, weights=_like_weights(problem, design))
    link = LinkBudget.of(scaled, link.direct_F)
    scaled, plan = stand_in(scaled, link, plan, turn)
    return scaled, link, plan, power


def _like_weights(problem: Problem, design: Candidates) -> Tensor:
    """Weights (B, K) from the Lagrangian's slopes. A receiver kept clear gets a small one."""
    slopes, received = _slopes(Trial.of(problem, design))
    wanted = (slopes.clamp_min(0) * received).sum(2)
    avoided = (-slopes * received.clamp_min(1)).clamp_min(0).amax(2)
    weights = torch.maximum(wanted, 0.2 * torch.minimum(avoided, wanted.amax(1, keepdim=True)))
    return (weights / weights.amax(1, keepdim=True)).nan_to_num(1.0).clamp_min(0.05)


def _slopes(trial: Trial) -> tuple[Tensor, Tensor]:
    """The Lagrangian's slopes (B, K, S) in the received powers, and those powers."""
    point, prices = trial.state.point, trial.state.prices
    return aim_of(trial.active).slopes(point, prices).received, abs2(point.amplitudes)
