"""Unlabelled arrays as rows: NumPy, dask, zarr, sparse, and whatever can read a run of rows."""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import zarr
from dask.base import tokenize

from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Rows, check_dask
from dask_sketch.rows.validation import checked_sparse
from dask_sketch.sources.zarr.reader import ZarrReader, chunks_to_read, is_numeric

CHUNK_BYTES = 2**24  # for data that comes with no chunks
LARGEST_CHUNK_BYTES = 2**28  # joining a row's columns may not make chunks larger than this


class View:
    """Lets dask slice an array without first copying or hashing it."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, len(array.shape)

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]


def check_real(dtype: Any, what: str = "The data") -> None:
    """Refuse anything but real numbers."""
    if dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {what[0].lower()}{what[1:]} is {dtype}. Pass the real "
            "and imaginary parts as separate columns."
        )
    if dtype.kind not in "biuf":
        held = "text" if dtype.kind in "OSUT" else "dates or other non-numeric values"
        raise ValueError(
            f"{what} holds {held} ({dtype}), not real numbers. Convert it to numbers, or leave "
            "it out."
        )


def chunked(array: Any, n_sample_dims: int = 1, chunks: Any = None) -> da.Array:
    """An in-memory or memory-mapped array as a dask array of whole rows."""
    check_dask()
    if scipy.sparse.issparse(array):
        array = checked_sparse(array)  # slicing it would already trust its indices
    if chunks is None:
        row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
        if scipy.sparse.issparse(array):
            row_bytes = 12 * array.nnz // max(array.shape[0], 1)
        chunks = (max(1, CHUNK_BYTES // max(row_bytes, 8)),) + (-1,) * (n_sample_dims - 1)
    chunks = (*chunks, *array.shape[n_sample_dims:])
    meta = np.empty((0,) * len(array.shape), array.dtype)
    name = f"read-memory-{uuid.uuid4().hex}"
    return da.from_array(View(array), chunks, name, asarray=False, meta=meta)


def from_zarr(array: zarr.Array, chunks: Any = None) -> da.Array:
    """A zarr array, in dask chunks that suit the stored ones unless `chunks` says otherwise."""
    check_dask()
    chunks = chunks or chunks_to_read(array)
    if not is_numeric(array):
        return da.from_zarr(array, chunks=chunks)
    name, meta = f"read-zarr-{tokenize(array, chunks)}", np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(ZarrReader(array), chunks, name, meta=meta)


def whole_rows(array: da.Array, n_sample_dims: int) -> da.Array:
    """`array` with every dimension after the sample ones in a single chunk."""
    check_width(array, n_sample_dims)
    split = [axis for axis in range(n_sample_dims, array.ndim) if array.numblocks[axis] > 1]
    if not split:
        return array
    chunks: dict[int, Any] = dict.fromkeys(split, -1)
    joined = math.prod(array.chunksize[:n_sample_dims] + array.shape[n_sample_dims:])
    limit = max(LARGEST_CHUNK_BYTES // array.itemsize, math.prod(array.chunksize))
    if joined > limit:
        chunks[0] = max(1, array.chunksize[0] * limit // joined)
    return array.rechunk(chunks)


def check_width(array: da.Array, n_sample_dims: int) -> da.Array:
    """`array`, if the number of its columns is known."""
    check_dask()
    if any(math.isnan(length) for length in array.shape[n_sample_dims:]):
        raise ValueError("The number of columns is unknown. Call compute_chunk_sizes() first.")
    return array


def _in_memory(data: Any, numeric: bool) -> Any:
    if hasattr(data, "to_scipy_sparse") and data.ndim == 2:
        data = checked_sparse(data)
        data = data.tocoo().to_scipy_sparse() if hasattr(data, "tocoo") else data.to_scipy_sparse()
    if scipy.sparse.issparse(data):
        return data if data.ndim == 2 else scipy.sparse.csr_array(checked_sparse(data))
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows differ in length. Pass a 2-D array. ({error})") from None
    if array.ndim == 0:
        raise TypeError(
            f"Cannot read rows from {type(data).__name__}. Pass a NumPy, dask, zarr or sparse "
            "array, an xarray object, a data frame, or a path."
        )
    if numeric and array.dtype == object and not any(isinstance(v, str) for v in array.flat):
        return array.astype(np.float64)
    return array


def open_array(data: Any, *, numeric: bool) -> Rows:
    """Rows along the first axis. Further axes are flattened into columns."""
    in_memory = not isinstance(data, da.Array | zarr.Array)
    if in_memory:
        array = chunked(_in_memory(data, numeric))
    else:
        array = data if isinstance(data, da.Array) else from_zarr(data)
    if numeric:
        check_real(array.dtype)
    if array.ndim == 0 or (numeric and array.ndim == 1):
        raise ValueError(
            f"Expected rows and columns, but the data is {array.ndim}-D. Reshape your data "
            "with x.reshape(-1, 1) for one column, or x.reshape(1, -1) for one row."
        )

    def wrap(result: da.Array, columns: Sequence[Any] | None, name: str) -> Any:
        return result.compute(scheduler="threads") if in_memory else result

    return Rows((check_width(array, 1),), 1, wrap, in_memory)


def even_lengths(n_rows: int, row_bytes: float) -> list[int]:
    """Chunk lengths for rows of this size."""
    step = max(1, int(CHUNK_BYTES // max(row_bytes, 8)))
    return [min(step, n_rows - start) for start in range(0, n_rows, step)] or [0]


def _read_range(read: Callable[[int, int], Any], bounds: np.ndarray) -> Any:
    return read(*bounds.tolist())


def from_ranges(
    read: Callable[[int, int], Any],
    lengths: Sequence[int],
    row_shape: Sequence[int],
    meta: Matrix,
    name: str,
) -> da.Array:
    """The chunks `read(start, stop)`, of these lengths. `read` goes to the workers."""
    stops = np.cumsum(lengths)
    bounds = da.from_array(np.column_stack([stops - lengths, stops]).ravel(), 2)
    return bounds.map_blocks(
        partial(_read_range, read),
        name=f"{name}-{uuid.uuid4().hex}",
        chunks=(tuple(lengths), *((length,) for length in row_shape)),
        new_axis=list(range(1, 1 + len(row_shape))) or None,
        meta=meta,
    )
