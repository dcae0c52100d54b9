"""A few of the rows, on the driver."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch import engine
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.linear import words
from dask_sketch.rows.blocks import Block, Rows, finite_rows

_SAMPLE_VALUES = 2**23
_FEWEST_ROWS = 8

Sample = tuple[np.ndarray, Any]  # each row's random rank, and the rows


def _lowest(count: int, ranks: np.ndarray, values: Matrix, among: np.ndarray) -> Sample:
    if not scipy.sparse.issparse(values):
        count = min(count, max(_FEWEST_ROWS, _SAMPLE_VALUES // values.shape[1]))
    chosen = among[np.argsort(ranks[among])[:count]]
    return ranks[chosen], values[chosen]


def _of_block(count: int, seed: int, block: Block) -> Sample:
    ranks = words(np.uint64(seed), block.positions().astype(np.uint64))
    return _lowest(count, ranks, block.values, np.flatnonzero(finite_rows(block.values)))


def _merge(count: int, first: Sample, second: Sample) -> Sample:
    ranks, parts = np.concatenate([first[0], second[0]]), [first[1], second[1]]
    if any(map(scipy.sparse.issparse, parts)):
        values = scipy.sparse.vstack([scipy.sparse.csr_array(part) for part in parts], "csr")
    else:
        values = np.concatenate(parts)
    return _lowest(count, ranks, values, np.arange(len(ranks)))


def sample_rows(rows: Rows, count: int, seed: int = 0) -> Matrix:
    """A uniform sample of up to `count` finite rows, from one pass; fewer if they are long."""
    choose, merge = partial(_of_block, count, seed), partial(_merge, count)
    lazy = engine.reduce(rows, choose, name="sample", merge=merge)
    return engine.compute(lazy, "sampling", local=rows.in_memory)[1].astype(np.float64)


def early_rows(rows: Rows, count: int) -> Matrix:
    """A sample of the first chunk that has a finite row. No later chunk is read."""
    for lazy in engine.per_chunk(rows, partial(_of_block, count, 0), name="peek"):
        ranks, values = engine.compute(lazy, "reading", local=rows.in_memory)
        if len(ranks):
            break
    return values.astype(np.float64)
