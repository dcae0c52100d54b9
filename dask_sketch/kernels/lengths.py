"""Each row's distance from a centre, at about the speed of memory."""

import numba
import numpy as np

from dask_sketch.kernels.jit import kernel


# These lengths only guide a sample, so their terms may be added in any order.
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
