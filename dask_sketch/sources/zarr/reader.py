"""Reading a zarr array without the hand-overs and copies that it does not need."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, StorePath

from dask_sketch.rows.blocks import ChunkCounts
from dask_sketch.rows.grid import Axis, Box, Grid, Overlap
from dask_sketch.sources.zarr.decoding import ChunkDecoder, scratch
from dask_sketch.sources.zarr.fetching import (
    CheckedStore,
    fetched,
    from_disk,
    on_threads,
    request,
    request_limit,
)
from dask_sketch.sources.zarr.shards import Shards, get_bytes

_LARGEST_WHOLE_SHARD = 2**24  # bytes
_SHARD_PART_BYTES = 2**21  # inner chunks are joined up to this, so that dask does not see too many
_thread = threading.local()


def _folder(store: Any) -> Path | None:
    """Where a plain local store is. A subclass may read in its own way, so it does not count."""
    if type(store) is LocalStore:
        return store.root.absolute()
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Path(store.path).absolute()
    return None


def stored_chunks(array: Any) -> tuple[Any, ...]:
    """The shape of a chunk or shard; on a rectilinear grid, all their lengths along each axis."""
    try:
        return array.shards or array.chunks
    except NotImplementedError:
        return array.write_chunk_sizes


def chunks_to_read(array: zarr.Array) -> tuple[Any, ...]:
    """`stored_chunks`, except that a large shard is divided along its inner chunks."""
    whole, shards = stored_chunks(array), Shards.of(array)
    if shards is None or math.prod(whole) * array.dtype.itemsize <= _LARGEST_WHOLE_SHARD:
        return whole
    shape = list(shards.inner.chunks)
    for axis, count in reversed(list(enumerate(shards.counts))):
        room = max(_SHARD_PART_BYTES // (math.prod(shape) * array.dtype.itemsize), 1)
        shape[axis] *= max(n for n in range(1, min(count, room) + 1) if count % n == 0)
    return tuple(shape)


def _stored_grid(array: zarr.Array) -> tuple[Grid, tuple[int, ...] | None]:
    """The chunks or shards, and their shape if they all have the same."""
    steps = stored_chunks(array)
    if isinstance(steps[0], tuple):
        return Grid.of(steps), None
    axes = (Axis(range(0, n, step), n) for n, step in zip(array.shape, steps, strict=True))
    return Grid(tuple(axes)), steps


@contextmanager
def counting() -> Iterator[list[ChunkCounts]]:
    """Gives a list of what this thread meets as it indexes any `ZarrReader`."""
    found: list[ChunkCounts] = []
    _thread.counts = found
    try:
        yield found
    finally:
        _thread.counts = None


class ZarrReader:
    """Stands in for a zarr array of numbers.

    An absent chunk holds the fill value, but only for a process that can see the array.
    """

    def __init__(self, array: zarr.Array) -> None:
        self.array = array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self._shards = Shards.of(array)
        unsharded = self._shards.inner if self._shards else array
        self.grid, chunk_shape = _stored_grid(unsharded)
        self._decoder = ChunkDecoder(unsharded, chunk_shape)
        self._chunk_bytes = self.grid.largest * self.dtype.itemsize
        self._folder = _folder(array.store)
        self._fill = np.array(0 if array.fill_value is None else array.fill_value, array.dtype)

    def __reduce__(self) -> Any:
        return _restored, (self.array, self._folder)

    def __getattr__(self, name: str) -> Any:
        if name in ("oindex", "vindex"):  # xarray uses these for scattered indices
            return getattr(self._through_zarr(), name)
        raise AttributeError(name)

    @property
    def is_remote(self) -> bool:
        """Whether it is worth asking for several chunks at once."""
        return self._folder is None and request_limit(self._chunk_bytes) > 1

    @cached_property
    def _store(self) -> Store:
        """The store, by a path that does not depend on this process's working directory."""
        if self._folder is None or not self._folder.exists():
            return self.array.store
        return LocalStore(self._folder, read_only=True)

    @cached_property
    def _path(self) -> StorePath:
        return StorePath(CheckedStore(self._store), self.array.path)

    @cached_property
    def _prefix(self) -> str | None:
        """What goes before a chunk's key to name its file, if this thread is to read it."""
        direct = self._shards is None and self._store is not self.array.store
        return f"{self._folder}/{self.array.path}/" if direct else None

    def _check_visible(self) -> None:
        name = ".zarray" if self.array.metadata.zarr_format == 2 else "zarr.json"
        if request(get_bytes(self._path / name)).result() is None:
            where = repr(str(self._folder / self.array.path)) if self._folder else "in its store"
            raise FileNotFoundError(
                f"A worker cannot see the zarr array {where}, and would read only fill values. "
                "Keep the data where every worker finds it by the same path or URL."
            )

    def _through_zarr(self) -> zarr.Array:
        """The array, for selections other than boxes."""
        self._check_visible()
        store = CheckedStore(self._store, None if self._shards else self._decoder.check)
        return zarr.Array(zarr.AsyncArray(self.array.metadata, StorePath(store, self.array.path)))

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != self.ndim or not all(
            isinstance(part, slice) and part.step in (None, 1) for part in parts
        ):
            return self._through_zarr()[key]
        box = tuple(range(*part.indices(n)) for part, n in zip(parts, self.shape, strict=True))
        ((values, counts),) = self.stream([box])
        if getattr(_thread, "counts", None) is not None:
            _thread.counts.append(counts)
        return values

    def stream(
        self, boxes: Sequence[Box], threads: int = 1
    ) -> Iterator[tuple[np.ndarray, ChunkCounts]]:
        """The values in each box. Requests run ahead, and `threads` decode local chunks.

        zarr would pass each chunk through its event loop and two other threads, and copy it.
        """
        arriving = self._arriving(boxes)
        for box in boxes:
            overlaps = self._overlaps(box)
            out = np.empty([len(span) for span in box], self.dtype)
            if self._prefix:
                written = self._from_files(out, overlaps, threads)
            else:
                stored = islice(arriving, len(overlaps))
                written = list(map(partial(self._put, out), overlaps, stored))
            if not all(written):
                self._check_visible()
            own = [at for at, overlap in enumerate(overlaps) if overlap.is_last]
            n_absent = sum(not written[at] for at in own)
            n_padded = sum(self._ends_blank(out[overlaps[at].in_box]) for at in own)
            yield out, ChunkCounts(len(own), n_absent, n_padded)
            del out  # before the next is made

    def _overlaps(self, box: Box) -> list[Overlap]:
        """The chunks that meet `box`. Those of one shard come together."""
        overlaps = list(self.grid.overlaps(box))
        if shards := self._shards:
            overlaps.sort(key=lambda overlap: shards.shard_of(overlap.place))
        return overlaps

    def _arriving(self, boxes: Sequence[Box]) -> Iterator[np.ndarray | None]:
        """The stored bytes of each box's chunks, or None for an absent one. It begins on demand."""
        places = ([overlap.place for overlap in self._overlaps(box)] for box in boxes)
        shards, path = self._shards, self._path
        if shards is None:
            paths = (path / self._key(place) for place in chain.from_iterable(places))
            return fetched(get_bytes, paths, self._chunk_bytes)
        groups = (list(some) for each in places for _, some in groupby(each, shards.shard_of))
        box_bytes = max(math.prod(map(len, box)) for box in boxes) * self.dtype.itemsize
        group_bytes = min(box_bytes, math.prod(shards.counts) * self._chunk_bytes)
        group_bytes = max(group_bytes, self._chunk_bytes)
        return chain.from_iterable(fetched(partial(shards.fetch, path), groups, group_bytes))

    def _key(self, place: tuple[int, ...]) -> str:
        return self.array.metadata.encode_chunk_key(place)

    def _file(self, overlap: Overlap, *, keep: bool = False) -> np.ndarray | None:
        """A local chunk's bytes, or None. Without `keep`, they last until this thread's next."""
        try:
            with open(f"{self._prefix}{self._key(overlap.place)}", "rb", buffering=0) as file:
                size, filled = os.fstat(file.fileno()).st_size, 0
                stored = np.empty(size, np.uint8) if keep else scratch("file", size)
                while filled < size and (count := file.readinto(stored[filled:].data)):
                    filled += count
                return stored[:filled]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _from_files(self, out: np.ndarray, overlaps: list[Overlap], threads: int) -> list[bool]:
        if threads > 1:
            return list(on_threads(lambda o: self._put(out, o, self._file(o)), overlaps, threads))
        files = from_disk(self._file, overlaps, self._chunk_bytes)
        return list(map(partial(self._put, out), overlaps, files))

    def _put(self, out: np.ndarray, overlap: Overlap, stored: np.ndarray | None) -> bool:
        """Put what was fetched in its place, and say whether the chunk was there."""
        if stored is None:
            out[overlap.in_box] = self._fill
            return False
        try:
            self._decoder.decode(stored, overlap, out[overlap.in_box])
        except Exception as error:
            error.add_note(f"The chunk at {overlap.place} of the zarr array cannot be decoded.")
            raise
        return True

    def _is_blank(self, values: np.ndarray) -> bool:
        last = values.flat[-1]
        if math.isnan(self._fill):
            return bool(last != last and np.isnan(values).all())
        return bool(last == self._fill and (values == self._fill).all())

    def _ends_blank(self, values: np.ndarray) -> bool:
        """Whether a chunk ends in fill values along some axis, as after a resize."""
        return self._is_blank(values[(slice(-1, None),) * self.ndim]) and any(
            self._is_blank(values[(slice(None),) * axis + (slice(-1, None),)])
            for axis in range(self.ndim)
        )


def _restored(array: zarr.Array, folder: Path | None) -> ZarrReader:
    reader = ZarrReader(array)
    reader._folder = folder
    return reader


def is_numeric(array: zarr.Array) -> bool:
    """Whether a `ZarrReader` can stand in for `array`."""
    return array.dtype.kind in "biuf" and bool(array.ndim and array.size)
