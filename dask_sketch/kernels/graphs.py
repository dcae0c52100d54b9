"""Products of a sparse graph with a few signals on its nodes."""

import numpy as np

from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.simd import LANES, fma, load, splat, store


@kernel
def recurrence_step(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    current: np.ndarray,
    factors: np.ndarray,
    other: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Set some rows of `other` to a × graph @ current + b × current + c × other.

    The graph is in CSR form, and `factors` is (a, b, c). The signals are in whole vectors.
    """
    width = current.shape[1]
    a, b, c = splat(factors[0]), splat(factors[1]), splat(factors[2])
    for row in range(first, stop):
        for j in range(0, width, LANES):
            sums = splat(current.dtype.type(0))
            for entry in range(starts[row], starts[row + 1]):
                at = np.uint64(entry)
                sums = fma(splat(weights[at]), load(current, columns[at] * width + j), sums)
            own = row * width + j
            store(other, own, fma(a, sums, fma(b, load(current, own), c * load(other, own))))
