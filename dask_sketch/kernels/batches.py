"""A batch of rows on its way to working coordinates: centred, scaled, checked and reduced.

Values are walked 16 at a time, in the order in which they lie, so that few lanes are idle:

- Long rows: a vector is part of one row.
- Rows of under 16 values: they are packed, so 16 rows make as many vectors as there are columns.
- Bands: a vector is one column of 16 rows, and the batch is transposed afterwards.

A `Frame` repeats each column's centre and scale to match. Every value goes through the same
arithmetic in each case, so a row adds the same bits however it is stored.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.hadamard import transpose_back
from dask_sketch.kernels.jit import as_int, routine
from dask_sketch.kernels.project import reduce_rows
from dask_sketch.kernels.reading import Source, read
from dask_sketch.kernels.simd import LANES, MAGIC, fma, load, single, splat, store

WAVE_BITS = 30  # weights and Fourier features count in units of 2^-30
SQUARE_BITS = 20  # moments and quadratic features, in units of 2^-20
MAX_SQUARED_NORM = 2.0**24  # a row past this is set aside, for the caller to shrink
LONG, PACKED, BANDS = range(3)


class Frame(NamedTuple):
    """How a row becomes working coordinates. Arrays are zero-padded to whole vectors."""

    walk: int
    length: int  # of the arrays below, before padding: d if LONG, else 16 d
    stride: int  # between the rows of a batch
    center: np.ndarray  # float64
    inverse_scale: np.ndarray  # float64
    to_spreads: np.ndarray  # float32: scale / spread, as moments count in each column's spread
    row_to_spreads: np.ndarray  # the same, for one row
    basis: np.ndarray  # float32, as `reduce_rows` takes it
    rank: int  # columns of the basis, in whole vectors; 0 without one
    reduced_stride: int
    limit: float = MAX_SQUARED_NORM


class Batch(NamedTuple):
    """Working memory for up to `size` rows. Without weights, those here stay as they start."""

    size: int
    weighted: bool
    rows: np.ndarray  # float32
    bands: np.ndarray  # float32: for BANDS, the rows before they are transposed
    reduced: np.ndarray  # float32
    ones: np.ndarray  # float32
    kept: np.ndarray  # int64: each row's index in the source
    units: np.ndarray  # float32: each row's weight, as a whole number of 2^-30
    factors: np.ndarray  # float64: each row's weight, in 2^-20
    lane_factors: np.ndarray  # float64: for PACKED, that of each value's row


class Moments(NamedTuple):
    """The int64 sums that do not depend on the features."""

    columns: np.ndarray  # (vectors, 2, 16): Σwv and Σwv² in each lane of the walk
    reduced: np.ndarray  # the same along the basis
    weight: np.ndarray  # Σw and Σw²


@routine
def _standardise(source: Source, first: int, steps: int, frame: Frame, size: int, out: Any) -> bool:
    """Write `steps` rows, or as many sixteens, to `out`. True if every one is surely in bounds."""
    together = 1 if frame.walk == LONG else LANES
    down, out_down = together * source.row_step, together * frame.stride
    across = source.column_step if frame.walk == BANDS else LANES
    # Rows are read in bursts, which the processor's own prefetcher does not follow.
    at, ahead, squares = first * source.row_step, size * source.row_step, single(0.0)
    for i in range(0, frame.length, LANES):
        center, factor = load(frame.center, i), load(frame.inverse_scale, i)
        to_spreads, count = load(frame.to_spreads, i), frame.length - i
        for step in range(steps):
            # Centring in float64 keeps the digits of values like 101325 ± 5.
            value = simd.to_float32((read(source, at + step * down, ahead) - center) * factor)
            value = simd.first_of(value, count)
            store(out, i + step * out_down, value)
            spreads = value * to_spreads
            squares = squares + fma(value, value, spreads * spreads)
        at += across
    return simd.total(squares) < frame.limit / 2  # NaN fails this too


@routine
def _check_rows(first: int, count: int, d: int, frame: Frame, batch: Batch, aside: Any) -> int:
    """Set aside and zero the rows that are out of bounds. List the others, and count them."""
    rows, stride, n_kept = batch.rows, frame.stride, 0
    for row in range(count):
        squares = single(0.0)
        for i in range(0, d, LANES):
            value = simd.first_of(load(rows, row * stride + i), d - i)
            spreads = value * load(frame.row_to_spreads, i)
            squares = squares + fma(value, value, spreads * spreads)
        if simd.total(squares) < frame.limit:
            batch.kept[n_kept] = first + row
            n_kept += 1
            continue
        aside[row - n_kept] = first + row
        target, at, step = rows, row * stride, 1
        if frame.walk == BANDS:
            target, at, step = batch.bands, (row - row % LANES) * stride + row % LANES, LANES
        end = at + d * step
        while at < end:
            target[at] = 0.0
            at += step
    return n_kept


@routine
def _add_moments(
    values: Any, walk: int, length: int, steps: int, down: int, units: Any, batch: Batch, out: Any
) -> None:
    """Add the weighted sums of `values` × `units` and of their squares, each term rounded."""
    magic, factors, across, factors_down = splat(MAGIC), batch.factors, 0, LANES
    if walk == PACKED and batch.weighted:
        factors, across, factors_down = batch.lane_factors, 1, down
    excess = simd.bits_of(magic) * splat(steps)
    for i in range(0, length, LANES):
        unit = load(units, i)
        first, second = load(out, 2 * i) - excess, load(out, 2 * i + LANES) - excess
        for step in range(steps):
            value = simd.to_float64(load(values, i + step * down) * unit)
            if walk == LONG:
                factor = splat(factors[step])
            else:
                factor = load(factors, i * across + step * factors_down)
            first = first + simd.bits_of(fma(value, factor, magic))
            second = second + simd.bits_of(fma(value * value, factor, magic))
        store(out, 2 * i, first)
        store(out, 2 * i + LANES, second)


@routine
def fill(
    source: Source,
    first: int,
    count: int,
    weights: Any,
    frame: Frame,
    batch: Batch,
    moments: Moments,
    aside: Any,
) -> int:
    """Take `count` rows to working coordinates, add their moments, and count those kept.

    They are left in `batch.reduced` if there is a basis, and else in `batch.rows`. The indices of
    the others go to `aside`.
    """
    d, stride, walk, rows, kept = source.n_columns, frame.stride, frame.walk, batch.rows, batch.kept
    steps, down = (
        (count, stride) if walk == LONG else ((count + LANES - 1) // LANES, LANES * stride)
    )
    values = batch.bands if walk == BANDS else rows
    all_fit = _standardise(source, first, steps, frame, batch.size, values)
    if walk == BANDS:
        transpose_back(values, count, stride, stride, rows)
    n_kept = count
    if all_fit:
        for row in range(count):
            kept[row] = first + row
    else:
        n_kept = _check_rows(first, count, d, frame, batch, aside)
    if batch.weighted:
        for row in range(count):
            batch.factors[row] = np.float64(weights[first + row]) * 2.0**SQUARE_BITS
            if walk == PACKED:  # the next row overwrites the excess
                store(batch.lane_factors, row * d, splat(batch.factors[row]))
    _add_moments(values, walk, frame.length, steps, down, frame.to_spreads, batch, moments.columns)
    if n_kept < count:
        for row in range(n_kept):
            at = (kept[row] - first) * stride
            batch.factors[row] = batch.factors[kept[row] - first]
            for i in range(0, d, LANES):
                to = row * stride + i
                store(rows, to, simd.first_from(load(rows, at + i), d - i, load(rows, to)))
    total = squares = n_kept << WAVE_BITS
    if batch.weighted:
        total = squares = 0
        for row in range(n_kept):
            weight = weights[kept[row]]
            batch.units[row] = np.rint(weight * np.float32(2.0**WAVE_BITS))
            total += as_int(batch.units[row])
            squares += as_int(np.rint(np.float64(weight) * np.float64(weight) * 2.0**WAVE_BITS))
    moments.weight[0] += total
    moments.weight[1] += squares
    if frame.rank:
        reduced, down = batch.reduced, frame.reduced_stride
        reduce_rows(rows, n_kept, stride, frame.basis, reduced, frame.rank, down)
        walk = as_int(LONG)
        _add_moments(reduced, walk, frame.rank, n_kept, down, batch.ones, batch, moments.reduced)
    return n_kept
