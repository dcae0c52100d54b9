"""Loops that turn rows into longer ones. A row gives the same bits wherever it sits in a chunk."""

import numpy as np

from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.simd import LANES, load, rint, sincos, single, store

_FARTHEST = 1e60  # so that a fourth power still fits float64


@kernel
def monomials(values: np.ndarray, center: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """Write the upper triangle of h hᵀ for h = [(x − center) matrix, 1], less its last entry."""
    n_columns, rank = matrix.shape
    point = np.ones(rank + 1)
    for i in range(len(values)):
        for a in range(rank):
            point[a] = 0.0
        for j in range(n_columns):
            offset = np.float64(values[i, j]) - center[j]
            for a in range(rank):
                point[a] += offset * matrix[j, a]
        for a in range(rank):
            point[a] = min(max(point[a], -_FARTHEST), _FARTHEST)
        at = np.uint64(0)  # unsigned, so that no index is tested for being negative
        for a in range(rank):
            first = point[a]
            for b in range(np.uint64(a), np.uint64(rank + 1)):
                out[i, at] = first * point[b]
                at += np.uint64(1)


@kernel
def rounded_waves(turns: np.ndarray, amplitude: float, out: np.ndarray) -> None:
    """Write round(amplitude × [cos, sin](2π turns)): float32 (n, m) to (n, 2m), 16 dividing m."""
    count, size = turns.shape
    factor = single(amplitude)
    for row in range(count):
        for at in range(0, size, LANES):
            sine, cosine = sincos(load(turns, row * size + at))
            store(out, 2 * row * size + at, rint(factor * cosine))
            store(out, (2 * row + 1) * size + at, rint(factor * sine))
