"""A result for each row, in the kind of container that the rows came in, or sparse."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from dask_sketch.engine.graph import map_rows
from dask_sketch.engine.jobs import Function
from dask_sketch.rows.blocks import Block, Rows, flatten, kept
from dask_sketch.rows.partitions import recipe_of
from dask_sketch.sources.frames import map_frame
from dask_sketch.threads import one_blas_thread

_SMALL_VALUES = 2**18  # an array of this size is one block, so threads would not share it anyway


def _of_chunk(function: Function, keep: np.ndarray | None, chunk: np.ndarray) -> np.ndarray:
    values = flatten(chunk, 1)
    if keep is not None:
        values = kept(values, keep)
    with one_blas_thread():
        return function(Block(values, (len(chunk),), (range(len(chunk)),)))


def is_small_array(data: Any) -> bool:
    """Whether `data` is a plain matrix of numbers, too small to be worth a graph."""
    if type(data) is not np.ndarray or data.ndim != 2:
        return False
    return data.dtype.kind in "iuf" and 0 < data.size <= _SMALL_VALUES


def array_results(values: np.ndarray, function: Function) -> np.ndarray:
    """What `row_results` gives for a small array, with no graph."""
    return _of_chunk(function, None, values)


def row_results(
    rows: Rows,
    function: Function,
    *,
    name: str,
    dtype: DTypeLike,
    columns: Sequence[Any] | None = None,
) -> Any:
    """`function` of the rows: a value for each, or one for each of `columns`. Lazy if they are.

    A row's result must depend on its values alone, and not on its position. For a dask frame the
    result is then a step of that frame, so it can be assigned to it whatever the frame's index.
    """
    recipe = recipe_of(rows.parts[0])
    if recipe is not None and len(rows.arrays) == 1:
        return map_frame(recipe, partial(_of_chunk, function, rows.keep), dtype, columns, name)
    width = None if columns is None else len(columns)
    return rows.wrap(map_rows(rows, function, name=name, dtype=dtype, width=width), columns, name)


def split_chunks(rows: Rows, most: int) -> Rows:
    """`rows` in chunks of about `most` rows or fewer, if the lengths of its chunks are known."""
    if not rows.n_rows:
        return rows
    step = max(1, most // math.prod(map(max, rows.chunks[1:])))
    if max(rows.chunks[0]) <= step:
        return rows
    lengths: list[int] = []
    for length in rows.chunks[0]:
        count = math.ceil(length / step)
        lengths += [(length + i) // count for i in range(count)]
    return replace(rows, parts=tuple(part.rechunk({0: tuple(lengths)}) for part in rows.parts))


def map_sparse(
    rows: Rows, function: Function, *, name: str, dtype: DTypeLike, width: int
) -> da.Array | scipy.sparse.csr_array:
    """`map_rows` to CSR chunks: one CSR array for rows in memory, and else a lazy array of them."""
    if rows.n_sample_dims > 1:
        raise ValueError("A sparse result has one dimension of rows. Stack sample_dims first.")
    lazy: da.Array = map_rows(rows, function, name=name, dtype=dtype, width=width)
    lazy = lazy.map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0), dtype=dtype))
    return scipy.sparse.csr_array(lazy.compute(scheduler="threads")) if rows.in_memory else lazy
