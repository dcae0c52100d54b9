"""A first look at a few chunks, spread over the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.engine import graph, run
from dask_sketch.engine.nodes import tree
from dask_sketch.engine.tiling import NARROW, tile
from dask_sketch.kernels import csr
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.rows.spot_checks import FEWEST_CHUNKS, count_looks, spread

_VALUES = 2**19  # in a sample, unless that leaves fewer rows than the next line allows
# Enough to tell a scale, and few enough to cost little beside the pass.
_FEWEST_ROWS, _MOST_ROWS = 2048, 16_384
_MOST_VALUES = 2**24  # 128 MB of float64, however wide the rows
_FEWEST_WIDE_ROWS, _MOST_WIDE_SHARE = 256, 1 / 8  # that the chunks of a pilot hold, if they can
_MANY_GROUPS = 64  # fewer cost little in blocks of the usual size
_NARROW = 64  # sparse rows with no more columns than this are as cheap when dense
_FILLED = 1 / 4  # and so are those that store more than this share of their values


@dataclass(frozen=True)
class Sample:
    """Some rows, which may hold NaN, with weights that make them stand for `n_seen` rows."""

    rows: list[Any] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)
    n_seen: int = 0
    groups_per_chunk: int = 0  # the most that `look` met

    def __add__(self, other: Sample) -> Sample:
        return Sample(
            self.rows + other.rows,
            self.weights + other.weights,
            self.n_seen + other.n_seen,
            max(self.groups_per_chunk, other.groups_per_chunk),
        )

    def stacked(self, n_columns: int) -> tuple[Any, np.ndarray]:
        """The rows as float64 (n, `n_columns`), and their weights. Wide sparse rows stay CSR."""
        parts = [np.empty((0, n_columns)), *self.rows]
        if any(map(scipy.sparse.issparse, parts)):
            rows = csr.canonical(scipy.sparse.vstack([scipy.sparse.csr_array(p) for p in parts]))
            if n_columns <= _NARROW or rows.nnz > _FILLED * math.prod(rows.shape):
                rows = rows.toarray()
        else:
            rows = np.concatenate(parts)
        return rows, np.concatenate([np.empty(0), *self.weights])


def sample_size(n_columns: int) -> int:
    """How many rows a pilot takes."""
    wanted = min(max(_VALUES // n_columns, _FEWEST_ROWS), _MOST_ROWS)
    return max(8, min(wanted, _MOST_VALUES // n_columns))


def spread_rows(n_rows: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` rows: one from a random place in each of equal stretches."""
    return ((np.arange(count) + rng.random(count)) * (n_rows / count)).astype(np.int64)


def sample_block(block: Block, count: float) -> Sample:
    """About `count` rows of `block`. Sparse rows are smaller, so more of them are taken."""
    if not len(block):
        return Sample()
    if scipy.sparse.issparse(block.values):
        n_columns = block.values.shape[1]
        stored = min(int(block.values.nnz / len(block) / _FILLED) + 1, n_columns)
        count *= sample_size(stored) / sample_size(n_columns)
    rng = np.random.default_rng([int(offset[0]) for offset in block.offsets])
    taken = min(int(count + rng.random()), len(block))
    if not taken:
        return Sample(n_seen=len(block))
    indices = spread_rows(len(block), taken, rng)
    rows = block.values[indices]
    weights = np.ones(taken) if block.weights is None else block.weights[indices]
    stands_for = len(block) / min(max(count, 1e-9), len(block))
    return Sample([rows], [weights * stands_for], len(block))


def _spread(grid: list[Any], shape: tuple[int, ...], fewest: int) -> list[int]:
    """Chunks from the first to the last, and across every sample dimension, out of `grid`."""
    every = range(math.prod(map(len, grid)))
    steps = spread(every, max(count_looks(len(every)), min(fewest, len(every))))
    at = np.unravel_index(steps, tuple(map(len, grid)))
    places = tuple([axis[i] for i in index] for axis, index in zip(grid, at, strict=True))
    return np.ravel_multi_index(places, shape).tolist()


@dataclass(frozen=True)
class Look:
    """A pilot's sample, and the blocks that it read and kept, so that they are read only once."""

    sample: Sample
    n_rows: float  # in all the data; an estimate where chunk lengths are unknown
    blocks: Any  # for the `held` of a `Reduction`

    @property
    def weight(self) -> float:
        """About the weight of all the rows."""
        seen = sum(weights[np.isfinite(weights)].sum() for weights in self.sample.weights)
        return float(seen * self.n_rows / max(self.sample.n_seen, 1))

    def sized(self, rows: Rows) -> tuple[Rows, Look]:
        """`rows` in taller blocks if they have many groups, and this look without its own blocks.

        Each block pays for every group that it meets, and sparse rows are cheap beside that.
        """
        n_groups, parts = self.sample.groups_per_chunk, self.sample.rows
        if n_groups and parts and all(map(scipy.sparse.issparse, parts)):
            n_stored = sum(part.nnz for part in parts) / sum(part.shape[0] for part in parts)
            rows = replace(rows, stored_per_row=n_stored)
        elif n_groups < _MANY_GROUPS:
            return rows, self
        return replace(rows, groups_per_chunk=n_groups), replace(self, blocks={})


def _with_group_count(take: Callable[[Block], Sample], block: Block) -> Sample:
    n_groups = 0 if block.groups is None else len(pd.unique(block.groups))
    return replace(take(block), groups_per_chunk=n_groups)


def look(rows: Rows, *, keep_blocks: bool, size: int = 0, among: list[int] | None = None) -> Look:
    """Sample three chunks, or a thirty-second of them up to sixteen; or enough for `size` rows.

    With `among`, the chunks are some of those, and only a few rows are taken.
    """
    wanted, fraction = max(size, sample_size(rows.n_columns)), size / (rows.n_rows or math.inf)
    if rows.n_rows and rows.n_columns > NARROW:
        # A chunk of wide rows may be one time step, and a few such would mislead any feature map.
        fraction = max(fraction, min(_FEWEST_WIDE_ROWS / rows.n_rows, _MOST_WIDE_SHARE))
    if rows.in_memory and among is None:
        share = wanted / (rows.n_rows or 1)
        take = partial(_with_group_count, partial(sample_share, share=share))
        return Look(graph.sum_over_chunks(rows, take, name="pilot"), rows.n_rows or 0, {})
    if among is not None:
        chosen, wanted = spread(among, count_looks(len(among))), min(wanted, _FEWEST_ROWS)
    elif tiling := tile(rows):
        shape = tiling.chunks.shape
        chosen = _spread(list(map(range, shape)), shape, math.ceil(fraction * math.prod(shape)))
    else:
        filled = [np.flatnonzero(np.array(chunks, float) != 0) for chunks in rows.chunks]
        chosen = _spread(filled, tuple(map(len, rows.chunks)), math.ceil(fraction * rows.n_chunks))
    take = partial(_with_group_count, partial(sample_block, count=math.ceil(wanted / len(chosen))))
    hold = keep_blocks and len(chosen) <= FEWEST_CHUNKS
    parts, blocks = graph.some_chunks(rows, take, chosen, name="pilot", hold=hold)
    sample = run.compute(tree(parts, name="pilot"), "pilot", local=rows.in_memory)
    estimate = sample.n_seen * rows.n_chunks / len(chosen)
    return Look(sample, estimate if rows.n_rows is None else rows.n_rows, blocks)


def sample_share(block: Block, share: float) -> Sample:
    """About `share` of the rows of `block`."""
    return sample_block(block, share * len(block))


def _sample_usable(block: Block, count: float, gaps: bool) -> Sample:
    usable = np.ones(len(block), bool) if block.weights is None else block.weights > 0
    if scipy.sparse.issparse(block.values):
        usable &= np.isfinite(csr.largest(block.values)) | gaps
    else:
        finite = np.isfinite(block.values)
        usable &= (finite[:, finite.any(axis=0)].all(axis=1) | gaps) & finite.any(axis=1)
    return sample_block(block.take(np.flatnonzero(usable)), count)


def search(rows: Rows, *, gaps: bool = False) -> Sample:
    """Usable rows, whole or with `gaps`, from every chunk: for when `look` met none."""
    n_blocks = len(tiling.parts()) if (tiling := tile(rows)) else rows.n_chunks
    take = partial(_sample_usable, count=max(sample_size(rows.n_columns) / n_blocks, 1), gaps=gaps)
    return graph.Reduction(rows, take, name="pilot").compute("pilot")
