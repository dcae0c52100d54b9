"""Sums and correlations of waves exp(2πi · turns), for phases that are already projected.

`turns` is float32 (waves, m), with m a multiple of 16. Complex vectors are float32 (2, m): the
real parts, then the imaginary parts.
"""

import numpy as np

from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.lanes import LANES, fma, load, sincos, single, store, total


@kernel
def superpose(turns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of the waves, each times its weight."""
    count, size = turns.shape
    sums = np.zeros((2, size), np.float32)
    for wave in range(count):
        weight = single(weights[wave])
        for at in range(0, size, LANES):
            sine, cosine = sincos(load(turns, wave * size + at))
            store(sums, at, fma(weight, cosine, load(sums, at)))
            store(sums, size + at, fma(weight, sine, load(sums, size + at)))
    return sums


@kernel
def correlate(turns: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Re ⟨wave, signal⟩ for each wave. `turns` becomes its derivative in each phase, per radian."""
    count, size = turns.shape
    correlations = np.empty(count)
    for wave in range(count):
        sums = single(0.0)
        for at in range(0, size, LANES):
            sine, cosine = sincos(load(turns, wave * size + at))
            real, imaginary = load(signal, at), load(signal, size + at)
            sums = sums + fma(cosine, real, sine * imaginary)
            store(turns, wave * size + at, cosine * imaginary - sine * real)
        correlations[wave] = total(sums)
    return correlations
