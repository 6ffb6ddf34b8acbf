"""The network's step on its own, and what a network of one's own needs."""

import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from mfris_torch.api.inputs import ArrayLike, sized_scenario
from mfris_torch.errors import DataWarning, InputError, require_count
from mfris_torch.files.atomic import PathLike
from mfris_torch.files.scenarios import ScenarioLike
from mfris_torch.methods.chunk import full_precision
from mfris_torch.methods.task import Task
from mfris_torch.network.checkpoints import predictor_for
from mfris_torch.network.features import KIND_FEATURES, plan_features
from mfris_torch.network.predictor import Predictor
from mfris_torch.physics.channels import Channels, ChannelsLike, as_channels, as_tensor
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.plausibility import warn_if_implausible
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution
from mfris_torch.solvers.refinement.candidates import top_modes

_BLOCK_ENTRIES = 2**20


@torch.no_grad()
def predict_modes(
    channels: ChannelsLike,
    scenario: ScenarioLike = "paper",
    *,
    checkpoint: PathLike | Predictor | None = None,
    probabilities: bool = False,
) -> Tensor:
    """The network's modes, from one pass of its planner and its decoder, with no search.

    Args:
        channels, scenario, checkpoint: as for `solve`.
        probabilities: return each element's probability of being active instead.

    Returns:
        (B, M) real values on the device of the channels: 1 amplifies and 0 harvests. A passive
        surface has no choice, so all its modes are 1; without a surface they are 0.
    """
    channels, scenario = _checked(channels, scenario)
    return predicted(channels, scenario, predictor_for(checkpoint, scenario), probabilities)


@torch.no_grad()
def predicted(
    channels: Channels, scenario: Scenario, predictor: Predictor, probabilities: bool = False
) -> Tensor:
    """`predict_modes` for checked input."""
    if not Circuit.of(scenario).has_modes:
        return torch.full_like(channels.g.real[:, 0], scenario.surface == "passive")
    predictor, parts = predictor.on(channels.h.device), []
    decoder = predictor.decoder
    with full_precision(channels.h.device):
        for task in _tasks(channels, scenario):
            inputs = task.problem, task.link, predictor.plan(task.problem, task.link)
            parts.append((decoder.chances if probabilities else decoder)(*inputs))
    return torch.cat(parts).to(channels.h.dtype.to_real())


@torch.no_grad()
def element_features(channels: ChannelsLike, scenario: ScenarioLike = "paper") -> Tensor:
    """What the shipped network sees, as input for a network of one's own.

    Returns:
        (B, M, 33) float32 values of order one: 11 for the element, then 22 that all elements of a
        realization share. They are ratios and SNRs, so they mean the same at any size.
    """
    channels, scenario = _checked(channels, scenario)
    if not Circuit.of(scenario).has_modes:
        raise InputError(f"surface '{scenario.surface}' has no modes to predict")
    parts = []
    with full_precision(channels.h.device):
        for task in _tasks(channels, scenario):
            own, shared = plan_features(task.problem, task.link)
            shared = shared[:, :-KIND_FEATURES]
            parts.append(torch.cat([own, shared[:, None].expand(-1, own.shape[1], -1)], 2).float())
    return torch.cat(parts)


def choose_modes(logits: ArrayLike, count: ArrayLike | None = None) -> Tensor:
    """Binary modes (B, M): the `count` (one number, or (B,)) elements of the highest logits (B, M).

    By default the count is the expected one, sum sigmoid(logits). A threshold at zero would switch
    too few on, because few elements are more likely active than not. Values that all lie
    between 0 and 1 are taken for probabilities, with a warning.
    """
    logits = _logits(logits).detach()
    if count is None and logits.any():
        logits = _from_probabilities(logits)
    number = logits.sigmoid().sum(1) if count is None else as_tensor("count", count).to(logits)
    if number.shape not in ((), (len(logits),)):
        raise InputError(f"count must be one number or {len(logits)}, not {tuple(number.shape)}")
    return top_modes(logits, number.round().expand(len(logits)))


def policy_loss(
    logits: Tensor,
    channels: ChannelsLike,
    refinement: Callable[[Channels, Tensor], Solution],
    *,
    samples: int = 8,
    generator: torch.Generator | None = None,
) -> Tensor:
    """A loss whose gradient estimates that of minus the mean refined rate in the mode logits.

    Modes are binary, so no gradient passes through them. This draws `samples` sets of modes from
    Bernoulli(sigmoid(logits)), refines each, and weighs its log-probability by its rate less the
    mean rate of the others (REINFORCE with a leave-one-out baseline). Elements that the repair has
    to switch off, and missed constraints, count against a sample.

    Args:
        logits: (B, M) the output of a network.
        channels: the B realizations.
        refinement: a `Refinement`; the `torch` back end is the fast one.
        samples: for each realization; at least 2.
        generator: for the draws, on the device of the logits.

    Returns:
        A scalar whose value is minus the mean objective of the samples, in bit/s/Hz.
    """
    require_count("samples", samples, low=2)
    channels, logits = as_channels(channels), _logits(logits)
    if logits.shape != channels.H.shape[:2]:
        expected = tuple(channels.H.shape[:2])
        raise InputError(f"logits must have shape {expected}, not {tuple(logits.shape)}")
    # An untrained network's logits may lie between 0 and 1 too, but not across that range.
    if logits.max() - logits.min() > 0.3 or "Sigmoid" in type(logits.grad_fn).__name__:
        logits = _from_probabilities(logits)
    repeated = logits.repeat_interleave(samples, 0)
    with torch.no_grad():
        modes = torch.bernoulli(repeated.sigmoid(), generator=generator)
        solution = refinement(channels.repeat(samples), modes)
        rates = solution.objective.to(logits).nan_to_num(0.0).view(-1, samples)
        # The repair makes any excess of elements equally good, so each one that it drops costs.
        dropped = (modes - solution.alpha.to(modes)).mean(1).view_as(rates)
        scale = rates.abs().mean(1, keepdim=True)
        rewards = rates - scale * (dropped + ~solution.feasible.view_as(rates))
    advantage = (rewards - rewards.mean(1, keepdim=True)) * samples / (samples - 1)
    surprise = torch.nn.functional.binary_cross_entropy_with_logits(
        repeated, modes, reduction="none"
    )
    loss = (advantage.flatten() * surprise.sum(1)).mean()
    return loss - loss.detach() - rates.mean()


def _logits(value: ArrayLike) -> Tensor:
    logits = as_tensor("logits", value)
    logits = logits[..., 0] if logits.dim() == 3 and logits.shape[2] == 1 else logits
    if logits.dim() != 2 or logits.is_complex() or logits.isnan().any():
        raise InputError(f"logits must be real numbers of shape (B, M), not {tuple(logits.shape)}")
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def _from_probabilities(values: Tensor) -> Tensor:
    """Logits, if `values` can only be meant as probabilities; else `values`."""
    if not ((values >= 0) & (values <= 1)).all():
        return values
    message = "all logits lie between 0 and 1, so they are taken for probabilities; pass logits"
    warnings.warn(message, DataWarning, stacklevel=3)
    return values.logit(1e-7)


def _checked(channels: ChannelsLike, scenario: ScenarioLike) -> tuple[Channels, Scenario]:
    channels = as_channels(channels)
    channels.check_finite()
    warn_if_implausible(channels)
    return channels, sized_scenario(scenario, channels)


def _tasks(channels: Channels, scenario: Scenario) -> Iterator[Task]:
    size = max(1, _BLOCK_ENTRIES // channels.entries)
    return (Task(channels[x : x + size], scenario) for x in range(0, len(channels), size))
