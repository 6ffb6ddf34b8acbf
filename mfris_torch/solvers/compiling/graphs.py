"""Tracing a step into a graph of real operations that serves any length of the varying axes."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch._ops import OpOverload

from mfris_torch.solvers.compiling.arguments import Leaf, as_real, flatten, rebuild
from mfris_torch.solvers.compiling.lanes import LANES, InLanes
from mfris_torch.solvers.compiling.planes import OnPlanes
from mfris_torch.solvers.compiling.tracing import tracing

aten = torch.ops.aten

# Typical lengths of the axes that vary, which guide the compiler's choices.
_TYPICAL = {"rows": 37, "listed": 29, "slots": 13, "elements": 121}
# Operations that are traced as others: a bias that fuses with what follows it, and autograd's own.
_SIMPLER: dict[Any, Callable[..., Tensor]] = {
    aten.addmm.default: lambda bias, a, b: a.mm(b) + bias,
    aten.select_backward.default: lambda x, size, *at: x.new_zeros(size).select_scatter(x, *at),
    aten.slice_backward.default: lambda x, size, *at: x.new_zeros(size).slice_scatter(x, *at),
    aten.diagonal_backward.default: lambda x, _, *at: x.diag_embed(*at),
}


class Operand(NamedTuple):
    """The kind of one tensor. A length that may vary is a name from `_TYPICAL`."""

    shape: tuple[int | str, ...]
    dtype: torch.dtype
    batched: bool


class Signature(NamedTuple):
    """All that a graph fixes. With `lanes` it takes its tensors as `into_lanes` gives them."""

    step: Callable[..., Any]
    skeleton: Hashable
    operands: tuple[Operand, ...]
    device: torch.device
    lanes: bool


def traced(signature: Signature) -> tuple[fx.GraphModule, list[Any]]:
    """The graph, and stand-ins for its inputs."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def on_real_tensors(*tensors: Tensor) -> list[Tensor]:
        values = (
            torch.view_as_complex(x) if operand.dtype.is_complex else x
            for x, operand in zip(tensors, signature.operands, strict=True)
        )
        leaves: list[Leaf] = []
        flatten(signature.step(*rebuild(signature.skeleton, values)), leaves)
        return [as_real(x).contiguous() for x, *_ in leaves]

    stand_in = _stand_ins(signature.device)
    inputs = [stand_in(x) for x in signature.operands]
    with tracing():
        graph = make_fx(on_real_tensors, _SIMPLER, tracing_mode="symbolic")(*inputs)
    graph = _pruned(OnPlanes(_pruned(graph)).transform())
    if signature.lanes:
        graph = InLanes(graph).transform()
        inputs = [stand_in(x, LANES if x.batched else 1) for x in signature.operands]
    return graph, inputs


def _stand_ins(device: torch.device) -> Callable[..., Any]:
    """A maker of real tensors without data, whose varying lengths are symbols."""
    from torch._dynamo.source import ConstantSource
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

    shapes = ShapeEnv()
    mode = FakeTensorMode(shape_env=shapes)

    @cache
    def symbol(name: str) -> Any:
        source, length = ConstantSource(name), _TYPICAL[name]
        expression = shapes.create_symbol(length, source, DimDynamic.DYNAMIC)
        return shapes.create_symintnode(expression, hint=length, source=source)

    def stand_in(operand: Operand, *lanes: int) -> Tensor:
        shape = [symbol(x) if isinstance(x, str) else x for x in operand.shape]
        dtype, pair = operand.dtype, [2] * operand.dtype.is_complex
        with mode:
            real = dtype.to_real() if pair else dtype
            return torch.empty([*shape, *pair, *lanes], dtype=real, device=device)

    return stand_in


def _pruned(graph: fx.GraphModule) -> fx.GraphModule:
    """The graph without unused or repeated operations, each of which costs time to compile."""
    from torch._functorch.compile_utils import fx_graph_cse

    for node in graph.graph.nodes:
        if isinstance(node.target, OpOverload) and node.target._schema.is_mutable:
            raise NotImplementedError(f"{node.target} writes to a tensor that others may share")
        if node.op == "get_attr":
            raise NotImplementedError("a step holds a tensor that is none of its arguments")
        if node.target in (aten.alias.default, aten.detach.default):
            node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code()
    return fx.GraphModule(graph, fx_graph_cse(graph.graph))
