"""Ending a run in order when a scheduler asks for it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from mfris_torch.errors import Terminated


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into `Terminated`, so that workers and locks are released.

    A handler of the caller's own stays in place.
    """

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
