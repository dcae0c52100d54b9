"""A person as the unit of privacy: leaving out all but a few rows of each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dask_sketch.engine.capping import cap, rowwise
from dask_sketch.engine.tiling import tile
from dask_sketch.sources.labels import places
from dask_sketch.sources.rows import Block, Rows


def capped(rows: Rows, most: int, groups: Sequence[Any] | None) -> Rows:
    """`rows` with a weight of NaN on all but `most` rows of each person. It reads them once.

    A row that a release would leave out anyway does not use up one of its person's places.
    """
    rows = _in_row_order(rows)
    assert rows.persons is not None
    weights = rows.weights
    if rows.groups is not None:
        assert groups is not None
        weights = _only(rowwise(partial(_is_listed, groups), rows.groups, dtype=bool), weights)
    kept = cap(replace(rows, weights=weights), rows.persons, most, _is_usable)
    return replace(rows, weights=_only(kept, rows.weights), persons=None)


def _in_row_order(rows: Rows) -> Rows:
    """Rows whose chunks follow one another.

    The cap goes by the order of a person's rows. Were later sample dimensions chunked, that order
    would depend on where the chunks end, and so on who else is in the data.
    """
    if (tiling := tile(rows)) and tiling.rereads > 1:  # the cap needs a mask for each chunk read
        rows = rows.rechunked(dict(enumerate(axis.lengths for axis in tiling.chunks.axes)))
    across = math.prod(map(len, rows.chunks[1:]))
    if across == 1:
        return rows
    chunks = {0: max(max(rows.chunks[0]) // across, 1)}
    chunks |= dict.fromkeys(range(1, rows.n_sample_dims), -1)
    return rows.rechunked(chunks)


def _is_listed(groups: Sequence[Any], labels: np.ndarray) -> np.ndarray:
    return (places(labels.ravel(), groups) >= 0).reshape(labels.shape)


def _is_usable(block: Block) -> np.ndarray:
    usable = np.concatenate([np.isfinite(rows).all(axis=1) for _, rows in block.dense()])
    if block.weights is not None:
        usable &= np.isfinite(block.weights) & (block.weights > 0)
    return usable


def _where(kept: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    return np.where(kept, np.ma.filled(np.ma.asarray(weights, np.float64), np.nan), np.nan)


def _only(kept: da.Array, weights: da.Array | None) -> da.Array:
    return rowwise(_where, kept, *([] if weights is None else [weights]), dtype=np.float64)
