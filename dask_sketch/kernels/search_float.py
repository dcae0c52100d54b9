"""Each narrow row's nearest centre, in float32, with a row in each lane.

Rows are read in place, in any number type and memory order. A row whose two nearest centres are
too close for float32 to tell apart is left for the caller to settle in float64.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.butterflies import transpose_tile
from dask_sketch.kernels.compare import mask_at_most, maximum, minimum, where_less
from dask_sketch.kernels.jit import as_int, inline, kernel, pointers, routine
from dask_sketch.kernels.reading import Source, gather, read
from dask_sketch.kernels.simd import LANES, fma, load, single, splat, store

GROUP = 4  # centres at a time, which fills AVX2's registers
_TRANSPOSE_FROM = 6  # columns; fewer are quicker gathered one by one
_OVERRUN = 3  # rows that a vector read from the last of a tile may reach into
_ROUNDING = 2.0**-24
_FARTHEST = 1e18  # a squared distance whose own square is still a float32


@routine
def _fill(source: Source, row: int, origin: Any, gains: Any, tile: Any, spare: Any) -> None:
    """Put 16 rows into `tile`, a column to a vector."""
    d, step, gap = source.n_columns, source.row_step, as_int(LANES)
    if step >= _TRANSPOSE_FROM and row + LANES + _OVERRUN <= source.n_rows:
        for j in range(0, d, LANES):
            shift, gain = load(origin, j), load(gains, j)
            for i in range(LANES):
                values = read(source, (row + i) * step + j, 4 * LANES * step)
                store(spare, i * LANES, simd.to_float32((values - shift) * gain))
            transpose_tile(spare, as_int(0), gap, tile, j * LANES, gap)
        return
    for j in range(d):
        at, ahead = row * step + j * source.column_step, 16 * LANES * step
        values = read(source, at, ahead) if step == 1 else gather(source, at, ahead)
        store(tile, j * LANES, simd.to_float32((values - splat(origin[j])) * splat(gains[j])))


@inline
def _rank(found: Any, center: int, best: Any, second: Any, label: Any) -> tuple[Any, Any, Any]:
    label = where_less(found, best, splat(np.int32(center)), label)
    return minimum(found, best), minimum(maximum(found, best), second), label


@kernel
def search(
    source: Source,
    origin: np.ndarray,
    gains: np.ndarray,
    centers: np.ndarray,
    unit: float,
    scratch: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> bool:
    """The nearest of `centers` to each `(row - origin) * gains`, or -1 where that is in doubt.

    There are at least 16 rows. `origin` and `gains` are padded to a multiple of 16. `centers` is
    float32 (k / GROUP, d, GROUP), padded with infinity. `scratch` holds 16 × (16 + padded d)
    float32. Distances are multiplied by `unit`. Returns whether any row is in doubt.
    """
    d, k, doubtful = source.n_columns, GROUP * len(centers), 0
    shifts, factors, points, tile = pointers((origin, gains, centers, scratch))
    spare = pointers(scratch[len(origin) * LANES :])
    for start in range(0, source.n_rows, LANES):
        row = min(start, source.n_rows - LANES)
        _fill(source, row, shifts, factors, tile, spare)
        best = second = single(_FARTHEST)
        label, norm = splat(np.int32(-1)), single(0.0)
        for j in range(d):
            x = load(tile, j * LANES)
            norm = fma(x, x, norm)
        for center in range(0, k, GROUP):
            a = b = c = e = single(0.0)
            for j in range(d):
                x, at = load(tile, j * LANES), center * d + j * GROUP
                p, q = x - splat(points[at]), x - splat(points[at + 1])
                r, s = x - splat(points[at + 2]), x - splat(points[at + 3])
                a, b, c, e = fma(p, p, a), fma(q, q, b), fma(r, r, c), fma(s, s, e)
            best, second, label = _rank(a, center, best, second, label)
            best, second, label = _rank(b, center + 1, best, second, label)
            best, second, label = _rank(c, center + 2, best, second, label)
            best, second, label = _rank(e, center + 3, best, second, label)
        # Summing moves a squared distance s by up to (d + 8) ε s, and rounding the coordinates of
        # a row x by up to 4 ε |x| √s. Two distances are compared.
        gap = maximum(second * single(1 - 2 * (d + 8) * _ROUNDING) - best, single(0.0))
        doubt = second * norm * single(64 * _ROUNDING**2)
        store(labels, row, where_less(doubt, gap * gap, label, splat(np.int32(-1))))
        store(squares, row, simd.to_float64(best) * splat(unit * unit))
        clear = where_less(doubt, gap * gap, single(1.0), single(0.0))
        doubtful |= mask_at_most(clear, single(0.0))
    return doubtful != 0
