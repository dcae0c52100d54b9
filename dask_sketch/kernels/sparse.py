"""The passes' loops over sparse rows, which cost in proportion to the stored values.

Each does the arithmetic of its dense counterpart in the same order, and leaves out only terms that
are zero. A row therefore adds the same bits to a sketch however it is stored.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.batches import SQUARE_BITS, Frame
from dask_sketch.kernels.csr import Entries
from dask_sketch.kernels.exact import Exact
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import LANES, fma, load, single, splat, store

# In one `Products`. Terms are below 2^80, so the float64 sum is then off by less than 2^62.
MAX_ROWS = 2**17


@kernel
def reduce_rows(
    rows: Entries,
    weights: np.ndarray,
    frame: Frame,
    moments: np.ndarray,
    out: np.ndarray,
    fits: np.ndarray,
) -> None:
    """Write centred `rows` times the basis to `out`, and add their column `moments`.

    A row that is not finite or too far out adds nothing, and is false in `fits`.
    """
    starts, columns, offsets = rows
    stride, basis, width = frame.stride, frame.basis, out.shape[1]
    inverse_scale, to_spreads = frame.inverse_scale, frame.to_spreads
    squares = np.zeros(LANES, np.float32)
    for row in range(len(fits)):
        store(squares, 0, single(0.0))
        for at in range(starts[row], starts[row + 1]):
            j = columns[at]
            value = np.float32(offsets[at] * inverse_scale[j])
            spreads = value * to_spreads[j]
            squares[j % LANES] += simd.first(
                fma(splat(value), splat(value), splat(spreads * spreads))
            )
        fits[row] = simd.total(load(squares, 0)) < frame.limit
        if not fits[row]:
            continue
        weight = splat(np.float64(weights[row] if weights.size else 1.0) * 2.0**SQUARE_BITS)
        for at in range(starts[row], starts[row + 1]):
            j = columns[at]
            value = np.float32(offsets[at] * inverse_scale[j])
            wide = splat(np.float64(value * to_spreads[j]))
            lane = 2 * j - j % LANES
            moments[lane] += simd.first(simd.round_product(wide, weight))
            moments[lane + LANES] += simd.first(simd.round_product(wide * wide, weight))
            for i in range(0, width, LANES):
                to = row * width + i
                store(
                    out, to, fma(splat(value), load(basis, i * stride + j * LANES), load(out, to))
                )


class Products:
    """An array of sums of products of whole numbers, which may be too long for int64.

    `low` holds each sum modulo 2^64, and `rough` holds it in float64, which tells the rest.
    """

    def __init__(self, *shape: int) -> None:
        self.low, self.rough = np.zeros(shape, np.uint64), np.zeros(shape)

    def exact(self, at: Any, exponent: int) -> Exact:
        """The entries that `at` indexes, flattened, times 2^`exponent`."""
        low, rough = self.low.view(np.int64)[at], self.rough[at]
        result = Exact.from_integers(low, exponent)
        if max(rough.max(), -rough.min()) < 2.0**62:
            return result
        return result + Exact.from_integers(np.rint((rough - low) * 2.0**-64), exponent + 64)


@inline
def _add(low: np.ndarray, rough: np.ndarray, at: int, a: float, b: float) -> None:
    low[np.uint64(at)] += np.uint64(np.int64(a)) * np.uint64(np.int64(b))
    rough[np.uint64(at)] += a * b


@kernel
def round_rows(
    rows: Entries,
    roots: np.ndarray,
    factors: np.ndarray,
    limit: float,
    out: np.ndarray,
    fits: np.ndarray,
    low: np.ndarray,
    rough: np.ndarray,
) -> None:
    """As `products.round_rows`, for centred `rows`. The squares go to `low` and `rough`."""
    starts, columns, offsets = rows
    for row in range(len(fits)):
        outside = 0
        for at in range(starts[row], starts[row + 1]):
            out[at] = np.rint(offsets[at] * factors[columns[at]] * roots[row])
            outside += not abs(out[at]) <= limit
        fits[row] = outside == 0
        if outside == 0:
            for at in range(starts[row], starts[row + 1]):
                _add(low, rough, np.int64(columns[at]), out[at], out[at])
            _add(low, rough, len(factors), roots[row], roots[row])


@kernel
def add_outer(
    rows: Entries, roots: np.ndarray, fits: np.ndarray, low: np.ndarray, rough: np.ndarray
) -> None:
    """Add the upper triangle of qᵀ [q, root] for each rounded row q that `fits`."""
    starts, columns, values = rows
    for row in range(len(fits)):
        if fits[row]:
            for at in range(starts[row], starts[row + 1]):
                low_row, rough_row = low[columns[at]], rough[columns[at]]
                for other in range(at, starts[row + 1]):
                    _add(low_row, rough_row, np.int64(columns[other]), values[at], values[other])
                _add(low_row, rough_row, low.shape[1] - 1, values[at], roots[row])


@kernel
def add_probed(
    rows: Entries,
    roots: np.ndarray,
    fits: np.ndarray,
    probes: np.ndarray,
    gains: np.ndarray,
    low: np.ndarray,
    rough: np.ndarray,
) -> None:
    """Add qᵀ [round(q `probes` × `gains`), root] for each rounded row q that `fits`."""
    starts, columns, values = rows
    count = len(gains)
    right, whole = np.zeros(count + 1), np.zeros(count + 1, np.uint64)
    for row in range(len(fits)):
        if not fits[row]:
            continue
        for i in range(count):
            right[i] = 0.0
        for at in range(starts[row], starts[row + 1]):
            entries, value = probes[columns[at]], values[at]
            for i in range(count):
                right[i] += value * entries[i]
        for i in range(count):
            right[i] = np.rint(right[i] * gains[i])
        right[count] = roots[row]
        for i in range(count + 1):
            whole[i] = np.int64(right[i])
        for at in range(starts[row], starts[row + 1]):
            low_row, rough_row, value = low[columns[at]], rough[columns[at]], values[at]
            factor = np.uint64(np.int64(value))
            for i in range(count + 1):
                low_row[i] += factor * whole[i]
            for i in range(count + 1):
                rough_row[i] += value * right[i]
