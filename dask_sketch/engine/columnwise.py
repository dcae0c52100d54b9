"""Results that have the input's own columns, or some of them, in the input's kind of container."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr

from dask_sketch.engine.dask_internals import guarded, map_with_shapes
from dask_sketch.engine.nodes import unique
from dask_sketch.engine.results import row_results
from dask_sketch.features.layout import COLUMN, Layout
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Block, Rows, flatten
from dask_sketch.rows.validation import checked_chunk, checked_numbers, in_column_order
from dask_sketch.sources import annotated
from dask_sketch.sources.arrays import whole_rows
from dask_sketch.sources.coordinates import decode
from dask_sketch.sources.frames import is_frame


def _of_chunk(
    function: Callable[[Matrix], Matrix], n_sample_dims: int, declared: np.dtype, chunk: Matrix
) -> Matrix:
    values = flatten(checked_numbers(chunk, declared), n_sample_dims)
    result = function(values if isinstance(values, np.ndarray) else in_column_order(values))
    if n_sample_dims == 1:
        return result
    result = result if isinstance(result, np.ndarray) else result.toarray()
    return result.reshape(*chunk.shape[:n_sample_dims], result.shape[1])


def _of_block(function: Callable[[Matrix], Matrix], block: Block) -> np.ndarray:
    result = function(block.values)
    return result if isinstance(result, np.ndarray) else result.toarray()


def map_part(
    part: da.Array,
    n_sample_dims: int,
    function: Callable[[Matrix], Matrix],
    *,
    width: int,
    name: str,
    dtype: np.dtype,
) -> da.Array:
    """`function` of each chunk of one of `Rows.parts`, to `width` columns. Sparse stays sparse."""
    meta: Any = np.empty((0,) * (n_sample_dims + 1), dtype)
    if n_sample_dims == 1 and not isinstance(da.utils.meta_from_array(part), np.ndarray):
        meta = scipy.sparse.csr_array(meta)
    part = map_with_shapes(checked_chunk, guarded(part), "check")
    part = whole_rows(part[..., None] if part.ndim == n_sample_dims else part, n_sample_dims)
    return part.map_blocks(
        partial(_of_chunk, function, n_sample_dims, part.dtype),
        name=unique(name),
        chunks=(*part.chunks[:n_sample_dims], (width,)),
        drop_axis=list(range(n_sample_dims + 1, part.ndim)),
        meta=meta,
    )


def _relabelled(
    result: xr.DataArray, layout: Layout, places: np.ndarray, names: np.ndarray
) -> xr.DataArray:
    """`result` along the input's dimension of columns; along "feature" if it had several."""
    result, last = result.drop_vars([result.dims[-1]]), result.dims[-1]
    variable, *others = layout.variables
    if others or len(variable.dims) != 1:
        return result.rename({last: COLUMN}).assign_coords({COLUMN: names})
    coords = {key: decode(coordinate)[places] for key, coordinate in layout.coords.items()}
    return result.rename({last: variable.dims[0]}).assign_coords(coords)


def map_columns(
    data: Any,
    rows: Rows,
    function: Callable[[Matrix], Matrix],
    places: np.ndarray,
    names: np.ndarray,
    *,
    name: str,
    dtype: np.dtype,
) -> Any:
    """`function` of `rows`, which were opened from `data`. It gives the columns at `places`.

    The result is lazy, sparse or labelled if `data` is, and keeps what AnnData knows of each row.
    """
    labels = annotated.names_on(data)
    if labels is not None and labels.var is not None:
        labels = replace(labels, var=names)
    if not (is_frame(data) or isinstance(data, xr.DataArray | xr.Dataset)):
        matrix = map_part(rows.parts[0], 1, function, width=len(places), name=name, dtype=dtype)
        matrix = matrix.compute(scheduler="threads") if rows.in_memory else matrix
        if scipy.sparse.issparse(matrix):
            is_matrix = isinstance(data, scipy.sparse.spmatrix)
            matrix = (scipy.sparse.csr_matrix if is_matrix else scipy.sparse.csr_array)(matrix)
        return matrix if labels is None else annotated.with_names(matrix, labels)
    task = partial(_of_block, function)
    result = row_results(rows, task, name=name, dtype=dtype, columns=list(names))
    if not isinstance(result, xr.DataArray):
        return result
    assert rows.layout is not None
    result = _relabelled(result, rows.layout, places, names)
    return result if labels is None else annotated.with_names(result, labels)
