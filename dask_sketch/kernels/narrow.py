"""Exact sums of products for rows of few columns, where a call to BLAS costs more than its work.

Each lane of a vector holds another row, so no lane is idle however few the columns are.
"""

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.jit import kernel, read_only
from dask_sketch.kernels.products import Accumulator
from dask_sketch.kernels.reading import Source, gather, read
from dask_sketch.kernels.simd import LANES, aligned, fma, load, splat, store

WIDEST = 48  # the rounded rows of a tile then fill the first-level cache
MAX_ROWS = 2**17  # in one call, which keeps each lane's sums inside int64
_STEPS = 8  # products that a lane adds up before they are carried into integers
_TILE = _STEPS * LANES  # rows
_LANE_LIMIT = 2.0**51  # of the squares in a lane of a tile: then its sums are exact, and convert


@kernel
def _add_tiles(
    source: Source,
    roots: np.ndarray,
    center: np.ndarray,
    factors: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    aside: np.ndarray,
) -> int:
    """Add the products of whole tiles of rows. `roots` has one for each row, or for one tile."""
    d, row_step, n_aside = source.n_columns, source.row_step, 0
    lanes_at, magic = (d + 1) * _TILE, splat(simd.MAGIC)
    for first in range(0, source.n_rows, _TILE):
        squares = splat(0.0)
        for i in range(0, _TILE, LANES):
            root = load(roots, i + (first if roots.size > _TILE else 0))
            store(tile, d * _TILE + i, root)
            own = root * root
            for j in range(d):
                at = (first + i) * row_step + j * source.column_step
                if row_step == 1:
                    raw = read(source, at, 2 * _TILE)
                else:
                    raw = gather(source, at, _TILE * row_step + (LANES - 1) * j)
                value = simd.rint((raw - splat(center[j])) * splat(factors[j]) * root)
                store(tile, j * _TILE + i, value)
                own = fma(value, value, own)
            store(tile, lanes_at + LANES + i, own)
            squares = squares + own
        store(tile, lanes_at, squares)
        for lane in range(LANES):
            if tile[lanes_at + lane] < _LANE_LIMIT:  # NaN fails this too
                continue
            for row in range(lane, _TILE, LANES):
                if not tile[lanes_at + LANES + row] < _LANE_LIMIT / _STEPS:
                    aside[n_aside] = first + row
                    n_aside += 1
                    for at in range(row, lanes_at, _TILE):
                        tile[at] = 0.0
        to = 0
        for a in range(0, lanes_at, _TILE):
            for b in range(a, lanes_at, _TILE):
                total = magic
                for i in range(0, _TILE, LANES):
                    total = fma(load(tile, a + i), load(tile, b + i), total)
                store(sums, to, load(sums, to) + simd.bits_of(total) - simd.bits_of(magic))
                to += LANES
    return n_aside


def products(
    rows: np.ndarray, roots: np.ndarray | float, center: np.ndarray, factors: np.ndarray
) -> tuple[Accumulator, Accumulator, np.ndarray]:
    """QᵀQ for Q as `products.round_rows` makes it: its upper triangle, and its diagonal.

    `rows` are readable, and no more than `MAX_ROWS`. Those that are far out or not finite add
    nothing, and their indices come last.
    """
    (n, d), body = rows.shape, len(rows) // _TILE * _TILE
    first, second = np.triu_indices(d + 1)
    tile, sums = aligned((d + 2) * _TILE + LANES, np.float64), aligned(len(first) * LANES, np.int64)
    roots = np.full(_TILE, roots) if np.isscalar(roots) else np.asarray(roots)
    tail, tail_roots = np.tile(center, (_TILE, 1)), np.zeros(_TILE)
    tail[: n - body] = rows[body:]
    tail_roots[: n - body] = roots[len(roots) - (n - body) :]

    def add(source: Source, roots: np.ndarray) -> np.ndarray:
        aside, arrays = np.empty(source.n_rows, np.int64), map(read_only, (roots, center, factors))
        return aside[: _add_tiles(source, *arrays, tile, sums, aside)]

    aside = (
        add(Source.of(rows)._replace(n_rows=body), roots),
        body + add(Source.of(tail), tail_roots),
    )
    outer, diagonal, lanes = Accumulator(d + 1, d + 1), Accumulator(d + 1), sums.reshape(-1, LANES)
    outer.add_sums(lanes, (first, second))
    diagonal.add_sums(lanes[first == second], np.s_[:])
    return outer, diagonal, np.sort(np.concatenate(aside))
