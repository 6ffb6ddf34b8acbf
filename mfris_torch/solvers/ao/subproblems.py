"""The pair of convex steps that the AO alternates, bound to one realization."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.solvers.ao.beamforming import beamforming_step
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.ao.robust import steps as robust
from mfris_torch.solvers.ao.surface import RelaxedSurface, surface_step


@dataclass(frozen=True)
class Subproblems:
    """Steps with the arguments of `beamforming_step` and `surface_step`; None means failure."""

    instance: Instance
    settings: AOSettings
    history: History
    beamforming: Callable[[Incumbent, np.ndarray], np.ndarray | None]
    surface: Callable[[Incumbent, np.ndarray, np.ndarray | None], RelaxedSurface | None]

    @classmethod
    def of(cls, instance: Instance, settings: AOSettings) -> "Subproblems":
        """The perfect-CSI steps, or the robust ones if the instance has an error set."""
        history = History()
        steps: tuple[Callable[..., Any], ...] = (beamforming_step, surface_step)
        if instance.problem.radii is not None:
            steps = (robust.beamforming_step, robust.surface_step)
        beamforming, surface = (
            partial(step, instance, settings=settings, history=history) for step in steps
        )
        return cls(instance, settings, history, beamforming, surface)
