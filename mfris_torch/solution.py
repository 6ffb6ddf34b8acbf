"""The result of every method."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from mfris_torch.scenario import Scenario
from mfris_torch.version import __version__

STATUSES = ("ok", "repaired", "solver-failed", "surface-off-unpowered", "surface-off-no-gain")
STATUS_TEXT = np.array(STATUSES).dtype
TENSOR_FIELDS = ("F", "v", "alpha", "rates", "sum_rate", "feasible", "worst_case_sum_rate")


@dataclass
class Solution:
    """Designs for B realizations, all scored and checked by the same model.

    Attributes:
        F: (B, N, K) beamformers in sqrt(W).
        v: (B, M) surface coefficients.
        alpha: (B, M) int8 modes; 1 amplifies, 0 harvests.
        rates: (B, K) in bit/s/Hz, on the given channels.
        sum_rate: (B,) their weighted sum.
        feasible: (B,) the outcome of `check_feasibility`.
        status: (B,) strings from `STATUSES`; docs/api.md explains them.
        scenario: the settings, with the sizes of the channels.
        worst_case_sum_rate: (B,) the certified lower bound, when kappa2 is above zero.
        seconds, cores: the wall time of the solving, and the cores that it was given.
        history: for `ao`, one record of each realization's run.
        fingerprints: (B,) checksums that tie each row to its channels.
    """

    F: Tensor
    v: Tensor
    alpha: Tensor
    rates: Tensor
    sum_rate: Tensor
    feasible: Tensor
    status: np.ndarray
    scenario: Scenario
    method: str
    seed: int
    fingerprints: np.ndarray
    worst_case_sum_rate: Tensor | None = None
    seconds: float = 0.0
    cores: int = 1
    history: list[dict[str, Any]] = field(default_factory=list)
    version: str = __version__

    def __len__(self) -> int:
        return len(self.sum_rate)

    @property
    def objective(self) -> Tensor:
        """What the method maximised (B,): the certified rate if there is one, else `sum_rate`."""
        return self.sum_rate if self.worst_case_sum_rate is None else self.worst_case_sum_rate

    def take(self, rows: slice) -> "Solution":
        """Some of the realizations, with their share of the time."""
        fields: dict[str, Any] = {name: values[rows] for name, values in self._by_row().items()}
        seconds = self.seconds * len(fields["F"]) / len(self)
        return replace(self, **fields, history=self.history[rows], seconds=seconds)

    @staticmethod
    def assemble(parts: Iterable[tuple[int, "Solution"]], count: int) -> "Solution":
        """Join parts, given in any order with their first rows, holding one part at a time."""
        fields: dict[str, Any] = {}
        history, seconds = {}, 0.0
        for first, part in parts:
            for name, values in part._by_row().items():
                if name not in fields:
                    shape = (count, *values.shape[1:])
                    fields[name] = (
                        values.new_empty(shape)
                        if isinstance(values, Tensor)
                        else np.empty(shape, STATUS_TEXT if name == "status" else values.dtype)
                    )
                fields[name][first : first + len(part)] = values
            history[first] = part.history
            seconds += part.seconds
        records = [record for first in sorted(history) for record in history[first]]
        return replace(part, **fields, history=records, seconds=seconds)

    def _by_row(self) -> dict[str, Any]:
        names = (*TENSOR_FIELDS, "status", "fingerprints")
        return {name: values for name in names if (values := getattr(self, name)) is not None}
