"""The result of every method."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfris_torch.physics.channels import row_index
from mfris_torch.scenario import Scenario
from mfris_torch.version import __version__

STATUSES = (
    *("ok", "repaired", "solver-failed", "surface-off-unpowered", "surface-off-no-gain"),
    *("min-rate-missed", "infeasible", "constraint-missed", "objective-undefined"),
)
STATUS_TEXT = np.array(STATUSES).dtype
REQUIRED_TENSORS = ("F", "v", "alpha", "rates", "sum_rate", "feasible")
TENSOR_FIELDS = (
    *(*REQUIRED_TENSORS, "worst_case_sum_rate", "v_refract", "decoding_order", "common_shares"),
    *("expected_rates", "expected_sum_rate", "objective_value"),
)


@dataclass
class Solution:
    """Designs for B realizations, all scored and checked by the same model.

    Attributes:
        F: (B, N, S) beamformers in sqrt(W), one for each stream.
        v: (B, M) surface coefficients; on a two-sided surface, the reflecting ones.
        alpha: (B, M) int8 modes; 1 amplifies, 0 harvests.
        rates: (B, K) in bit/s/Hz, on the given channels, for the receivers that have a stream.
        sum_rate: (B,) their weighted sum.
        feasible: (B,) the outcome of `check_feasibility`.
        status: (B,) strings from `STATUSES`; docs/api.md explains them.
        scenario: the settings, with the sizes of the channels.
        worst_case_sum_rate: (B,) the certified lower bound, when kappa2 is above zero.
        seconds, cores: the wall time of the solving, and the cores that it was given.
        history: for `ao`, one record of each realization's run.
        fingerprints: (B,) checksums that tie each row to its channels.
        v_refract: (B, M) the refracting coefficients of a two-sided surface.
        decoding_order: (B, K) with NOMA, the users from the first decoded to the last.
        common_shares: (B, K) with RSMA, each user's part of the common stream, within `rates`.
        expected_rates, expected_sum_rate: their means over the errors, when nmse is above zero.
        objective_value: (B,) `objective`, where that is none of the rates above.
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
    v_refract: Tensor | None = None
    decoding_order: Tensor | None = None
    common_shares: Tensor | None = None
    expected_rates: Tensor | None = None
    expected_sum_rate: Tensor | None = None
    objective_value: Tensor | None = None

    def __len__(self) -> int:
        return len(self.sum_rate)

    def __getitem__(self, rows: Any) -> "Solution":
        return self.take(row_index(rows, len(self)))

    def __repr__(self) -> str:
        sizes = f"B={len(self)}, N={self.F.shape[1]}, K={self.scenario.users}, M={self.v.shape[1]}"
        timed = f", {self.seconds:.3g} s" if self.seconds else ""
        lines = [f"Solution({self.method!r}, {sizes}{timed})"]
        rates = {"sum-rate": self.sum_rate, "certified": self.worst_case_sum_rate}
        rates["least rate"] = self.rates.amin(1) if self.scenario.fair else None
        rates["expected"], rates["objective"] = self.expected_sum_rate, self.objective_value
        for name, values in rates.items():
            unit = self.scenario.objective_name if name == "objective" else "bit/s/Hz"
            if values is not None and len(values):
                low, mean, high = (
                    float(f(values.detach())) for f in (torch.min, torch.mean, torch.max)
                )
                form = ".4g" if name == "objective" else ".2f"
                lines.append(
                    f"  {name:<10} {mean:{form}} {unit} (from {low:{form}} to {high:{form}})"
                )
        counts = Counter(self.status.tolist()).most_common()
        lines.append(f"  {'feasible':<10} {int(self.feasible.sum())} of {len(self)}")
        lines.append(f"  {'status':<10} {', '.join(f'{n} {name}' for name, n in counts)}")
        return "\n".join(lines)

    @property
    def objective(self) -> Tensor:
        """What the method maximised (B,): certified or expected, if the channels are uncertain."""
        if self.objective_value is not None:
            return self.objective_value
        if self.scenario.objective == "max-min":
            return (self.rates if self.expected_rates is None else self.expected_rates).amin(1)
        choices = (self.worst_case_sum_rate, self.expected_sum_rate, self.sum_rate)
        return next(x for x in choices if x is not None)

    @property
    def coefficients(self) -> Tensor:
        """`v`, followed by any `v_refract`: (B, M) or (B, 2M)."""
        return self.v if self.v_refract is None else torch.cat([self.v, self.v_refract], 1)

    def take(self, rows: slice | Tensor) -> "Solution":
        """The realizations at a slice or an index tensor, with their share of the time."""
        index = rows if isinstance(rows, slice) else rows.tolist()
        fields: dict[str, Any] = {name: values[index] for name, values in self._by_row().items()}
        history = [self.history[row] for row in np.arange(len(self))[index]] if self.history else []
        seconds = self.seconds * len(fields["F"]) / max(1, len(self))
        return replace(self, **fields, history=history, seconds=seconds)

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
