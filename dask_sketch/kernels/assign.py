"""Each row's nearest centre, and the sums of a Lloyd step.

Distances come from differences in float64. The usual expansion into a matrix product loses them
when one centre is far from the rest, as it is when it has caught an outlier.
"""

import numpy as np

from dask_sketch.kernels.draws import mix, unit
from dask_sketch.kernels.jit import as_floats, kernel
from dask_sketch.kernels.simd import LANES, aligned, fma, load, splat, store

_TILE = 2 * LANES  # rows side by side


def nearest(
    rows: np.ndarray, points: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest of `points` to each row, and the squared distance; infinite if it has NaN.

    Each column is first multiplied by its entry of `factors`.
    """
    labels, squares = np.empty(len(rows), np.int64), np.empty(len(rows))
    # Centres are taken in pairs, and a repeated one never wins.
    pairs = np.vstack([points, points[: len(points) % 2]]) * factors
    tile = aligned((rows.shape[1] + 2) * _TILE, np.float64)
    _assign(as_floats(rows), np.ascontiguousarray(pairs), factors, tile, labels, squares)
    return labels, squares


@kernel
def _assign(
    values: np.ndarray,
    points: np.ndarray,
    factors: np.ndarray,
    tile: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    n_rows, n_columns = values.shape
    found = tile[n_columns * _TILE :]
    best, which = np.empty(_TILE), np.empty(_TILE, np.int64)
    for start in range(0, n_rows, _TILE):
        count = min(_TILE, n_rows - start)
        for i in range(count):
            row = values[start + i]
            for j in range(n_columns):
                tile[np.uint64(j * _TILE + i)] = row[j] * factors[j]
        for i in range(_TILE):
            best[i], which[i] = np.inf, 0
        for k in range(0, len(points), 2):
            one, other = points[k], points[k + 1]
            a = b = c = d = splat(0.0)
            for j in range(n_columns):
                left, right = load(tile, j * _TILE), load(tile, j * _TILE + LANES)
                first, second = splat(one[j]), splat(other[j])
                w, x, y, z = left - first, right - first, left - second, right - second
                a, b, c, d = fma(w, w, a), fma(x, x, b), fma(y, y, c), fma(z, z, d)
            store(found, 0, a)
            store(found, LANES, b)
            store(found, _TILE, c)
            store(found, _TILE + LANES, d)
            for i in range(len(best)):
                near, label = best[i], which[i]
                to_one, to_other = found[i], found[_TILE + i]
                label, near = (k, to_one) if to_one < near else (label, near)
                which[i], best[i] = (k + 1, to_other) if to_other < near else (label, near)
        for i in range(count):
            labels[start + i], squares[start + i] = which[i], best[i]


@kernel
def add_offsets(
    values: np.ndarray, points: np.ndarray, labels: np.ndarray, pulls: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row's offset from its centre, times its pull, to that centre's row of `sums`."""
    for i in range(len(values)):
        if pulls[i] > 0:
            row, point, target, pull = values[i], points[labels[i]], sums[labels[i]], pulls[i]
            for j in range(len(row)):
                target[j] += pull * (row[j] - point[j])


@kernel
def uniforms(positions: np.ndarray, seed: np.uint64) -> np.ndarray:
    """A number in [0, 1) for each row, which its position and the seed alone decide."""
    result = np.empty(len(positions))
    for i in range(len(positions)):
        result[i] = unit(mix(np.uint64(positions[i]) ^ seed), 0)
    return result
