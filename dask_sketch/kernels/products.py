"""Sums of products of rounded rows, by BLAS and yet exact.

float64 holds whole numbers up to 2^53. If two columns of whole numbers each have a sum of squares
below that, so has every partial sum of their products, in whatever order BLAS adds them. A column
past that bound is split into two small ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import kernel

MAX_ROWS = 4096  # in one product
MAX_PRODUCTS = 256  # in one `Accumulator`, which keeps it inside int64
LIMB_BITS = 20
MAX_BITS = 2 * LIMB_BITS  # of any entry
_WHOLE = 2.0**53


@kernel
def round_rows(
    values: np.ndarray,
    roots: np.ndarray,
    center: np.ndarray,
    factors: np.ndarray,
    limit: float,
    out: np.ndarray,
    squares: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Write [round((x − center) × factors × root), root] to `out`, and add its `squares`.

    A row with an entry past `limit`, or not finite, becomes zeros and is false in `fits`.
    """
    n_columns = values.shape[1]
    for i in range(len(values)):
        row, target, root = values[i], out[i], roots[i]
        outside = 0
        for j in range(n_columns):
            value = np.rint((np.float64(row[j]) - center[j]) * factors[j] * root)
            target[j] = value
            outside += not abs(value) <= limit
        target[n_columns] = root
        fits[i] = outside == 0
        if outside:
            for j in range(n_columns + 1):
                target[j] = 0.0
        for j in range(n_columns + 1):
            squares[j] += target[j] * target[j]


@dataclass(frozen=True)
class Limbs:
    """A matrix of whole numbers: `low`, plus 2^LIMB_BITS × `high` in the columns `heavy`."""

    low: np.ndarray
    high: np.ndarray
    heavy: np.ndarray

    @classmethod
    def split(cls, matrix: np.ndarray, squares: np.ndarray) -> Limbs:
        """Split `matrix` in place. `squares` holds each column's sum of squares."""
        heavy = np.flatnonzero(squares >= _WHOLE)
        high = matrix[:, heavy]
        if heavy.size:
            high = np.rint(high * 2.0**-LIMB_BITS)
            matrix[:, heavy] -= high * 2.0**LIMB_BITS
        return cls(matrix, high, heavy)


class Accumulator:
    """An array of whole numbers too long for int64, as up to three planes LIMB_BITS apart."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self.planes: dict[int, np.ndarray] = {}

    def add_product(self, left: Limbs, right: Limbs) -> None:
        """Add leftᵀ right."""
        self._add(0, left.low.T @ right.low)
        if left.heavy.size:
            self._add(1, left.high.T @ right.low, left.heavy)
        if right.heavy.size:
            self._add(1, left.low.T @ right.high, (slice(None), right.heavy))
        if left.heavy.size and right.heavy.size:
            self._add(2, left.high.T @ right.high, np.ix_(left.heavy, right.heavy))

    def add_squares(self, limbs: Limbs, squares: np.ndarray) -> None:
        """Add each column's sum of squares. `squares` is right for all but the heavy ones."""
        if limbs.heavy.size:
            low, high = limbs.low[:, limbs.heavy], limbs.high
            squares = squares.copy()
            squares[limbs.heavy] = np.einsum("ij,ij->j", low, low)
            self._add(1, 2 * np.einsum("ij,ij->j", low, high), limbs.heavy)
            self._add(2, np.einsum("ij,ij->j", high, high), limbs.heavy)
        self._add(0, squares)

    def add_whole(self, whole: np.ndarray) -> None:
        """Add an array of whole numbers below 2^100. There is room for only one."""
        if max(whole.max(), -whole.min()) >= 2.0**62:
            high = np.rint(whole * 2.0**-MAX_BITS)
            self._add(2, high)
            whole = whole - high * 2.0**MAX_BITS
        self._add(0, whole)

    def add_sums(self, terms: np.ndarray, at: Any) -> None:
        """Add the sum of each row of int64 `terms` to the entries that `at` indexes."""
        self._add(0, (terms & (2**MAX_BITS - 1)).sum(axis=1), at)
        self._add(2, (terms >> MAX_BITS).sum(axis=1), at)

    def _add(self, place: int, whole: np.ndarray, at: Any = None) -> None:
        if place not in self.planes:
            self.planes[place] = np.zeros(self.shape, np.int64)
        plane = self.planes[place]
        if at is None:
            np.add(plane, whole, out=plane, dtype=np.int64, casting="unsafe")
        else:
            plane[at] += whole.astype(np.int64)

    def exact(self, at: Any, exponent: int) -> Exact:
        """The entries that `at` indexes, flattened, times 2^`exponent`."""
        parts = {LIMB_BITS * place: plane[at] for place, plane in self.planes.items()}
        # An `Exact` costs far more to make and add than int64, which is nearly always enough.
        if len(parts) > 1 and sum(int(np.abs(a).max()) << b for b, a in parts.items()) < 2**63:
            parts = {0: reduce(add, (part << bits for bits, part in parts.items()))}
        return reduce(add, (Exact.from_integers(a, exponent + bits) for bits, a in parts.items()))
