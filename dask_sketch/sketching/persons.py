"""A person as the unit of privacy: leaving out all but a few rows of each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from dask_sketch.engine.capping import cap, rowwise
from dask_sketch.engine.tiling import tile
from dask_sketch.kernels.hashing import hash_bytes
from dask_sketch.privacy import statistics
from dask_sketch.rows.blocks import Block, Rows, flatten
from dask_sketch.sources.labels import places


def capped(rows: Rows, most: int, groups: Sequence[Any] | None, takes_gaps: bool = False) -> Rows:
    """`rows` with a weight of NaN on all but `most` rows of each person. It reads them once.

    A row that a release would leave out anyway does not use up one of its person's places.
    A row with a gap is one, unless the release `takes_gaps`.
    """
    tiling = tile(rows)
    if tiling is not None:  # the cap needs a mask for each chunk that is read
        rows = rows.rechunked(dict(enumerate(axis.lengths for axis in tiling.chunks.axes)))
    assert rows.persons is not None
    weights = None if rows.weights is None else rowwise(_floats, rows.weights, dtype=np.float64)
    content = [*rows.parts] if weights is None else [*rows.parts, weights]
    if rows.groups is not None:
        assert groups is not None
        group_numbers = rowwise(partial(_places, groups), rows.groups, dtype=np.int64)
        weights = _only(group_numbers >= 0, weights)
        content.append(group_numbers)
    is_stored = tiling is not None and bool(tiling.stored)
    hashes = None if is_stored else _row_hashes(content, rows.n_sample_dims)
    listed = replace(rows, weights=weights)
    is_usable = partial(_is_usable, takes_gaps)
    kept = cap(listed, rows.persons, most, is_usable, statistics.secret_integers, hashes)
    return replace(rows, weights=_only(kept, rows.weights), persons=None)


def _hash_rows(n_sample_dims: int, seed: int, chunk: Any) -> np.ndarray:
    """A hash of each row of `chunk`. Its other axes stay, with a length of one."""
    values = flatten(chunk, n_sample_dims)
    if scipy.sparse.issparse(values):
        values = values.sorted_indices()
        starts = 2 * values.indptr.astype(np.int64)
        numbers = np.column_stack([values.indices, values.data]).astype(np.float64)
    else:
        starts = np.arange(len(values) + 1) * values.shape[1]
        numbers = values
    as_bytes = np.ascontiguousarray(numbers).ravel().view(np.uint8)
    hashes = hash_bytes(as_bytes, starts * numbers.itemsize, seed)
    return hashes.reshape(chunk.shape[:n_sample_dims] + (1,) * (chunk.ndim - n_sample_dims))


def _row_hashes(arrays: Sequence[da.Array], n_sample_dims: int) -> da.Array:
    """A hash of each row's entries in all of `arrays`, under secret seeds."""
    hashes = []
    for array, seed in zip(arrays, statistics.secret_integers(len(arrays)).tolist(), strict=True):
        features = range(n_sample_dims, array.ndim)
        split = {axis: -1 for axis in features if array.numblocks[axis] > 1}
        whole = array.rechunk(split, method="tasks") if split else array
        hashed = whole.map_blocks(
            partial(_hash_rows, n_sample_dims, seed),
            chunks=array.chunks[:n_sample_dims] + ((1,),) * len(features),
            meta=np.empty((0,) * array.ndim, np.uint64),
        )
        hashes.append(hashed[(slice(None),) * n_sample_dims + (0,) * len(features)])
    return rowwise(_combined, *hashes, dtype=np.uint64)


def _combined(*hashes: np.ndarray) -> np.ndarray:
    return np.bitwise_xor.reduce(hashes)


def _places(groups: Sequence[Any], labels: np.ndarray) -> np.ndarray:
    return places(labels.ravel(), groups).reshape(labels.shape)


def _is_usable(takes_gaps: bool, block: Block) -> np.ndarray:
    enough = np.any if takes_gaps else np.all
    usable = np.concatenate([enough(np.isfinite(rows), axis=1) for _, rows in block.dense()])
    if block.weights is not None:
        usable &= np.isfinite(block.weights) & (block.weights > 0)
    return usable


def _floats(weights: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(weights, np.float64), np.nan)


def _where(kept: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    return np.where(kept, _floats(weights), np.nan)


def _only(kept: da.Array, weights: da.Array | None) -> da.Array:
    return rowwise(_where, kept, *([] if weights is None else [weights]), dtype=np.float64)
