"""Each wide row's nearest centre: 8-bit products rule out most, and float64 decides the rest.

A row or centre is rotated by random signs and Walsh-Hadamard blocks, which spread any spike over
16 coordinates, and is rounded to whole numbers of length at most 181. Any product of two then
fits in 16 bits, so sums may wrap on the way and need no widening: a register makes four times the
multiplications that it would in float32. The length of what rounding left out bounds the error.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from dask_sketch.kernels import simd
from dask_sketch.kernels.compare import (
    least,
    lowest_bit,
    mask_at_most,
    minimum,
    quotient,
    where_less,
)
from dask_sketch.kernels.distances import squared_distance
from dask_sketch.kernels.jit import borrowed, has_feature, inline, kernel
from dask_sketch.kernels.simd import LANES, Lanes, fma, load, single, splat, store

BATCH = 16  # rows that meet each panel of centres while it is in the first-level cache
LISTED = 2 * LANES  # centres in a row's shortlist
OFFSET = 128  # the instruction takes one unsigned byte, so rows carry this offset
ROW_LIMIT, CENTER_LIMIT = 127.0, 63.0  # so that 255 × 63 × 2 does not saturate
MOST_COLUMNS = 2**14  # past this, rounding alone would take up the length
_LENGTH = 181.0  # √(2^15 − 1)
TRUSTED = 0.05  # a squared distance that is known this closely is not worked out again
_I8, _I16, _I32 = (ir.IntType(bits) for bits in (8, 16, 32))


class Codes(NamedTuple):
    """Vectors as bytes. `facts` (n, 4) has each one's step, length, error and length in steps."""

    words: np.ndarray  # int32 (n rounded up to BATCH, d rounded up to 16 / 4)
    facts: np.ndarray  # float32


class Panels(NamedTuple):
    """Centres in groups of 16, laid out for `search`. Padding is infinitely far away."""

    words: np.ndarray  # int32 (k / 16, d / 4, 16)
    offsets: np.ndarray  # int32 (k,), what the rows' offset adds to each product
    steps: np.ndarray  # float32 (k,)
    norms: np.ndarray  # float32 (k,), squared lengths
    length: float  # the greatest, in steps
    error: float  # the greatest, in steps


class Listing(NamedTuple):
    """Shortlists for `search` to update; empty for none.

    Place p of a row's list holds the nearest of the centres p, p + LISTED, p + 2 LISTED and so on.
    That needs no sorting, and few of the nearest handful share a place.
    """

    centers: np.ndarray  # int32 (n, LISTED)
    bounds: np.ndarray  # float32 (n, LISTED), about the squared distance of each
    numbers: np.ndarray  # int32, what to list for each centre of the panels


IS_SUPPORTED, _AVX512, _VNNI = map(has_feature, ("avx2", "avx512bw", "avx512vnni"))
PANELS = 2 * LANES if _AVX512 else LANES  # centres at a time, which AVX2 has fewer registers for


def _emit_plain_products(builder: IRBuilder, sums: Any, unsigned: Any, signed: Any) -> Any:
    """`add_products` in operations that every processor has."""
    narrow, wide = ir.VectorType(_I8, 4 * LANES), ir.VectorType(_I16, 4 * LANES)
    products = builder.mul(
        builder.zext(builder.bitcast(unsigned, narrow), wide),
        builder.sext(builder.bitcast(signed, narrow), wide),
    )
    result = builder.bitcast(sums, ir.VectorType(_I16, 2 * LANES))
    for start in (0, 1):
        order = simd.emit_constant(_I32, range(start, 4 * LANES, 2))
        result = builder.add(result, builder.shuffle_vector(products, products, order))
    return builder.bitcast(result, sums.type)


@intrinsic
def add_products(_: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Multiply 64 pairs of bytes, and add them two by two to the 32 wrapping int16 of `sums`.

    VNNI adds them four by four to its 16 int32, in one instruction.
    """

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        if _VNNI:
            name, kind = "llvm.x86.avx512.vpdpbusd.512", args[0].type
            function = builder.module.globals.get(name) or ir.Function(
                builder.module, ir.FunctionType(kind, [kind] * 3), name
            )
            return builder.call(function, args)
        if not IS_SUPPORTED:
            return _emit_plain_products(builder, *args)
        words = 16 if _AVX512 else 8
        name = "llvm.x86.avx512.pmaddubs.w.512" if _AVX512 else "llvm.x86.avx2.pmadd.ub.sw"
        part = ir.VectorType(_I8, 4 * words)
        function = builder.module.globals.get(name) or ir.Function(
            builder.module, ir.FunctionType(ir.VectorType(_I16, 2 * words), [part, part]), name
        )

        def pick(a: Any, b: Any, start: int, count: int) -> Any:
            order = ir.Constant(ir.VectorType(_I32, count), list(range(start, start + count)))
            return builder.shuffle_vector(a, b, order)

        parts = [
            builder.call(function, [builder.bitcast(pick(v, v, at, words), part) for v in args[1:]])
            for at in range(0, LANES, words)
        ]
        before = builder.bitcast(args[0], ir.VectorType(_I16, 32))
        return builder.bitcast(builder.add(before, pick(parts[0], parts[-1], 0, 32)), args[0].type)

    return sums(sums, sums, sums), build


@intrinsic
def _as_float(_: Any, a: Any) -> Any:
    result = Lanes(types.float32)

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> Any:
        return builder.sitofp(args[0], context.get_value_type(result))

    return result(a), build


@intrinsic
def _store_bytes(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The low bytes of int32 lanes, into `array.flat[index : index + 4]`."""

    def build(context: BaseContext, builder: IRBuilder, signature: Signature, args: Any) -> None:
        kind = ir.VectorType(_I8, LANES)
        data = context.make_array(array)(context, builder, args[0]).data
        target = builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())
        builder.store(builder.trunc(args[2], kind), target, align=1)

    return types.void(array, types.intp, value), build


@kernel
def encode(
    values: np.ndarray,
    origin: np.ndarray,
    gains: np.ndarray,
    limit: float,
    offset: int,
    scratch: np.ndarray,
    codes: Codes,
) -> None:
    """Write `(row - origin) * gains`, rotated, to `codes`. A step of NaN marks an unfit row.

    `origin` and `gains` are padded with zeros, like the float64 `scratch`, to a multiple of 16.
    """
    (n_rows, d), width = values.shape, len(gains)
    words, facts = codes
    rotated, whole = np.empty(width, np.float32), d - d % LANES
    for i in range(n_rows):
        for j in range(whole, d):
            scratch[j - whole] = values[i, j]
        squares, lowest = single(0.0), single(-1e-30)
        for j in range(0, width, LANES):
            raw = simd.to_float64(load(values, i * d + j)) if j < whole else load(scratch, 0)
            x = simd.to_float32((raw - load(origin, j)) * load(gains, j))
            x = simd.hadamard16(x) * single(0.25)
            store(rotated, j, x)
            squares, lowest = fma(x, x, squares), minimum(single(0.0) - simd.absolute(x), lowest)
        length = np.sqrt(simd.total(squares))
        facts[i, 0] = np.nan
        if not length < 1e15:
            continue
        # Rounding adds about 1/12 to each squared coordinate; where it adds more, try again.
        step = max(length / np.sqrt(0.98 * _LENGTH**2 - width / 12), -least(lowest) / limit)
        while True:
            inverse, kept, lost = single(1 / step), single(0.0), single(0.0)
            for j in range(0, width, LANES):
                x = load(rotated, j) * inverse
                q = simd.rint(x)
                kept, lost = fma(q, q, kept), fma(x - q, x - q, lost)
                _store_bytes(words, (i * width + j) // 4, simd.to_int32(q + single(offset)))
            in_steps = np.sqrt(simd.total(kept))
            if in_steps <= _LENGTH:
                break
            step *= 1.03
        # A step that leaves the error at right angles to the vector biases no cluster's distances.
        squared, missed = (length / step) ** 2, simd.total(lost)
        stretch = 2 * squared / (squared + in_steps**2 - missed) if in_steps else 1.0
        error = np.sqrt(missed) + abs(stretch - 1) * in_steps + 0.01  # and float32's own rounding
        facts[i, 0], facts[i, 1] = step * stretch, length
        facts[i, 2], facts[i, 3] = step * error, in_steps


@inline
def lane_products(sums: Any, offsets: Any) -> Any:
    """Each lane's sum, less `offsets`, which is in the upper half already. All of it wraps."""
    folded = sums * splat(np.int32(2**16 if _VNNI else 2**16 + 1))
    return _as_float(simd.upper_half(folded - offsets))


@inline
def _add_four(sums: Any, rows: Any, panel: Any) -> tuple[Any, Any, Any, Any]:
    a, b = add_products(sums[0], rows[0], panel), add_products(sums[1], rows[1], panel)
    return a, b, add_products(sums[2], rows[2], panel), add_products(sums[3], rows[3], panel)


@inline
def _store_four(sums: Any, panels: Panels, row: int, column: int, out: np.ndarray) -> None:
    offsets, steps, k = load(panels.offsets, column), load(panels.steps, column), len(panels.steps)
    store(out, row * k + column, lane_products(sums[0], offsets) * steps)
    store(out, (row + 1) * k + column, lane_products(sums[1], offsets) * steps)
    store(out, (row + 2) * k + column, lane_products(sums[2], offsets) * steps)
    store(out, (row + 3) * k + column, lane_products(sums[3], offsets) * steps)


@kernel
def multiply(words: np.ndarray, first: int, panels: Panels, out: np.ndarray) -> None:
    """`out` (BATCH, k) gets the products of BATCH rows with every centre, in the rows' steps."""
    words, panels, out = borrowed((words, panels, out))
    depth, zero = words.shape[1], splat(np.int32(0))
    for column in range(0, len(panels.steps), PANELS):
        for row in range(0, BATCH, 4):
            left = right = zero, zero, zero, zero
            at = np.uint64(first + row)
            for j in range(depth):
                word = np.uint64(j)
                rows = (
                    splat(words[at, word]),
                    splat(words[at + np.uint64(1), word]),
                    splat(words[at + np.uint64(2), word]),
                    splat(words[at + np.uint64(3), word]),
                )
                left = _add_four(left, rows, load(panels.words, column * depth + j * LANES))
                if PANELS > LANES:
                    panel = load(panels.words, (column + LANES) * depth + j * LANES)
                    right = _add_four(right, rows, panel)
            _store_four(left, panels, row, column, out)
            if PANELS > LANES:
                _store_four(right, panels, row, column + LANES, out)


@inline
def _list_nearest(listing: Listing, row: int, bounds: np.ndarray, at: int, k: int) -> None:
    """Update a row's shortlist from its `k` bounds, which start at `at`."""
    for half in range(0, LISTED, LANES):
        place = row * LISTED + half
        best, centers = load(listing.bounds, place), load(listing.centers, place)
        for j in range(half, k, LISTED):
            found = load(bounds, at + j)
            centers = where_less(found, best, load(listing.numbers, j), centers)
            best = minimum(found, best)
        store(listing.bounds, place, best)
        store(listing.centers, place, centers)


@kernel
def search(
    values: np.ndarray,
    factors: np.ndarray,
    centers: np.ndarray,
    codes: Codes,
    panels: Panels,
    unit: float,
    margin: float,
    weights: np.ndarray,
    mass: np.ndarray,
    listing: Listing,
    out: np.ndarray,
    labels: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Each row's nearest centre and squared distance in `unit`s, or -1 for an unfit row.

    With a `margin` of 1 both are exact. A smaller one takes that share of the worst-case error.
    With `weights`, `labels` comes in with each row's cluster, and the row goes where Hartigan's
    rule sends it, given each cluster's `mass`.
    """
    (words, facts), panels, listing = borrowed(codes), borrowed(panels), borrowed(listing)
    k, inverse = len(panels.steps), 1 / unit**2
    for first in range(0, len(values), BATCH):
        multiply(words, first, panels, out)
        for i in range(first, min(first + BATCH, len(values))):
            step, length, at = facts[i, 0], facts[i, 1], (i - first) * k
            own = np.int64(labels[i]) if weights.size else -1
            labels[i] = -1
            if not step > 0:
                continue
            slack = 2 * margin * (facts[i, 2] * panels.length + length * panels.error)
            weight, leaving, at_home = 0.0, 1.0, 0.0
            if own >= 0:
                weight = weights[i]
                leaving = mass[own] / max(mass[own] - weight, 1e-30)
                at_home = length**2 + panels.norms[own] - 2 * step * out[at + own]
                out[at + own] = -np.inf
            ceiling = single(np.inf)
            for j in range(0, k, LANES):
                norms = load(panels.norms, j) + single(length**2)
                guess = fma(load(out, at + j), single(-2 * step), norms)
                error = fma(load(panels.steps, j), single(slack), norms * single(1e-6))
                if own >= 0:
                    joining = quotient(load(mass, j), load(mass, j) + single(weight))
                    guess, error = guess * joining, error * joining
                store(out, at + j, guess - error)
                ceiling = minimum(guess + error, ceiling)
            limit: Any = np.float64(least(ceiling))
            if own >= 0:
                doubt = panels.steps[own] * slack + 1e-6 * (length**2 + panels.norms[own])
                # A row that is the whole of its cluster stays.
                alone = leaving > 1e4
                out[at + own] = -np.inf if alone else (at_home - doubt) * leaving
                limit = -np.inf if alone else min(limit, (at_home + doubt) * leaving)
            if listing.numbers.size:
                _list_nearest(listing, i, borrowed(out), at, k)
            label, best, square, pending = -1, np.inf, np.inf, -1
            for j in range(0, k + LANES, LANES):
                # One more round at the end settles the last candidate.
                mask = mask_at_most(load(out, at + j), single(limit)) if j < k else 1
                while mask:
                    center, pending, mask = pending, j + lowest_bit(mask), mask & (mask - 1)
                    if not 0 <= center < len(centers):
                        continue
                    factor = leaving if center == own else 1.0
                    if own >= 0 and center != own:
                        factor = mass[center] / (mass[center] + weight)
                    lower = out[at + center]
                    sole = j == k and label < 0 and margin < 1
                    if sole and 0 <= limit - lower < 2 * TRUSTED * lower:
                        found = (limit + lower) / (2 * factor)
                    else:
                        found = squared_distance(values, i, factors, centers, center) * inverse
                    if found * factor < best:
                        label, best, square = center, found * factor, found
            labels[i], squares[i] = label, square
