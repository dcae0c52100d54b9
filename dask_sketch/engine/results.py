"""A result for each row, in the kind of container that the rows came in."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_sketch.engine.graph import map_rows
from dask_sketch.rows.blocks import Block, Rows, flatten, kept
from dask_sketch.rows.partitions import recipe_of
from dask_sketch.sources.frames import map_frame
from dask_sketch.threads import one_blas_thread

Function = Callable[[Block], np.ndarray]


def _of_chunk(function: Function, keep: np.ndarray | None, chunk: np.ndarray) -> np.ndarray:
    values = flatten(chunk, 1)
    if keep is not None:
        values = kept(values, keep)
    with one_blas_thread():
        return function(Block(values, (len(chunk),), (range(len(chunk)),)))


def row_results(
    rows: Rows, function: Function, *, name: str, dtype: Any, columns: Sequence[Any] | None = None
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
