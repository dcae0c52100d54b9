"""Clipping rows to public limits, and fixed-point sums of the clipped rows.

Plain loops, so that a row gives the same bits whichever rows surround it. NumPy does not promise
that, and a sensitivity holds only if adding one row leaves the others' terms as they were.
"""

import numpy as np

from dask_sketch.kernels.jit import inline, kernel

BITS = 30  # sums count in units of 2^-30


@inline
def _squares(row: np.ndarray) -> float:
    """Σ row², in float64. Four running sums keep the additions from waiting for each other."""
    a = b = c = d = 0.0
    whole = row.size - row.size % 4
    for start in range(0, whole, 4):
        i = np.uint64(start)
        a += np.float64(row[i]) ** 2
        b += np.float64(row[i + np.uint64(1)]) ** 2
        c += np.float64(row[i + np.uint64(2)]) ** 2
        d += np.float64(row[i + np.uint64(3)]) ** 2
    for at in range(whole, row.size):
        a += np.float64(row[at]) ** 2
    return (a + b) + (c + d)


@inline
def _length(row: np.ndarray) -> tuple[float, float]:
    """The length of `row`, as two factors, since it may be more than float64 can hold."""
    squares = _squares(row)
    if 1e-280 < squares < 1e280:
        return 1.0, np.sqrt(squares)
    largest = squares = 0.0
    for value in row:
        largest = max(largest, abs(np.float64(value)))
    for value in row:
        squares += (value / largest) ** 2  # dividing first, as the square of 1e200 overflows
    return largest, np.sqrt(squares)


@inline
def shortening(row: np.ndarray, norm: float) -> float:
    """The factor, at most 1, that brings a finite `row` within `norm`."""
    if norm == np.inf:
        return 1.0
    scale, length = _length(row)
    return norm / length / scale if scale > norm / length else 1.0


@kernel
def normalize(rows: np.ndarray) -> None:
    """Scale float64 `rows`, in place, to unit length. One of zeros, or not finite, gets NaN."""
    for at in range(len(rows)):
        row = rows[at]
        scale, length = _length(row)
        for i in range(row.size):
            row[i] = row[i] / scale / length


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
    inverse, offsets = 1 / unit, np.empty(center.size)
    for at in range(len(rows)):
        row, finite = rows[at], True
        for i in range(row.size):
            finite &= np.isfinite(row[i])
            row[i] = min(max(row[i], low[i]), high[i])
        if not finite:
            distances[at] = np.nan
            continue
        factor = shortening(row, norm)
        for i in range(row.size):
            row[i] *= factor
            offsets[i] = (row[i] - center[i]) * inverse[i]
        distances[at] = np.sqrt(_squares(offsets))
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
