"""Exact distances from rows to chosen centres, and the sums of a Lloyd step.

Dense distances come from differences in float64. The usual expansion into a matrix product loses
them when one centre is far from the rest, as it is when it has caught an outlier.

Each difference is multiplied by its one of `factors`, the weight of its column. Multiplying rows
and centres first would lose digits where they are far from zero.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, fma, load, splat, store, to_float64, total


@inline
def squared_distance(
    values: np.ndarray, row: int, factors: np.ndarray, centers: np.ndarray, center: int
) -> Any:
    """From one row of `values` (C order, float32 or float64) to one of `centers`."""
    d = values.shape[1]
    whole, squares = d - d % LANES, splat(0.0)
    for j in range(0, whole, LANES):
        value = to_float64(load(values, row * d + j))
        offset = (value - load(centers, center * d + j)) * load(factors, j)
        squares = fma(offset, offset, squares)
    result = total(squares) if whole else 0.0
    for j in range(whole, d):
        at = np.uint64(j)
        rest = (values[np.uint64(row), at] - centers[np.uint64(center), at]) * factors[at]
        result += rest * rest
    return result


@kernel
def nearest_in_range(
    values: np.ndarray,
    factors: np.ndarray,
    centers: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """For row i, the nearest of `centers[first[i] : stop[i]]`; -1 and infinity if there is none."""
    for i in range(len(values)):
        label, best = -1, np.inf
        for center in range(first[i], stop[i]):
            found = squared_distance(values, i, factors, centers, center)
            if found < best:
                label, best = center, found
        labels[i], squares[i] = label, best


@kernel
def add_offsets(
    values: np.ndarray,
    chosen: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    pulls: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add `pulls[i] * (values[chosen[i]] - points[labels[i]])` to `sums[labels[i]]`."""
    d = values.shape[1]
    whole = d - d % LANES
    for i in range(len(chosen)):
        row, label, pull = chosen[i], np.int64(labels[i]), pulls[i]
        for j in range(0, whole, LANES):
            at = label * d + j
            offset = to_float64(load(values, row * d + j)) - load(points, at)
            store(sums, at, fma(splat(pull), offset, load(sums, at)))
        source, target = np.uint64(row), np.uint64(label)
        for j in range(whole, d):
            column = np.uint64(j)
            sums[target, column] += pull * (values[source, column] - points[target, column])
