"""What one run of the AO did."""

from dataclasses import dataclass, field


@dataclass
class History:
    """The record of one realization.

    Attributes:
        objective: the best sum-rate so far, in bit/s/Hz, after each alternation. It never falls.
        rank_ratios: lambda_max / trace after each semidefinite program, the least over users.
        penalty: rho at each solve of the penalty algorithm.
        binary_gap: sum alpha (1 - alpha) after each of those solves.
        statuses: how often each "subproblem: solver status" occurred.
        start_modes: the active elements of the best start.
        reinitialisations: of Algorithm 2, in the paper's variant.
    """

    objective: list[float] = field(default_factory=list)
    rank_ratios: list[float] = field(default_factory=list)
    penalty: list[float] = field(default_factory=list)
    binary_gap: list[float] = field(default_factory=list)
    statuses: dict[str, int] = field(default_factory=dict)
    start_modes: list[int] = field(default_factory=list)
    reinitialisations: int = 0

    def count(self, subproblem: str, status: str) -> None:
        """Note one solve."""
        key = f"{subproblem}: {status}"
        self.statuses[key] = self.statuses.get(key, 0) + 1

    @property
    def failed(self) -> bool:
        """Whether there were solves and none succeeded."""
        return bool(self.statuses) and not any("optimal" in key for key in self.statuses)
