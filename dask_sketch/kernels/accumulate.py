"""The sketching loop: rows in, fixed-point sums out.

A few kilobytes of rows at a time are standardised, projected and added, so nothing leaves the
cache. Each row's contribution is rounded to an integer before it is added.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels import hadamard, simd
from dask_sketch.kernels.draws import ALL, BERNOULLI, BLOCK, draw, mix, unit
from dask_sketch.kernels.jit import as_int, borrowed, inline, kernel
from dask_sketch.kernels.project import Blocks, locate, project, reduce_rows, vector_shift
from dask_sketch.kernels.simd import LANES, fma, load, single, splat, store

FOURIER, QUANTIZED, QUADRATIC = range(3)

WAVE_BITS = 30  # weights and Fourier features count in units of 2^-30
SQUARE_BITS = 20  # moments and quadratic features, in units of 2^-20
MAX_SQUARED_NORM = 2.0**24  # a row past this is set aside, for the caller to shrink
MAX_ROWS = 2**17  # in one call, which keeps every sum inside int64
_AHEAD = 2048  # rows are read in bursts, which the processor's own prefetcher does not follow


class Frame(NamedTuple):
    """How a row becomes working coordinates. Arrays are zero-padded to `stride`."""

    stride: int
    center: np.ndarray  # float64
    inverse_scale: np.ndarray  # float64
    to_spreads: np.ndarray  # float32: scale / spread, as moments count in each column's spread
    basis: np.ndarray  # float32, as `reduce_rows` takes it; or empty
    reduced_stride: int
    limit: float = MAX_SQUARED_NORM


class Recipe(NamedTuple):
    """What is computed from the projections, and for which features."""

    kind: int
    size: int
    gains: np.ndarray  # float32: a factor for each feature; gives turns for Fourier features
    dither: np.ndarray  # float32 turns; or empty
    scheme: int
    per_row: int  # blocks (BLOCK) or features (UNIFORM, BERNOULLI)
    seed: np.uint64


class Sums(NamedTuple):
    """The int64 accumulators."""

    real: np.ndarray
    imaginary: np.ndarray
    block_mass: np.ndarray  # the weight that reached each block (ALL, BLOCK)
    feature_mass: np.ndarray  # the weight that reached each feature (UNIFORM, BERNOULLI)
    moments: np.ndarray  # (2, stride)
    reduced_moments: np.ndarray  # (2, reduced_stride)
    weight: np.ndarray  # the sum of the weights, and of their squares


class Scratch(NamedTuple):
    """Working memory for a batch of rows and a batch of (row, block) jobs."""

    rows: np.ndarray
    reduced: np.ndarray
    columns: np.ndarray  # empty unless rows are projected transposed
    row_weights: np.ndarray
    row_keys: np.ndarray
    tail: np.ndarray
    ones: np.ndarray
    products: np.ndarray
    sines: np.ndarray
    starts: np.ndarray
    which: np.ndarray
    job_units: np.ndarray  # float32: each job's weight, as a whole number of units
    job_masks: np.ndarray  # empty unless single features are drawn
    job_of_block: np.ndarray
    taken: np.ndarray
    picks: np.ndarray


@kernel
def _add_moments(
    rows: np.ndarray,
    weights: np.ndarray,
    count: int,
    stride: int,
    factors: np.ndarray,
    moments: np.ndarray,
) -> None:
    for i in range(0, stride, LANES):
        factor = load(factors, i)
        first, second = load(moments, i), load(moments, stride + i)
        for row in range(count):
            value = simd.to_float64(load(rows, row * stride + i) * factor)
            weight = splat(np.float64(weights[row]) * 2.0**SQUARE_BITS)
            first = first + simd.round_product(value, weight)
            second = second + simd.round_product(value * value, weight)
        store(moments, i, first)
        store(moments, stride + i, second)


@inline
def _add(sums: np.ndarray, at: int, units: Any) -> None:
    store(sums, at, load(sums, at) + simd.widen(simd.to_int32(units)))


@kernel
def _run_jobs(
    rows: np.ndarray, jobs: int, blocks: Blocks, recipe: Recipe, scratch: Scratch, sums: Sums
) -> None:
    products, masks, which = scratch.products, scratch.job_masks, scratch.which
    real, imaginary, block_mass, feature_mass = sums[:4]
    gains, dither, kind, units = recipe.gains, recipe.dither, recipe.kind, scratch.job_units
    width, shift = blocks.width, vector_shift(blocks.width)
    project(blocks, rows, scratch.starts, which, jobs, products)
    for job in range(jobs):
        block_mass[np.uint64(which[job])] += as_int(units[job])
    if kind == FOURIER and not masks.size:
        # The default path. Two short loops overlap better in the processor than one long one.
        sines = scratch.sines
        for vector in range(jobs << shift):
            job, offset = locate(vector, shift, jobs)
            turns = load(products, vector * LANES) * load(gains, which[job] * width + offset)
            sine, cosine = simd.sincos(turns)
            store(products, vector * LANES, cosine)
            store(sines, vector * LANES, sine)
        for vector in range(jobs << shift):
            job, offset = locate(vector, shift, jobs)
            at, weight = which[job] * width + offset, splat(units[job])
            _add(real, at, load(products, vector * LANES) * weight)
            _add(imaginary, at, load(sines, vector * LANES) * weight)
        return
    for vector in range(jobs << shift):
        job, offset = locate(vector, shift, jobs)
        at, weight = which[job] * width + offset, splat(units[job])
        if masks.size:
            weight = weight * load(masks, vector * LANES)
            store(masks, vector * LANES, single(0.0))
            _add(feature_mass, at, weight)
        value = load(products, vector * LANES) * load(gains, at)
        if kind == QUADRATIC:
            square = simd.to_float64(value * value)
            factor = simd.to_float64(weight * single(2.0 ** (SQUARE_BITS - WAVE_BITS)))
            store(real, at, load(real, at) + simd.round_product(square, factor))
            continue
        if kind == FOURIER:
            sine, cosine = simd.sincos(value)
            sine, cosine = sine * weight, cosine * weight
        else:
            value = value + load(dither, at)
            value = value - simd.rint(value)
            sine = simd.copysign(weight, value)
            cosine = simd.copysign(weight, single(0.25) - simd.absolute(value))
        _add(real, at, cosine)
        _add(imaginary, at, sine)


@inline
def _add_wrapped(sums: np.ndarray, at: int, wrapped: Any, upper: Any) -> None:
    """Add a sum of up to 2^15 int32, given its lowest 32 bits and the sum of the upper halves."""
    lower = wrapped - upper * splat(np.int32(2**16))
    store(sums, at, load(sums, at) + simd.widen(upper) * splat(2**16) + simd.widen(lower))


@kernel
def _add_all_features(
    rows: np.ndarray, count: int, blocks: Blocks, recipe: Recipe, scratch: Scratch, sums: Sums
) -> None:
    """Every Fourier feature of each job's row. A block at a time keeps the sums in registers."""
    products, which, units = scratch.products, scratch.which, scratch.job_units
    width, gains, real, imaginary = blocks.width, recipe.gains, sums.real, sums.imaginary
    together, length = scratch.columns.size > 0, (count + LANES - 1) // LANES * LANES * width
    if together:
        hadamard.transpose(rows, scratch.columns, length, width, np.bool_(False))
    for block in range(blocks.count):
        if together:
            hadamard.project_transposed(
                blocks, block, scratch.columns, length, scratch.sines, products
            )
        else:
            which[:count] = block
            project(blocks, rows, scratch.starts, which, count, products)
        for i in range(0, width, LANES):
            at = block * width + i
            gain = load(gains, at)
            cosines = upper_cosines = sines = upper_sines = splat(np.int32(0))
            for row in range(count):
                sine, cosine = simd.sincos(load(products, row * width + i) * gain)
                weight = splat(units[row])
                x, y = simd.to_int32(cosine * weight), simd.to_int32(sine * weight)
                cosines, upper_cosines = cosines + x, upper_cosines + simd.upper_half(x)
                sines, upper_sines = sines + y, upper_sines + simd.upper_half(y)
            _add_wrapped(real, at, cosines, upper_cosines)
            _add_wrapped(imaginary, at, sines, upper_sines)


@inline
def _units(weight: np.float32) -> np.float32:
    return np.rint(weight * np.float32(2.0**WAVE_BITS))


@kernel
def _add_batch(
    count: int, frame: Frame, blocks: Blocks, recipe: Recipe, scratch: Scratch, sums: Sums
) -> None:
    rows, stride, weights, keys = scratch.rows, frame.stride, scratch.row_weights, scratch.row_keys
    _add_moments(rows, weights, count, stride, frame.to_spreads, sums.moments)
    if frame.basis.size:
        reduce_rows(rows, count, stride, frame.basis, scratch.reduced, frame.reduced_stride)
        rows, stride = scratch.reduced, frame.reduced_stride
        _add_moments(rows, weights, count, stride, scratch.ones, sums.reduced_moments)
    total = squares = 0
    for row in range(count):
        total += as_int(_units(weights[row]))
        squares += as_int(np.rint(np.float64(weights[row]) ** 2 * 2.0**WAVE_BITS))
    sums.weight[0] += total
    sums.weight[1] += squares

    starts, which, units, seed = scratch.starts, scratch.which, scratch.job_units, recipe.seed
    picks, job_of_block, scheme = scratch.picks, scratch.job_of_block, recipe.scheme
    whole_blocks = scheme in (ALL, BLOCK)
    among = blocks.count if whole_blocks else recipe.size
    jobs = as_int(0)
    if scheme == ALL and recipe.kind == FOURIER:
        for row in range(count):
            starts[row], units[row] = row * stride, _units(weights[row])
        _add_all_features(rows, count, blocks, recipe, scratch, sums)
        for block in range(among):
            sums.block_mass[block] += total
        return
    if scheme == BLOCK and recipe.per_row == 1:  # large data: what `draw` gives, without its loop
        for row in range(count):
            which[row] = min(as_int(unit(mix(keys[row] ^ seed), 0) * among), among - 1)
            starts[row], units[row] = row * stride, _units(weights[row])
        jobs, count = count, 0
    for row in range(count):
        start, weight, done = row * stride, _units(weights[row]), 0
        drawn = among  # with ALL, `picks` stays 0, 1, 2, ...
        if scheme != ALL:
            key = mix(keys[row] ^ seed)
            drawn = draw(key, scheme == BERNOULLI, recipe.per_row, among, scratch.taken, picks)
        while done < drawn:
            if jobs == starts.size:
                _run_jobs(rows, jobs, blocks, recipe, scratch, sums)
                jobs = 0
            if whole_blocks:
                more = min(drawn - done, starts.size - jobs)
                for i in range(more):
                    job = np.uint64(jobs + i)
                    starts[job], which[job], units[job] = start, picks[np.uint64(done + i)], weight
                jobs, done = jobs + more, done + more
                continue
            # Features of one row that share a block share a job, and a mask picks them out.
            block, column = divmod(picks[done], blocks.width)
            shared = job_of_block[block]
            if shared >= jobs or which[shared] != block or starts[shared] != start:
                starts[jobs], which[jobs], units[jobs] = start, block, weight
                shared = job_of_block[block] = jobs
                jobs += 1
            scratch.job_masks[shared * blocks.width + column] = 1.0
            done += 1
    _run_jobs(rows, jobs, blocks, recipe, scratch, sums)


@kernel
def accumulate(
    values: np.ndarray,
    weights: np.ndarray,
    keys: np.ndarray,
    frame: Frame,
    blocks: Blocks,
    recipe: Recipe,
    scratch: Scratch,
    sums: Sums,
    set_aside: np.ndarray,
) -> int:
    """Add the rows of `values` (C order, float32 or float64) to `sums`.

    `weights` is float32 in (0, 1], or empty. `keys` holds a uint64 for each row, which decides
    its draw. Rows that are not finite or too far out add nothing: their indices go to
    `set_aside`, and their number is returned.
    """
    frame, blocks, recipe = borrowed(frame), borrowed(blocks), borrowed(recipe)
    scratch, sums = borrowed(scratch), borrowed(sums)
    n_rows, n_columns = values.shape
    rows, tail, stride = scratch.rows, scratch.tail, frame.stride
    center, inverse_scale, to_spreads = frame.center, frame.inverse_scale, frame.to_spreads
    row_weights, row_keys = scratch.row_weights, scratch.row_keys
    whole = n_columns - n_columns % LANES
    aside = 0
    for first in range(0, n_rows, row_keys.size):
        count = as_int(0)
        for row in range(first, min(first + row_keys.size, n_rows)):
            squares, i = single(0.0), 0
            while i < n_columns:
                at = row * n_columns + i
                simd.prefetch(values, at + _AHEAD)
                if i < whole:
                    raw = simd.to_float64(load(values, at))
                elif at + LANES <= values.size:
                    raw = simd.to_float64(simd.first_of(load(values, at), n_columns - i))
                else:  # a whole vector would run past the end of the array
                    for j in range(whole, n_columns):
                        tail[j - whole] = values[row, j]
                    raw = load(tail, 0)
                # Centring in float64 keeps the digits of values like 101325 ± 5.
                value = simd.to_float32((raw - load(center, i)) * load(inverse_scale, i))
                store(rows, count * stride + i, value)
                spreads = value * load(to_spreads, i)
                squares = squares + fma(value, value, spreads * spreads)
                i += LANES
            if simd.total(squares) < frame.limit:  # NaN fails this too
                source, slot = np.uint64(row), np.uint64(count)
                row_weights[slot] = weights[source] if weights.size else 1.0
                row_keys[slot] = keys[source]
                count += 1
            else:
                set_aside[aside] = row
                aside += 1
        _add_batch(count, frame, blocks, recipe, scratch, sums)
    return aside
