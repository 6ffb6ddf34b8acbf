"""The channels of a study's points: drawn by one's own function, or fixed."""

import hashlib
import os
from typing import Any

import torch

from mfris_torch.errors import InputError
from mfris_torch.files.channels import load_channels
from mfris_torch.physics.channels import Channels, as_channels
from mfris_torch.scenario import PROPAGATION, SIZES, Scenario

_COUNT = 100


def check_same_channels(scenario: Scenario, base: Scenario, remedy: str) -> None:
    """Raise if `scenario` differs from `base` in a key that would need other channels."""
    for key in (*SIZES, *PROPAGATION):
        if getattr(scenario, key) != getattr(base, key):
            raise InputError(f"{key} changes the channels, which are fixed here; {remedy}")


class ChannelSource:
    """Where a sweep's channels come from. One's own are drawn here, and sent to the workers."""

    def __init__(self, channels: Any, scenario: Scenario, count: int | None, seed: int) -> None:
        self._draw, self._fixed, self._seed = channels if callable(channels) else None, None, seed
        self.scenario, self.count = scenario, count or _COUNT
        self._drawn: dict[Scenario, Channels] = {}
        self._by_digest: dict[str, Channels] = {}
        self._parts: dict[tuple[int, int, int], Channels] = {}
        if channels is not None and not callable(channels):
            fixed = (
                load_channels(channels)
                if isinstance(channels, str | os.PathLike)
                else as_channels(channels)
            )
            if (count or 0) > len(fixed):
                raise InputError(f"count is {count}, but there are only {len(fixed)} realizations")
            self._fixed = self._kept(fixed[:count])
            self.scenario, self.count = scenario.replace(**fixed.sizes), count or len(fixed)

    @property
    def digests(self) -> list[str]:
        """A checksum of each distinct set of one's own channels."""
        return list(self._by_digest)

    def at(self, scenario: Scenario) -> Channels | None:
        """One's own channels for a point, if there are any."""
        if self._fixed is not None:
            check_same_channels(scenario, self.scenario, "pass a function that draws them")
            return self._fixed
        if self._draw is not None and scenario not in self._drawn:
            drawn = as_channels(self._draw(scenario, self.count, self._seed))
            if len(drawn) != self.count:
                raise InputError(
                    f"the function channels gave {len(drawn)} realizations, not {self.count}"
                )
            for size, length in drawn.sizes.items():
                if length != getattr(scenario, size) != getattr(self.scenario, size):
                    raise InputError(
                        f"the function channels gave {length} {size}, not {getattr(scenario, size)}"
                    )
            self._drawn[scenario] = self._kept(drawn)
        return self._drawn.get(scenario)

    def part(self, channels: Channels | None, first: int, count: int) -> Channels | None:
        """A copy of some rows; a pickled slice would carry all the others with it."""
        if channels is not None and (id(channels), first, count) not in self._parts:
            self._parts[id(channels), first, count] = channels[first : first + count].map(
                torch.clone
            )
        return self._parts.get((id(channels), first, count))

    def _kept(self, channels: Channels) -> Channels:
        digest = hashlib.sha256(channels.fingerprints().tobytes()).hexdigest()[:12]
        return self._by_digest.setdefault(digest, channels.to("cpu").map(torch.detach))
