"""Fixed-point sums of rows, and of their squares, cell by cell.

Each term is rounded on its own, so the sums do not depend on the order of the rows. `sums` is int64
(cells, 3, 1 + d). For each cell it has the weight and the values, then their squares in two limbs.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.csr import Entries
from dask_sketch.kernels.jit import inline, kernel

VALUE_BITS, HIGH_BITS, LOW_BITS = 34, 24, 56  # after the point
RANGE_BITS = 8  # before it
MAX_ROWS = 2**20  # whose sums fit int64


@inline
def _add(sums: np.ndarray, cell: Any, column: Any, weight: float, value: float) -> None:
    whole = np.rint(value * 2.0**VALUE_BITS)
    square = weight * whole * whole * 2.0 ** (HIGH_BITS - 2 * VALUE_BITS)
    high = np.rint(square)
    sums[cell, 0, column] += np.int64(np.rint(weight * whole))
    sums[cell, 1, column] += np.int64(high)
    sums[cell, 2, column] += np.int64(np.rint((square - high) * 2.0 ** (LOW_BITS - HIGH_BITS)))


@kernel
def largest(values: np.ndarray, center: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """The largest |value − center| × gain in each row. NaN is passed over."""
    for i in range(len(values)):
        found = 0.0
        for j in range(len(center)):
            size = abs(values[i, j] - center[j]) * gains[j]
            found = size if size > found else found
        out[i] = found


@kernel
def add_dense(
    values: np.ndarray,
    center: np.ndarray,
    gains: np.ndarray,
    chosen: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add `(values[chosen[i]] - center) * gains` to `cells[i]`, with a weight of at most one."""
    for i in range(len(chosen)):
        row, cell, weight = np.uint64(chosen[i]), np.uint64(cells[i]), weights[i]
        sums[cell, 0, 0] += np.int64(weight * 2.0**VALUE_BITS)
        for j in range(len(center)):
            _add(sums, cell, np.uint64(j + 1), weight, (values[row, j] - center[j]) * gains[j])


@kernel
def add_sparse(
    rows: Entries,
    gains: np.ndarray,
    chosen: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The same for sparse rows that are already centred."""
    starts, columns, values = rows
    for i in range(len(chosen)):
        cell, weight = cells[i], weights[i]
        sums[cell, 0, 0] += np.int64(weight * 2.0**VALUE_BITS)
        for at in range(starts[chosen[i]], starts[chosen[i] + 1]):
            _add(sums, cell, columns[at] + 1, weight, values[at] * gains[columns[at]])
