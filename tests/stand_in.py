"""A device that holds real values on the CPU, and refuses to mix with CPU tensors as CUDA does.

Its tensors claim to be on `meta`, the one other device that every build of torch has.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
# About where cuSOLVER is reported to fail.
MOST_MATRICES = 32_000
# CUDA copies between devices, and takes indices from the CPU.
_COPIES = (aten.copy_.default, aten._to_copy.default)
_INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        tensor.held = values
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    on_device, target = any(isinstance(x, OnDevice) for x in tensors), kwargs.get("device")
    if not on_device and target != DEVICE:
        return function(*args, **kwargs)
    checked = [args[0], *args[2:3]] if function in _INDEXING else tensors
    strays = [x for x in checked if not isinstance(x, OnDevice) and x.dim()]
    if on_device and strays and function not in _COPIES:
        raise RuntimeError(f"Expected all tensors to be on the same device in {function}")
    decomposes = any(x in function.__name__ for x in ("linalg_", "cholesky"))
    if (
        decomposes
        and "norm" not in function.__name__
        and args[0].shape[:-2].numel() > MOST_MATRICES
    ):
        raise RuntimeError(f"CUSOLVER_STATUS_INVALID_VALUE: too many matrices in {function}")
    first = args[0] if args else None
    args, kwargs = tree_map_only(OnDevice, lambda x: x.held, (args, kwargs))
    result = function(*args, **kwargs | ({"device": CPU} if target else {}))
    if function._schema.is_mutable and isinstance(first, torch.Tensor):
        return first
    if target == CPU:
        return result
    # The wrapper has no flags for a lazy conjugate or negation.
    return tree_map_only(torch.Tensor, lambda x: OnDevice(x.resolve_conj().resolve_neg()), result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _HostAccess(TorchFunctionMode):
    """What torch does outside the dispatcher, where `meta` would lose the values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        mine = bool(args) and isinstance(args[0], OnDevice)
        if mine and name == "new_tensor":
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if name in ("tensor", "as_tensor") and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if mine and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert a device tensor to numpy; use Tensor.cpu() first")
        if mine and name in ("numpy", "tolist"):
            return function(args[0].detach().cpu(), **kwargs)
        if mine and name == "__getitem__" and isinstance(args[1], list):
            return args[0][torch.tensor(args[1])]
        return function(*args, **kwargs)


@contextmanager
def stand_in_device():
    with _Factories(), _HostAccess():
        yield DEVICE
