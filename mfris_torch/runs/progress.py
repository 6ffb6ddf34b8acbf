"""Progress on standard error."""

import sys

from tqdm import tqdm


def progress_bar(
    name: str, total: int, shown: bool, done: int = 0, unit: str = "realization"
) -> tqdm:
    """A bar that appears once the work has taken a second, and is sparse in a log file."""
    return tqdm(
        desc=name,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not shown,
        file=sys.stderr,
        delay=1,
        mininterval=0.2 if sys.stderr.isatty() else 5,
    )
