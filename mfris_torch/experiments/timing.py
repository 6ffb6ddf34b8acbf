"""Solving so that times can be compared: the same cores, and no one-off costs."""

import warnings
from typing import Any

from mfris_torch.api.solving import solve
from mfris_torch.methods.registry import REGISTRY
from mfris_torch.physics.channels import Channels
from mfris_torch.runs.threads import limited_threads
from mfris_torch.scenario import Scenario
from mfris_torch.solution import Solution


def timed_solve(
    channels: Channels, scenario: Scenario, method: str, cores: int, **options: Any
) -> Solution:
    """Solve on `cores` cores: processes for the AO, threads for the batched methods."""
    if not REGISTRY[method].batched:
        return solve(channels, scenario, method, workers=cores, **options)
    with limited_threads(cores):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # A few realizations are likelier than one to need every kernel.
            first = slice(8 if options.get("compile") else 1)
            modes = {"modes": options["modes"][first]} if "modes" in options else {}
            solve(channels[first], scenario, method, **options | modes)
        return solve(channels, scenario, method, **options)


def seconds_each(solution: Solution) -> float:
    """The wall time for each realization."""
    return solution.seconds / len(solution)
