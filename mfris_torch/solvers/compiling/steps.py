"""Calling a step through its kernel, and eagerly where there can be none."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.compiling.arguments import Leaf, as_real, flatten, rebuild
from mfris_torch.solvers.compiling.cache import Kernel
from mfris_torch.solvers.compiling.graphs import Operand, Signature
from mfris_torch.solvers.compiling.lanes import into_lanes, out_of_lanes
from mfris_torch.solvers.compiling.supply import kernel_for

Result = TypeVar("Result")

# Of state. With its temporaries, more would leave the cache; less would be mostly the call's cost.
_TILE_BYTES = 3 * 2**20


class _Compiled(NamedTuple):
    """A kernel, and how its real outputs make up the step's result."""

    run: Kernel
    skeleton: Hashable
    is_complex: tuple[bool, ...]

    def filled(self, outputs: list[Tensor]) -> Any:
        pairs = zip(outputs, self.is_complex, strict=True)
        values = (torch.view_as_complex(x) if paired else x for x, paired in pairs)
        return rebuild(self.skeleton, values)


_forms: dict[Signature, tuple[Hashable, tuple[bool, ...]]] = {}


@dataclass(frozen=True, eq=False)
class Fusable(Generic[Result]):
    """A step that can be compiled. One kernel serves every batch size and every float.

    Attributes:
        step: a function of tensors, floats and switches, alone or in the containers of `flatten`.
        varying: for a `Class.field`, the axis that may vary too, and the name of its length. The
            arguments themselves are `tuple.0`, `tuple.1` and so on.
    """

    step: Callable[..., Result]
    varying: dict[str, tuple[int, str]]

    def __call__(self, compiled: bool, *arguments: Any) -> Result:
        """The step's result, through its kernel if `compiled`."""
        if not compiled or (call := self._prepared(arguments, lanes=False)) is None:
            return self.step(*arguments)
        kernel, batched, tensors = call
        result: Result = kernel.filled(kernel.run(*_tiled(tensors, batched, 1)[0]))
        return result

    def in_turn(
        self, compiled: bool, fixed: tuple[Any, ...], state: Result, turns: list[tuple[Any, ...]]
    ) -> Result:
        """`state = step(*fixed, state, *turn)` for each turn.

        A kernel takes a few rows through all the turns before the next few, so that they stay in
        the processor's cache.
        """
        if not compiled or (call := self._prepared((*fixed, state, *turns[0]), False)) is None:
            for turn in turns:
                state = self.step(*fixed, state, *turn)
            return state
        kernel, batched, tensors = call
        extras = [_flat(turn)[2] for turn in turns]
        end = len(tensors) - len(extras[0])
        first = end - len(kernel.is_complex)
        count, size = len(tensors[first]), sum(x.nbytes for x in tensors[first:end])
        tiles = min(count, math.ceil(size / _TILE_BYTES)) if tensors[first].is_cpu else 1
        shared = _tiled(tensors[:end], batched[:end], tiles)
        own = [_tiled(x, batched[end:], tiles) for x in extras]
        results = []
        for inputs, *by_turn in zip(shared, *own, strict=True):
            kept, moving = inputs[:first], list(inputs[first:])
            for extra in by_turn:
                moving = [x.contiguous() for x in kernel.run(*kept, *moving, *extra)]
            results.append(moving)
        outputs = [torch.cat(x) for x in zip(*results, strict=True)] if tiles > 1 else moving
        result: Result = kernel.filled(outputs)
        return result

    def repeated(self, fixed: Any, state: Result, times: int) -> Result:
        """`state = step(fixed, state)` several times, by a kernel that gives each row a lane."""
        if not times or (call := self._prepared((fixed, state), lanes=True)) is None:
            for _ in range(times):
                state = self.step(fixed, state)
            return state
        kernel, batched, tensors = call
        count, changing = len(tensors[-1]), len(kernel.is_complex)
        tensors = [
            into_lanes(x) if has_rows else x[..., None].contiguous()
            for x, has_rows in zip(map(as_real, tensors), batched, strict=True)
        ]
        kept, moving = tensors[:-changing], tensors[-changing:]
        for _ in range(times):
            moving = [x.contiguous() for x in kernel.run(*kept, *moving)]
        result: Result = kernel.filled([out_of_lanes(x, count) for x in moving])
        return result

    def _prepared(
        self, arguments: tuple[Any, ...], lanes: bool
    ) -> tuple[_Compiled, tuple[bool, ...], list[Tensor]] | None:
        """The kernel, which of its inputs have a batch axis, and those inputs."""
        skeleton, leaves, tensors = _flat(arguments)
        _, names, batched = zip(*leaves, strict=True)
        rows = tensors[batched.index(True)]
        # A kernel has no gradient, and would bypass a subclass.
        if type(rows) is not Tensor or (
            torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        ):
            return None
        kinds = tuple([(x.shape, x.dtype) for x in tensors])
        signature = _signature(self, skeleton, names, batched, kinds, rows.device, lanes)
        if (kernel := kernel_for(signature)) is None:
            return None
        if signature not in _forms:
            # One eager call shows the result's form, so that a library is all there is to store.
            results: list[Leaf] = []
            form = flatten(self.step(*arguments), results)
            _forms[signature] = form, tuple(x.is_complex() for x, *_ in results)
        return _Compiled(kernel, *_forms[signature]), batched, tensors


def _flat(arguments: tuple[Any, ...]) -> tuple[Hashable, list[Leaf], list[Tensor]]:
    """The skeleton, the leaves, and each leaf as a tensor."""
    leaves: list[Leaf] = []
    skeleton = flatten(arguments, leaves)
    rows = (as_real(x) for x, _, has_rows in leaves if has_rows)
    like = next(x for x in rows if x.is_floating_point())
    numbers = iter(constant([x for x, _, _ in leaves if isinstance(x, float)], like))
    return skeleton, leaves, [next(numbers) if isinstance(x, float) else x for x, _, _ in leaves]


def _tiled(tensors: list[Tensor], batched: Sequence[bool], tiles: int) -> list[tuple[Tensor, ...]]:
    """A kernel's inputs for each of so many parts of the batch."""
    inputs = (as_real(x).contiguous() for x in tensors)
    parts = (
        x.tensor_split(tiles) if has_rows and tiles > 1 else (x,) * tiles
        for x, has_rows in zip(inputs, batched, strict=True)
    )
    return list(zip(*parts, strict=True))


@lru_cache(maxsize=1024)
def _signature(
    fusable: Fusable[Any],
    skeleton: Hashable,
    names: tuple[str, ...],
    batched: tuple[bool, ...],
    kinds: tuple[tuple[torch.Size, torch.dtype], ...],
    device: torch.device,
    lanes: bool,
) -> Signature:
    operands: list[Operand] = []
    lengths: dict[str, int] = {}
    for name, has_rows, (size, dtype) in zip(names, batched, kinds, strict=True):
        shape: list[int | str] = list(size)
        for axis, length in ((0, "rows"), fusable.varying.get(name, (0, "rows"))) * has_rows:
            if size[axis]:  # An empty axis stands for a value that the step does without.
                shape[axis] = length
                # The kernel checks no shapes, and would read past the end of the shorter tensor.
                if lengths.setdefault(length, size[axis]) != size[axis]:
                    raise ValueError(f"{name} has {size[axis]} {length}, not {lengths[length]}")
        operands.append(Operand(tuple(shape), dtype, has_rows))
    return Signature(fusable.step, skeleton, tuple(operands), device, lanes)
