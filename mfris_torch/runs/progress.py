"""Progress on standard error."""

import sys
import threading

from tqdm import tqdm


class _Bar(tqdm):
    """tqdm's own lock is a named semaphore, which a worker leaks when it is ended."""

    _lock = threading.RLock()


def progress_bar(
    name: str, total: int, shown: bool, done: int = 0, unit: str = "realization"
) -> tqdm:
    """A bar that appears once the work has taken a second, and is sparse in a log file."""
    return _Bar(
        desc=name,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not shown,
        file=sys.stderr,
        delay=1,
        mininterval=0.2 if sys.stderr.isatty() else 5,
    )
