"""The settings of one study: sizes, powers, geometry, circuit and channel uncertainty."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from numbers import Real
from typing import Any

from mfris_torch import limits
from mfris_torch.errors import InputError, require_count, unknown
from mfris_torch.objective import Objective

SURFACES = ("mf", "self-sustaining", "active", "passive", "none")
HARVESTERS = ("logistic", "linear", "curve")
OBJECTIVES = (
    *("sum-rate", "max-min", "proportional-fair"),
    *("energy-efficiency", "min-power", "secrecy"),
)
# A stored scenario names an objective of one's own after this prefix, and holds no code.
OWN = "own:"
ACCESS_SCHEMES = ("sdma", "noma", "rsma")
SIDES = ("reflect", "refract")
PROTOCOLS = ("energy-splitting", "mode-switching")
UNCERTAINTY_MODELS = ("per-element", "paper")
Position = tuple[float, float, float]

# The keys that are whole numbers, and their limits.
COUNTS = {
    "elements": limits.MAX_ELEMENTS,
    "antennas": limits.MAX_ANTENNAS,
    "users": limits.MAX_USERS,
    "active_elements": limits.MAX_ELEMENTS,
    "phase_bits": 8,
    "eavesdroppers": limits.MAX_USERS - 1,
    "scattering_paths": 1000,
}
_CHOICES = {
    "surface": SURFACES,
    "uncertainty": UNCERTAINTY_MODELS,
    "harvester": HARVESTERS,
    "objective": OBJECTIVES,
    "access": ACCESS_SCHEMES,
    "protocol": PROTOCOLS,
}
_SWITCHES = ("charge_passive_power", "coupled_phases", "harvest_pooled")
_LINKS = ("direct", "bs_surface", "surface_user")
# The keys that format version 1 lacks. A file holds them only where they are changed.
_LATER_KEYS = (
    *("access", "eavesdroppers", "pa_efficiency", "circuit_power_dbm"),
    *("sides", "protocol", "coupled_phases", "harvest_pooled"),
    *("nmse", *(f"nmse_{link}" for link in _LINKS), "outage"),
)
SIZES = ("users", "antennas", "elements")
_POSITIONS = ("bs_position", "surface_position", "user_center")
SURFACE_AXES = ("surface_x", "surface_y", "surface_z")
PROPAGATION = (
    *_POSITIONS,
    *("user_radius", "reference_loss_db", "direct_loss_db", "rician_db"),
    *("exponent_direct", "exponent_bs_surface", "exponent_surface_user"),
    *("rician_bs_surface_db", "scattering_paths", "shadowing_db"),
)
_SCALARS = (
    *("elements", "antennas", "users", "power_dbm", "noise_dbm", "direct_loss_db", "beta_max_db"),
    *("amplifier_inefficiency", "phase_shifter_mw", "bias_mw", "converter_mw", "harvest_max_mw"),
    *("harvest_steepness", "harvest_threshold_mw"),
)
_RANGES = {
    "power_dbm": (-100, 120),
    "noise_dbm": (-200, 100),
    "surface_noise_dbm": (-200, 100),
    "beta_max_db": (0, 60),
    "direct_loss_db": (-100, math.inf),
    "user_radius": (0, 1e6),
    "reference_loss_db": (-100, 200),
    "exponent_direct": (0, 10),
    "exponent_bs_surface": (0, 10),
    "exponent_surface_user": (0, 10),
    "rician_db": (-math.inf, math.inf),
    "rician_bs_surface_db": (-math.inf, math.inf),
    "shadowing_db": (0, 40),
    "supply_mw": (0, 1e9),
    "harvest_efficiency": (0, 1),
    "amplifier_inefficiency": (1, 1e3),
    "phase_shifter_mw": (0, 1e6),
    "bias_mw": (0, 1e6),
    "converter_mw": (0, 1e6),
    "harvest_max_mw": (1e-9, 1e6),
    "harvest_steepness": (1e-3, 1e9),
    "harvest_threshold_mw": (0, 1e6),
    "kappa2": (0, 1),
    "kappa2_direct": (0, 1),
    "kappa2_bs_surface": (0, 1),
    "kappa2_surface_user": (0, 1),
    **dict.fromkeys(("nmse", *(f"nmse_{link}" for link in _LINKS)), (0, 1)),
    "outage": (1e-6, 0.5),
    "pa_efficiency": (1e-3, 1),
    "circuit_power_dbm": (-100, 120),
}
# The keys that say what is maximised.
_OBJECTIVE_KEYS = (
    *("objective", "access", "eavesdroppers", "min_rate", "weights"),
    *("pa_efficiency", "circuit_power_dbm"),
)


def dbm_to_watts(dbm: float) -> float:
    """Convert a power in dBm to watts."""
    return 10 ** (dbm / 10 - 3)


@dataclass(frozen=True)
class Scenario:
    """Immutable settings; the defaults are the paper's. See docs/scenarios.md for each key.

    Lengths are in metres. Any other unit that is not SI stands in the key's name.
    """

    elements: int = 120
    antennas: int = 4
    users: int = 3
    power_dbm: float = 36.0
    noise_dbm: float = -70.0
    surface_noise_dbm: float | None = None
    weights: tuple[float, ...] | None = None

    surface: str = "mf"
    beta_max_db: float = 16.0
    active_elements: int | None = None
    charge_passive_power: bool = False
    amplifier_inefficiency: float = 1.1
    phase_shifter_mw: float = 1.5
    bias_mw: float = 0.3
    converter_mw: float = 2.1e-3
    harvest_max_mw: float = 24.0
    harvest_steepness: float = 150.0
    harvest_threshold_mw: float = 14.0

    bs_position: Position = (5.0, 0.0, 5.0)
    surface_position: Position = (0.0, 5.0, 10.0)
    user_center: Position = (5.0, 40.0, 0.0)
    user_radius: float = 4.0
    reference_loss_db: float = 20.0
    direct_loss_db: float = 0.0
    exponent_direct: float = 2.8
    exponent_bs_surface: float = 2.2
    exponent_surface_user: float = 2.6
    rician_db: float = 3.0

    uncertainty: str = "per-element"
    kappa2: float = 0.0
    kappa2_direct: float | None = None
    kappa2_bs_surface: float | None = None
    kappa2_surface_user: float | None = None

    supply_mw: float = 0.0
    phase_bits: int | None = None
    harvester: str = "logistic"
    harvest_efficiency: float = 0.5
    harvest_curve: tuple[tuple[float, float], ...] | None = None
    objective: str | Objective = "sum-rate"
    min_rate: float | tuple[float, ...] | None = None

    rician_bs_surface_db: float | None = None
    scattering_paths: int | None = None
    shadowing_db: float = 0.0

    access: str = "sdma"
    eavesdroppers: int = 0
    pa_efficiency: float = 1.0
    circuit_power_dbm: float = 30.0

    sides: tuple[str, ...] | None = None
    protocol: str = "energy-splitting"
    coupled_phases: bool = False
    harvest_pooled: bool = False

    nmse: float = 0.0
    nmse_direct: float | None = None
    nmse_bs_surface: float | None = None
    nmse_surface_user: float | None = None
    outage: float = 0.01

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if self.harvester == "curve" and self.harvest_curve is None:
            raise InputError(
                "harvester 'curve' needs harvest_curve, as [input, output] pairs in mW"
            )
        if self.harvester == "linear" and self.harvest_curve is not None:
            raise InputError("give either harvester 'linear' or a harvest_curve, not both")

    def __repr__(self) -> str:
        return f"Scenario({', '.join(f'{key}={x!r}' for key, x in self.changes().items())})"

    def changes(self) -> dict[str, Any]:
        """The keys that differ from the paper's."""
        return {key: x for key, x in self.to_dict().items() if x != getattr(Scenario, key)}

    @property
    def power(self) -> float:
        """The power budget in watts."""
        return dbm_to_watts(self.power_dbm)

    @property
    def noise(self) -> float:
        """The noise power at a user in watts."""
        return dbm_to_watts(self.noise_dbm)

    @property
    def kappas(self) -> tuple[float, float, float]:
        """The relative error radii of h, H and g."""
        direct, first, second = (
            math.sqrt(self.kappa2 if value is None else value)
            for value in (self.kappa2_direct, self.kappa2_bs_surface, self.kappa2_surface_user)
        )
        return direct, first, second

    @property
    def robust(self) -> bool:
        """Whether any channel has bounded errors."""
        return any(self.kappas)

    @property
    def nmses(self) -> tuple[float, ...]:
        """The power of the Gaussian errors of h, H and g, over that of their link."""
        own = (getattr(self, f"nmse_{link}") for link in _LINKS)
        return tuple(self.nmse if x is None else x for x in own)

    @property
    def estimated(self) -> bool:
        """Whether any channel has Gaussian errors."""
        return any(self.nmses)

    @property
    def uncertain(self) -> bool:
        """Whether any channel has errors of either kind."""
        return self.robust or self.estimated

    @property
    def objective_name(self) -> str:
        """The objective as a file records it."""
        own = self.objective
        return own if isinstance(own, str) else OWN + own.name

    @property
    def beyond_rates(self) -> bool:
        """Whether the objective is more than the sum or the least of SDMA's rates."""
        plain = self.objective in OBJECTIVES[:2] and self.access == "sdma"
        return not plain or self.eavesdroppers > 0

    @property
    def general(self) -> bool:
        """Whether the objective needs the general mechanism. A plain sum or least rate does not."""
        return self.beyond_rates or self.estimated

    def streams(self, receivers: int) -> int:
        """S, the columns of F."""
        own = getattr(self.objective, "streams", None)
        return own or receivers - self.eavesdroppers + (self.access == "rsma")

    def served(self, receivers: int) -> int:
        """How many of the receivers have a stream, and so a rate."""
        return min(receivers, self.streams(receivers) - (self.access == "rsma"))

    @property
    def fair(self) -> bool:
        """Whether the least rate, or a floor on the rates, is asked for."""
        floors = self.min_rate if isinstance(self.min_rate, tuple) else (self.min_rate,)
        return self.objective == "max-min" or any(floors)

    def rate_floors(self, users: int) -> tuple[float, ...]:
        """One floor in bit/s/Hz for each of `users` users; zero where there is none."""
        if not isinstance(self.min_rate, tuple):
            return (self.min_rate or 0.0,) * users
        if len(self.min_rate) != users:
            raise InputError(f"min_rate has {len(self.min_rate)} entries for {users} users")
        return self.min_rate

    def user_weights(self, users: int) -> tuple[float, ...]:
        """One weight for each of `users` users."""
        if self.weights is None:
            return (1.0,) * users
        if len(self.weights) != users:
            raise InputError(f"weights has {len(self.weights)} entries for {users} users")
        return self.weights

    def nominal(self) -> "Scenario":
        """The same scenario with perfect channel knowledge."""
        links = {f"{key}_{link}": None for key in ("kappa2", "nmse") for link in _LINKS}
        return self.replace(kappa2=0, nmse=0, outage=Scenario.outage, **links)

    def plain(self) -> "Scenario":
        """The same hardware and channel knowledge, with the sum of all rates as the objective."""
        return self.replace(**{key: getattr(Scenario, key) for key in _OBJECTIVE_KEYS})

    def replace(self, /, **changes: Any) -> "Scenario":
        """A copy with some keys changed, in any letter case. `sides` also sets `users`."""
        settings: dict[str, Any] = {}
        for written, value in changes.items():
            key = scenario_key(written)
            if key in settings:
                raise InputError(f"scenario key '{key}' is given twice")
            settings[key] = value
        axes = {key: settings.pop(key) for key in SURFACE_AXES if key in settings}
        changed = replace(self, **settings)
        if changed.sides and "sides" in settings and "users" not in settings:
            changed = replace(changed, users=len(changed.sides))
        position = tuple(
            _number(key, axes.get(key, value), -1e6, 1e6)
            for key, value in zip(SURFACE_AXES, changed.surface_position, strict=True)
        )
        return replace(changed, surface_position=position)  # type: ignore[arg-type]

    def scalars(self) -> dict[str, float]:
        """The sizes, powers, circuit constants and surface position, as plain numbers."""
        values = {key: getattr(self, key) for key in _SCALARS}
        position = dict(zip(SURFACE_AXES, self.surface_position, strict=True))
        return values | position | {"kappa2": max(self.kappas) ** 2}

    def problem(self) -> dict[str, Any]:
        """The keys that matter once the channels are given."""
        settings = {key: value for key, value in self.to_dict().items() if key not in PROPAGATION}
        return settings | {"weights": self.user_weights(self.served(self.users))}

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value."""
        values = {x.name: getattr(self, x.name) for x in fields(self)}
        return values | {"objective": self.objective_name}

    def stored(self) -> dict[str, Any]:
        """The keys that a file holds."""
        changed = self.changes()
        return {
            key: x for key, x in self.to_dict().items() if key in changed or key not in _LATER_KEYS
        }

    @property
    def format_version(self) -> int:
        """The earliest version of the file formats that can hold this scenario."""
        return 1 + (
            self.objective not in OBJECTIVES[:2] or any(x in self.changes() for x in _LATER_KEYS)
        )

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Scenario":
        """The paper's scenario with `settings` changed."""
        return cls().replace(**settings)


def scenario_key(written: str) -> str:
    """The scenario key that `written` spells, in any letter case."""
    key = written.strip().lower().replace("-", "_")
    keys = [field.name for field in fields(Scenario)] + list(SURFACE_AXES)
    if key not in keys:
        raise unknown("scenario key", written, keys)
    return key


def _checked(key: str, value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if key in COUNTS:
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        require_count(
            key, value, low=int(key not in ("active_elements", "eavesdroppers")), high=COUNTS[key]
        )
        return value
    if key == "objective" and (isinstance(value, Objective) or str(value).startswith(OWN)):
        return value
    if key == "objective" and callable(value):
        return Objective(value)
    if key in _CHOICES:
        return _choice(key, value, _CHOICES[key])
    if key == "sides":
        value = [value] if isinstance(value, str) else value
        if not isinstance(value, list | tuple) or not value:
            raise InputError(f"sides must list reflect or refract for each receiver, not {value!r}")
        return tuple(_choice("side", item, SIDES) for item in value)
    if key in _POSITIONS:
        if not isinstance(value, list | tuple) or len(value) != 3:
            raise InputError(f"{key} must be three numbers [x, y, z], not {value!r}")
        return tuple(_number(key, item, -1e6, 1e6) for item in value)
    if key == "weights":
        value = [value] if isinstance(value, Real) else value
        if not isinstance(value, list | tuple):
            raise InputError(f"weights must be a list such as [1,2,1], not {value!r}")
        weights = tuple(_number("each of weights", item, 0, 1e9) for item in value)
        if not any(weights):
            raise InputError("weights must hold at least one number above zero")
        return weights
    if key == "min_rate":
        if not isinstance(value, list | tuple):
            return _number(key, value, 0, 1e3)
        floors = tuple(_number("each of min_rate", item, 0, 1e3) for item in value)
        return floors[0] if len(floors) == 1 else floors
    if key == "harvest_curve":
        return _curve(value)
    if key in _SWITCHES:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}")
        return value
    return _number(key, value, *_RANGES[key])


def _choice(key: str, value: Any, choices: tuple[str, ...]) -> str:
    choice = str(value).strip().lower().replace("_", "-")
    if choice not in choices:
        raise unknown(key, str(value), choices)
    return choice


def _curve(value: Any) -> tuple[tuple[float, float], ...]:
    """Measured points, sorted by their input."""
    rows = value if isinstance(value, list | tuple) else ()
    rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    if not rows or not all(isinstance(row, list | tuple) and len(row) == 2 for row in rows):
        raise InputError(
            "harvest_curve must be [input, output] pairs in mW, such as [[1,0.3],[10,5]], "
            f"not {str(value)[:80]}"
        )
    name = "each power of harvest_curve (in mW, not dBm)"
    points = sorted({(_number(name, x, 0, 1e9), _number(name, y, 0, 1e9)) for x, y in rows})
    for received, harvested in points:
        if harvested > received:
            raise InputError(
                f"harvest_curve gives out more than it takes in: {harvested:g} mW for "
                f"{received:g} mW"
            )
    for (before, low), (after, high) in pairwise(points):
        if after == before:
            raise InputError(f"harvest_curve has two outputs for an input of {after:g} mW")
        if high < low:
            raise InputError(
                f"harvest_curve falls from {low:g} to {high:g} mW between inputs of {before:g} "
                f"and {after:g} mW"
            )
    if not points[-1][0]:
        raise InputError("harvest_curve needs a point with an input above zero")
    return tuple(points)


def _number(key: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{key} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


# The paper's setting, with and without a strong direct link.
ONE_SIDED = {"paper": Scenario(), "blocked": Scenario(direct_loss_db=30.0)}
BUILT_IN = ONE_SIDED | {
    "two-sided": ONE_SIDED["blocked"].replace(sides=["reflect", "reflect", "refract", "refract"])
}
