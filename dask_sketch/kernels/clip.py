"""Clipping rows to public limits, and fixed-point sums of the clipped rows.

Plain loops, so that a row gives the same bits whichever rows surround it. NumPy does not promise
that, and a sensitivity holds only if adding one row leaves the others' terms as they were.
"""

import numpy as np

from dask_sketch.kernels.jit import kernel

BITS = 30  # sums count in units of 2^-30


@kernel
def _rescale(row: np.ndarray, norm: float, lengthen: bool) -> None:
    largest = 0.0
    for value in row:
        largest = max(largest, abs(value))
    squares = 0.0
    for value in row:
        squares += (value / largest) ** 2  # dividing first, as the square of 1e200 overflows
    if lengthen or largest > norm / np.sqrt(squares):
        for i in range(row.size):
            row[i] = row[i] / largest * (norm / np.sqrt(squares))


@kernel
def normalize(rows: np.ndarray) -> None:
    """Scale float64 `rows`, in place, to unit length. One of zeros, or not finite, gets NaN."""
    for at in range(len(rows)):
        _rescale(rows[at], 1.0, True)


@kernel
def clip(
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    norm: float,
    center: np.ndarray,
    unit: np.ndarray,
    radius: float,
    distances: np.ndarray,
) -> None:
    """Move float64 `rows`, in place, into the box, within `norm`, and within `radius` of `center`.

    `distances` gets each row's distance from `center`, in `unit`s, before that last move; or NaN
    for a row that is not finite, which the caller must leave out.
    """
    inverse = 1 / unit
    for at in range(len(rows)):
        row, finite = rows[at], True
        for i in range(row.size):
            finite &= np.isfinite(row[i])
            row[i] = min(max(row[i], low[i]), high[i])
        if not finite:
            distances[at] = np.nan
            continue
        if norm < np.inf:
            _rescale(row, norm, False)
        squares = 0.0
        for i in range(row.size):
            squares += ((row[i] - center[i]) * inverse[i]) ** 2
        distances[at] = np.sqrt(squares)
        if distances[at] > radius:
            factor = radius / distances[at]
            for i in range(row.size):
                row[i] = center[i] + (row[i] - center[i]) * factor


@kernel
def sum_offsets(
    rows: np.ndarray, weights: np.ndarray, center: np.ndarray, unit: np.ndarray, squared: bool
) -> np.ndarray:
    """Σ w u, or Σ w u², for u = (x − center) / unit. Each term is rounded to an integer."""
    sums, inverse = np.zeros(center.size, np.int64), 1 / unit
    for at in range(len(rows)):
        weight = weights[at] * 2.0**BITS
        for i in range(center.size):
            offset = (rows[at, i] - center[i]) * inverse[i]
            sums[i] += np.int64(np.rint(weight * (offset * offset if squared else offset)))
    return sums
