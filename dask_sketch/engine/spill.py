"""Values that wait between tasks: in memory while they are few, and then on disk.

dask's local schedulers never spill, so here a process that holds too much writes to temporary
files. A cluster's workers spill by themselves, and only need to be told a value's true size.
"""

from __future__ import annotations

import ctypes
import os
import pickle
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any, Generic, TypeVar

import dask

from dask_sketch.engine.dask_internals import on_a_worker

MEMORY_BYTES = 2**28  # of parcels in one process, before the next ones go to disk
_TRIM_BYTES = 2**24  # of freed parcels, between two trims of the heap

Value = TypeVar("Value")


def _trim_heap() -> None:
    """Hand back to the system the free space in glibc's heap, which large arrays do not reuse."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(0)


def return_free_memory() -> None:
    """On a worker, hand back to the system what freed parcels and Arrow tables have left behind.

    dask pauses a worker for its resident size, and a paused one runs no task that could shrink it.
    """
    if on_a_worker():
        _trim_heap()
        if "pyarrow" in sys.modules:
            sys.modules["pyarrow"].default_memory_pool().release_unused()


class _Meter:
    """The bytes of the parcels that this process holds in memory."""

    def __init__(self) -> None:
        self.total = 0
        self._freed = 0  # since the heap was last trimmed
        self._lock = threading.RLock()  # the garbage collector may free a parcel during `add`

    def add(self, count: int) -> None:
        with self._lock:
            self.total += count

    def remove(self, count: int) -> None:
        """Note a freed parcel. The heap is trimmed here too, so that spilling shrinks a worker."""
        with self._lock:
            self.total, self._freed = self.total - count, self._freed + count
            if self._freed >= _TRIM_BYTES and not sys.is_finalizing():
                self._freed = 0
                _trim_heap()


_in_memory = _Meter()


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked process inherits its parent's finalizers
        with suppress(FileNotFoundError):
            os.remove(path)


class Spool:
    """A private temporary file for one writer. It is removed with the last parcel in it."""

    def __init__(self) -> None:
        self._path: str | None = None

    def append(self, content: bytes) -> int:
        """Write `content`, and give the place where it starts."""
        if self._path is None:
            folder = dask.config.get("temporary-directory", None)
            if folder:
                os.makedirs(folder, exist_ok=True)
            handle, self._path = tempfile.mkstemp(prefix="dask-sketch-", dir=folder)
            os.close(handle)
            weakref.finalize(self, _remove, self._path, os.getpid())
        try:
            with open(self._path, "ab") as file:
                start = file.tell()
                file.write(content)
        except OSError as error:
            raise OSError(
                f"Cannot write temporary data to {os.path.dirname(self._path)} ({error.strerror}). "
                "Set TMPDIR, or dask's temporary-directory, to a disk with more room."
            ) from error
        return start

    def read(self, start: int, size: int) -> bytes:
        assert self._path is not None
        with open(self._path, "rb") as file:
            file.seek(start)
            return file.read(size)


class Parcel(Generic[Value]):
    """A pickled value, in memory or in a spool. Sent to another process, it takes its bytes along.

    Unlike a slice of an array, it keeps nothing else alive, and dask sees its exact size.
    """

    __slots__ = ("_content", "_spool", "_start", "size")

    def __init__(self, content: bytes, spool: Spool | None = None) -> None:
        self.size, self._spool, self._start, self._content = len(content), spool, 0, b""
        if spool is None:
            self._content = content
            _in_memory.add(self.size)
        else:
            self._start = spool.append(content)

    @classmethod
    def of(cls, value: Value, spool: Spool | None = None) -> Parcel[Value]:
        """A copy of `value`. If it has to go to disk, it goes to `spool` or to a new file."""
        content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        if _in_memory.total + len(content) <= MEMORY_BYTES or on_a_worker():
            return cls(content)
        return cls(content, spool or Spool())

    def open(self) -> Value:
        """A new copy of the value."""
        return pickle.loads(self._bytes())

    def _bytes(self) -> bytes:
        return self._content if self._spool is None else self._spool.read(self._start, self.size)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._bytes(),)

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + sys.getsizeof(self._content)

    def __del__(self, meter: _Meter = _in_memory) -> None:  # at exit, the global may be gone
        meter.remove(len(self._content))
