"""Products with a frequency matrix, one block of columns at a time."""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels.jit import as_int, inline, kernel
from dask_sketch.kernels.simd import LANES, fma, hadamard16, load, single, splat, store

SPARE = 3 * LANES  # products are written four vectors at a time


class Blocks(NamedTuple):
    """A frequency matrix as the kernels read it. Arrays are flat."""

    count: int  # type: ignore[assignment]
    width: int  # columns in a block: 16 if dense, else a power of two from 16
    inputs: int  # length of a row before padding
    stages: int  # Hadamard transforms in a block; 0 for dense
    entries: np.ndarray  # float32: diagonals (count, stages, width), or dense (count, inputs, 16)
    shuffle: np.ndarray  # int32 (count, width), applied before the second stage; or empty


@inline
def butterfly(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """The Hadamard transform of width four, across vectors."""
    a, b, c, d = a + b, a - b, c + d, c - d
    return a + c, b + d, a - c, b - d


@inline
def _load_four(buffer: np.ndarray, i: int, gap: int) -> tuple[Any, Any, Any, Any]:
    """The butterfly of four vectors, `gap` apart."""
    a, b = load(buffer, i), load(buffer, i + gap)
    return butterfly(a, b, load(buffer, i + 2 * gap), load(buffer, i + 3 * gap))


@inline
def store_four(buffer: np.ndarray, i: int, gap: int, vectors: tuple[Any, Any, Any, Any]) -> None:
    """Store four vectors, `gap` apart."""
    store(buffer, i, vectors[0])
    store(buffer, i + gap, vectors[1])
    store(buffer, i + 2 * gap, vectors[2])
    store(buffer, i + 3 * gap, vectors[3])


@kernel
def across_vectors(buffer: np.ndarray, length: int, width: int, gap: int) -> None:
    """The butterflies of span `gap` and more, in each run of `width` values."""
    # Flat loops with computed indices: nested ones are too short to pay for their set-up.
    while 16 * gap <= width:
        far = 4 * gap
        for step in range(0, length // 16, LANES):
            i = 16 * step - 15 * (step & (gap - 1))
            a, b = _load_four(buffer, i, gap), _load_four(buffer, i + far, gap)
            c, d = _load_four(buffer, i + 2 * far, gap), _load_four(buffer, i + 3 * far, gap)
            store_four(buffer, i, far, butterfly(a[0], b[0], c[0], d[0]))
            store_four(buffer, i + gap, far, butterfly(a[1], b[1], c[1], d[1]))
            store_four(buffer, i + 2 * gap, far, butterfly(a[2], b[2], c[2], d[2]))
            store_four(buffer, i + 3 * gap, far, butterfly(a[3], b[3], c[3], d[3]))
        gap *= 16
    if 8 * gap == width:
        for step in range(0, length // 8, LANES):
            i = 8 * step - 7 * (step & (gap - 1))
            a, b = _load_four(buffer, i, gap), _load_four(buffer, i + 4 * gap, gap)
            store_four(buffer, i, gap, (a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]))
            differences = a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]
            store_four(buffer, i + 4 * gap, gap, differences)
    elif 4 * gap == width:
        for step in range(0, length // 4, LANES):
            i = 4 * step - 3 * (step & (gap - 1))
            store_four(buffer, i, gap, _load_four(buffer, i, gap))
    elif 2 * gap == width:
        for step in range(0, length // 2, LANES):
            i = 2 * step - (step & (gap - 1))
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
    across_vectors(buffer, buffer.size, width, as_int(LANES))


@inline
def locate(vector: int, shift: int, jobs: int) -> tuple[np.uint64, int]:
    """The job that a vector of the products belongs to, and its offset there.

    A job has 2^`shift` vectors. Past the end, the last job is repeated.
    """
    return np.uint64(min(vector >> shift, jobs - 1)), (vector & ((1 << shift) - 1)) * LANES


@inline
def vector_shift(width: int) -> int:
    """log2 of the number of vectors in a block."""
    shift = 0
    while LANES << shift < width:
        shift += 1
    return shift


@inline
def _transform(a: Any, b: Any, c: Any, d: Any, shift: int) -> tuple[Any, Any, Any, Any]:
    """Hadamard transforms of width 16, 32 or (from `shift` = 2) 64, on four vectors."""
    a, b, c, d = hadamard16(a), hadamard16(b), hadamard16(c), hadamard16(d)
    if shift >= 1:
        a, b, c, d = a + b, a - b, c + d, c - d
    if shift >= 2:
        a, b, c, d = a + c, b + d, a - c, b - d
    return a, b, c, d


@kernel
def _stages(
    blocks: Blocks,
    first: int,
    last: int,
    source: np.ndarray,
    starts: np.ndarray,
    which: np.ndarray,
    jobs: int,
    out: np.ndarray,
) -> None:
    """Stages `first` to `last` in registers, four vectors at a time, up to a span of 64.

    Stage 0 reads each job's row of `source`; later ones read `source` in the order of `out`.
    """
    entries, width, shift = blocks.entries, blocks.width, vector_shift(blocks.width)
    step = blocks.stages * width
    for vector in range(0, jobs << shift, 4):
        to = vector * LANES
        p, i = locate(vector, shift, jobs)
        q, j = locate(vector + 1, shift, jobs)
        r, k = locate(vector + 2, shift, jobs)
        s, m = locate(vector + 3, shift, jobs)
        if first == 0:
            a, b = load(source, starts[p] + i), load(source, starts[q] + j)
            c, d = load(source, starts[r] + k), load(source, starts[s] + m)
        else:
            a, b = load(source, to), load(source, to + LANES)
            c, d = load(source, to + 2 * LANES), load(source, to + 3 * LANES)
        i, j = which[p] * step + i, which[q] * step + j
        k, m = which[r] * step + k, which[s] * step + m
        at = first * width
        while at <= last * width:
            a, b = a * load(entries, at + i), b * load(entries, at + j)
            c, d = c * load(entries, at + k), d * load(entries, at + m)
            a, b, c, d = _transform(a, b, c, d, shift)
            at += width
        store(out, to, a)
        store(out, to + LANES, b)
        store(out, to + 2 * LANES, c)
        store(out, to + 3 * LANES, d)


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

    The product goes to `out[job * width]`. `out` needs `width + SPARE` more values, as scratch.
    """
    width, entries, shuffle, inputs = blocks.width, blocks.entries, blocks.shuffle, blocks.inputs
    start = as_int(0)
    if blocks.stages == 0:
        for job in range(jobs):
            column, row = which[job] * inputs, starts[job]
            acc = single(0.0)
            for i in range(inputs):
                value = splat(rows[np.uint64(row + i)])
                acc = fma(value, load(entries, (column + i) * LANES), acc)
            store(out, job * LANES, acc)
    elif width <= 4 * LANES and not shuffle.size:
        _stages(blocks, start, blocks.stages - 1, rows, starts, which, jobs, out)
    else:
        for stage in range(blocks.stages):
            if stage == 1 and shuffle.size:
                spare = jobs * width
                for job in range(jobs):
                    order = which[job] * width
                    for i in range(width):
                        origin = np.uint64(job * width + shuffle[np.uint64(order + i)])
                        out[np.uint64(spare + i)] = out[origin]
                    for i in range(0, width, LANES):
                        store(out, job * width + i, load(out, spare + i))
            _stages(blocks, stage, stage, out if stage else rows, starts, which, jobs, out)
            across_vectors(out, jobs * width, width, start + 4 * LANES)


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
