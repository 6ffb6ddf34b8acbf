"""Running independent tasks in this process, on local workers or on a Dask cluster."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from itertools import chain, islice
from typing import Any, TypeVar

from mfris_torch.errors import InputError, WorkerError, require_count
from mfris_torch.runs.signals import stopping_on_sigterm
from mfris_torch.runs.threads import available_cores, limited_threads

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

_MOST_RESTARTS = 3
_DASK_IN_FLIGHT = 2048
_TASK_LOCK = threading.RLock()


def run_tasks(
    tasks: Iterable[tuple[Key, Callable[[], Result]]],
    workers: int | None = None,
    scheduler: str | None = None,
    gpus: Sequence[int] = (),
) -> Iterator[tuple[Key, Result]]:
    """Yield each task's key and result as it finishes. A dead worker's tasks are run again.

    Every task runs on one thread, so its result does not depend on where it ran.

    Args:
        tasks: keys with picklable functions; consumed lazily.
        workers: local processes; all cores by default, and 1 means this process.
        scheduler: the address of a Dask scheduler, used instead of local processes.
        gpus: if given, there is at most one process for each, with it as its current device.
    """
    workers = available_cores() if workers is None else workers
    require_count("workers", workers, high=4096)
    workers = min(workers, len(gpus) or workers)
    remaining = iter(tasks)
    head = list(islice(remaining, workers))
    remaining = chain(head, remaining)
    if scheduler is not None and head:
        return _on_dask(remaining, scheduler)
    if len(head) <= 1:
        return ((key, _run_alone(task)) for key, task in remaining)
    return _on_processes(remaining, len(head), gpus)


def _run_alone(task: Callable[[], Result]) -> Result:
    # Compiled programs are shared within a process, and a Dask worker may have several threads.
    with _TASK_LOCK, limited_threads(1):
        return task()


def _drain(
    executor: Executor, tasks: Iterator[tuple[Key, Any]], unfinished: dict[Key, Any], window: int
) -> Iterator[tuple[Key, Any]]:
    """Keep `window` tasks in flight. `unfinished` always holds those taken and not yet yielded."""
    running: dict[Future[Any], Key] = {}
    queue = chain(list(unfinished.items()), tasks)
    while True:
        for key, task in islice(queue, window - len(running)):
            unfinished[key] = task
            running[executor.submit(_run_alone, task)] = key
        if not running:
            return
        done = wait(running, return_when=FIRST_COMPLETED).done
        for future in sorted(done, key=lambda item: item.cancelled() or bool(item.exception())):
            result, key = future.result(), running.pop(future)
            del unfinished[key]
            yield key, result


def _on_processes(
    tasks: Iterator[tuple[Key, Any]], workers: int, gpus: Sequence[int]
) -> Iterator[tuple[Key, Any]]:
    from loky import ProcessPoolExecutor
    from loky.backend import get_context

    # Loky replaces a worker whose memory has grown, as it does by importing the solvers. No task
    # is lost by that.
    warnings.filterwarnings("ignore", "A worker was restarted while")
    unfinished: dict[Key, Any] = {}
    restarts = 0
    while restarts <= _MOST_RESTARTS:
        free = get_context().SimpleQueue() if gpus else None
        for index in gpus:
            free.put(index)  # type: ignore[union-attr]
        executor = ProcessPoolExecutor(
            workers,
            initializer=_start_worker,
            initargs=(os.getpid(), free),
            env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"},
        )
        try:
            with stopping_on_sigterm():
                for finished in _drain(executor, tasks, unfinished, 2 * workers):
                    restarts = 0
                    yield finished
            return
        except BrokenExecutor:
            restarts += 1
        finally:
            executor.shutdown(kill_workers=True)
    raise WorkerError("worker processes keep dying, perhaps out of memory; try fewer workers")


def _start_worker(parent: int, free_gpus: Any) -> None:
    from tqdm import tqdm

    _follow_parent(parent)
    # Torch's compiler uses tqdm, whose own lock is a semaphore that a killed worker would leak.
    tqdm.set_lock(threading.RLock())
    if free_gpus is not None:
        import torch

        index = free_gpus.get()
        if torch.cuda.is_available():
            torch.cuda.set_device(index)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and exit when it is gone, even if it was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _on_dask(tasks: Iterator[tuple[Key, Any]], address: str) -> Iterator[tuple[Key, Any]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("a scheduler needs the extra: pip install 'mfris-torch[dask]'") from None
    from concurrent.futures import CancelledError

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield from _drain(client.get_executor(pure=False), tasks, {}, _DASK_IN_FLIGHT)
        except (KilledWorker, CancelledError) as error:
            raise WorkerError(f"the cluster at {address} lost a task: {error}") from None
