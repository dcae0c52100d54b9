"""AᵀA for small whole numbers, such as pixels and counts, in 16-bit arithmetic.

x86 multiplies two pairs of these in the time of one float32, and BLAS has no routine for them. Two
rows share each 32-bit word, and the words of 16 columns make a panel.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.jit import has_feature, inline, kernel
from dask_sketch.kernels.simd import LANES, aligned, load, pair_products, splat, store, widen

BITS = 12  # of an entry


def are_quick() -> bool:
    """Whether this processor has the instruction that makes these products beat BLAS."""
    return has_feature("avx2")


@kernel
def _pack(values: np.ndarray, center: np.ndarray, panels: np.ndarray) -> bool:
    """Write [x − center, 1] to `panels`. False unless int32 holds the sums of its products."""
    (n_rows, n_columns), (count, pairs, _) = values.shape, panels.shape
    squares, words = np.zeros(n_columns), np.zeros(count * LANES, np.int32)
    for i in range(n_rows):
        row, shift, unfit = values[i], 16 * (i % 2), 0
        for j in range(n_columns):
            value = np.float64(row[j]) - center[j]
            fits = (value == np.rint(value)) & (abs(value) < 2.0**BITS)
            squares[j] += value * value
            unfit += (not fits) | (squares[j] >= 2.0**31)
            words[j] |= (np.int32(value if fits else 0.0) & 0xFFFF) << shift
        if unfit:
            return False
        words[n_columns] |= 1 << shift
        if shift or i == n_rows - 1:
            for panel in range(count):
                store(panels, (panel * pairs + i // 2) * LANES, load(words, panel * LANES))
                store(words, panel * LANES, splat(np.int32(0)))
    return True


@inline
def _times(panels: np.ndarray, at: int, vector: Any) -> Any:
    return pair_products(splat(panels[np.uint64(at)]), vector)


@kernel
def _multiply(panels: np.ndarray, width: int, out: np.ndarray) -> None:
    """Add to the upper triangle of `out`, four rows by 16 columns at a time. `panels` is flat."""
    length = panels.size // (width // LANES)
    for column in range(0, width, LANES):
        right = column // LANES * length
        for row in range(0, column + LANES, 4):
            left = row // LANES * length + row % LANES
            a = b = c = d = splat(np.int32(0))
            for i in range(0, length, LANES):
                vector, at = load(panels, right + i), left + i
                a, b = a + _times(panels, at, vector), b + _times(panels, at + 1, vector)
                c, d = c + _times(panels, at + 2, vector), d + _times(panels, at + 3, vector)
            for offset, sums in enumerate((a, b, c, d)):
                at = (row + offset) * width + column
                store(out, at, load(out, at) + widen(sums))


class Gram:
    """A running AᵀA for A = [x − center, 1]."""

    def __init__(self, center: np.ndarray) -> None:
        self._center, self._count = center, center.size // LANES + 1
        self._sums = aligned((self._count * LANES) ** 2, np.int64)

    @property
    def n_rows(self) -> int:
        """How many rows were added, which the column of ones counts."""
        return int(self._sums[self._center.size * (self._count * LANES + 1)])

    def add(self, values: np.ndarray) -> bool:
        """Add these rows if they are small and whole once centred. Otherwise add nothing."""
        pairs = (len(values) + 1) // 2 | 1  # odd, so that panels start in different cache sets
        panels = aligned(self._count * pairs * LANES, np.int32)
        if fits := _pack(values, self._center, panels.reshape(self._count, pairs, LANES)):
            _multiply(panels, self._count * LANES, self._sums)
        return fits

    def upper(self) -> np.ndarray:
        """The upper triangle of the sum, with zeros below it."""
        size = self._center.size + 1
        return np.triu(self._sums.reshape(self._count * LANES, -1)[:size, :size])
