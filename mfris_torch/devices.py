"""Choosing a device."""

import torch

from mfris_torch.errors import InputError, unknown
from mfris_torch.options import DEVICES


def resolve_device(name: str | torch.device) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `cuda:N`."""
    kind, _, number = str(name).partition(":")
    if kind not in DEVICES or (number and not number.isdigit()):
        raise unknown("device", str(name), DEVICES)
    if kind == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(f"device '{name}' was asked for, but CUDA is not available there; use cpu")
    return torch.device(name)


def gpus_of(name: str | torch.device) -> list[int]:
    """The GPUs that a long run may use: all for `cuda`, one for `cuda:N`, none for the CPU."""
    device = resolve_device(name)
    if device.type != "cuda":
        return []
    return list(range(torch.cuda.device_count())) if device.index is None else [device.index]
