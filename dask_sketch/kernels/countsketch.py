"""CountSketch, a sparse sign embedding: each row is added, with random signs, to a few rows."""

import numpy as np

from dask_sketch.kernels.bits import ONE, below, probe
from dask_sketch.kernels.jit import inline, kernel

COPIES = 4  # with one, two rows that each alone fix a coefficient could cancel


@inline
def _target(position: int, key: np.uint64, copy: int, n_rows: int) -> tuple[np.uint64, float]:
    """The row of the sketch, in this copy's own band, and the sign."""
    hashed, band = probe(np.uint64(position), key, copy), n_rows // COPIES
    return np.uint64(copy * band) + below(hashed, band), -1.0 if hashed & ONE else 1.0


@kernel
def scatter_dense(rows: np.ndarray, positions: np.ndarray, key: np.uint64, out: np.ndarray) -> None:
    """Add `rows`, whose indices in the whole data are `positions`, to the sketch `out`."""
    for i in range(len(rows)):
        for copy in range(COPIES):
            target, sign = _target(positions[i], key, copy, len(out))
            for j in range(rows.shape[1]):
                out[target, j] += sign * rows[i, j]


@kernel
def scatter_sparse(
    values: np.ndarray,
    columns: np.ndarray,
    ends: np.ndarray,
    positions: np.ndarray,
    key: np.uint64,
    out: np.ndarray,
) -> None:
    """`scatter_dense` for the three arrays of a CSR matrix."""
    for i in range(len(positions)):
        for copy in range(COPIES):
            target, sign = _target(positions[i], key, copy, len(out))
            for at in range(ends[i], ends[i + 1]):
                out[target, columns[at]] += sign * values[at]
