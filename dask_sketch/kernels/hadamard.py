"""Hadamard blocks on 16 transposed rows, one in each SIMD lane, so that no step crosses lanes.

This beats `project` when many rows meet the same block, as they do without subsampling.
"""

from typing import Any

from dask_sketch.kernels.butterflies import (
    butterfly,
    load_four_registers,
    store_four,
    transpose_tile,
)
from dask_sketch.kernels.jit import as_int, inline, routine
from dask_sketch.kernels.project import Blocks, across_vectors
from dask_sketch.kernels.simd import LANES, REGISTER, fma, negative, splat_register

WIDEST = 128  # 16 rows of a wider block, and their products, leave the first-level cache
_TILE = LANES * LANES


def suits(blocks: Blocks) -> bool:
    """Whether `project_transposed` can apply these blocks."""
    return blocks.stages > 0 and blocks.width <= WIDEST and not blocks.shuffled


@routine
def transpose(rows: Any, count: int, stride: int, width: int, columns: Any) -> None:
    """Turn each 16 of `count` rows, `stride` apart, into a (`width`, 16) matrix of `columns`."""
    gap = as_int(LANES)
    for row in range(0, count, LANES):
        for i in range(0, width, LANES):
            transpose_tile(rows, row * stride + i, stride, columns, row * width + i * LANES, gap)


@routine
def transpose_back(columns: Any, count: int, stride: int, width: int, rows: Any) -> None:
    """The inverse of `transpose`."""
    gap = as_int(LANES)
    for row in range(0, count, LANES):
        for i in range(0, width, LANES):
            transpose_tile(columns, row * width + i * LANES, gap, rows, row * stride + i, stride)


@inline
def _load_scaled(source: Any, i: int, entries: Any, at: int) -> tuple[Any, ...]:
    """The butterfly of four adjacent vectors, each times its entry of the diagonal."""
    a, b, c, d = load_four_registers(source, i, LANES)
    a, c = a * splat_register(entries[at]), c * splat_register(entries[at + 2])
    x, y = splat_register(entries[at + 1]), splat_register(entries[at + 3])
    a, b, c, d = fma(b, x, a), fma(negative(b), x, a), fma(d, y, c), fma(negative(d), y, c)
    return a + c, b + d, a - c, b - d


@routine
def project_transposed(blocks: Blocks, block: int, columns: Any, length: int, out: Any) -> None:
    """Multiply rows by one block. `columns[:length]` is them after `transpose`, and so is `out`."""
    entries, width, far = blocks.entries, blocks.width, 4 * LANES
    for stage in range(blocks.stages):
        source, diagonal = out if stage else columns, (block * blocks.stages + stage) * width
        for step in range(0, length // LANES, REGISTER):
            i = LANES * step - (LANES - 1) * (step & (LANES - 1))
            at = diagonal + (step & (width - LANES))
            a = _load_scaled(source, i, entries, at)
            b = _load_scaled(source, i + far, entries, at + 4)
            c = _load_scaled(source, i + 2 * far, entries, at + 8)
            d = _load_scaled(source, i + 3 * far, entries, at + 12)
            store_four(out, i, far, butterfly(a[0], b[0], c[0], d[0]))
            store_four(out, i + LANES, far, butterfly(a[1], b[1], c[1], d[1]))
            store_four(out, i + 2 * LANES, far, butterfly(a[2], b[2], c[2], d[2]))
            store_four(out, i + 3 * LANES, far, butterfly(a[3], b[3], c[3], d[3]))
        across_vectors(out, length, LANES * width, as_int(_TILE))
