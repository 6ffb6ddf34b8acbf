"""Row-wise operations on dataclasses whose tensors share a leading batch axis."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor


class Rows:
    """A mixin that maps over tensor and nested `Rows` fields and keeps all others."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply `function` to each tensor, together with its counterparts in `others`."""
        result = object.__new__(type(self))
        fields, counterparts = vars(result), [vars(x) for x in others]
        for name, value in vars(self).items():
            if isinstance(value, Rows):
                value = value.map(function, *[x[name] for x in counterparts])
            elif isinstance(value, Tensor):
                value = function(value, *[x[name] for x in counterparts])
            fields[name] = value
        return result

    def take(self, rows: Tensor | slice) -> Self:
        """The rows at an index tensor or a slice."""
        if isinstance(rows, slice):
            return self.map(lambda tensor: tensor if rows == slice(None) else tensor[rows])
        return self.map(lambda tensor: tensor.index_select(0, rows))

    def repeat(self, times: int) -> Self:
        """Each row `times` times in succession."""
        return self if times == 1 else self.map(lambda x: x.repeat_interleave(times, 0))

    def where(self, keep: Tensor, other: Self) -> Self:
        """These rows where `keep` (B,) holds, and those of `other` elsewhere."""
        masks = [keep]

        def chosen(a: Tensor, b: Tensor) -> Tensor:
            while len(masks) < a.dim():
                masks.append(masks[-1].unsqueeze(1))
            return torch.where(masks[a.dim() - 1], a, b)

        return self.map(chosen, other)

    def put(self, rows: Tensor, other: Self) -> Self:
        """A copy in which `rows` are replaced by the rows of `other`."""
        return self.map(lambda a, b: a.index_copy(0, rows, b), other)

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        """The rows of all parts, in order."""
        return parts[0].map(lambda *tensors: torch.cat(tensors), *parts[1:])
