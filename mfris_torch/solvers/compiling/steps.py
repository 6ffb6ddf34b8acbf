"""Calling a step through its kernel, and eagerly where there can be none."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from mfris_torch.physics.constants import constant
from mfris_torch.solvers.compiling.arguments import Leaf, as_real, flatten
from mfris_torch.solvers.compiling.graphs import Operand, Signature
from mfris_torch.solvers.compiling.kernels import Kernel
from mfris_torch.solvers.compiling.lanes import into_lanes, out_of_lanes
from mfris_torch.solvers.compiling.supply import kernel_for

Result = TypeVar("Result")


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
        kernel, _, tensors = call
        result: Result = kernel.form.filled(kernel.run(*[x.contiguous() for x in tensors]))
        return result

    def repeated(self, fixed: Any, state: Result, times: int) -> Result:
        """`state = step(fixed, state)` several times, by a kernel that gives each row a lane."""
        if not times or (call := self._prepared((fixed, state), lanes=True)) is None:
            for _ in range(times):
                state = self.step(fixed, state)
            return state
        kernel, batched, tensors = call
        count, changing = len(tensors[-1]), len(kernel.form.is_complex)
        tensors = [
            into_lanes(x) if has_rows else x[..., None].contiguous()
            for x, has_rows in zip(tensors, batched, strict=True)
        ]
        kept, moving = tensors[:-changing], tensors[-changing:]
        for _ in range(times):
            moving = [x.contiguous() for x in kernel.run(*kept, *moving)]
        result: Result = kernel.form.filled([out_of_lanes(x, count) for x in moving])
        return result

    def _prepared(
        self, arguments: tuple[Any, ...], lanes: bool
    ) -> tuple[Kernel, tuple[bool, ...], list[Tensor]] | None:
        """The kernel, which of its inputs have a batch axis, and those inputs."""
        leaves: list[Leaf] = []
        skeleton = flatten(arguments, leaves)
        values, names, batched = zip(*leaves, strict=True)
        rows = (as_real(x) for x, _, has_rows in leaves if has_rows)
        like = next(x for x in rows if x.is_floating_point())
        numbers = iter(constant([x for x in values if isinstance(x, float)], like))
        tensors = [next(numbers) if isinstance(x, float) else x for x in values]
        # A kernel has no gradient, and would bypass a subclass.
        if type(like) is not Tensor or (
            torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        ):
            return None
        kinds = tuple([(x.shape, x.dtype) for x in tensors])
        kernel = kernel_for(_signature(self, skeleton, names, batched, kinds, like.device, lanes))
        return None if kernel is None else (kernel, batched, [as_real(x) for x in tensors])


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
