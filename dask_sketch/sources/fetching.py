"""Requests that run ahead of the code that needs their answers."""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import zarr

_Item = TypeVar("_Item")

_REQUESTS = 64  # at 30 ms each, that many chunks of 256 kB keep a core busy
_ZARR_DEFAULT = 10
_AHEAD_BYTES = 2**25  # two blocks, so that the next arrives while this one is summarised
_SLOW_SECONDS, _DISK_RATE = 1e-3, 2e8  # a local SSD beats these, and threads then cost time
_SLOW_READS, _DISK_THREADS = 4, 8
_MOST_AHEAD = 256  # chunks, as each has a cost of its own


def request_limit(chunk_bytes: int) -> int:
    """How many chunks of this size one task may have on their way."""
    asked = zarr.config.get("async.concurrency")
    most = _REQUESTS if asked in (None, _ZARR_DEFAULT) else asked
    return max(1, min(most, _AHEAD_BYTES // max(chunk_bytes, 1)))


def _ahead(start: Callable[[_Item], Future], items: Iterable[_Item], limit: int) -> Iterator[Any]:
    """The result of `start` for each item, in order, with `limit` of them begun beforehand."""
    begun = map(start, items)
    pending = deque(islice(begun, limit))
    try:
        while pending:
            pending[0].result()
            pending.extend(islice(begun, 1))
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def on_threads(function: Callable[[_Item], Any], items: Iterable[_Item], limit: int) -> Iterator:
    """`map`, with up to `limit` calls at once."""
    if limit == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(limit, "dask-sketch-read") as pool:
        yield from _ahead(lambda item: pool.submit(function, item), items, limit)


def from_disk(read: Callable[..., Any], items: Iterable[Any], chunk_bytes: int) -> Iterator[Any]:
    """`read` of each file, and once several in a row have been slow, `read(keep=True)` ahead.

    That hides the delay of a spinning disk or a network mount.
    """
    items, n_slow = iter(items), 0
    for item in items:
        started = time.perf_counter()
        content = read(item)
        slow = time.perf_counter() - started > _SLOW_SECONDS + chunk_bytes / _DISK_RATE
        yield content
        if (n_slow := (n_slow + 1) * slow) == _SLOW_READS:
            limit = min(request_limit(chunk_bytes), _DISK_THREADS)
            yield from on_threads(partial(read, keep=True), items, limit)


@cache
def _zarr_loop(process: int) -> asyncio.AbstractEventLoop:
    """The loop on which zarr calls its stores. Their connections work on no other."""
    found = []

    class Witness(zarr.storage.MemoryStore):
        async def get(self, *arguments: Any, **options: Any) -> None:
            found.append(asyncio.get_running_loop())

    with suppress(FileNotFoundError):
        zarr.open_array(Witness(read_only=True), mode="r", zarr_format=3)
    return found[0]


def request(coroutine: Coroutine) -> Future:
    """Begin a call to a zarr store."""
    return asyncio.run_coroutine_threadsafe(coroutine, _zarr_loop(os.getpid()))


def fetched(
    fetch: Callable[[_Item], Coroutine], items: Iterable[_Item], chunk_bytes: int
) -> Iterator[Any]:
    """What `fetch` gets from a zarr store for each item, in order."""
    slots = asyncio.Semaphore(request_limit(chunk_bytes))

    async def in_turn(item: _Item) -> Any:
        async with slots:
            return await fetch(item)

    limit = max(1, min(_MOST_AHEAD, _AHEAD_BYTES // chunk_bytes))
    return _ahead(lambda item: request(in_turn(item)), items, limit)
