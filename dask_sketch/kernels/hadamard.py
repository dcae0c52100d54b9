"""Hadamard blocks on 16 transposed rows, one in each SIMD lane, so that no step crosses lanes.

This beats `project` when many rows meet the same block, as they do without subsampling.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.jit import as_int, inline, kernel
from dask_sketch.kernels.project import Blocks, across_vectors, butterfly, store_four
from dask_sketch.kernels.simd import LANES, evens, fma, load, odds, single, splat

WIDEST = 128  # 16 rows of a wider block, and their products, leave the first-level cache
_TILE = LANES * LANES


def suits(blocks: Blocks) -> bool:
    """Whether `project_transposed` can apply these blocks."""
    return blocks.stages > 0 and blocks.width <= WIDEST and blocks.shuffle.size == 0


@inline
def _unzip(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Deal the 64 values of four vectors into four, in turn."""
    a, b, c, d = evens(a, b), evens(c, d), odds(a, b), odds(c, d)
    return evens(a, b), evens(c, d), odds(a, b), odds(c, d)


@inline
def _load_unzipped(source: np.ndarray, i: int, gap: int) -> tuple[Any, Any, Any, Any]:
    a, b = load(source, i), load(source, i + gap)
    return _unzip(a, b, load(source, i + 2 * gap), load(source, i + 3 * gap))


@kernel
def transpose(source: np.ndarray, out: np.ndarray, length: int, width: int, back: bool) -> None:
    """Turn each (16, `width`) matrix in `source[:length]` into (`width`, 16), or `back` again."""
    gap, out_gap = (LANES, width) if back else (width, LANES)
    for tile in range(0, length, _TILE):
        by_row = tile - (LANES - 1) * ((tile // LANES) & (width - 1))
        i, to = (tile, by_row) if back else (by_row, tile)
        a, b = _load_unzipped(source, i, gap), _load_unzipped(source, i + 4 * gap, gap)
        c, d = _load_unzipped(source, i + 8 * gap, gap), _load_unzipped(source, i + 12 * gap, gap)
        store_four(out, to, 4 * out_gap, _unzip(a[0], b[0], c[0], d[0]))
        store_four(out, to + out_gap, 4 * out_gap, _unzip(a[1], b[1], c[1], d[1]))
        store_four(out, to + 2 * out_gap, 4 * out_gap, _unzip(a[2], b[2], c[2], d[2]))
        store_four(out, to + 3 * out_gap, 4 * out_gap, _unzip(a[3], b[3], c[3], d[3]))


@inline
def _load_scaled_two(source: np.ndarray, i: int, entries: np.ndarray, at: int) -> tuple[Any, Any]:
    a, b = load(source, i) * splat(entries[np.uint64(at)]), load(source, i + LANES)
    factor = splat(entries[np.uint64(at + 1)])
    return fma(b, factor, a), fma(b * single(-1.0), factor, a)


@inline
def _load_scaled(source: np.ndarray, i: int, entries: np.ndarray, at: int) -> tuple[Any, ...]:
    """The butterfly of four adjacent vectors, each times its entry of the diagonal."""
    a, b = _load_scaled_two(source, i, entries, at)
    c, d = _load_scaled_two(source, i + 2 * LANES, entries, at + 2)
    return a + c, b + d, a - c, b - d


@kernel
def project_transposed(
    blocks: Blocks, block: int, columns: np.ndarray, length: int, work: np.ndarray, out: np.ndarray
) -> None:
    """Multiply rows by one block. `columns[:length]` is the rows after `transpose`.

    The products go to `out` row by row. `work` is scratch of the same length.
    """
    entries, width, far = blocks.entries, blocks.width, 4 * LANES
    for stage in range(blocks.stages):
        source, diagonal = work if stage else columns, (block * blocks.stages + stage) * width
        for i in range(0, length, _TILE):
            at = diagonal + ((i // LANES) & (width - 1))
            a = _load_scaled(source, i, entries, at)
            b = _load_scaled(source, i + far, entries, at + 4)
            c = _load_scaled(source, i + 2 * far, entries, at + 8)
            d = _load_scaled(source, i + 3 * far, entries, at + 12)
            store_four(work, i, far, butterfly(a[0], b[0], c[0], d[0]))
            store_four(work, i + LANES, far, butterfly(a[1], b[1], c[1], d[1]))
            store_four(work, i + 2 * LANES, far, butterfly(a[2], b[2], c[2], d[2]))
            store_four(work, i + 3 * LANES, far, butterfly(a[3], b[3], c[3], d[3]))
        across_vectors(work, length, LANES * width, as_int(_TILE))
    transpose(work, out, length, width, np.bool_(True))
