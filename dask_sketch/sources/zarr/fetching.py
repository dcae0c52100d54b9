"""Requests to a zarr store, which run ahead of the code that needs their answers."""

import asyncio
import copy
import os
import time
import zlib
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import zarr
from filelock import AsyncFileLock
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem, SimpleCacheFileSystem
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.storage import FsspecStore, WrapperStore

_Item = TypeVar("_Item")

_REQUESTS = 64  # at 30 ms each, that many chunks of 256 kB keep a core busy
_ZARR_DEFAULT = 10
_AHEAD_BYTES = 2**25  # two blocks, so that the next arrives while this one is summarised
_SLOW_SECONDS, _DISK_RATE = 1e-3, 2e8  # a local SSD beats these, and threads then cost time
_SLOW_READS, _DISK_THREADS = 4, 8
_MOST_AHEAD = 256  # chunks, as each has a cost of its own
_SIMPLE_CACHE_LOCKS = 64

_has_turn = ContextVar("has_turn", default=False)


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

    async def limited(item: _Item) -> Any:
        async with slots:
            return await fetch(item)

    limit = max(1, min(_MOST_AHEAD, _AHEAD_BYTES // chunk_bytes))
    return _ahead(lambda item: request(limited(item)), items, limit)


def _cache_of(store: Store) -> CachingFileSystem | None:
    fs = store.fs if isinstance(store, FsspecStore) else None
    fs = getattr(fs, "sync_fs", fs)
    return fs if isinstance(fs, CachingFileSystem) else None


@cache
def _lock(loop: asyncio.AbstractEventLoop, path: str) -> asyncio.Lock:
    return asyncio.Lock()


async def in_turn(store: Store, key: str, get: Callable[[], Awaitable[_Item]]) -> _Item:
    """What `get` gives, once no other thread or process can disturb a cache in front of `store`.

    fsspec's caches show a file while it is still arriving, so requests for one key take turns.
    All but simplecache also rewrite one index of their files, so there all requests take turns.
    """
    fs = _cache_of(store)
    if fs is None or _has_turn.get():
        return await get()
    n_locks = _SIMPLE_CACHE_LOCKS if isinstance(fs, SimpleCacheFileSystem) else 1
    name = zlib.crc32(f"{store.path}/{key}".encode()) % n_locks  # type: ignore[attr-defined]
    path = os.path.join(fs.storage[-1], f".lock-{name}")

    async def locked() -> _Item:
        _has_turn.set(True)
        async with (
            _lock(asyncio.get_running_loop(), path),
            AsyncFileLock(path, run_in_executor=False),
        ):
            return await get()

    # A download runs on in its thread when it is cancelled, so it has to keep the lock.
    return await asyncio.shield(locked())


def _behind_cache(store: Store) -> Store | None:
    if (fs := _cache_of(store)) is None:
        return None
    direct: Any = copy.copy(store)
    is_async = fs.fs.async_impl and fs.fs.asynchronous
    direct.fs = fs.fs if is_async else AsyncFileSystemWrapper(fs.fs, asynchronous=True)
    return direct


class CheckedStore(WrapperStore):
    """A store that gives an object whole, or None if it is surely absent, or else raises.

    `check` is given each object that is asked for whole.
    """

    def __init__(self, store: Store, check: Callable[[np.ndarray], None] | None = None) -> None:
        super().__init__(store)
        self._check, self._direct = check, _behind_cache(store)

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        get = partial(self._store.get, key, prototype, byte_range)
        found = await in_turn(self._store, key, get)
        if found is None and self._direct is not None:  # a cache takes a failure for "not found"
            found = await self._direct.get(key, prototype, byte_range)
        if isinstance(byte_range, RangeByteRequest):
            if found is not None and len(found) < byte_range.end - byte_range.start:
                raise ValueError(f"The shard {key!r} is cut short. Write or copy the array again.")
        elif found is not None and byte_range is None and self._check:
            self._check(found.as_numpy_array())
        return found
