"""A lazy array from a function that reads a run of rows."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dask_sketch.sources.arrays import CHUNK_BYTES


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
    meta: Any,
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
