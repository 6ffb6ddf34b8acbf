"""How many cores to use, and sharing tasks among threads.

Each task gets one thread to itself. Splitting every small tensor operation among threads instead
makes them wait for each other, which on a busy machine is many times slower.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import TypeVar

Key = TypeVar("Key")
Result = TypeVar("Result")

_SETTING, _own = threading.Lock(), threading.local()


def available_cores() -> int:
    """The cores that this process may use, within affinity and container limits."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return _cores_within(affinity)


@lru_cache(maxsize=1)
def _cores_within(affinity: int | None) -> int:
    """Reading the container's limits takes too long to do it for each realization."""
    from loky import cpu_count

    return int(cpu_count())


def default_threads() -> int:
    """The available cores, or fewer if OMP_NUM_THREADS says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    cores = available_cores()
    return min(cores, int(asked)) if asked.isdecimal() and int(asked) else cores


def torch_threads() -> int:
    """The caller's setting, within the available cores."""
    import torch

    with _SETTING:
        return min(torch.get_num_threads(), available_cores())


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep each torch operation on the thread that calls it."""
    with _torch_threads(1):
        yield


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Hold torch to `threads` threads, and the BLAS libraries under NumPy to one."""
    from threadpoolctl import threadpool_limits

    with _torch_threads(threads), threadpool_limits(1, user_api="blas"):
        yield


@contextmanager
def _torch_threads(threads: int) -> Iterator[None]:
    import torch

    with _SETTING:
        before = torch.get_num_threads()
    if before == threads:
        yield
        return
    outermost = not hasattr(_own, "default")
    default = _own.default = before if outermost else _own.default
    _set_for_this_thread(threads, default)
    try:
        yield
    finally:
        _set_for_this_thread(before, default)
        if outermost:
            del _own.default


def _set_for_this_thread(threads: int, default: int | None = None) -> None:
    """Torch also hands the last setting to every new thread, so another thread sets that back."""
    import torch

    with _SETTING:
        # A thread's first call takes the default, which would overwrite a setting made before it.
        default = default or torch.get_num_threads()
        torch.set_num_threads(threads)
        if threads != default:
            restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
            restorer.start()
            restorer.join()


def run_on_threads(
    tasks: Iterable[tuple[Key, Callable[[], Result]]], threads: int
) -> Iterator[tuple[Key, Result]]:
    """Yield each task's key and result in order. One thread means the calling one."""
    if threads == 1:
        yield from ((key, task()) for key, task in tasks)
        return
    running: deque[tuple[Key, Future[Result]]] = deque()
    pool = ThreadPoolExecutor(threads, "mfris", _set_for_this_thread, (1,))
    try:
        for key, task in tasks:
            running.append((key, pool.submit(task)))
            if len(running) > 2 * threads:
                key, oldest = running.popleft()
                yield key, oldest.result()
        yield from ((key, future.result()) for key, future in running)
    finally:
        pool.shutdown(cancel_futures=True)
