"""Per-cell sums of offsets that are clipped to each cell's radius, for private sketches.

A row's cell and its terms come from that row alone, by the same instructions wherever it sits.
The searches for plain sketches promise less: they may settle a near tie either way.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.clip import shortening
from dask_sketch.kernels.compare import least, lowest_bit, mask_at_most, minimum, where_less
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import (
    LANES,
    REGISTER,
    fma,
    load,
    single,
    store,
    to_int32,
    total,
    widen,
)

BITS = 24  # terms count in units of 2^-24, and are cut toward zero
PANEL = 2 * LANES  # anchors at a time
TILE = 4 if REGISTER == LANES else 2  # rows at a time, so that their sums stay in registers


@inline
def _better(first: Any, second: Any, at: int, best: Any, place: Any) -> tuple[Any, Any]:
    """Each lane's least score and its place, after a panel's two vectors of scores."""
    place = where_less(first, best, single(at), place)
    best = minimum(first, best)
    return minimum(second, best), where_less(second, best, single(at + LANES), place)


@inline
def _winner(best: Any, place: Any, scratch: np.ndarray) -> int:
    """The anchor with the least score in any lane. Scores that are all NaN give the last lane."""
    lane = lowest_bit(mask_at_most(best, single(least(best))) | (1 << (LANES - 1)))
    store(scratch, 0, place)
    return np.int64(scratch[np.uint64(lane)]) + lane


@inline
def _nearest(
    tile: np.ndarray,
    d: int,
    width: int,
    panels: np.ndarray,
    scratch: np.ndarray,
    cells: np.ndarray,
) -> None:
    """The anchor a with the least ‖a‖² / 2 − a·x, for each of the `TILE` rows x."""
    best0 = best1 = best2 = best3 = single(np.inf)
    place0 = place1 = place2 = place3 = single(0.0)
    for panel in range(len(panels)):
        start = panel * (d + 1) * PANEL
        a0 = a1 = a2 = a3 = load(panels, start + d * PANEL)
        b0 = b1 = b2 = b3 = load(panels, start + d * PANEL + LANES)
        for j in range(d):
            p, q = load(panels, start + j * PANEL), load(panels, start + j * PANEL + LANES)
            x = single(tile[np.uint64(j)])
            a0, b0 = fma(x, p, a0), fma(x, q, b0)
            x = single(tile[np.uint64(width + j)])
            a1, b1 = fma(x, p, a1), fma(x, q, b1)
            if TILE == 4:
                x = single(tile[np.uint64(2 * width + j)])
                a2, b2 = fma(x, p, a2), fma(x, q, b2)
                x = single(tile[np.uint64(3 * width + j)])
                a3, b3 = fma(x, p, a3), fma(x, q, b3)
        best0, place0 = _better(a0, b0, panel * PANEL, best0, place0)
        best1, place1 = _better(a1, b1, panel * PANEL, best1, place1)
        best2, place2 = _better(a2, b2, panel * PANEL, best2, place2)
        best3, place3 = _better(a3, b3, panel * PANEL, best3, place3)
    cells[0], cells[1] = _winner(best0, place0, scratch), _winner(best1, place1, scratch)
    if TILE == 4:
        cells[2], cells[3] = _winner(best2, place2, scratch), _winner(best3, place3, scratch)


@kernel
def sum_cells(
    rows: np.ndarray,
    weights: np.ndarray,
    norm: float,
    box: np.ndarray,
    panels: np.ndarray,
    anchors: np.ndarray,
    radii: np.ndarray,
    limits: np.ndarray,
    offsets: np.ndarray,
    scalars: np.ndarray,
) -> None:
    """Add w u to a cell's `offsets`, and w and w ‖u‖² to its `scalars`, for each finite row.

    A row is shortened to `norm`, and clipped to `box`, which is (low, high, center, gain), each
    (d,). Then x = (the row − center) × gain, and u is (x − anchor) / radius, shortened to length 1.
    `anchors` and `offsets` are padded to whole vectors. `panels` holds −aᵀ and then ‖a‖² / 2, for
    `PANEL` anchors at a time. `weights` are in (0, 1], or empty for ones. A row past its anchor's
    limit goes to a second cell of that anchor.
    """
    n_rows, d = rows.shape
    width = anchors.shape[1]
    tile, scratch = np.zeros(TILE * width, np.float32), np.zeros(LANES, np.float32)
    cells, finite = np.zeros(TILE, np.int64), np.zeros(TILE, np.bool_)
    for start in range(0, n_rows, TILE):
        count = min(TILE, n_rows - start)
        for i in range(count):
            at, bad = np.uint64(start + i), 0
            shorter = shortening(rows[at], norm) if norm < np.inf else 1.0
            for column in range(d):
                j = np.uint64(column)
                value = np.float64(rows[at, j])
                bad |= not abs(value) < np.inf
                value *= shorter
                value = value if value > box[0, j] else box[0, j]  # which NaN takes too
                value = value if value < box[1, j] else box[1, j]
                tile[np.uint64(i * width + column)] = (value - box[2, j]) * box[3, j]
            finite[i] = not bad
        _nearest(tile, d, width, panels, scratch, cells)
        for i in range(count):
            if not finite[i]:
                continue
            anchor, squares = min(cells[i], len(anchors) - 1), single(0.0)
            for lane in range(0, width, LANES):
                offset = load(tile, i * width + lane) - load(anchors, anchor * width + lane)
                squares = fma(offset, offset, squares)
            length = np.sqrt(total(squares))
            cell = anchor + len(anchors) if length > limits[anchor] else anchor
            inverse = np.float32(1) / max(length, radii[cell])
            weight = (weights[start + i] if len(weights) else 1.0) * 2.0**BITS
            factor = single(weight * inverse)
            for lane in range(0, width, LANES):
                offset = load(tile, i * width + lane) - load(anchors, anchor * width + lane)
                term, place = widen(to_int32(offset * factor)), cell * width + lane
                store(offsets, place, load(offsets, place) + term)
            scalars[cell, 0] += np.int64(weight)
            scalars[cell, 1] += np.int64(weight * min(np.float64(length * inverse) ** 2, 1.0))
