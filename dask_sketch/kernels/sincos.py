"""Sums and correlations of sinusoids exp(2πi · turns), for phases that are already projected.

`turns` is float32 (count, m), with m a multiple of 16. Complex vectors are float32 (2, m): the
real parts, then the imaginary parts.
"""

import numpy as np

from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.simd import LANES, fma, load, sincos, single, store, total


@kernel
def superpose(turns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of the sinusoids, each times its weight."""
    count, size = turns.shape
    sums = np.zeros((2, size), np.float32)
    for row in range(count):
        weight = single(weights[row])
        for at in range(0, size, LANES):
            sine, cosine = sincos(load(turns, row * size + at))
            store(sums, at, fma(weight, cosine, load(sums, at)))
            store(sums, size + at, fma(weight, sine, load(sums, size + at)))
    return sums


@kernel
def correlate(turns: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Re ⟨sinusoid, signal⟩ for each sinusoid. `turns` becomes its derivatives, per radian."""
    count, size = turns.shape
    correlations = np.empty(count)
    for row in range(count):
        sums = single(0.0)
        for at in range(0, size, LANES):
            sine, cosine = sincos(load(turns, row * size + at))
            real, imaginary = load(signal, at), load(signal, size + at)
            sums = sums + fma(cosine, real, sine * imaginary)
            store(turns, row * size + at, cosine * imaginary - sine * real)
        correlations[row] = total(sums)
    return correlations
