"""Rewriting a graph of complex operations into real ones, which are all that Inductor fuses."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import fx

from mfris_torch.solvers.compiling.lanes import operations

aten = torch.ops.aten

# Operations that treat the real and the imaginary part alike.
_LINEAR = operations(
    "_unsafe_view add cat clone diag_embed diagonal expand gather neg new_zeros permute select "
    "slice slice_scatter squeeze stack sub sum transpose unsqueeze view where zeros_like"
)


class Planes(NamedTuple):
    """A complex value of the graph, as two real ones."""

    real: Any
    imag: Any


class OnPlanes(fx.Transformer):
    """The same graph with each complex value as `Planes`. Inputs and outputs must be real."""

    def __init__(self, module: fx.GraphModule) -> None:
        super().__init__(module)
        self.garbage_collect_values = False  # `_part` looks back past a node's arguments.

    def run_node(self, node: fx.Node) -> Any:
        if node.op != "call_function":
            return super().run_node(node)
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        kind = getattr(node.target, "overloadpacket", None)
        if kind is aten.select and (part := self._part(node)) is not None:
            return part
        if not any(map(_is_complex, (node, *node.all_input_nodes))):
            return super().run_node(node)
        if kind in _RULES:
            return _RULES[kind](*args, **kwargs)
        if kind not in _LINEAR:
            raise NotImplementedError(f"{node.target} on complex values")
        return _on_each_plane(node, args, kwargs)

    def _part(self, select: fx.Node) -> Any:
        """The plane that `.real` or `.imag` picks, without interleaving the two first."""
        source: Any
        source, axis, index = select.args
        if source.target is not aten.view_as_real.default:
            return None
        last = axis in (-1, source.meta["val"].dim() - 1)
        return self.env[source.args[0]][index] if last else None


def _is_complex(node: fx.Node) -> bool:
    value = node.meta.get("val")
    return isinstance(value, torch.Tensor) and value.is_complex()


def _on_each_plane(node: Any, args: Any, kwargs: dict[str, Any]) -> Planes:
    def plane(value: Any, index: int) -> Any:
        if isinstance(value, Planes):
            return value[index]
        return [plane(x, index) for x in value] if isinstance(value, list | tuple) else value

    if kwargs.get("dtype"):
        kwargs = {**kwargs, "dtype": kwargs["dtype"].to_real()}
    if node.target.overloadpacket in (aten.add, aten.sub) and not isinstance(args[1], Planes):
        real = node.target(args[0].real, args[1], **kwargs)
        return Planes(real, aten.expand_as.default(args[0].imag, real))
    return Planes(*(node.target(*plane(args, index), **kwargs) for index in (0, 1)))


def _bilinear(times: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Planes]:
    def product(a: Any, b: Any) -> Planes:
        if isinstance(b, complex):
            turned = Planes(a.imag * -b.imag, a.real * b.imag)
            return _added(turned, product(a, b.real)) if b.real else turned
        if not isinstance(a, Planes):
            return Planes(times(a, b.real), times(a, b.imag))
        if not isinstance(b, Planes):
            return Planes(times(a.real, b), times(a.imag, b))
        return Planes(
            times(a.real, b.real) - times(a.imag, b.imag),
            times(a.real, b.imag) + times(a.imag, b.real),
        )

    return product


def _added(a: Any, b: Planes) -> Planes:
    if not isinstance(a, Planes):
        return Planes(real := a + b.real, aten.expand_as.default(b.imag, real))
    return Planes(a.real + b.real, a.imag + b.imag)


def _conjugate(x: Planes) -> Planes:
    return Planes(x.real, -x.imag)


_multiplied = _bilinear(operator.mul)


def _added_product(x: Any, a: Any, b: Any, value: float = 1) -> Planes:
    if isinstance(a, Planes) or isinstance(b, Planes):
        return _added(x, _multiplied(_multiplied(a, b), value))
    return _added(a * b * value, x)


def _divided(a: Planes, b: Any) -> Planes:
    if isinstance(b, Planes):
        a, b = _multiplied(a, _conjugate(b)), b.real * b.real + b.imag * b.imag
    return Planes(a.real / b, a.imag / b)


def _matrix_product(a: Planes, b: Planes) -> Planes:
    """As a sum of products, so that it fuses with its neighbours."""
    terms = _multiplied(
        Planes(*(aten.unsqueeze.default(x, 3) for x in a)),
        Planes(*(aten.unsqueeze.default(x, 1) for x in b)),
    )
    return Planes(*(aten.sum.dim_IntList(x, [2]) for x in terms))


_RULES: dict[Any, Callable[..., Any]] = {
    aten.complex: Planes,
    aten.sym_size: lambda x, axis: aten.sym_size.int(x.real, axis),
    aten.view_as_complex: lambda x: Planes(*(aten.select.int(x, -1, i) for i in (0, 1))),
    aten.view_as_real: lambda x: aten.stack.default(list(x), -1),
    aten._conj: _conjugate,
    aten._conj_physical: _conjugate,
    aten.conj_physical: _conjugate,
    aten.abs: lambda x: aten.hypot.default(*x),
    aten.angle: lambda x: aten.atan2.default(x.imag, x.real),
    aten.mul: _multiplied,
    aten.addcmul: _added_product,
    aten.div: _divided,
    aten.bmm: _matrix_product,
    aten.baddbmm: lambda offset, a, b: _added(offset, _matrix_product(a, b)),
}
