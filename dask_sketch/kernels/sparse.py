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
_WHOLE = 2.0**53  # float64 holds every whole number below this
_AHEAD = 16  # how many entries ahead a column's numbers are fetched into the cache
_DIGIT_BITS, _DIGITS = 32, 5  # of an `Exact`, and as many as any such sum needs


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
        low, rough = np.atleast_2d(self.low.view(np.int64)[at], self.rough[at])
        lowest, shift = divmod(exponent, _DIGIT_BITS)
        digits, in_use = np.zeros((_DIGITS, low.size), np.int32), np.zeros(_DIGITS, bool)
        _write_digits(low, rough, shift, digits, in_use)
        places = np.flatnonzero(in_use).tolist()
        if not places:
            return Exact.zeros(low.size)
        return Exact(digits[places[0] : places[-1] + 1], lowest + places[0])


@kernel
def _write_digits(
    low: np.ndarray, rough: np.ndarray, shift: int, digits: np.ndarray, in_use: np.ndarray
) -> None:
    """Write each sum times 2^`shift` as the digits of an `Exact`, and mark the places `in_use`."""
    mask, at = (1 << _DIGIT_BITS) - 1, 0
    for i in range(low.shape[0]):
        for j in range(low.shape[1]):
            high = np.int64(np.rint((rough[i, j] - low[i, j]) * 2.0**-64))
            terms = low[i, j] & mask, low[i, j] >> _DIGIT_BITS, high & mask, high >> _DIGIT_BITS, 0
            carry = np.int64(0)
            for place in range(_DIGITS):
                carry += terms[place] << shift
                digit = np.int32(carry)  # wraps, which leaves the balanced digit
                carry = (carry >> _DIGIT_BITS) + (digit < 0)
                if digit:  # pages of zeros are never touched, and so take no memory
                    digits[place, at], in_use[place] = digit, True
            at += 1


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
        else:
            for at in range(starts[row], starts[row + 1]):
                out[at] = 0.0


@kernel
def add_outer(rows: Entries, roots: np.ndarray, low: np.ndarray, rough: np.ndarray) -> None:
    """Add the upper triangle of qᵀ [q, root] for each rounded row q.

    Entries are visited by column and not by row, so that one line of the sums stays in the cache.
    """
    starts, columns, values = rows
    # A counting sort: the entries of column j take the slots from firsts[j] up to firsts[j + 1].
    firsts = np.zeros(len(low) + 2, np.int64)
    for at in range(starts[len(roots)]):
        firsts[columns[at] + 2] += 1
    for column in range(len(low)):
        firsts[column + 2] += firsts[column + 1]
    places, owners = np.zeros(len(values), np.int64), np.zeros(len(values), np.int64)
    for row in range(len(roots)):
        for at in range(starts[row], starts[row + 1]):
            slot = firsts[columns[at] + 1]
            places[slot], owners[slot], firsts[columns[at] + 1] = at, row, slot + 1
    for column in range(len(low)):
        low_line, rough_line = low[column], rough[column]
        for slot in range(firsts[column], firsts[column + 1]):
            at, row = places[slot], owners[slot]
            value = values[at]
            for other in range(np.uint64(at), np.uint64(starts[row + 1])):
                _add(low_line, rough_line, np.int64(columns[other]), value, values[other])
            _add(low_line, rough_line, low.shape[1] - 1, value, roots[row])


@inline
def _add_lanes(
    low: np.ndarray, rough: np.ndarray, first: int, factor: float, values: np.ndarray, at: int
) -> None:
    """Add `factor` times the vector at `values[at]` to the sums from `first` on, to their end."""
    for lane in range(min(LANES, len(low) - first)):
        _add(low, rough, first + lane, factor, values[at + lane])


def add_probed(
    rows: Entries, roots: np.ndarray, probes: np.ndarray, gains: np.ndarray, sums: Products
) -> None:
    """Add qᵀ [round(q `probes` × `gains`), root] to `sums`, for each rounded row q."""
    size = LANES * len(probes)
    # float32 holds the probes' entries exactly, since they are below 2^24.
    some_probes, partial = simd.aligned(size, np.float32), simd.aligned(size, np.float64)
    _add_probed(rows, roots, probes, gains, some_probes, partial, sums.low, sums.rough)


@kernel
def _add_probed(
    rows: Entries,
    roots: np.ndarray,
    probes: np.ndarray,
    gains: np.ndarray,
    some_probes: np.ndarray,
    sums: np.ndarray,
    low: np.ndarray,
    rough: np.ndarray,
) -> None:
    """`some_probes` and `sums` are work space: a vector of zeros for each column.

    The probes are taken a vector at a time, so that those of the common columns stay in cache.
    Each column's terms are summed in float64 for as long as that is sure to be exact, which is far
    quicker than adding each to `low` and `rough`.
    """
    starts, columns, values = rows
    n_columns, count = probes.shape
    bounds = np.zeros(n_columns)  # on the size of each column's `sums`
    right = np.zeros(LANES)
    for first in range(0, count + 1, LANES):
        n_probes = min(LANES, count - first)
        for column in range(n_columns):
            for lane in range(n_probes):
                some_probes[LANES * column + lane] = probes[column, first + lane]
        for row in range(len(roots)):
            start, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
            total = splat(0.0)
            for at in range(start, stop):
                ahead = np.minimum(np.int64(at) + _AHEAD, len(columns) - 1)
                coming = LANES * np.int64(columns[ahead])
                simd.prefetch(some_probes, coming)
                simd.prefetch(sums, coming)
                simd.prefetch(sums, coming + LANES // 2)
                entries = load(some_probes, LANES * np.int64(columns[at]))
                total = fma(splat(values[at]), simd.to_float64(entries), total)
            store(right, 0, total)
            largest = roots[row]
            for lane in range(n_probes):
                right[lane] = np.rint(right[lane] * gains[first + lane])
                largest = max(largest, abs(right[lane]))
            for lane in range(n_probes, LANES):
                right[lane] = roots[row]
            projections = load(right, 0)
            for at in range(start, stop):
                own, place = np.uint64(columns[at]), LANES * np.int64(columns[at])
                bound = bounds[own] + abs(values[at]) * largest
                if bound < _WHOLE:
                    store(sums, place, fma(splat(values[at]), projections, load(sums, place)))
                    bounds[own] = bound
                else:
                    _add_lanes(low[own], rough[own], first, values[at], right, 0)
                    _add_lanes(low[own], rough[own], first, 1.0, sums, place)
                    store(sums, place, splat(0.0))
                    bounds[own] = 0.0
        for column in range(n_columns):
            if bounds[column]:
                _add_lanes(low[column], rough[column], first, 1.0, sums, LANES * column)
                store(sums, LANES * column, splat(0.0))
                bounds[column] = 0.0
