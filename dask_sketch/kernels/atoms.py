"""The sketch of a Gaussian mixture, its misfit to a given sketch, and the misfit's gradient.

An atom is the characteristic function of one Gaussian, exp(2πi · phase − decay), where phase and
decay are both linear in the atom's parameters. `table` holds their coefficients, a tile of 64
features at a time, with shape (tiles, parameters, 64): its first `n_linear` rows give the phase in
turns and the others the decay. That covers spherical, diagonal and full covariances alike.

Complex vectors are planar, (tiles, 2, 64): a tile's real parts, then its imaginary parts.
"""

from typing import Any

import numpy as np

from dask_sketch.kernels.compare import where_less
from dask_sketch.kernels.jit import inline, kernel
from dask_sketch.kernels.simd import (
    LANES,
    fma,
    load,
    padded,
    round_up,
    sincos,
    single,
    splat,
    store,
    total,
)

TILE = 4 * LANES


def tiled(rows: np.ndarray) -> np.ndarray:
    """`rows` (n, r) as aligned float32 (⌈n / 64⌉, r, 64), padded with zeros."""
    width = rows.shape[1]
    tiles = padded(rows, round_up(len(rows), TILE) * width).reshape(-1, TILE, width).swapaxes(1, 2)
    return padded(tiles, tiles.size).reshape(tiles.shape)


@inline
def _fade(decay: Any) -> Any:
    """exp(−decay) within 2e-7, and never a subnormal number."""
    # e = exp(−decay/16) − 1 by Taylor's series; e(e + 2) doubles the exponent and keeps the digits.
    x = where_less(decay, single(18.0), decay, single(18.0)) * single(-1 / 16)
    e = fma(x, single(1 / 720), single(1 / 120))
    e = fma(x, e, single(1 / 24))
    e = fma(x, e, single(1 / 6))
    e = fma(x, e, single(1 / 2))
    e = x * fma(x, e, single(1.0))
    for _ in range(4):
        e = fma(e, e, e + e)
    return e + single(1.0)


@inline
def _combine(table: Any, start: int, row: Any, first: int, last: int) -> Any:
    """Σ row[p] × table[tile, p, :] over first ≤ p < last, as four vectors."""
    a = b = c = d = single(0.0)
    for p in range(first, last):
        factor, at = splat(row[np.uint64(p)]), start + p * TILE
        a = fma(factor, load(table, at), a)
        b = fma(factor, load(table, at + LANES), b)
        c = fma(factor, load(table, at + 2 * LANES), c)
        d = fma(factor, load(table, at + 3 * LANES), d)
    return a, b, c, d


@inline
def _put(out: Any, at: int, turns: Any, decay: Any) -> None:
    sine, cosine = sincos(turns)
    size = _fade(decay)
    store(out, at, size * cosine)
    store(out, at + TILE, size * sine)


@inline
def _atom(table: Any, tile: int, row: Any, n_linear: int, out: Any, at: int) -> None:
    width = table.shape[1]
    turns = _combine(table, tile * width * TILE, row, 0, n_linear)
    decay = _combine(table, tile * width * TILE, row, n_linear, width)
    _put(out, at, turns[0], decay[0])
    _put(out, at + LANES, turns[1], decay[1])
    _put(out, at + 2 * LANES, turns[2], decay[2])
    _put(out, at + 3 * LANES, turns[3], decay[3])


@kernel
def atoms(table: np.ndarray, n_linear: int, parameters: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (atoms, tiles, 2, 64) with the atom of each row of `parameters`."""
    tiles = table.shape[0]
    for tile in range(tiles):
        for k in range(parameters.shape[0]):
            _atom(table, tile, parameters[k], n_linear, out, (k * tiles + tile) * 2 * TILE)


@inline
def _pull(held: Any, at: int, pull: Any, offset: int) -> Any:
    """Imaginary and real parts of conj(atom) × pull."""
    re, im = load(held, at + offset), load(held, at + TILE + offset)
    x, y = load(pull, offset), load(pull, TILE + offset)
    return re * y - im * x, fma(re, x, im * y)


@inline
def _spread(table: Any, at: int, count: int, by: Any, sums: Any, to: int) -> None:
    """Add `by` · (a row of the table), lane by lane, to the sums of `count` parameters."""
    for p in range(count):
        row, place = at + p * TILE, to + p * LANES
        one = fma(by[0], load(table, row), load(sums, place))
        two = by[1] * load(table, row + LANES)
        one = fma(by[2], load(table, row + 2 * LANES), one)
        two = fma(by[3], load(table, row + 3 * LANES), two)
        store(sums, place, one + two)


@kernel
def misfit(
    table: np.ndarray,
    n_linear: int,
    target: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
    parameters: np.ndarray,
    scratch: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """½ Σ precision × |Σ weights × atoms − target|².

    `gradient` (atoms, 1 + parameters) receives the derivative in each weight, then in each
    parameter. `scratch` holds `scratch_size(...)` float32 values.
    """
    count, width = parameters.shape
    pull = scratch[: 2 * TILE]
    held = scratch[2 * TILE : 2 * TILE * (count + 1)]
    sums = scratch[2 * TILE * (count + 1) :]
    sums[: count * (width + 1) * LANES] = 0
    loss = 0.0
    for tile in range(table.shape[0]):
        for k in range(count):
            _atom(table, tile, parameters[k], n_linear, held, 2 * TILE * k)
        squares = single(0.0)
        for offset in range(0, 2 * TILE, LANES):
            error = single(0.0) - load(target, 2 * TILE * tile + offset)
            for k in range(count):
                error = fma(splat(weights[k]), load(held, 2 * TILE * k + offset), error)
            weighted = error * load(precision, TILE * tile + offset % TILE)
            store(pull, offset, weighted)
            squares = fma(weighted, error, squares)
        loss += total(squares)
        start = tile * width * TILE
        for k in range(count):
            at, to = 2 * TILE * k, k * (width + 1) * LANES
            a, e = _pull(held, at, pull, 0)
            b, f = _pull(held, at, pull, LANES)
            c, g = _pull(held, at, pull, 2 * LANES)
            d, h = _pull(held, at, pull, 3 * LANES)
            store(sums, to, load(sums, to) + (e + f) + (g + h))
            _spread(table, start, n_linear, (a, b, c, d), sums, to + LANES)
            at, to = start + n_linear * TILE, to + (1 + n_linear) * LANES
            _spread(table, at, width - n_linear, (e, f, g, h), sums, to)
    for k in range(count):
        to = k * (width + 1) * LANES
        gradient[k, 0] = total(load(sums, to))
        for p in range(width):
            factor = 2 * np.pi if p < n_linear else -1.0
            gradient[k, 1 + p] = factor * weights[k] * total(load(sums, to + (1 + p) * LANES))
    return loss / 2


def scratch_size(count: int, width: int) -> int:
    """The room that `misfit` needs for `count` atoms of `width` parameters."""
    return 2 * TILE * (count + 1) + count * (width + 1) * LANES


@kernel
def quasi_newton_step(
    gradient: np.ndarray, steps: np.ndarray, changes: np.ndarray, dots: np.ndarray, made: int
) -> np.ndarray:
    """The L-BFGS direction, from a ring of the last steps and changes in the gradient.

    `made` pairs have been written so far, and `dots` holds step · change for each. Vectors are
    float32, padded to a whole number of lanes.
    """
    memory, length = steps.shape
    direction = np.empty_like(gradient)
    for at in range(0, length, LANES):
        store(direction, at, single(0.0) - load(gradient, at))
    shares = np.empty(memory)
    oldest = max(0, made - memory)
    for age in range(made - 1, oldest - 1, -1):
        i = age % memory
        shares[i] = _dot(steps[i], direction) / dots[i]
        _add(direction, -shares[i], changes[i])
    last = (made - 1) % memory
    factor = single(dots[last] / _dot(changes[last], changes[last]))
    for at in range(0, length, LANES):
        store(direction, at, factor * load(direction, at))
    for age in range(oldest, made):
        i = age % memory
        _add(direction, shares[i] - _dot(changes[i], direction) / dots[i], steps[i])
    return direction


@inline
def _dot(a: Any, b: Any) -> Any:
    sums = single(0.0)
    for at in range(0, a.size, LANES):
        sums = fma(load(a, at), load(b, at), sums)
    return total(sums)


@inline
def _add(to: Any, factor: float, vector: Any) -> None:
    for at in range(0, to.size, LANES):
        store(to, at, fma(single(factor), load(vector, at), load(to, at)))
