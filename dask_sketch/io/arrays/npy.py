""".npy files, read a run of rows at a time."""

import math
import shutil
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.lib import format as npy

from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.write import parts
from dask_sketch.io.write.arrays import as_array, warn_of_lost_ids
from dask_sketch.sources.arrays import even_lengths, from_ranges
from dask_sketch.store.locations import Location


@dataclass(frozen=True)
class _Reader:
    """Names the file and holds none of it: a memory map would be copied whole to each worker."""

    place: Location
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool

    def __call__(self, start: int, stop: int) -> np.ndarray:
        native, size = self.dtype.newbyteorder("="), self.dtype.itemsize
        shape, width = (stop - start, *self.shape[1:]), math.prod(self.shape[1:])
        if self.place.is_local and 0 not in shape:
            return np.array(np.load(self.place.path, mmap_mode="r")[start:stop], native, order="C")
        if self.fortran:
            columns = [self.offset + column * self.shape[0] * size for column in range(width)]
            content = b"".join(self.place.read(c + start * size, c + stop * size) for c in columns)
        else:
            content = self.place.read(*(self.offset + row * width * size for row in (start, stop)))
        rows = np.frombuffer(content, self.dtype).reshape(shape, order="F" if self.fortran else "C")
        return rows.astype(native, order="C")


def _read(place: Location, options: ReadOptions) -> da.Array:
    with place.open() as file:
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.hasobject or dtype.names or not shape:
        raise ValueError(
            f"{place} holds pickled objects, records or one value ({dtype}, shape {shape}). Save "
            "a plain array of numbers."
        )
    if place.fs.size(place.path) < offset + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"{place} is too short for its shape, {shape}. Get another copy.")
    lengths = even_lengths(shape[0], math.prod(shape[1:]) * dtype.itemsize)
    meta = np.empty((0,) * len(shape), dtype.newbyteorder("="))
    read = _Reader(place, offset, shape, dtype, fortran)
    return from_ranges(read, lengths, shape[1:], meta, "read-npy")


def _write(result: Any, output: Output) -> None:
    """One .npy file, a chunk at a time."""
    stage = output.stage
    warn_of_lost_ids(result)
    values = as_array(stage, result)
    encode = partial(parts.encode_rows, values.dtype)
    lengths = parts.save_parts(stage, parts.row_chunks(values), encode, output.local)
    shape = (sum(lengths), *map(int, values.shape[1:]))
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": shape}
    fs = stage.output.fs
    with fs.open(stage.output.path, "wb") as file:
        npy.write_array_header_1_0(file, header)
        for index in range(len(lengths)):
            with fs.open(stage.part(index).path, "rb") as part:
                shutil.copyfileobj(part, file)


FORMAT = Format("npy", (".npy",), _read, _write, magic=(b"\x93NUMPY",))
