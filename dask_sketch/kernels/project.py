"""Products with a frequency matrix, one block of columns at a time."""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels.butterflies import butterfly, load_four_registers, store_four
from dask_sketch.kernels.jit import advanced, as_int, by_class, inline, kernel, pointers, routine
from dask_sketch.kernels.simd import (
    LANES,
    REGISTER,
    fma,
    hadamard16,
    load,
    load_register,
    single,
    splat,
    store,
)

SPARE = 3 * LANES  # products are written four vectors at a time


class Blocks(NamedTuple):
    """A frequency matrix as the kernels read it. Arrays are flat."""

    count: int  # type: ignore[assignment]
    width: int  # columns in a block: 16 if dense, else a power of two from 16
    inputs: int  # length of a row before padding
    stages: int  # Hadamard transforms in a block; 0 for dense
    shift: int  # a block has 2^shift vectors
    shuffled: bool
    # float32: diagonals (count, stages, width), or dense (count, inputs, 16). The first diagonal is
    # zero past `inputs`, so a row may be followed by any finite values.
    entries: np.ndarray
    shuffle: np.ndarray  # int32 (count, width), applied before the second stage if `shuffled`


class DenseBlocks(Blocks):
    """Blocks with no stages. Kernels for a subclass leave out the code for other blocks."""


class ShortBlocks(Blocks):
    """Hadamard blocks that fit in four vectors, and are not shuffled."""


@routine
def across_vectors(buffer: Any, length: int, width: int, gap: int) -> None:
    """The butterflies of span `gap` and more, in each run of `width` values."""
    # Flat loops with computed indices: nested ones are too short to pay for their set-up.
    while 16 * gap <= width:
        far = 4 * gap
        for step in range(0, length // 16, REGISTER):
            i = 16 * step - 15 * (step & (gap - 1))
            a = butterfly(*load_four_registers(buffer, i, gap))
            b = butterfly(*load_four_registers(buffer, i + far, gap))
            c = butterfly(*load_four_registers(buffer, i + 2 * far, gap))
            d = butterfly(*load_four_registers(buffer, i + 3 * far, gap))
            store_four(buffer, i, far, butterfly(a[0], b[0], c[0], d[0]))
            store_four(buffer, i + gap, far, butterfly(a[1], b[1], c[1], d[1]))
            store_four(buffer, i + 2 * gap, far, butterfly(a[2], b[2], c[2], d[2]))
            store_four(buffer, i + 3 * gap, far, butterfly(a[3], b[3], c[3], d[3]))
        gap *= 16
    if 8 * gap == width:
        for step in range(0, length // 8, REGISTER):
            i = 8 * step - 7 * (step & (gap - 1))
            a = butterfly(*load_four_registers(buffer, i, gap))
            b = butterfly(*load_four_registers(buffer, i + 4 * gap, gap))
            store_four(buffer, i, gap, (a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]))
            differences = a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]
            store_four(buffer, i + 4 * gap, gap, differences)
    elif 4 * gap == width:
        for step in range(0, length // 4, REGISTER):
            i = 4 * step - 3 * (step & (gap - 1))
            store_four(buffer, i, gap, butterfly(*load_four_registers(buffer, i, gap)))
    elif 2 * gap == width:
        for step in range(0, length // 2, REGISTER):
            i = 2 * step - (step & (gap - 1))
            x, y = load_register(buffer, i), load_register(buffer, i + gap)
            store(buffer, i, x + y)
            store(buffer, i + gap, x - y)


@kernel
def hadamard(buffer: np.ndarray, width: int) -> None:
    """The unnormalised Walsh-Hadamard transform of each run of `width` values, in place.

    `buffer` is flat, and `width` a power of two from 16.
    """
    for i in range(0, buffer.size, LANES):
        store(buffer, i, hadamard16(load(buffer, i)))
    across_vectors(pointers(buffer), buffer.size, width, as_int(LANES))


@inline
def locate(vector: int, shift: int, jobs: int) -> tuple[int, int]:
    """The job that a vector of the products belongs to, and its offset there.

    A job has 2^`shift` vectors. Past the end, the last job is repeated.
    """
    job = vector >> shift
    return job if job < jobs else jobs - 1, (vector & ((1 << shift) - 1)) * LANES


@routine
def _project_short(blocks: Blocks, rows: Any, starts: Any, which: Any, jobs: int, out: Any) -> None:
    """Every stage in registers, four vectors at a time."""
    entries, width, shift = blocks.entries, blocks.width, blocks.shift
    step = blocks.stages * width
    for vector in range(0, jobs << shift, 4):
        p, i = locate(vector, shift, jobs)
        q, j = locate(vector + 1, shift, jobs)
        r, k = locate(vector + 2, shift, jobs)
        s, m = locate(vector + 3, shift, jobs)
        a, b = load(rows, starts[p] + i), load(rows, starts[q] + j)
        c, d = load(rows, starts[r] + k), load(rows, starts[s] + m)
        i, j = which[p] * step + i, which[q] * step + j
        k, m = which[r] * step + k, which[s] * step + m
        at = 0
        while at < step:
            a, b = hadamard16(a * load(entries, at + i)), hadamard16(b * load(entries, at + j))
            c, d = hadamard16(c * load(entries, at + k)), hadamard16(d * load(entries, at + m))
            if shift >= 1:
                a, b, c, d = a + b, a - b, c + d, c - d
            if shift >= 2:
                a, b, c, d = a + c, b + d, a - c, b - d
            at += width
        store_four(out, vector * LANES, LANES, (a, b, c, d))


@routine
def _project_dense(blocks: Blocks, rows: Any, starts: Any, which: Any, jobs: int, out: Any) -> None:
    """Four jobs at a time, whose chains of additions overlap."""
    entries, inputs, last = blocks.entries, blocks.inputs, jobs - 1
    step = inputs * LANES
    for p in range(0, jobs, 4):
        q, r = p + 1 if p < last else last, p + 2 if p + 1 < last else last
        s = p + 3 if p + 2 < last else last
        i, j, k, m = which[p] * step, which[q] * step, which[r] * step, which[s] * step
        w, x, y, z = starts[p], starts[q], starts[r], starts[s]
        a = b = c = d = single(0.0)
        for at in range(inputs):
            a = fma(splat(rows[w + at]), load(entries, i + at * LANES), a)
            b = fma(splat(rows[x + at]), load(entries, j + at * LANES), b)
            c = fma(splat(rows[y + at]), load(entries, k + at * LANES), c)
            d = fma(splat(rows[z + at]), load(entries, m + at * LANES), d)
        store_four(out, p * LANES, LANES, (a, b, c, d))


@routine
def _project_long(blocks: Blocks, rows: Any, starts: Any, which: Any, jobs: int, out: Any) -> None:
    """A job at a time, whose products stay in the first-level cache through all the stages."""
    entries, width, shuffle = blocks.entries, blocks.width, blocks.shuffle
    span = as_int(4 * LANES if width >= 4 * LANES else LANES)
    for job in range(jobs):
        source, start, to = rows, starts[job], job * width
        for stage in range(blocks.stages):
            if stage == 1 and blocks.shuffled:
                start = jobs * width
                for i in range(width):
                    out[start + i] = out[to + shuffle[which[job] * width + i]]
            diagonal = (which[job] * blocks.stages + stage) * width
            for i in range(0, width, span):
                at, by = start + i, diagonal + i
                a = hadamard16(load(source, at) * load(entries, by))
                if span == LANES:
                    store(out, to + i, a)
                    continue
                b = hadamard16(load(source, at + LANES) * load(entries, by + LANES))
                c = hadamard16(load(source, at + 2 * LANES) * load(entries, by + 2 * LANES))
                d = hadamard16(load(source, at + 3 * LANES) * load(entries, by + 3 * LANES))
                store_four(out, to + i, LANES, butterfly(a, b, c, d))
            across_vectors(advanced(out, to), width, width, span)
            source, start = out, to


# For each job, multiply the row at `rows[starts[job]]` by block `which[job]`. The product goes to
# `out[job * width]`. `out` needs `width + SPARE` more values, as scratch. It takes `pointers`.
project_jobs = by_class(
    {DenseBlocks: _project_dense, ShortBlocks: _project_short, Blocks: _project_long}
)


@kernel
def project(
    blocks: Blocks,
    rows: np.ndarray,
    starts: np.ndarray,
    which: np.ndarray,
    jobs: int,
    out: np.ndarray,
) -> None:
    """`project_jobs`, for arrays."""
    source, to = pointers(rows), pointers(out)
    project_jobs(pointers(blocks), source, pointers(starts), pointers(which), jobs, to)


@routine
def reduce_rows(
    rows: Any, count: int, stride: int, basis: Any, out: Any, width: int, out_stride: int
) -> None:
    """`out[:, :width] = rows @ basis`, for `basis` laid out (column group, `stride`, 16).

    Both buffers need room for `count` rounded up to four rows. BLAS would do, but its rounding
    depends on a row's neighbours, and a row must always add the same bits to a sketch.
    """
    for group in range(0, width, LANES):
        for row in range(0, count, 4):
            a = b = c = d = single(0.0)
            start = row * stride
            for i in range(stride):
                column = load(basis, group * stride + i * LANES)
                a = fma(splat(rows[start + i]), column, a)
                b = fma(splat(rows[start + stride + i]), column, b)
                c = fma(splat(rows[start + 2 * stride + i]), column, c)
                d = fma(splat(rows[start + 3 * stride + i]), column, d)
            store_four(out, row * out_stride + group, out_stride, (a, b, c, d))
