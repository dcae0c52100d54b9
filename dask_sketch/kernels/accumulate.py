"""The sketching loop: rows in, fixed-point sums out.

A few kilobytes of rows at a time are standardised, projected and added, so nothing leaves the
cache. Each row's contribution is rounded to an integer before it is added.
"""

from typing import NamedTuple

import numpy as np

from dask_sketch.kernels import lanes
from dask_sketch.kernels.draws import ALL, BERNOULLI, BLOCK, draw, mix, unit
from dask_sketch.kernels.jit import kernel
from dask_sketch.kernels.lanes import LANES, fma, load, single, splat, store
from dask_sketch.kernels.project import Blocks, project, reduce_rows

FOURIER, QUANTIZED, QUADRATIC = range(3)

WAVE_BITS = 30  # weights and Fourier features count in units of 2^-30
SQUARE_BITS = 20  # moments and quadratic features, in units of 2^-20
MAX_SQUARED_NORM = 2.0**24  # a row past this is set aside, for the caller to shrink
MAX_ROWS = 2**17  # in one call, which keeps every sum inside int64


class Frame(NamedTuple):
    """How a row becomes working coordinates. Arrays are zero-padded to `stride`."""

    stride: int
    center: np.ndarray  # float64
    inverse_scale: np.ndarray  # float64
    to_spreads: np.ndarray  # float32: scale / spread, as moments count in each column's spread
    basis: np.ndarray  # float32, as `reduce_rows` takes it; or empty
    reduced_stride: int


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
    row_weights: np.ndarray
    row_keys: np.ndarray
    tail: np.ndarray
    ones: np.ndarray
    products: np.ndarray
    starts: np.ndarray
    which: np.ndarray
    job_weights: np.ndarray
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
            value = lanes.to_float64(load(rows, row * stride + i) * factor)
            weight = splat(np.float64(weights[row]) * 2.0**SQUARE_BITS)
            first = first + lanes.round_product(value, weight)
            second = second + lanes.round_product(value * value, weight)
        store(moments, i, first)
        store(moments, stride + i, second)


@kernel
def _run_jobs(
    rows: np.ndarray, jobs: int, blocks: Blocks, recipe: Recipe, scratch: Scratch, sums: Sums
) -> None:
    products, masks, real, imaginary = scratch.products, scratch.job_masks, sums[0], sums[1]
    gains, dither, kind, width = recipe.gains, recipe.dither, recipe.kind, blocks.width
    project(blocks, rows, scratch.starts, scratch.which, jobs, products)
    for job in range(jobs):
        block = np.uint64(scratch.which[job])
        units = np.rint(scratch.job_weights[job] * np.float32(2.0**WAVE_BITS))
        sums.block_mass[block] += np.int64(units)
        weight = splat(units)
        for i in range(0, width, LANES):
            at = np.int64(block) * width + i
            if masks.size:
                weight = splat(units) * load(masks, job * width + i)
                store(masks, job * width + i, single(0.0))
                store(sums.feature_mass, at, load(sums.feature_mass, at) + lanes.to_int64(weight))
            value = load(products, job * width + i) * load(gains, at)
            if kind == QUADRATIC:
                square = lanes.to_float64(value * value)
                factor = lanes.to_float64(weight * single(2.0 ** (SQUARE_BITS - WAVE_BITS)))
                store(real, at, load(real, at) + lanes.round_product(square, factor))
                continue
            if kind == FOURIER:
                sine, cosine = lanes.sincos(value)
                sine, cosine = lanes.rint(sine * weight), lanes.rint(cosine * weight)
            else:
                value = value + load(dither, at)
                value = value - lanes.rint(value)
                sine = lanes.copysign(weight, value)
                cosine = lanes.copysign(weight, single(0.25) - lanes.absolute(value))
            store(real, at, load(real, at) + lanes.to_int64(cosine))
            store(imaginary, at, load(imaginary, at) + lanes.to_int64(sine))


@kernel
def _add_batch(
    count: int, frame: Frame, blocks: Blocks, recipe: Recipe, scratch: Scratch, sums: Sums
) -> None:
    rows, stride, weights = scratch.rows, frame.stride, scratch.row_weights
    _add_moments(rows, weights, count, stride, frame.to_spreads, sums.moments)
    if frame.basis.size:
        reduce_rows(rows, count, stride, frame.basis, scratch.reduced, frame.reduced_stride)
        rows, stride = scratch.reduced, frame.reduced_stride
        _add_moments(rows, weights, count, stride, scratch.ones, sums.reduced_moments)
    starts, which, job_weights = scratch.starts, scratch.which, scratch.job_weights
    picks, job_of_block, scheme = scratch.picks, scratch.job_of_block, recipe.scheme
    whole_blocks = scheme in (ALL, BLOCK)
    among = blocks.count if whole_blocks else recipe.size
    jobs = np.int64(0)
    for row in range(count):
        weight = weights[row]
        sums.weight[0] += np.int64(np.rint(weight * np.float32(2.0**WAVE_BITS)))
        sums.weight[1] += np.int64(np.rint(np.float64(weight) ** 2 * 2.0**WAVE_BITS))
        key = mix(scratch.row_keys[row] ^ recipe.seed)
        if scheme == ALL:
            drawn = among  # `picks` starts as 0, 1, 2, ...
        elif scheme == BLOCK and recipe.per_row == 1:
            drawn, picks[0] = 1, min(np.int64(unit(key, 0) * among), among - 1)
        else:
            drawn = draw(key, scheme == BERNOULLI, recipe.per_row, among, scratch.taken, picks)
        for i in range(drawn):
            if jobs == starts.size:
                _run_jobs(rows, jobs, blocks, recipe, scratch, sums)
                jobs = 0
            if whole_blocks:
                starts[jobs], which[jobs], job_weights[jobs] = row * stride, picks[i], weight
                jobs += 1
                continue
            # Features of one row that share a block share a job, and a mask picks them out.
            block = picks[i] // blocks.width
            job = job_of_block[block]
            if job >= jobs or which[job] != block or starts[job] != row * stride:
                starts[jobs], which[jobs], job_weights[jobs] = row * stride, block, weight
                job = job_of_block[block] = jobs
                jobs += 1
            scratch.job_masks[job * blocks.width + picks[i] % blocks.width] = 1.0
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
    n_rows, n_columns = values.shape
    rows, tail, stride = scratch.rows, scratch.tail, frame.stride
    center, inverse_scale, to_spreads = frame.center, frame.inverse_scale, frame.to_spreads
    whole = n_columns - n_columns % LANES
    count, aside = np.int64(0), 0
    for row in range(n_rows):
        for i in range(whole, n_columns):
            tail[i - whole] = values[row, i]
        squares = single(0.0)
        for i in range(0, n_columns, LANES):
            if i < whole:
                raw = lanes.to_float64(load(values, row * n_columns + i))
            else:
                raw = load(tail, 0)
            # Centring in float64 keeps the digits of values like 101325 ± 5.
            value = lanes.to_float32((raw - load(center, i)) * load(inverse_scale, i))
            store(rows, count * stride + i, value)
            spreads = value * load(to_spreads, i)
            squares = fma(value, value, fma(spreads, spreads, squares))
        if not lanes.total(squares) < MAX_SQUARED_NORM:  # NaN fails this too
            set_aside[aside] = row
            aside += 1
            continue
        scratch.row_weights[count] = weights[row] if weights.size else 1.0
        scratch.row_keys[count] = keys[row]
        count += 1
        if count == scratch.row_weights.size:
            _add_batch(count, frame, blocks, recipe, scratch, sums)
            count = 0
    _add_batch(count, frame, blocks, recipe, scratch, sums)
    return aside
