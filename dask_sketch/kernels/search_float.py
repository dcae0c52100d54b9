"""Each narrow row's nearest centre, in float32, with a row in each lane.

Rows are read in place, in any number type and memory order. A row whose two nearest centres are
too close for float32 to tell apart is left for the caller to settle in float64.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.compare import maximum, minimum, where_less
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, fma, load, single, store

GROUP = 4  # centres at a time, which fills AVX2's registers
TILE = 4 * LANES  # rows that are transposed at a time
_ROUNDING = 2.0**-24
_FARTHEST = 1e18  # a squared distance whose own square is still a float32


@inline
def _rank(found: Any, center: int, best: Any, second: Any, label: Any) -> tuple[Any, Any, Any]:
    label = where_less(found, best, single(center), label)
    return minimum(found, best), minimum(maximum(found, best), second), label


@kernel
def _search_tile(tile: np.ndarray, centers: np.ndarray, out: np.ndarray) -> None:
    """`out` gets the labels of the rows in `tile` (d, TILE), and then their squared distances."""
    k, d = centers.shape
    for lane in range(0, TILE, LANES):
        best = second = single(_FARTHEST)
        label, norm = single(-1.0), single(0.0)
        for j in range(d):
            x = load(tile, j * TILE + lane)
            norm = fma(x, x, norm)
        for center in range(0, k, GROUP):
            a = b = c = e = single(0.0)
            at = np.uint64(center)
            for j in range(d):
                x, column = load(tile, j * TILE + lane), np.uint64(j)
                p = x - single(centers[at, column])
                q = x - single(centers[at + np.uint64(1), column])
                r = x - single(centers[at + np.uint64(2), column])
                s = x - single(centers[at + np.uint64(3), column])
                a, b, c, e = fma(p, p, a), fma(q, q, b), fma(r, r, c), fma(s, s, e)
            best, second, label = _rank(a, center, best, second, label)
            best, second, label = _rank(b, center + 1, best, second, label)
            best, second, label = _rank(c, center + 2, best, second, label)
            best, second, label = _rank(e, center + 3, best, second, label)
        # Summing moves a squared distance s by up to (d + 8) ε s, and rounding the coordinates of
        # a row x by up to 4 ε |x| √s. Two distances are compared.
        gap = maximum(second * single(1 - 2 * (d + 8) * _ROUNDING) - best, single(0.0))
        doubt = second * norm * single(64 * _ROUNDING**2)
        store(out, lane, where_less(doubt, gap * gap, label, single(-1.0)))
        store(out, TILE + lane, best)


@kernel
def search(
    values: np.ndarray,
    origin: np.ndarray,
    gains: np.ndarray,
    centers: np.ndarray,
    unit: float,
    tile: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> int:
    """The nearest of `centers` to each `(row - origin) * gains`, or -1 where that is in doubt.

    `centers` is float32, padded with infinity to a multiple of `GROUP`. `tile` is scratch for
    (d + 2) × TILE float32. Distances are multiplied by `unit`. Returns how many are in doubt.
    """
    n_rows, d = values.shape
    out, n_doubtful = tile[d * TILE :], 0
    for start in range(0, n_rows, TILE):
        count = min(TILE, n_rows - start)
        for j in range(d):
            shift, gain, column = origin[j], gains[j], np.uint64(j)
            for i in range(count):
                tile[np.uint64(j * TILE + i)] = (
                    values[np.uint64(start + i), column] - shift
                ) * gain
        _search_tile(tile, centers, out)
        for i in range(count):
            labels[np.uint64(start + i)] = out[np.uint64(i)]
            squares[np.uint64(start + i)] = out[np.uint64(TILE + i)] * unit * unit
            n_doubtful += out[np.uint64(i)] < 0
    return n_doubtful
