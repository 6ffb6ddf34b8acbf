"""The two bounded error models, and samples from them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfris_torch.errors import InputError
from mfris_torch.physics.channels import Channels
from mfris_torch.physics.estimation import sample_gaussian
from mfris_torch.physics.rates import abs2
from mfris_torch.physics.rows import Rows
from mfris_torch.scenario import Scenario

# The axes of h, H and g that one error ball spans.
_BALL_AXES = {"per-element": ((2,), (2,), ()), "paper": ((2,), (1, 2), (2,))}


@dataclass
class Radii(Rows):
    """Error radii, in the units of the channels that they were made from.

    Attributes:
        per_element: the `per-element` model; otherwise `paper`.
        exact_H: whether `kappa_H` is zero.
        kappa_h, kappa_H, kappa_g: the relative radii.
        h: (B, K) xi_h.
        H_rows: (B, M) the radius of each row of H, for `per-element`.
        H: (B,) xi_H, for `paper`.
        g: (B, K) xi_g, for `paper`.
        cascade: (B, K) xi_G of diag(conj(g_k)) H, for `paper`.
    """

    per_element: bool
    exact_H: bool
    kappa_h: float
    kappa_H: float
    kappa_g: float
    h: Tensor
    H_rows: Tensor
    H: Tensor
    g: Tensor
    cascade: Tensor

    @classmethod
    def of(cls, channels: Channels, scenario: Scenario) -> "Radii":
        """The radii of the scenario's error set around the estimate `channels`."""
        kappa_h, kappa_H, kappa_g = scenario.kappas
        h, rows, g = (_norms(x) for x in (channels.h, channels.H, channels.g))
        H = rows.norm(dim=-1)
        return cls(
            per_element=scenario.uncertainty == "per-element",
            exact_H=not kappa_H,
            kappa_h=kappa_h,
            kappa_H=kappa_H,
            kappa_g=kappa_g,
            h=kappa_h * h,
            H_rows=kappa_H * rows,
            H=kappa_H * H,
            g=kappa_g * g,
            cascade=(kappa_H + kappa_g + kappa_H * kappa_g) * g * H[:, None],
        )


def _norms(rows: Tensor) -> Tensor:
    """Over the last axis. The norm of real pairs is much faster than a complex one."""
    return torch.view_as_real(rows.resolve_conj()).flatten(-2).norm(dim=-1)


def sample_channels(
    estimate: Channels,
    scenario: Scenario,
    *,
    on_edge: bool = False,
    generator: torch.Generator | None = None,
) -> Channels:
    """One true channel for each estimate.

    With `nmse` its errors are Gaussian. With `kappa2` they are uniform inside every error ball, or
    on its edge.
    """
    if scenario.estimated:
        if on_edge or scenario.robust:
            raise InputError("Gaussian errors (nmse) have no edge, and exclude kappa2")
        return sample_gaussian(estimate, scenario, generator)
    drawn = []
    for center, kappa, axes in _balls(estimate, scenario):
        error = torch.randn(
            center.shape, dtype=center.dtype, device=center.device, generator=generator
        )
        radius = kappa * _ball_norm(center, axes)
        if not on_edge:
            uniform = torch.rand(
                radius.shape, dtype=radius.dtype, device=radius.device, generator=generator
            )
            radius = radius * uniform ** (radius.numel() / (2 * center.numel()))
        drawn.append(center + error * radius / _ball_norm(error, axes))
    return Channels(*drawn)


def project_channels(channels: Channels, estimate: Channels, scenario: Scenario) -> Channels:
    """The nearest channels within the error set around `estimate`."""
    projected = []
    for name, (center, kappa, axes) in zip("hHg", _balls(estimate, scenario), strict=True):
        error = getattr(channels, name) - center
        length, radius = _ball_norm(error, axes), kappa * _ball_norm(center, axes)
        projected.append(center + error * torch.where(length > radius, radius / length, 1))
    return Channels(*projected)


def unit_directions(gradient: Channels, estimate: Channels, scenario: Scenario) -> Channels:
    """`gradient`, scaled within each error ball to that ball's radius."""
    scaled = []
    for name, (center, kappa, axes) in zip("hHg", _balls(estimate, scenario), strict=True):
        part = getattr(gradient, name)
        length = _ball_norm(part, axes)
        scaled.append(part * torch.where(length > 0, kappa * _ball_norm(center, axes) / length, 0))
    return Channels(*scaled)


def _balls(estimate: Channels, scenario: Scenario) -> list[tuple[Tensor, float, tuple[int, ...]]]:
    centers = (estimate.h, estimate.H, estimate.g)
    return list(zip(centers, scenario.kappas, _BALL_AXES[scenario.uncertainty], strict=True))


def _ball_norm(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    return abs2(x).sum(axes, keepdim=True).sqrt() if axes else x.abs()
