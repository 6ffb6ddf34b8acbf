"""The problem that is scouted in place of the true one, and how far the two are apart."""

from dataclasses import replace

import torch
from torch import Tensor

from mfris_torch.physics.rates import abs2, squared_norm
from mfris_torch.solvers.algebra import TINY, inner
from mfris_torch.solvers.modes.link_budget import LinkBudget, whole_count
from mfris_torch.solvers.modes.plan import Plan, usual_count
from mfris_torch.solvers.modes.scheduling import scouted_weights, valued_receivers
from mfris_torch.solvers.modes.stand_ins.probing import slopes_at
from mfris_torch.solvers.modes.superposition import degraded_rates, uplink_powers
from mfris_torch.solvers.modes.tuning import TUNED
from mfris_torch.solvers.problem import Problem, Rules
from mfris_torch.solvers.refinement.candidates import MISSED, Candidates, Trial

# The weakest user's SNR alone in quiet scouting, and the factors on a design's power.
_QUIET_SNR, _POWER_FACTORS = 0.02, (1.0, 0.8, 0.8, 1.0, 1.2, 0.8)
# Scouting for one beam: the SNR, and the least share of the power for a user.
_ONE_BEAM_SNR, _LEAST_SHARE = 1e-3, 3e-3


def is_faithful(problem: Problem, power: Tensor) -> Tensor:
    """Where (B,) the objective is the scouted one, or trades that against power alone."""
    rules = problem.rules
    always = rules.access == "noma" or (rules.saves_power and rules.access == "sdma")
    return ((power < 1) & (not rules.is_own)) | always


def stand_in(problem: Problem, link: LinkBudget, plan: Plan) -> tuple[Problem, Plan]:
    """The rates to scout.

    Where a stream serves several users, scouting runs at an SNR so low that nothing is nulled.
    With RSMA the common stream can meet the floors of a sum-rate.
    """
    rules = problem.rules
    if not (rules.beyond_rates and rules.shares_streams):
        return problem, plan
    if rules.access == "rsma" and not rules.leads_with_common_stream:
        return problem.ruled(floors=None, has_floors=False), plan
    # Each side has half of the gain, or half of the elements and so a quarter.
    snr = _snr_alone(problem, link, rules.circuit.sides ** -(1 + rules.circuit.switches)) + TINY
    if rules.access == "noma":
        order, rates = degraded_rates(rules, snr)
        powers = torch.empty_like(snr).scatter(1, order, uplink_powers(rates, snr.gather(1, order)))
        return _for_one_beam(problem, plan, snr, powers)
    if rules.stand_in == "multicast":
        return _for_one_beam(problem, plan, snr, _common_needs(rules, snr))
    amplitudes = (_QUIET_SNR / snr.amin(1, keepdim=True)).clamp_max(1).sqrt()
    return _scaled(_for_least_rate(problem), amplitudes), plan


def _common_needs(rules: Rules, snr: Tensor) -> Tensor:
    """The powers (B, K) that make the SNRs equal; but little for whom only a constraint wants."""
    if not (valued := valued_receivers(rules)):
        return snr.reciprocal()
    needs = torch.full_like(snr, TUNED.objectives.listener_weight**2)
    needs[:, valued] = snr[:, valued].amin(1, keepdim=True) / snr[:, valued]
    return needs


def _for_least_rate(problem: Problem) -> Problem:
    """With a stream for each receiver."""
    users, weights = problem.direct.shape[1], torch.ones_like(problem.rules.weights)
    return problem.ruled(
        floors=(0.0,) * users, has_floors=False, max_min=True, weights=weights, streams=users
    )


def _for_one_beam(
    problem: Problem, plan: Plan, snr: Tensor, powers: Tensor
) -> tuple[Problem, Plan]:
    """The least of very low rates, which minimises the sum of the users' uplink `powers` (B, K).

    Without nulls an element is worth what it brings to those who need the most.
    """
    shares = powers / powers.sum(1, keepdim=True)
    # The surface will favour those with large shares, so the others end with more weight.
    weights = shares.sqrt() / shares.sqrt().sum(1, keepdim=True)
    shares, weights = shares.clamp_min(_LEAST_SHARE), weights.clamp_min(_LEAST_SHARE)
    score = ((abs2(problem.g) * (shares / snr)[..., None]).sum(1) + TINY**2).log()
    quiet = _scaled(problem, (_ONE_BEAM_SNR / (shares * snr)).sqrt())
    return _for_least_rate(quiet), replace(plan, score=score, calibrated=False, weights=weights)


def _snr_alone(problem: Problem, link: LinkBudget, part: float = 1) -> Tensor:
    """About each user's SNR (B, K) with all the power, and this `part` of the surface's gain."""
    circuit, incident = problem.rules.circuit, link.along.mean(1, keepdim=True) + TINY
    count = whole_count(problem, usual_count(problem, link))[:, None]
    taken = torch.arange(problem.elements, device=count.device) < count[..., None]
    strength = (abs2(problem.g).sort(2, descending=True).values * taken).sum(2)
    gain = torch.full_like(count, circuit.max_amplitude**2)
    if circuit.amplifies:
        budget = (link.harvest.at(1)[:, None] + circuit.supply) / 2
        gain = gain.minimum(budget / (circuit.inefficiency * count * incident))
    relayed = part * strength * gain * count * incident
    along = abs2(problem.direct @ link.beam)[..., 0]
    signal = squared_norm(problem.direct, 2) + relayed + 2 * (along * relayed).sqrt()
    return signal / (1 + circuit.amplifier_noise * strength * gain)


def multiplexing(problem: Problem, link: LinkBudget, design: Candidates) -> Tensor:
    """The sum (B,) of a design's rates, over what the best user could get alone at its power."""
    sinr = Trial.of(problem, design).state.point.sinr
    alone = _snr_alone(*link.at_power(problem, _used_power(design))).amax(1)
    return sinr.log1p().sum(1) / (alone.log1p() + TINY)


def _used_power(design: Candidates) -> Tensor:
    """The share (B,) of the budget, as one at which a problem can be posed."""
    return inner(design.F, design.F).nan_to_num(1.0).clamp(TINY, 1)


def _scaled(problem: Problem, amplitudes: Tensor) -> Problem:
    factor = amplitudes[..., None]
    return replace(problem, direct=problem.direct * factor, g=problem.g * factor)


def mismatch(problem: Problem, design: Candidates, power: Tensor) -> Tensor:
    """From 0 to 1 (B,), how far a design's power and weights are from those it was scouted for."""
    weights = _like_weights(problem, design) - scouted_weights(problem.rules)
    # Under floors, scouting finds the weights itself.
    unknown = ~is_faithful(problem, power) & (problem.rules.floors is None)
    shift = (inner(design.F, design.F) / power + TINY).log()
    return (weights.abs().mean(1) * unknown + shift.abs() / 2).nan_to_num(1.0).clamp_max(1)


def near(
    problem: Problem, link: LinkBudget, plan: Plan, design: Candidates, cycle: int
) -> tuple[Problem, LinkBudget, Plan, Tensor]:
    """What to scout where a design is known: the problem, its budget, its plan, and the power (B,).

    A design's power is held up by its own count of elements, so others are tried around it.
    One that misses its constraints may have too few for them.
    """
    power = _used_power(design)
    usual = _POWER_FACTORS[cycle % len(_POWER_FACTORS)]
    factor = torch.where(design.value > MISSED, usual, 2.0 ** (cycle + 1)).to(power)
    power = torch.where(power < 0.99, power * factor, power).clamp_max(1)
    scaled, link = link.at_power(problem, power)
    scaled, plan = stand_in(scaled, link, replace(plan, weights=_like_weights(problem, design)))
    return scaled, link, plan, power


def _like_weights(problem: Problem, design: Candidates) -> Tensor:
    """Weights (B, K) from the Lagrangian's slopes. A user who is kept clear gets a small one."""
    trial = Trial.of(problem, design)
    slopes, received = slopes_at(trial).received, abs2(trial.state.point.amplitudes)
    wanted = (slopes.clamp_min(0) * received).sum(2)
    most, first = wanted.amax(1, keepdim=True), scouted_weights(problem.rules)
    avoided = ((-slopes * received.clamp_min(1)).amax(2) / most).clamp(0, 1).nan_to_num(1.0)
    weights = torch.maximum(wanted / most, 0.2 * avoided).nan_to_num(1.0).clamp_min(0.05)
    return torch.where(first < 0, first * avoided, weights)
