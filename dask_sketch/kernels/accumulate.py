"""The sketching loop: rows in, fixed-point sums out.

A few kilobytes of rows at a time are standardised, projected and added, so nothing leaves the
cache. Each row's contribution is rounded to an integer before it is added. The class of the `Work`
chooses how, and only that way is compiled.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels import hadamard, simd
from dask_sketch.kernels.batches import SQUARE_BITS, WAVE_BITS, Batch, Frame, Moments, fill
from dask_sketch.kernels.draws import (
    ALL,
    BERNOULLI,
    BLOCK,
    GOLDEN,
    draw_bernoulli,
    draw_exactly,
    mix,
    unit,
)
from dask_sketch.kernels.jit import advanced, as_int, by_class, inline, kernel, pointers, routine
from dask_sketch.kernels.project import Blocks, locate, project_jobs
from dask_sketch.kernels.reading import Source
from dask_sketch.kernels.simd import LANES, load, single, splat, store

FOURIER, QUANTIZED, QUADRATIC = range(3)
MAX_ROWS = 2**17  # in one call, which keeps every sum inside int64


class Recipe(NamedTuple):
    """What is computed from the projections, and for which features."""

    kind: int
    size: int
    gains: np.ndarray  # float32: a factor for each feature; gives turns for Fourier features
    dither: np.ndarray  # float32 turns; or empty
    scheme: int
    per_row: int  # blocks (BLOCK) or features (UNIFORM, BERNOULLI)
    slots: int  # among which a row draws its one block; those past the last block are blanks
    seed: np.uint64


class Sums(NamedTuple):
    """The int64 accumulators of the features."""

    real: np.ndarray
    imaginary: np.ndarray
    mass: np.ndarray  # the weight that reached each block (BLOCK) or feature (UNIFORM, BERNOULLI)


class Work(NamedTuple):
    """Working memory for up to `size` (row, block) jobs, of any kind and scheme."""

    size: int
    products: np.ndarray  # float32
    spare: np.ndarray  # float32, as long
    columns: np.ndarray  # float32: transposed rows, or the masks of jobs that draw single features
    starts: np.ndarray
    which: np.ndarray
    units: np.ndarray  # float32: each job's weight, as a whole number of units
    job_of_block: np.ndarray
    taken: np.ndarray
    picks: np.ndarray


class EveryWave(Work):
    """For every Fourier feature of each row."""


class EveryWaveTransposed(Work):
    """The same, for blocks that `hadamard.suits`."""


class SomeWaves(Work):
    """For a few whole blocks of Fourier features of each row, as large data has."""


class Plan(NamedTuple):
    """All that a run of the loop reads and writes, apart from its rows."""

    frame: Frame
    batch: Batch
    moments: Moments
    work: Work
    blocks: Blocks
    recipe: Recipe
    sums: Sums
    group_step: int  # a group's moments and sums lie this many values after the last group's


class Rows(NamedTuple):
    """A batch in working coordinates."""

    values: Any
    count: int  # type: ignore[assignment]
    stride: int
    units: Any
    kept: Any  # each row's place in `keys`
    keys: Any


@inline
def _add(sums: Any, at: int, units: Any) -> None:
    store(sums, at, load(sums, at) + simd.widen(simd.to_int32(units)))


@inline
def _add_wrapped(sums: Any, at: int, wrapped: Any, upper: Any) -> None:
    """Add a sum of up to 2^15 int32, given its lowest 32 bits and the sum of the upper halves."""
    lower = wrapped - upper * splat(np.int32(2**16))
    store(sums, at, load(sums, at) + simd.widen(upper) * splat(2**16) + simd.widen(lower))


@routine
def _add_block(work: Work, rows: Rows, start: int, width: int, gains: Any, sums: Sums) -> None:
    """Add the sinusoids of every row's products with one block. The sums stay in registers."""
    products, turns, units = work.products, work.spare, rows.units
    for i in range(0, width, LANES):
        # Short loops overlap better in the processor than one long one, and need fewer registers.
        gain = load(gains, start + i)
        for row in range(rows.count):
            value = load(products, row * width + i) * gain
            store(turns, row * LANES, value - simd.rint(value))
        wrapped = upper = splat(np.int32(0))
        for row in range(rows.count):
            term = simd.to_int32(simd.cosine(load(turns, row * LANES)) * splat(units[row]))
            wrapped, upper = wrapped + term, upper + simd.upper_half(term)
        _add_wrapped(sums.real, start + i, wrapped, upper)
        wrapped = upper = splat(np.int32(0))
        for row in range(rows.count):
            term = simd.to_int32(simd.sine(load(turns, row * LANES)) * splat(units[row]))
            wrapped, upper = wrapped + term, upper + simd.upper_half(term)
        _add_wrapped(sums.imaginary, start + i, wrapped, upper)


@routine
def _add_every_wave(work: Work, rows: Rows, blocks: Blocks, recipe: Recipe, sums: Sums) -> None:
    for block in range(blocks.count):
        for row in range(rows.count):
            work.starts[row], work.which[row] = row * rows.stride, block
        project_jobs(blocks, rows.values, work.starts, work.which, rows.count, work.products)
        _add_block(work, rows, block * blocks.width, blocks.width, recipe.gains, sums)


@routine
def _add_transposed(work: Work, rows: Rows, blocks: Blocks, recipe: Recipe, sums: Sums) -> None:
    width, count = blocks.width, rows.count
    length = (count + LANES - 1) // LANES * LANES * width
    hadamard.transpose(rows.values, count, rows.stride, width, work.columns)
    for block in range(blocks.count):
        hadamard.project_transposed(blocks, block, work.columns, length, work.spare)
        hadamard.transpose_back(work.spare, count, width, width, work.products)
        _add_block(work, rows, block * width, width, recipe.gains, sums)


@inline
def _draw_some_rows(work: Work, rows: Rows, first: int, count: int, among: int, recipe: Any) -> int:
    """List a job for each of `count` rows that draws a block and not a blank, and count them."""
    starts, which, units, jobs = work.starts, work.which, work.units, as_int(0)
    for row in range(first, first + count):
        bits = mix(rows.keys[rows.kept[row]] * GOLDEN + recipe.seed) >> np.uint64(32)
        block = as_int(bits) * recipe.slots >> 32
        if block < among:  # without this branch, each row's loads would wait for the last hash
            starts[jobs], which[jobs], units[jobs] = row * rows.stride, block, rows.units[row]
            jobs += 1
    return jobs


@routine
def _add_some_waves(work: Work, rows: Rows, blocks: Blocks, recipe: Recipe, sums: Sums) -> None:
    starts, which, units, products = work.starts, work.which, work.units, work.products
    width, shift, among, per_row = blocks.width, blocks.shift, blocks.count, recipe.per_row
    together = work.size // per_row
    for first in range(0, rows.count, together):
        count = rows.count - first if rows.count - first < together else together
        if recipe.slots > among:
            count = _draw_some_rows(work, rows, first, count, among, recipe)
        elif per_row == 1:  # what `draw_exactly` gives, without its loops
            for job in range(count):
                key = mix(rows.keys[rows.kept[first + job]] ^ recipe.seed)
                pick = as_int(unit(key, as_int(0)) * among)
                which[job] = pick if pick < among else among - 1
                starts[job], units[job] = (first + job) * rows.stride, rows.units[first + job]
        else:
            for row in range(first, first + count):
                key, job = mix(rows.keys[rows.kept[row]] ^ recipe.seed), (row - first) * per_row
                draw_exactly(key, per_row, among, work.taken, work.picks)
                for i in range(per_row):
                    starts[job + i], units[job + i] = row * rows.stride, rows.units[row]
                    which[job + i] = work.picks[i]
        jobs = count * per_row
        project_jobs(blocks, rows.values, starts, which, jobs, products)
        for job in range(jobs):
            sums.mass[which[job]] += as_int(units[job])
        # Two short loops overlap better in the processor than one long one.
        for vector in range(jobs << shift):
            job, offset = locate(vector, shift, jobs)
            turns = load(products, vector * LANES) * load(recipe.gains, which[job] * width + offset)
            sine, cosine = simd.sincos(turns)
            store(products, vector * LANES, cosine)
            store(work.spare, vector * LANES, sine)
        for vector in range(jobs << shift):
            job, offset = locate(vector, shift, jobs)
            at, weight = which[job] * width + offset, splat(units[job])
            _add(sums.real, at, load(products, vector * LANES) * weight)
            _add(sums.imaginary, at, load(work.spare, vector * LANES) * weight)


@routine
def _run_jobs(
    work: Work, rows: Rows, jobs: int, blocks: Blocks, recipe: Recipe, sums: Sums
) -> None:
    products, masks, which, units = work.products, work.columns, work.which, work.units
    project_jobs(blocks, rows.values, work.starts, which, jobs, products)
    if recipe.scheme == BLOCK:
        for job in range(jobs):
            sums.mass[which[job]] += as_int(units[job])
    for vector in range(jobs << blocks.shift):
        job, offset = locate(vector, blocks.shift, jobs)
        at, weight = which[job] * blocks.width + offset, splat(units[job])
        if recipe.scheme > BLOCK:
            weight = weight * load(masks, vector * LANES)
            store(masks, vector * LANES, single(0.0))
            _add(sums.mass, at, weight)
        value = load(products, vector * LANES) * load(recipe.gains, at)
        if recipe.kind == QUADRATIC:
            square = simd.to_float64(value * value)
            factor = simd.to_float64(weight * single(2.0 ** (SQUARE_BITS - WAVE_BITS)))
            store(sums.real, at, load(sums.real, at) + simd.round_product(square, factor))
            continue
        if recipe.kind == FOURIER:
            sine, cosine = simd.sincos(value)
            sine, cosine = sine * weight, cosine * weight
        else:
            value = value + load(recipe.dither, at)
            value = value - simd.rint(value)
            sine = simd.copysign(weight, value)
            cosine = simd.copysign(weight, single(0.25) - simd.absolute(value))
        _add(sums.real, at, cosine)
        _add(sums.imaginary, at, sine)


@routine
def _add_anything(work: Work, rows: Rows, blocks: Blocks, recipe: Recipe, sums: Sums) -> None:
    starts, which, units, picks, scheme = (
        work.starts,
        work.which,
        work.units,
        work.picks,
        recipe.scheme,
    )
    among, jobs = blocks.count if scheme <= BLOCK else recipe.size, as_int(0)
    for row in range(rows.count):
        start, key = row * rows.stride, mix(rows.keys[rows.kept[row]] ^ recipe.seed)
        drawn = among if scheme == ALL else recipe.per_row  # with ALL, `picks` stays 0, 1, 2, ...
        if scheme == BERNOULLI:
            drawn = draw_bernoulli(key, drawn, among, picks)
        elif scheme != ALL:
            draw_exactly(key, drawn, among, work.taken, picks)
        for i in range(drawn):
            if jobs == work.size:
                _run_jobs(work, rows, jobs, blocks, recipe, sums)
                jobs = 0
            if scheme <= BLOCK:
                starts[jobs], which[jobs], units[jobs] = start, picks[i], rows.units[row]
                jobs += 1
                continue
            # Features of one row that share a block share a job, and a mask picks them out.
            block, column = divmod(picks[i], blocks.width)
            shared = work.job_of_block[block]
            if shared >= jobs or which[shared] != block or starts[shared] != start:
                starts[jobs], which[jobs], units[jobs] = start, block, rows.units[row]
                shared = work.job_of_block[block] = jobs
                jobs += 1
            work.columns[shared * blocks.width + column] = 1.0
    _run_jobs(work, rows, jobs, blocks, recipe, sums)


_add_features = by_class(
    {
        EveryWave: _add_every_wave,
        EveryWaveTransposed: _add_transposed,
        SomeWaves: _add_some_waves,
        Work: _add_anything,
    }
)


@kernel
def accumulate(
    source: Source,
    weights: np.ndarray,
    keys: np.ndarray,
    groups: np.ndarray,
    set_aside: np.ndarray,
    plan: Plan,
) -> int:
    """Add the rows of `source` to the moments and sums of `plan`.

    `weights` is float32 in (0, 1], or empty. `keys` holds a uint64 for each row, which decides
    its draw. Rows that are not finite or too far out add nothing: their indices go to
    `set_aside`, and their number is returned. Whole vectors are read, so the memory of the source
    must run on to a multiple of 16 rows, or for long rows to a multiple of 16 values.

    `groups` is empty, or for long rows may have each row's group. Sort the rows by it, because a
    batch ends where the group changes.
    """
    frame, batch, moments = pointers(plan.frame), pointers(plan.batch), pointers(plan.moments)
    work, blocks = pointers(plan.work), pointers(plan.blocks)
    recipe, sums = pointers(plan.recipe), pointers(plan.sums)
    values = batch.reduced if frame.rank else batch.rows
    stride = frame.reduced_stride if frame.rank else frame.stride
    first = n_aside = as_int(0)
    while first < source.n_rows:
        count = source.n_rows - first if source.n_rows - first < batch.size else batch.size
        at = as_int(0)
        if groups.size:
            at, most, count = groups[first] * plan.group_step, count, as_int(1)
            while count < most and groups[first + count] == groups[first]:
                count += 1
        own_moments = Moments(
            advanced(moments.columns, at),
            advanced(moments.reduced, at),
            advanced(moments.weight, at),
        )
        own_sums = Sums(
            advanced(sums.real, at), advanced(sums.imaginary, at), advanced(sums.mass, at)
        )
        aside = advanced(pointers(set_aside), n_aside)
        n_kept = fill(source, first, count, pointers(weights), frame, batch, own_moments, aside)
        rows = Rows(values, n_kept, stride, batch.units, batch.kept, pointers(keys))
        _add_features(work, rows, blocks, recipe, own_sums)
        first, n_aside = first + count, n_aside + count - n_kept
    return n_aside
