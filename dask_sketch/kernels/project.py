"""Products with a frequency matrix, one block of columns at a time."""

from typing import NamedTuple

import numpy as np

from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.lanes import LANES, fma, hadamard16, load, single, splat, store


class Blocks(NamedTuple):
    """A frequency matrix as the kernels read it. Arrays are flat."""

    count: int
    width: int  # columns in a block: 16 if dense, else a power of two from 16
    inputs: int  # length of a row before padding
    stages: int  # Hadamard transforms in a block; 0 for dense
    entries: np.ndarray  # float32: diagonals (count, stages, width), or dense (count, inputs, 16)
    shuffle: np.ndarray  # int32 (count, width), applied before the second stage; or empty


@kernel
def _across_vectors(buffer: np.ndarray, length: int, width: int, gap: int) -> None:
    """The butterflies of span `gap` and more, in each run of `width` values."""
    while 4 * gap <= width:
        for base in range(0, length, 4 * gap):
            for i in range(base, base + gap, LANES):
                a, b = load(buffer, i), load(buffer, i + gap)
                c, d = load(buffer, i + 2 * gap), load(buffer, i + 3 * gap)
                a, b, c, d = a + b, a - b, c + d, c - d
                store(buffer, i, a + c)
                store(buffer, i + gap, b + d)
                store(buffer, i + 2 * gap, a - c)
                store(buffer, i + 3 * gap, b - d)
        gap *= 4
    if gap < width:
        for base in range(0, length, 2 * gap):
            for i in range(base, base + gap, LANES):
                a, b = load(buffer, i), load(buffer, i + gap)
                store(buffer, i, a + b)
                store(buffer, i + gap, a - b)


@kernel
def hadamard(buffer: np.ndarray, width: int) -> None:
    """The unnormalised Walsh-Hadamard transform of each run of `width` values, in place.

    `buffer` is flat, and `width` a power of two from 16.
    """
    for i in range(0, buffer.size, LANES):
        store(buffer, i, hadamard16(load(buffer, i)))
    _across_vectors(buffer, buffer.size, width, np.int64(LANES))


@kernel
def project(
    blocks: Blocks,
    rows: np.ndarray,
    starts: np.ndarray,
    which: np.ndarray,
    jobs: int,
    out: np.ndarray,
) -> None:
    """For each job, multiply the zero-padded row at `rows[starts[job]]` by block `which[job]`.

    The product goes to `out[job * width]`. `out` needs room for one more job, as scratch.
    Every pass runs over all the jobs, so the processor always has independent work.
    """
    width, entries = blocks.width, blocks.entries
    if blocks.stages == 0:
        for job in range(jobs):
            first, start = which[job] * blocks.inputs, starts[job]
            acc = single(0.0)
            for i in range(blocks.inputs):
                acc = fma(splat(rows[start + i]), load(entries, (first + i) * LANES), acc)
            store(out, job * LANES, acc)
    for stage in range(blocks.stages):
        if stage == 1 and blocks.shuffle.size:
            spare = jobs * width
            for job in range(jobs):
                for i in range(width):
                    out[spare + i] = out[job * width + blocks.shuffle[which[job] * width + i]]
                for i in range(0, width, LANES):
                    store(out, job * width + i, load(out, spare + i))
        source = rows if stage == 0 else out
        for job in range(jobs):
            to = job * width
            start = starts[job] if stage == 0 else to
            diagonal = (which[job] * blocks.stages + stage) * width
            if width == LANES:
                store(out, to, hadamard16(load(source, start) * load(entries, diagonal)))
                continue
            for i in range(0, width, 2 * LANES):
                j = i + LANES
                a = hadamard16(load(source, start + i) * load(entries, diagonal + i))
                b = hadamard16(load(source, start + j) * load(entries, diagonal + j))
                store(out, to + i, a + b)
                store(out, to + j, a - b)
        _across_vectors(out, jobs * width, width, np.int64(2 * LANES))


@kernel
def reduce_rows(
    rows: np.ndarray, count: int, stride: int, basis: np.ndarray, out: np.ndarray, out_stride: int
) -> None:
    """`out = rows @ basis`, for `basis` laid out (column group, `stride`, 16).

    Both buffers need room for `count` rounded up to four rows. BLAS would do, but its rounding
    depends on a row's neighbours, and a row must always add the same bits to a sketch.
    """
    for group in range(basis.size // (stride * LANES)):
        for row in range(0, count, 4):
            a = b = c = d = single(0.0)
            start = row * stride
            for i in range(stride):
                column = load(basis, (group * stride + i) * LANES)
                a = fma(splat(rows[np.uint64(start + i)]), column, a)
                b = fma(splat(rows[np.uint64(start + stride + i)]), column, b)
                c = fma(splat(rows[np.uint64(start + 2 * stride + i)]), column, c)
                d = fma(splat(rows[np.uint64(start + 3 * stride + i)]), column, d)
            to = row * out_stride + group * LANES
            store(out, to, a)
            store(out, to + out_stride, b)
            store(out, to + 2 * out_stride, c)
            store(out, to + 3 * out_stride, d)
