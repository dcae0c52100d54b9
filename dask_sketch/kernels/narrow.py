"""Exact sums of products for rows of few columns, where a call to BLAS costs more than its work.

Each lane of a vector holds another row, so no lane is idle however few the columns are.
"""

from functools import cache
from typing import Any

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.jit import inline, kernel, pointers, read_only
from dask_sketch.kernels.products import Accumulator
from dask_sketch.kernels.reading import Source, gather, read
from dask_sketch.kernels.simd import (
    LANES,
    REGISTER,
    aligned,
    fma,
    load,
    load_register,
    splat,
    store,
)

WIDEST = 48  # the rounded rows of a tile then fill the first-level cache
MAX_ROWS = 2**17  # in one call, which keeps each lane's sums inside int64
_STEPS = 8  # products that a lane adds up before they are carried into integers
_TILE = _STEPS * LANES  # rows
_LANE_LIMIT = 2.0**51  # of the squares in a lane of a tile: then its sums are exact, and convert


@inline
def _add_products(tile: Any, end: int, sums: Any) -> None:
    """Add the products of the tile's columns, two by two, so that each load serves two of them."""
    magic, to = simd.splat_register(simd.MAGIC), 0
    for a in range(0, end, 2 * _TILE):
        for b in range(a, end, 2 * _TILE):
            for lane in range(0, LANES, REGISTER):
                p = q = r = s = magic
                for i in range(lane, _TILE, LANES):
                    a0, a1 = load_register(tile, a + i), load_register(tile, a + _TILE + i)
                    b0, b1 = load_register(tile, b + i), load_register(tile, b + _TILE + i)
                    p, q, r, s = fma(a0, b0, p), fma(a0, b1, q), fma(a1, b0, r), fma(a1, b1, s)
                _carry(sums, to, p, magic)
                _carry(sums, to + REGISTER, q, magic)
                _carry(sums, to + 2 * REGISTER, r, magic)
                _carry(sums, to + 3 * REGISTER, s, magic)
            to += 4 * REGISTER


@inline
def _carry(sums: Any, to: int, total: Any, magic: Any) -> None:
    store(sums, to, load_register(sums, to) + simd.bits_of(total) - simd.bits_of(magic))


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
    lanes_at = (d + 2) // 2 * 2 * _TILE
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
        _add_products(pointers(tile), lanes_at, pointers(sums))
    return n_aside


@cache
def _places(width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The upper triangle's indices, the place of each among the kernel's sums, and their number."""
    first, second = np.triu_indices(width)
    n_pairs = (width + 1) // 2
    squares = np.zeros((n_pairs, n_pairs), np.int64)
    squares[np.triu_indices(n_pairs)] = np.arange(n_pairs * (n_pairs + 1) // 2)
    places = 4 * squares[first // 2, second // 2] + 2 * (first % 2) + second % 2
    return first, second, places, 2 * n_pairs * (n_pairs + 1)


def products(
    rows: np.ndarray, roots: np.ndarray | float, center: np.ndarray, factors: np.ndarray
) -> tuple[Accumulator, Accumulator, np.ndarray]:
    """QᵀQ for Q as `products.round_rows` makes it: its upper triangle, and its diagonal.

    `rows` are readable, and no more than `MAX_ROWS`. Those that are far out or not finite add
    nothing, and their indices come last.
    """
    (n, d), body = rows.shape, len(rows) // _TILE * _TILE
    first, second, places, n_sums = _places(d + 1)
    tile, sums = aligned((d + 3) * _TILE + LANES, np.float64), aligned(n_sums * REGISTER, np.int64)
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
    outer, diagonal = Accumulator(d + 1, d + 1), Accumulator(d + 1)
    lanes = sums.reshape(-1, REGISTER)[places]
    outer.add_sums(lanes, (first, second))
    diagonal.add_sums(lanes[first == second], np.s_[:])
    return outer, diagonal, np.sort(np.concatenate(aside))
