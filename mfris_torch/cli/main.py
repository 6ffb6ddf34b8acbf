"""The entry point: one line and an exit status for every expected failure."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mfris_torch.cli.parser import build_parser
from mfris_torch.errors import InputError, Terminated, WorkerError


def main(argv: Sequence[str] | None = None) -> int:
    """Run `mfris`.

    The status is 2 for bad input, 1 for a failed run, 130 after Ctrl-C and 143 after SIGTERM.
    """
    try:
        arguments = build_parser().parse_args(argv)
        from mfris_torch.cli import commands, printing

        with warnings.catch_warnings():
            warnings.showwarning = _warning_printer()
            report, text = getattr(commands, arguments.command)(arguments)
        print(printing.as_json(report) if arguments.json else text, flush=True)
    except InputError as error:
        return _fail(str(error), 2)
    except WorkerError as error:
        return _fail(str(error), 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        return _fail("out of memory; use fewer realizations, workers or effort", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; label, train, sweep and figures resume when run again", 130)
    except Terminated as stop:
        return _fail("terminated before the end; the same command resumes", stop.status)
    return 0


def _fail(message: str, status: int) -> int:
    print(f"mfris: error: {' '.join(message.split())}", file=sys.stderr)
    return status


def _warning_printer() -> Any:
    """Prints each distinct warning once, on one line."""
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            print(f"mfris: warning: {text}", file=sys.stderr)

    return show
