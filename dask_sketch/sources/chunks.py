"""Reading a zarr array without the hand-overs and copies that it does not need."""

from __future__ import annotations

import copy
import math
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore, StorePath

from dask_sketch.sources.fetching import fetched, from_disk, on_threads, request, request_limit
from dask_sketch.sources.grid import Axis, Box, Grid, Overlap
from dask_sketch.sources.rows import ChunkCounts

_SELF_DESCRIBING = {"blosc", "gzip", "zstd"}  # their streams hold all that decoding needs
_UNWRITTEN = 0xA5
_MOST_SCRATCH = 2**25  # bytes that a thread keeps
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


def _stored_grid(array: zarr.Array) -> tuple[Grid, tuple[int, ...] | None]:
    """The chunks or shards, and their shape if they all have the same."""
    steps = stored_chunks(array)
    if isinstance(steps[0], tuple):
        return Grid.of(steps), None
    axes = (Axis(range(0, n, step), n) for n, step in zip(array.shape, steps, strict=True))
    return Grid(tuple(axes)), steps


def _encoding(array: Any) -> tuple[np.dtype, list[Any]] | None:
    """The stored dtype and the compressors, if a chunk is just its values in C order."""
    if array.shards or array.filters:
        return None
    if array.metadata.zarr_format == 2:
        return (array.dtype, list(array.compressors)) if array.order == "C" else None
    serializer = array.serializer.to_dict()
    names = [codec.to_dict()["name"] for codec in array.compressors]
    if serializer["name"] != "bytes" or not _SELF_DESCRIBING.issuperset(names):
        return None
    big = serializer.get("configuration", {}).get("endian") == "big"
    compressors = [numcodecs.get_codec({"id": name}) for name in names]
    return array.dtype.newbyteorder(">" if big else "<"), compressors


def _scratch(purpose: str, size: int) -> np.ndarray:
    """Bytes that this thread uses again: touching new memory takes longer than filling it."""
    held = getattr(_thread, purpose, None)
    if held is None or len(held) < size:
        held = np.empty(size + size // 8, np.uint8)  # compressed sizes vary a little
        if size <= _MOST_SCRATCH:
            setattr(_thread, purpose, held)
    return held[:size]


def _decompress(compressors: list[Any], data: Any, out: np.ndarray) -> None:
    """Fill the contiguous `out`, or raise."""
    flat = out.reshape(-1).view(np.uint8)
    for outer in reversed(compressors[1:]):
        data = outer.decode(data)
    if compressors:
        flat[-1] = _UNWRITTEN
        compressors[0].decode(data, flat)
        if flat[-1] != _UNWRITTEN:
            return
        # A codec does not say if it wrote too little, so where it may have, ask for its own buffer.
        data = compressors[0].decode(data)
    flat[:] = np.frombuffer(data, np.uint8).reshape(flat.shape)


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
        self.grid, self._chunk_shape = _stored_grid(array)
        self._chunk_bytes = self.grid.largest * self.dtype.itemsize
        self._folder = _folder(array.store)
        self._encoding = self._chunk_shape and _encoding(array)
        self._fill = np.array(0 if array.fill_value is None else array.fill_value, array.dtype)

    def __reduce__(self) -> Any:
        return _restored, (self.array, self._folder)

    def __getattr__(self, name: str) -> Any:
        if name in ("oindex", "vindex"):  # xarray uses these for scattered indices
            self._check_visible()
            return getattr(self._found, name)
        raise AttributeError(name)

    @property
    def concurrency(self) -> int:
        """How many chunks are worth asking for at once."""
        return 1 if self._folder else request_limit(self._chunk_bytes)

    @cached_property
    def _found(self) -> Any:
        """The array, by a path that does not depend on this process's working directory."""
        if self._folder is None or not self._folder.exists():
            return self.array
        return _moved(self.array, LocalStore(self._folder, read_only=True))

    @cached_property
    def _uncached(self) -> Any:
        """The array behind any cache of fsspec's, which takes a failed request for "not found"."""
        store = self._found.store
        fs = store.fs if isinstance(store, FsspecStore) else None
        if not isinstance(fs := getattr(fs, "sync_fs", fs), CachingFileSystem):
            return self._found
        store, fs = copy.copy(store), fs.fs
        is_async = fs.async_impl and fs.asynchronous
        store.fs = fs if is_async else AsyncFileSystemWrapper(fs, asynchronous=True)
        return _moved(self.array, store)

    @cached_property
    def _prefix(self) -> str | None:
        """What goes before a chunk's key to name its file, if this thread is to read it."""
        direct = self._encoding and self._found is not self.array
        return f"{self._folder}/{self.array.path}/" if direct else None

    def _check_visible(self) -> None:
        name = ".zarray" if self.array.metadata.zarr_format == 2 else "zarr.json"
        if request((self._found.store_path / name).get()).result() is None:
            where = repr(str(self._folder / self.array.path)) if self._folder else "in its store"
            raise FileNotFoundError(
                f"A worker cannot see the zarr array {where}, and would read only fill values. "
                "Keep the data where every worker finds it by the same path or URL."
            )

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != self.ndim or not all(
            isinstance(part, slice) and part.step in (None, 1) for part in parts
        ):
            self._check_visible()
            return self._found[key]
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
        every = (overlap for box in boxes for overlap in self.grid.overlaps(box))
        arriving = fetched(self._fetch, every, self._chunk_bytes)
        for box in boxes:
            overlaps = list(self.grid.overlaps(box))
            out = np.empty([len(span) for span in box], self.dtype)
            if self._prefix:
                written = self._from_files(out, overlaps, threads)
            else:
                written = list(
                    map(partial(self._put, out), overlaps, islice(arriving, len(overlaps)))
                )
            if not all(written):
                self._check_visible()
            own = [at for at, overlap in enumerate(overlaps) if overlap.is_last]
            n_absent = sum(not written[at] for at in own)
            n_padded = sum(self._ends_blank(out[overlaps[at].in_box]) for at in own)
            yield out, ChunkCounts(len(own), n_absent, n_padded)
            del out  # before the next is made

    def _key(self, overlap: Overlap) -> str:
        return self.array.metadata.encode_chunk_key(overlap.place)

    def _file(self, overlap: Overlap, *, keep: bool = False) -> Any:
        """A local chunk's bytes, or None. Without `keep`, they last until this thread's next."""
        try:
            with open(f"{self._prefix}{self._key(overlap)}", "rb", buffering=0) as file:
                if keep:
                    return file.readall()
                stored = _scratch("file", os.fstat(file.fileno()).st_size)
                return stored[: file.readinto(stored.data)]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def _from_files(self, out: np.ndarray, overlaps: list[Overlap], threads: int) -> list[bool]:
        if threads > 1:
            return list(on_threads(lambda o: self._put(out, o, self._file(o)), overlaps, threads))
        files = from_disk(self._file, overlaps, self._chunk_bytes)
        return list(map(partial(self._put, out), overlaps, files))

    async def _fetch(self, overlap: Overlap) -> Any:
        """A chunk's bytes, or the values wanted of it if zarr must decode them; None if absent."""
        key, sure = self._key(overlap), self._uncached
        if self._encoding:
            stored = await (self._found.store_path / key).get()
            if stored is None and sure is not self._found:
                stored = await (sure.store_path / key).get()
            return None if stored is None else stored.as_numpy_array()
        values = await self._found.async_array.getitem(_region(overlap))
        if not self._is_blank(values):
            return values
        if await (sure.store_path / key).get() is None:
            return None
        return await sure.async_array.getitem(_region(overlap))  # it may be newly written

    def _put(self, out: np.ndarray, overlap: Overlap, stored: Any) -> bool:
        """Put what was fetched in its place, and say whether the chunk was there."""
        target = out[overlap.in_box]
        if stored is None or not self._encoding:
            target[...] = self._fill if stored is None else stored
            return stored is not None
        dtype, compressors = self._encoding
        fits = (target.shape, target.dtype) == (self._chunk_shape, dtype)
        with suppress(Exception):
            if fits and target.flags.c_contiguous:
                _decompress(compressors, stored, target)
            else:
                chunk = _scratch("chunk", math.prod(self._chunk_shape or ()) * dtype.itemsize)
                _decompress(compressors, stored, chunk)
                target[...] = chunk.view(dtype).reshape(self._chunk_shape or ())[overlap.in_chunk]
            return True
        target[...] = self._found[_region(overlap)]  # a damaged chunk: zarr says what is wrong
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


def _moved(array: zarr.Array, store: Any) -> zarr.Array:
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))


def _region(overlap: Overlap) -> tuple[slice, ...]:
    pairs = zip(overlap.chunk, overlap.in_chunk, strict=True)
    return tuple(slice(span.start + part.start, span.start + part.stop) for span, part in pairs)


def _restored(array: zarr.Array, folder: Path | None) -> ZarrReader:
    reader = ZarrReader(array)
    reader._folder = folder
    return reader


def is_numeric(array: zarr.Array) -> bool:
    """Whether a `ZarrReader` can stand in for `array`."""
    return array.dtype.kind in "biuf" and bool(array.ndim and array.size)
