"""HDF5 files, opened afresh for each read, so that their arrays can go to workers."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dask_sketch.sources.arrays import even_lengths, from_ranges
from dask_sketch.store.locations import Location

MAGIC = b"\x89HDF\r\n"
_LONGEST_USER_BLOCK = 2**24  # on an object store, each place to look takes a request
_READ_AHEAD = 2**21  # fsspec's default for S3, 50 MiB, is several chunks of rows


def has_user_block(place: Location) -> bool:
    """Whether HDF5 starts after other content, as in MATLAB's files: at 512 bytes, 1,024, …"""
    size, start = place.fs.size(place.path) or 0, 512
    while start + len(MAGIC) <= min(size, _LONGEST_USER_BLOCK + len(MAGIC)):
        if place.read(start, start + len(MAGIC)) == MAGIC:
            return True
        start *= 2
    return False


@contextmanager
def opened(place: Location) -> Iterator[Any]:
    """The `h5py.File` at `place`, to read."""
    import h5py

    with ExitStack() as stack:
        stack.enter_context(place.guarded())
        source = place.path
        if not place.is_local:
            source = stack.enter_context(place.fs.open(source, "rb", block_size=_READ_AHEAD))
        try:
            file = h5py.File(source, "r")
        except BlockingIOError:  # the user's own process has it open for writing
            file = h5py.File(source, "r", locking=False)
        yield stack.enter_context(file)


def place_of(node: Any) -> Location | None:
    """Where the file of an h5py object is, if it is on a disk. What was written is flushed."""
    file = node.file
    if file.driver not in ("sec2", "windows", "stdio") or not os.path.isfile(file.filename):
        return None
    if file.mode != "r":
        file.flush()
    return Location.of(file.filename)


@dataclass(frozen=True)
class Array:
    """Names a dataset, and holds none of it."""

    place: Location
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, place: Location, dataset: Any) -> "Array":
        return cls(place, dataset.name, dataset.shape, dataset.dtype.newbyteorder("="))

    def __getitem__(self, key: Any) -> np.ndarray:
        with opened(self.place) as file:
            return file[self.path][key].astype(self.dtype, copy=False)


def _run_of(array: Any, start: int, stop: int) -> np.ndarray:
    return array[start:stop]


def in_runs(array: Any) -> da.Array:
    """An `Array` or a dataset as a lazy array of whole rows."""
    n_rows, *row_shape = array.shape
    lengths = even_lengths(n_rows, math.prod(row_shape) * array.dtype.itemsize)
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return from_ranges(partial(_run_of, array), lengths, row_shape, meta, "read-hdf5")
