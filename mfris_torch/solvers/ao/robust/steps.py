"""The two robust subproblems, with the signatures of their perfect-CSI counterparts."""

from typing import Any

import cvxpy as cp
import numpy as np

from mfris_torch.ao_settings import AOSettings
from mfris_torch.limits import MAX_AO_ELEMENTS
from mfris_torch.solvers.ao.conic import solve_program, solved, surface_solver
from mfris_torch.solvers.ao.history import History
from mfris_torch.solvers.ao.instance import Incumbent, Instance
from mfris_torch.solvers.ao.robust import cone_form, lmi_form
from mfris_torch.solvers.ao.robust.setting import Bounds, Expression, Setting
from mfris_torch.solvers.ao.surface import RelaxedSurface

_FORMS: dict[str, Any] = {"cone": cone_form, "lmi": lmi_form}


def beamforming_step(
    instance: Instance, design: Incumbent, v: np.ndarray, settings: AOSettings, history: History
) -> np.ndarray | None:
    """New beamformers (N, K) for coefficients v, with the bounds taken at `design`."""
    if not len(instance.served(design)[0]):
        return None
    active = np.flatnonzero(design.alpha)
    # Without a surface, one element at zero gain keeps every expression's shape valid.
    elements = active if len(active) else np.zeros(1, int)
    setting, form = Setting(instance, design, elements), _FORMS[settings.robust_form]
    beams = cp.Variable(setting.F.shape, complex=True)
    bounds = form.bounds(setting, beams, cp.Constant(v[elements]))
    bounds.constraints.append(cp.norm(cp.vec(beams, order="C")) <= 1)
    if instance.circuit.has_modes and len(active):
        harvest, conditions = form.harvest(setting, beams)
        static = instance.static(design.alpha)
        bounds.constraints += [*conditions, (bounds.draw + static - harvest) / (static + 1e-2) <= 0]
    if not _minimise(setting, bounds, 0.0, "beamforming", settings, history):
        return None
    F = np.zeros_like(design.F)
    F[:, setting.users] = beams.value
    return F


def surface_step(
    instance: Instance,
    design: Incumbent,
    elements: np.ndarray,
    penalty: np.ndarray | None,
    settings: AOSettings,
    history: History,
) -> RelaxedSurface | None:
    """Optimise `elements`, with their modes relaxed under `penalty` if there is one."""
    if not len(instance.served(design)[0]):
        return None
    setting, circuit = Setting(instance, design, elements), instance.circuit
    slots = cp.Variable(len(elements), complex=True)
    modes = cp.Constant(np.ones(len(elements))) if penalty is None else cp.Variable(len(elements))
    bounds = _FORMS[settings.robust_form].bounds(setting, cp.Constant(setting.F), slots)
    bounds.constraints += [cp.square(cp.abs(slots) / circuit.max_amplitude) <= modes, modes <= 1]
    if circuit.has_modes:
        # Each element's harvest is discounted alike, which is exact at the current modes.
        certified, nominal = setting.harvest()[0], instance.harvest(instance.incident(design.F))
        each = nominal * certified / max(nominal @ (1 - design.alpha), 1e-12)
        each = each - circuit.harvesting_draw
        spent = bounds.draw + (each[elements] + circuit.active_draw) @ modes
        bounds.constraints.append((spent - each.sum()) / max(each.sum(), 1e-2) <= 1e-9)
    cost = 0.0 if penalty is None else penalty @ modes
    if not _minimise(setting, bounds, cost, "surface", settings, history):
        return None
    v, alpha = np.zeros_like(design.v), np.zeros_like(design.alpha)
    v[elements], alpha[elements] = slots.value, np.clip(modes.value, 0, 1)
    return RelaxedSurface(v, alpha)


def _minimise(
    setting: Setting,
    bounds: Bounds,
    cost: Expression,
    name: str,
    settings: AOSettings,
    history: History,
) -> bool:
    """Maximise the paper's linearised rate, less `cost`. Returns whether a solution came."""
    terms = zip(
        setting.factor / setting.factor.max(), bounds.inverse_signals, bounds.noises, strict=True
    )
    loss = sum(factor * (inverse + noise) for factor, inverse, noise in terms) + cost
    large = surface_solver(settings.sdp_solver, MAX_AO_ELEMENTS)
    program = cp.Problem(cp.Minimize(loss), bounds.constraints)
    status = solve_program(program, {}, large if settings.robust_form == "lmi" else "CLARABEL")
    history.count(name, status)
    return solved(status)
