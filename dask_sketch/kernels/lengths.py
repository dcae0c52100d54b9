"""Each row's distance from a centre, or its direction, at about the speed of memory."""

import numba
import numpy as np

from dask_sketch.kernels.jit import kernel


# No sketch sums these lengths, so their terms may be added in any order.
@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, no_cpython_wrapper=True)
def _squared(rows: np.ndarray, i: int, center: np.ndarray, inverse: np.ndarray) -> float:
    total = 0.0
    for j in range(len(center)):
        offset = (rows[i, j] - center[j]) * inverse[j]
        total += offset * offset
    return total


@kernel
def squared_lengths(
    rows: np.ndarray, center: np.ndarray, inverse: np.ndarray, out: np.ndarray
) -> None:
    """Σ ((x − `center`) × `inverse`)² for each row x."""
    for i in range(len(out)):
        out[i] = _squared(rows, i, center, inverse)


@kernel
def directions(rows: np.ndarray, out: np.ndarray, lengths: np.ndarray) -> None:
    """Write each row's length, and the row divided by it in float64."""
    zeros, ones = np.zeros(rows.shape[1]), np.ones(rows.shape[1])
    for i in range(len(rows)):
        lengths[i] = np.sqrt(_squared(rows, i, zeros, ones))
        inverse = 1 / lengths[i]
        for j in range(rows.shape[1]):
            out[i, j] = rows[i, j] * inverse
