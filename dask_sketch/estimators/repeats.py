"""Whole weights as repeated rows, for data so small that a fit is sensitive to every rounding."""

from dataclasses import replace

import dask
import numpy as np

from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.rows import Rows, flatten

_MOST_ROWS, _MOST_VALUES = 256, 2**16  # after repeating


def in_canonical_order(rows: Rows) -> Rows:
    """A few rows in memory, sorted, with whole weights applied as repeats. Others stay as they are.

    A randomised search then gives the same model for the same rows, however they were passed.
    """
    count, width = rows.n_rows or 0, rows.unmasked.n_columns
    most = min(_MOST_ROWS, _MOST_VALUES // max(width, 1))
    if not (rows.in_memory and 0 < count <= most and rows.n_sample_dims == 1):
        return rows
    if rows.groups is not None:
        return rows
    weights, *parts = dask.compute(rows.weights, *rows.parts, scheduler="synchronous")
    flat = (flatten(part, 1) for part in parts)
    values = np.hstack([part.toarray() if hasattr(part, "toarray") else part for part in flat])
    if weights is not None:
        weights = np.ma.filled(weights.astype(float), np.nan)
        if not (
            ((weights >= 0) & (weights == np.rint(weights))).all() and 0 < weights.sum() <= most
        ):
            return rows
        values = np.repeat(values, weights.astype(int), axis=0)
    values = values[np.lexsort(values.T)]
    return replace(rows, parts=(chunked(values),), weights=None, template=None)
