"""SDPA in a helper process that is replaced from time to time.

sdpa-python leaks about 35 MB in each solve at M = 120, which would fill a machine within a few
hundred realizations. It also prints from C, which would corrupt `--json` output, and it may call
exit() on a numerical failure.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

# Matrix entries that one helper handles; it has then leaked about 400 MB.
_ENTRIES_PER_HELPER = 3_000_000


class HelperDied(RuntimeError):
    """The helper ended in the middle of a solve."""


class Helper:
    """A stand-in for `sdpap.solve`."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._entries = 0
        atexit.register(self.close)

    def solve(self, A: Any, *arguments: Any) -> Any:
        """Solve in the helper. If it dies, this raises and the next call starts another."""
        if self._process is None:
            self._entries = 0
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump((A, *arguments), self._process.stdin)
            self._process.stdin.flush()
            result = pickle.load(self._process.stdout)
        except BaseException as error:
            self.close()
            if isinstance(error, EOFError | BrokenPipeError | pickle.UnpicklingError):
                raise HelperDied from error
            raise
        if isinstance(result, Exception):
            self.close()
            raise result
        self._entries += A.nnz + A.shape[0]
        if self._entries > _ENTRIES_PER_HELPER:
            self.close()
        return result

    def close(self) -> None:
        """End the helper, which returns its memory."""
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    import sdpap
    from sdpap import sdpaputils

    # The error report, which cvxpy never reads, runs ARPACK for three times as long as the solve.
    sdpaputils.get_primalerror = sdpaputils.get_dualerror = lambda *arguments: 0.0
    with suppress(EOFError):
        while True:
            arguments = pickle.load(sys.stdin.buffer)
            try:
                reply = sdpap.solve(*arguments)
            except Exception as error:  # The caller tells a numerical failure from a wrong call.
                reply = error
            pickle.dump(reply, replies)
            replies.flush()


if __name__ == "__main__":
    _serve()
