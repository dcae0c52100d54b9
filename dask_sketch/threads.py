"""Threads: one for BLAS while dask supplies the parallelism, and all of them on the driver."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from itertools import pairwise

from threadpoolctl import ThreadpoolController

_CYCLES_FOR_A_THREAD = 1e6  # waking one costs about a quarter of this
_CYCLES_IN_A_PIECE = 1e7  # some milliseconds, beside which handing a piece to a thread is nothing

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


def _renew_lock() -> None:
    """A forked process may inherit the lock from a thread that is not there to release it."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@lru_cache(maxsize=1)
def _controller(n_modules: int) -> ThreadpoolController:
    # Finding the libraries takes milliseconds, and only an import can load another.
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the first thread in sets it and the last one out lifts it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def in_parallel(function: Callable[[int, int], None], count: int, cycles: float) -> None:
    """Call `function(start, stop)` on stretches of `range(count)`, on as many cores as repay it.

    `cycles` is about what the whole costs. `function` must release the GIL to gain anything.
    """
    threads = min(_cores(), count, int(cycles / _CYCLES_FOR_A_THREAD))
    if threads < 2:
        function(0, count)
        return
    # Spare pieces even out the threads' speeds.
    pieces = min(max(threads, int(cycles / _CYCLES_IN_A_PIECE)), 8 * threads, count)
    waiting = iter(list(pairwise(count * piece // pieces for piece in range(pieces + 1))))

    def work() -> None:
        for stretch in waiting:
            function(*stretch)

    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        list(waiting)  # after an error, nobody starts another piece
        # Waiting only for those that have started lets calls nest.
        for other in others:
            if not other.cancel():
                other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork leaves the threads behind."""
    return ThreadPoolExecutor(_cores(), "dask-sketch")


@cache
def _cores() -> int:
    from joblib import cpu_count  # which knows of a container's limits

    return cpu_count()
