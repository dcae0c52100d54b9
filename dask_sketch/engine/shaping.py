"""Chunks for row-wise results that are much wider than their input, or sparse."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import scipy.sparse

from dask_sketch.engine.graph import map_rows
from dask_sketch.rows.blocks import Block, Rows


def split_chunks(rows: Rows, most: int) -> Rows:
    """`rows` in chunks of about `most` rows or fewer, if the lengths of its chunks are known."""
    if not rows.n_rows:
        return rows
    step = max(1, most // math.prod(map(max, rows.chunks[1:])))
    if max(rows.chunks[0]) <= step:
        return rows
    lengths: list[int] = []
    for length in rows.chunks[0]:
        count = -(-length // step)
        lengths += [(length + i) // count for i in range(count)]
    return replace(rows, parts=tuple(part.rechunk({0: tuple(lengths)}) for part in rows.parts))


def map_sparse(
    rows: Rows, function: Callable[[Block], Any], *, name: str, dtype: Any, width: int
) -> Any:
    """`map_rows` to CSR chunks: one CSR array for rows in memory, and else a lazy array of them."""
    if rows.n_sample_dims > 1:
        raise ValueError("A sparse result has one dimension of rows. Stack sample_dims first.")
    lazy: da.Array = map_rows(rows, function, name=name, dtype=dtype, width=width)
    lazy = lazy.map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0), dtype=dtype))
    return scipy.sparse.csr_array(lazy.compute(scheduler="threads")) if rows.in_memory else lazy
