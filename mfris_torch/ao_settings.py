"""The AO's settings. Importing them loads no solver."""

from dataclasses import dataclass

from mfris_torch import limits
from mfris_torch.errors import InputError, require_count, unknown
from mfris_torch.scenario import Scenario

SDP_SOLVERS = ("auto", "sdpa", "clarabel", "scs")
ROBUST_FORMS = ("cone", "lmi")
VARIANTS = ("strengthened", "paper")


@dataclass(frozen=True)
class AOSettings:
    """How hard the AO works.

    Attributes:
        starts: starting designs, each alternated for `trial_rounds`.
        mode_passes: the most runs of the penalty algorithm over all M elements.
        trial_rounds: alternations that a start or a new set of modes gets before it is judged.
        final_rounds: the most alternations on the chosen modes.
        tolerance: the relative gain over five rounds below which the alternation stops.
        extrapolate: try each beamforming step from a point beyond the last surface step.
        penalty_start, penalty_growth, penalty_max: the paper's rho^(0), epsilon and rho_max.
        srocr_step, srocr_iterations: the paper's delta^(0) and T_max.
        rank_tolerance: a matrix is of rank one when lambda_max / trace is within this of 1.
        sdp_solver: for the surface step. `auto` takes Clarabel when small, else SDPA, else SCS.
        robust_form: `cone` scales to any M; `lmi` is the paper's form, for small M.
        variant: `paper` is the algorithm as printed. It has one start and no passes, trials or
            extrapolation, so it reads none of those settings.
    """

    starts: int = 4
    mode_passes: int = 3
    trial_rounds: int = 8
    final_rounds: int = 60
    tolerance: float = 1e-4
    extrapolate: bool = True
    penalty_start: float = 1e-3
    penalty_growth: float = 10.0
    penalty_max: float = 10.0
    srocr_step: float = 0.1
    srocr_iterations: int = 12
    rank_tolerance: float = 1e-3
    sdp_solver: str = "auto"
    robust_form: str = "cone"
    variant: str = "strengthened"

    def __post_init__(self) -> None:
        for name in ("starts", "srocr_iterations"):
            require_count(name, getattr(self, name), high=1000)
        for name in ("mode_passes", "trial_rounds", "final_rounds"):
            require_count(name, getattr(self, name), low=0, high=100_000)
        floors = {"penalty_growth": 1, "penalty_start": 0, "penalty_max": 0, "srocr_step": 0}
        for name, floor in (floors | {"tolerance": 0, "rank_tolerance": 0}).items():
            value = getattr(self, name)
            if not isinstance(value, int | float) or not floor < value < float("inf"):
                raise InputError(f"{name} must be a number above {floor}, not {value!r}")
        offered = {"sdp_solver": SDP_SOLVERS, "robust_form": ROBUST_FORMS, "variant": VARIANTS}
        for name, choices in offered.items():
            if getattr(self, name) not in choices:
                raise unknown(name, str(getattr(self, name)), choices)

    def check_size(self, scenario: Scenario) -> None:
        """Refuse at once a problem whose programs would not finish or not fit in memory."""
        N, M = scenario.antennas, scenario.elements
        if M > limits.MAX_AO_ELEMENTS or N > limits.MAX_AO_ANTENNAS:
            raise InputError(
                f"method 'ao' takes up to {limits.MAX_AO_ELEMENTS} elements and "
                f"{limits.MAX_AO_ANTENNAS} antennas, not {M} and {N}; use method 'search'"
            )
        order = N * (M + 1) + 1
        if scenario.robust and self.robust_form == "lmi" and order > limits.MAX_LMI_ORDER:
            raise InputError(
                f"the robust form 'lmi' would need matrices of order {order} for M={M} and N={N}, "
                f"over the limit of {limits.MAX_LMI_ORDER}; use the form 'cone', which scales"
            )
