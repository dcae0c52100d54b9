"""Each row's distance from a centre, or its direction, at about the speed of memory."""

import math

import numba
import numpy as np

from dask_sketch.kernels import simd
from dask_sketch.kernels.jit import kernel, pointers
from dask_sketch.kernels.reading import Source, is_readable, read, readable
from dask_sketch.kernels.simd import LANES, fma, load, padded, round_up, splat, store

_TILE = 1024  # rows of bands at a time, whose sums stay in the first-level cache
_AHEAD = 1024  # values that are fetched before they are needed
_COPY_VALUES = 2**18  # rows that need converting are copied this much at a time


@kernel
def _square_offsets(
    source: Source, center: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out`. It reads whole vectors: of 16 rows for bands, and otherwise of 16 columns."""
    d, (shifts, gains, squares) = source.n_columns, pointers((center, factors, out))
    if source.column_step == 1 and d <= LANES:  # the centre and the factors stay in registers
        shift, gain = load(shifts, 0), load(gains, 0)
        for row in range(source.n_rows):
            offset = simd.first_of((read(source, row * d, _AHEAD) - shift) * gain, d)
            squares[row] = simd.total(offset * offset)
        return
    if source.column_step == 1:
        for row in range(source.n_rows):
            total = splat(0.0)
            for j in range(0, d, LANES):
                offset = (read(source, row * d + j, _AHEAD) - load(shifts, j)) * load(gains, j)
                if d - j < LANES:  # the other lanes hold the next row
                    offset = simd.first_of(offset, d - j)
                total = fma(offset, offset, total)
            squares[row] = simd.total(total)
        return
    for first in range(0, source.n_rows, _TILE):
        stop = min(first + _TILE, source.n_rows)
        for row in range(first, stop, LANES):
            store(squares, row, splat(0.0))
        for j in range(d):
            shift, gain, step = splat(shifts[j]), splat(gains[j]), source.column_step
            for row in range(first, stop, LANES):
                offset = (read(source, j * step + row, step) - shift) * gain
                store(squares, row, fma(offset, offset, load(squares, row)))


def squared_lengths(rows: np.ndarray, center: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Σ ((x − `center`) × `factors`)² for each row x, in float64.

    Common number types are read in place, row by row or band by band.
    """
    n, d = rows.shape
    squares = np.empty(n)
    shifts, gains = (padded(values, round_up(d), np.float64) for values in (center, factors))
    step = max(n if is_readable(rows, most_bands=d) else _COPY_VALUES // d, 1)
    for start in range(0, n, step):
        part, out = (
            readable(rows[start : start + step], most_bands=d),
            squares[start : start + step],
        )
        # The kernel would read past the end of the last few rows, so NumPy does those.
        left = math.ceil(LANES / d) if part.flags.c_contiguous else len(part) % LANES
        body = max(len(part) - left, 0)
        _square_offsets(Source.of(part)._replace(n_rows=body), shifts, gains, out)
        with np.errstate(all="ignore"):
            out[body:] = np.square((part[body:] - shifts[:d]) * gains[:d]).sum(axis=1)
    return squares


# No sketch sums these lengths, so their terms may be added in any order.
@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, no_cpython_wrapper=True)
def _squared(rows: np.ndarray, i: int) -> float:
    total = 0.0
    for j in range(rows.shape[1]):
        total += np.float64(rows[i, j]) * np.float64(rows[i, j])
    return total


@kernel
def directions(rows: np.ndarray, out: np.ndarray, lengths: np.ndarray) -> None:
    """Write each row's length, and the row divided by it in float64."""
    for i in range(len(rows)):
        lengths[i] = np.sqrt(_squared(rows, i))
        inverse = 1 / lengths[i]
        for j in range(rows.shape[1]):
            out[i, j] = rows[i, j] * inverse
