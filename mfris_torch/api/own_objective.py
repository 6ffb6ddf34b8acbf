"""Checking an objective of one's own before the solver relies on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.objective import Objective
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.circuit import Circuit
from mfris_torch.physics.kinks import find_kinks
from mfris_torch.physics.link import Link, link_of
from mfris_torch.physics.objectives import OwnFunction
from mfris_torch.scenario import Scenario

_PRECISIONS = (torch.complex64, torch.complex128)
_PROBED_REALIZATIONS = 8


@contextmanager
def _blamed(role: str) -> Iterator[None]:
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"{role} raised {type(error).__name__}: {cause}") from error


@dataclass(frozen=True)
class _Guarded(OwnFunction):
    """A user's function, always called in the one precision that its own constants fit."""

    role: str
    dtype: torch.dtype

    def __call__(self, link: Link) -> Tensor:
        rows, like = len(link.alpha), link.alpha
        with _blamed(self.role):
            result = self.function(link.to(self.dtype))
        if not isinstance(result, Tensor) or not result.is_floating_point():
            kind = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"{self.role} must return a real tensor with a gradient, not {kind}")
        if result.dim() not in (1, 2) or len(result) != rows or not result.numel():
            raise InputError(
                f"{self.role} must return shape (B,) or (B, T) with a row for each of the link's, "
                f"but gave {tuple(result.shape)} for B = {rows}"
            )
        return result.reshape(rows, -1).to(like)


@dataclass
class _Trial:
    """Random designs, in a number that no size of the problem can be mistaken for."""

    channels: Channels
    scenario: Scenario
    F: Tensor
    v: Tensor

    @classmethod
    def of(cls, channels: Channels, scenario: Scenario) -> "_Trial":
        (count, K, N), M, like = channels.h.shape, channels.H.shape[1], channels.h
        S, sides = scenario.streams(K), Circuit.of(scenario).sides
        rows = next(x for x in range(_PROBED_REALIZATIONS, 99) if x not in (count, K, N, M, S))
        sample = channels[torch.arange(rows, device="cpu") % count].map(
            lambda x: x.detach().clone()
        )
        generator = torch.Generator().manual_seed(0)
        F, v = (
            torch.randn(rows, *shape, dtype=like.dtype, device="cpu", generator=generator)
            for shape in ((N, S), (sides * M,))
        )
        F = F * (scenario.power / (N * S)) ** 0.5
        return cls(sample, scenario, *(x.to(like.device).requires_grad_() for x in (F, v)))

    def link(self, relaxed: bool = False) -> Link:
        """With all elements on; if `relaxed`, with a gradient in the modes too."""
        alpha = torch.ones_like(self.channels.g.real[:, 0]).requires_grad_(relaxed)
        return link_of(self.channels, self.F, self.v, alpha, self.scenario)


def guarded(objective: Objective, channels: Channels, scenario: Scenario) -> Objective:
    """The objective with functions that name their faults, once each has passed a trial."""
    if isinstance(objective.value, _Guarded):
        return objective
    with torch.inference_mode(False), torch.enable_grad():
        trial = _Trial.of(channels, scenario)
        checked = {
            part: _checked(function, f"the {part} of objective '{objective.name}'", trial)
            for part in ("value", "constraints")
            if (function := getattr(objective, part)) is not None
        }
    return replace(objective, **checked)  # type: ignore[arg-type]


def _checked(function: Callable[[Link], Any], role: str, trial: _Trial) -> _Guarded:
    link, inputs = trial.link(), [trial.F, trial.v]
    own, other = sorted(_PRECISIONS, key=lambda x: x != inputs[0].dtype)
    try:
        result = (candidate := _Guarded(function, role, own))(link)
    except InputError as error:
        try:
            result = (candidate := _Guarded(function, role, other))(link)
        except InputError:
            raise error from error.__cause__
    with _blamed(f"the gradient of {role}"):
        slopes = _slopes(result, inputs)
    if all(x is None for x in slopes):
        raise InputError(
            f"{role} has no gradient in the design; use torch throughout, without detach, NumPy "
            "or comparisons, and not link.alpha alone"
        )
    if result.isfinite().any() and any(x is not None and x.isnan().all() for x in slopes):
        raise InputError(f"{role} has a gradient of NaN, as a root or a logarithm has at zero")
    # A function that fails under closer watch is solved as it is.
    with suppress(InputError, RuntimeError):
        candidate = replace(candidate, kinks=find_kinks(candidate, link))
    with suppress(InputError, RuntimeError):
        relaxed = trial.link(relaxed=True)
        parts = [relaxed.alpha, relaxed.snr, relaxed.rates]
        by_mode, *by_signals = _slopes(torch.cat(candidate.pieces(relaxed), 1), parts)
        rises, falls = (_receivers(by_signals, sign) for sign in (1, -1))
        reads = by_mode is not None
        candidate = replace(candidate, reads_modes=reads, rises_with=rises, falls_with=falls)
    return candidate


def _receivers(slopes: list[Tensor | None], sign: int) -> frozenset[int]:
    """Those at which one of the `slopes` (B, K, ...) has this sign."""
    places = ((sign * x > 0).nonzero()[:, 1].tolist() for x in slopes if x is not None)
    return frozenset().union(*places)


def _slopes(result: Tensor, inputs: list[Tensor]) -> Sequence[Tensor | None]:
    if not result.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(result.sum(), inputs, retain_graph=True, allow_unused=True)
