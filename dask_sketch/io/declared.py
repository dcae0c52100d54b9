"""Arrays that are not xarray's and yet declare gaps or packing, as rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr

from dask_sketch.rows.blocks import Rows
from dask_sketch.sources.arrays import CHUNK_BYTES, chunked, from_zarr, open_array
from dask_sketch.sources.masking import applied
from dask_sketch.sources.missing import decoder_for, zarr_attrs
from dask_sketch.sources.stored import StoredArray, check_written, is_stored

_MOST_BYTES = 2**28  # in a run of rows that takes in whole stored chunks


def _computed(result: da.Array, columns: Sequence[Any] | None, name: str) -> np.ndarray:
    return result.compute(scheduler="threads")


def _open_stored(data: Any) -> Rows:
    """Like a memory map: read a run at a time, in this process, and results are computed at once.

    The file may be closed later, and an open one cannot be sent to workers.
    """
    array = StoredArray(data)
    row_bytes = max(math.prod(array.shape[1:]) * array.dtype.itemsize, 8)
    tall = array.chunks[0] if array.chunks and array.chunks[0] * row_bytes <= _MOST_BYTES else 1
    length = tall * max(1, CHUNK_BYTES // (tall * row_bytes))
    rows = open_array(chunked(array, chunks=(length,)), numeric=True)
    return replace(rows, wrap=_computed, in_memory=True)


def open_numbers(data: Any, *, private: bool = False) -> Rows:
    """The rows of an unlabelled array of numbers, unpacked and with NaN in its gaps."""
    if is_stored(data) and np.dtype(getattr(data, "dtype", float)).kind in "biuf":
        if not private:
            check_written(data)
        return _open_stored(data)
    if isinstance(data, zarr.Array):
        data = applied(decoder_for(data.dtype, zarr_attrs(data), netcdf=False), from_zarr(data))
    elif isinstance(data, list | tuple) and any(map(np.ma.is_masked, data)):
        data = np.ma.stack(data)
    return open_array(data, numeric=True)
