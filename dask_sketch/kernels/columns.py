"""Each column's sums, extremes and bucket counts, in one sweep over dense or sparse rows.

A table of counts has a line for each group and column. A line holds the buckets, then a slot for
the zeros, and then one for the gaps. A value that is u scales from its column's centre goes to a
bucket by u / (1 + |u|), which runs from −1 to 1.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.compare import maximum, minimum, quotient, where_less
from dask_sketch.kernels.csr import Entries
from dask_sketch.kernels.jit import advanced, borrowed, inline, kernel, pointers
from dask_sketch.kernels.reading import Source, read
from dask_sketch.kernels.simd import LANES, load, single, splat, store

EXTRA_SLOTS = 2  # for zeros and for gaps
TILE = 128  # rows at a time, whose sums stay in registers
_FARTHEST = 1e5  # in scales. Farther values share the outermost bucket anyway
_NARROW = 256  # columns, of which the next tile is fetched early and still fits in the cache
_SMALLEST = 5e-324  # only zero is smaller


class Sums(NamedTuple):
    """What is kept for each group and column, with the columns padded to whole vectors."""

    origin: np.ndarray  # a typical value. Sums of offsets from it lose no digits
    offsets: np.ndarray  # the weighted sum of value − origin
    squares: np.ndarray  # and of its square
    low: np.ndarray
    high: np.ndarray


@inline
def _buckets(scaled: Any, n_buckets: int) -> Any:
    """The buckets of float64 offsets from the centre, in scales, as float32 with a fraction."""
    u = maximum(minimum(simd.to_float32(scaled), single(_FARTHEST)), single(-_FARTHEST))
    half = single(n_buckets / 2)
    return simd.fma(quotient(u, single(1.0) + simd.absolute(u)), half, half)


@inline
def _count(counts: Any, base: np.uint64, slots: Any, start: int, length: int, step: Any) -> None:
    for lane in range(length):
        counts[base + np.uint64(np.uint32(slots[np.uint64(start + lane)]))] += step


@kernel
def add_dense(
    source: Source,
    starts: np.ndarray,
    weights: np.ndarray,
    center: np.ndarray,
    gain: np.ndarray,
    line_starts: np.ndarray,
    limit: float,
    sums: Sums,
    table: np.ndarray,
    slots: np.ndarray,
) -> None:
    """Add C-ordered rows to `sums` and to `table`, of shape (groups, lines, slots).

    Group g has the rows from `starts[g]` up to `starts[g + 1]`. Column j is counted in the line
    that begins at `line_starts[j]`. Empty `weights` are all ones, and values that are not below
    `limit` are gaps. `slots` is scratch for 16 × `TILE` int32. Up to 15 values past the end of
    each row are read, and added to the padding of `sums`.
    """
    origins, offsets, squares, lows, highs = borrowed(sums)
    width, n_buckets = origins.shape[1], table.shape[2] - EXTRA_SLOTS
    counts, group_size = pointers(table), table.shape[1] * table.shape[2]
    scratch = pointers(slots)
    ahead = TILE * source.row_step if source.n_columns <= _NARROW else 2 * LANES
    for group in range(len(starts) - 1):
        base = np.uint64(group * group_size)
        for first in range(starts[group], starts[group + 1], TILE):
            n_rows = min(TILE, starts[group + 1] - first)
            for j in range(0, source.n_columns, LANES):
                at, line = group * width + j, load(line_starts, j)
                origin, middle, factor = load(origins, at), load(center, j), load(gain, j)
                total, square = splat(0.0), splat(0.0)
                low, high = splat(np.inf), splat(-np.inf)
                for i in range(n_rows):
                    value = read(source, (first + i) * source.row_step + j, ahead)
                    size = simd.absolute(value)
                    offset = where_less(size, splat(limit), value - origin, splat(0.0))
                    weighted = offset * splat(weights[first + i]) if weights.size else offset
                    total, square = total + weighted, simd.fma(weighted, offset, square)
                    value = where_less(size, splat(limit), value, splat(np.nan))
                    low, high = minimum(value, low), maximum(value, high)
                    slot = _buckets((value - middle) * factor, n_buckets)
                    slot = where_less(size, splat(_SMALLEST), single(n_buckets), slot)
                    slot = where_less(size, splat(limit), slot, single(n_buckets + 1))
                    store(scratch, i * LANES, simd.to_int32(slot) + line)
                store(offsets, at, load(offsets, at) + total)
                store(squares, at, load(squares, at) + square)
                store(lows, at, minimum(low, load(lows, at)))
                store(highs, at, maximum(high, load(highs, at)))
                n_lanes = min(LANES, source.n_columns - j)
                for i in range(n_rows):
                    step = table.dtype.type(weights[first + i] if weights.size else 1.0)
                    if n_lanes == LANES:  # a loop of known length is unrolled
                        _count(counts, base, scratch, i * LANES, LANES, step)
                    else:
                        _count(counts, base, scratch, i * LANES, n_lanes, step)


@kernel
def add_sparse(
    entries: Entries,
    order: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    placing: np.ndarray,
    limit: float,
    sums: np.ndarray,
    table: np.ndarray,
) -> None:
    """As `add_dense`, for the stored values alone. Stored zeros are passed over, like the rest.

    Rows are taken in this `order`, which should keep each group's sums in the cache for a while.
    What one value needs lies side by side, so that it touches few cache lines: `placing` (d, 2) has
    each column's centre and gain, and `sums` (groups, d, 4) has the offsets from that centre, their
    squares, and the least and greatest value.
    """
    starts, columns, values = pointers(entries)
    (_, d, n_slots), n_buckets = table.shape, table.shape[2] - EXTRA_SLOTS
    half, farthest = np.float32(n_buckets / 2), np.float32(_FARTHEST)
    for i in order:
        weight = weights[i] if weights.size else 1.0
        step, first_line = table.dtype.type(weight), groups[i] * d
        for at in range(starts[i], starts[i + 1]):
            j, value = columns[at], values[at]
            counts = advanced(pointers(table), (first_line + j) * n_slots)
            if not abs(value) < limit:
                counts[n_buckets + 1] += step
            elif value != 0:
                place = advanced(pointers(placing), 2 * j)
                offset = value - place[0]
                u = max(min(np.float32(offset * place[1]), farthest), -farthest)
                counts[np.int32(u / (np.float32(1) + abs(u)) * half + half)] += step
                own = advanced(pointers(sums), 4 * (first_line + j))
                own[0] += weight * offset
                own[1] += weight * offset * offset
                own[2], own[3] = min(own[2], value), max(own[3], value)
