"""The package's errors and warnings."""

import difflib
import signal
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message is one line and names the cause."""


class WorkerError(RuntimeError):
    """A run lost its workers. Finished work is stored, and the same call resumes it."""


class Terminated(SystemExit):
    """A run was asked to stop by SIGTERM before it had finished. The same call resumes it."""

    status = 128 + signal.SIGTERM

    def __init__(self) -> None:
        super().__init__(self.status)


class DataWarning(UserWarning):
    """Channels that can be solved but look wrong."""


class RangeWarning(UserWarning):
    """A scenario outside the range on which the checkpoint was trained."""


class OptionWarning(UserWarning):
    """An option or a key that has no effect."""


def unknown(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one."""
    known = list(choices)
    nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.5)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"
    return InputError(f"unknown {kind} '{name}'; {hint}")


def require_count(name: str, value: object, low: int = 1, high: int | None = None) -> None:
    """Raise unless `value` is a whole number from `low` to `high`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):  # type: ignore[operator]
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
