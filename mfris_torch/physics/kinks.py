"""Minima and maxima inside a user's function, brought out as smooth pieces.

Autograd sees only the branch that a minimum y = min x_t takes now, so steps stall where two meet.
If the function f rises with y, at the slope w, then it is the least of the pieces f + w (x_t - y),
which a step can balance. A maximum, a clamp and an absolute value are minima of negated branches.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mfris_torch.physics.link import Link

# Each kink costs gradients in every step. A call with more, as on each element, is left as it is.
_MOST_IN_A_CALL, _MOST_KINKS = 16, 32
# A bound this near to zero only guards a logarithm or a quotient.
_GUARD = 1e-6
_SIGNS = dict.fromkeys(("min", "amin", "minimum", "clamp_max"), 1)
_SIGNS |= dict.fromkeys(("max", "amax", "maximum", "clamp_min"), -1)


class Kink(NamedTuple):
    """One minimum.

    Attributes:
        call, place: the number of the call that takes it, and its place among a row's results.
        inner: for each branch, the kinks within it.
    """

    call: int
    place: int
    inner: "Kinks"


# For each column of a tensor (B, P), the outermost kinks at which it is concave.
Kinks = tuple[tuple[Kink, ...], ...]


class _Minima(NamedTuple):
    """Those of one call: (B, n, T) and (B, n), and a zero (B, n) that is added for their slopes."""

    branches: Tensor
    least: Tensor
    handle: Tensor


@dataclass(frozen=True)
class Kinked:
    """A function from a link to (B, P), with its kinks if they are known."""

    function: Callable[[Link], Any]
    kinks: Kinks = field(default=(), kw_only=True)

    def __call__(self, link: Link) -> Tensor:
        values: Tensor = self.function(link)
        return values[:, None] if values.dim() == 1 else values

    def pieces(self, link: Link, grouped: bool = False) -> list[Tensor]:
        """Smooth pieces (B, R), the least of which is the least output.

        If they may be `grouped`, that is the sum of each group's least instead. In a sum of minima
        all can be at a kink at once, which only separate groups can balance.
        """
        if not any(self.kinks):
            return [self(link)]
        with torch.enable_grad():
            values, seen = _Watch({x for x, _ in _places(self.kinks)}).run(self, link)
            if grouped and values.shape[1] == 1:
                (first, _), *others = _rises(values, self.kinks[0], seen)
                groups = [values + first - sum(x for _, x in others), *(x + y for x, y in others)]
            else:
                groups = [_opened(values, self.kinks, seen)]
        # The handles' graph is nobody's concern.
        follows = torch.is_grad_enabled() and (link.snr.requires_grad or link.alpha.requires_grad)
        return [(x if follows else x.detach()).to(values.dtype) for x in groups]


def _opened(values: Tensor, kinks: Kinks, seen: dict[int, _Minima]) -> Tensor:
    """`values` (B, P), with each column replaced by the pieces of which it is the least."""
    if not any(kinks):
        return values
    pieces = []
    for column, own in zip(values.split(1, 1), kinks, strict=True):
        pieces += [column + rise for rise, _ in _rises(column, own, seen)] if own else [column]
    return torch.cat(pieces, 1)


def _rises(
    value: Tensor, kinks: Sequence[Kink], seen: dict[int, _Minima]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each kink of a `value` (B, 1), w (x_t - y) as (B, R), and w y as (B, 1)."""
    slopes = _slopes(value, {x.call: seen[x.call] for x in kinks if x.call in seen})
    for call, place, inner in kinks:
        minima = seen.get(call)
        if minima and place < minima.least.shape[1] and minima.branches.shape[2] == len(inner):
            branches, least = minima.branches[:, place], minima.least[:, place, None]
            slope = slopes[call][:, place, None].nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
        else:  # The function took another path than in its trial.
            least = slope = torch.zeros_like(value)
            branches = least + torch.arange(len(inner), device=value.device)
        gaps = _opened(branches, inner, seen) - least
        binds = (slope > 0) & gaps.isfinite()
        # Branches that cannot bind stay out of a step's way.
        apart = (gaps > 0) * value.detach().abs()
        rise = torch.where(binds, slope * gaps.where(binds, 0), apart)
        yield rise, slope * least.nan_to_num(0.0, 0.0, 0.0)


def find_kinks(function: Callable[[Link], Tensor], link: Link) -> Kinks:
    """Those that the outputs depend on, unless this link shows them convex there."""
    (values, seen), budget = _Watch(None).run(function, link), iter(range(_MOST_KINKS))

    def concave(value: Tensor, before: float) -> set[tuple[int, int]]:
        earlier = {call: x for call, x in seen.items() if call < before}
        # NaN also passes through a branch that no row of this link takes.
        slopes, reach = (_slopes(value * x, earlier) for x in (1, torch.nan))
        chosen = {x: (reach[x] != 0).any(0) & ~_only_falls(slopes[x]) for x in earlier}
        return {(x, place) for x in chosen for place in chosen[x].nonzero()[:, 0].tolist()}

    def outermost(value: Tensor, before: float) -> Iterator[Kink]:
        left = concave(value, before)
        while left and next(budget, None) is not None:
            left.remove(latest := max(left))
            call, place = latest
            branches = seen[call].branches[:, place]
            kink = Kink(call, place, tuple((*outermost(x, call),) for x in branches.unbind(1)))
            left -= _places(kink.inner)
            yield kink

    return tuple((*outermost(x, torch.inf),) for x in values.unbind(1))


def _places(kinks: Kinks) -> set[tuple[int, int]]:
    return {x for kink in chain(*kinks) for x in ((kink.call, kink.place), *_places(kink.inner))}


def _only_falls(slopes: Tensor) -> Tensor:
    return (slopes < 0).any(0) & ~(slopes > 0).any(0)


def _slopes(value: Tensor, seen: dict[int, _Minima]) -> dict[int, Tensor]:
    """Its slopes (B, n) in each call's minima."""
    if not (seen and value.requires_grad):
        return {call: torch.zeros_like(x.least) for call, x in seen.items()}
    handles = [x.handle for x in seen.values()]
    slopes = torch.autograd.grad(value.sum(), handles, retain_graph=True, materialize_grads=True)
    return dict(zip(seen, slopes, strict=True))


class _Watch(TorchFunctionMode):
    """Numbers the minima that a function takes, and records those of the `wanted` calls.

    With none named, it records all that depend on the design.
    """

    def __init__(self, wanted: set[int] | None) -> None:
        super().__init__()
        self._wanted, self._calls, self._rows, self._paused = wanted, 0, 0, False
        self._seen: dict[int, _Minima] = {}

    def run(
        self, function: Callable[[Link], Tensor], link: Link
    ) -> tuple[Tensor, dict[int, _Minima]]:
        """The function's values, and the minima by call."""

        def part(name: str, _: Link) -> Any:
            self._paused = True  # The link's own clamps are not the user's.
            try:
                return getattr(link, name)
            finally:
                self._paused = False

        self._rows = len(link.alpha)
        with self:
            return function(Link({x: partial(part, x) for x in Link.__annotations__})), self._seen

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result, kwargs = func(*args, **(kwargs or {})), kwargs or {}
        if self._paused or not args or "out" in kwargs or kwargs.get("inplace"):
            return result
        if not isinstance(x := args[0], Tensor) or not x.is_floating_point():
            return result
        name, others = getattr(func, "__name__", ""), [*args[1:], *kwargs.values()]
        if name in ("min", "max", "amin", "amax") and not any(map(torch.is_tensor, others)):
            axes = kwargs.get("dim", kwargs.get("axis", [*args, None][1]))
            return self._reduced(result, x, _SIGNS[name], (axes,) if type(axes) is int else axes)
        bounds = _bounds(name, x, args[1:], kwargs)
        if not (calls := self._numbered(len(bounds))):
            return result
        for call, (sign, bound) in zip(calls, bounds, strict=True):
            other = torch.as_tensor(bound, dtype=result.dtype, device=result.device)
            x = sign * self._least(call, sign * torch.stack(torch.broadcast_tensors(x, other), -1))
        return x

    def _numbered(self, count: int) -> range:
        """The numbers of the next calls, or none if they are of no interest."""
        calls, self._calls = range(self._calls, self._calls + count), self._calls + count
        return calls if self._wanted is None or self._wanted.intersection(calls) else range(0)

    def _reduced(self, result: Any, x: Tensor, sign: int, axes: Sequence[int] | None) -> Any:
        if not axes or not (calls := self._numbered(1)):
            return result
        branches = x.movedim(tuple(axes), tuple(range(-len(axes), 0))).flatten(-len(axes))
        least = sign * self._least(calls[0], sign * branches)
        if isinstance(result, Tensor):
            return least.view_as(result)
        return type(result)((least.view_as(result.values), result.indices))

    def _least(self, call: int, branches: Tensor) -> Tensor:
        least, rows = branches.amin(-1), self._rows
        if least.shape[:1] != (rows,) or least.numel() > _MOST_IN_A_CALL * rows:
            return least
        if branches.shape[-1] < 2 or not (self._wanted or least.requires_grad):
            return least
        handle = torch.zeros_like(by_row := least.reshape(rows, -1), requires_grad=True)
        self._seen[call] = _Minima(branches.reshape(*by_row.shape, -1), by_row, handle)
        return (by_row + handle).view_as(least)


def _bounds(name: str, x: Tensor, args: Any, kwargs: dict[str, Any]) -> list[tuple[int, Any]]:
    """What a call compares each entry of x with, after 1 if it takes the lesser, or else -1."""
    bounds: list[tuple[int, Any]] = []
    if name in ("clamp", "clip"):
        given = dict(zip(("min", "max"), args, strict=False)) | kwargs
        bounds = [(-1, given.get("min")), (1, given.get("max"))]
    elif name in _SIGNS:
        bounds = [(_SIGNS[name], bound) for bound in (*args, *kwargs.values())]
    elif name in ("relu", "abs", "absolute", "__abs__"):
        bounds = [(-1, 0 if name == "relu" else -x)]
    guards = any(isinstance(bound, float) and 0 < abs(bound) <= _GUARD for _, bound in bounds)
    return [(sign, bound) for sign, bound in bounds if bound is not None and not guards]
