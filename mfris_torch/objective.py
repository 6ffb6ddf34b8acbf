"""An objective of one's own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mfris_torch.errors import InputError, require_count
from mfris_torch.limits import MAX_STREAMS


@dataclass(frozen=True)
class Objective:
    """What to maximise, as functions in torch of a `Link`. Autograd supplies their slopes.

    The solver repeats, drops and reorders rows. A function must therefore treat each row on its
    own, and take all that differs between realizations from the link.

    Attributes:
        value: gives (B,), which is maximised; or (B, T), of which the least term is.
        constraints: gives (B, C), each of which must be at least 0.
        streams: S, the columns of F; by default one for each receiver.
        name: what results record; by default that of `value`.
    """

    value: Callable[[Any], Any]
    constraints: Callable[[Any], Any] | None = None
    streams: int | None = None
    name: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.value) or not (self.constraints is None or callable(self.constraints)):
            raise InputError("an Objective's value and constraints must be functions of a link")
        if self.streams is not None:
            require_count("streams", self.streams, high=MAX_STREAMS)
        own = getattr(self.value, "__name__", type(self.value).__name__).strip("<>")
        object.__setattr__(self, "name", str(self.name or own))

    def __repr__(self) -> str:
        return f"Objective({self.name})"
