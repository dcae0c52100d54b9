"""Least squares for tall data: from a sketch alone, or with the sketch as a preconditioner."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import scipy.sparse
import xarray as xr
from scipy.special import chdtri

from dask_sketch import engine, limits
from dask_sketch.errors import check_number, warn
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.kernels.countsketch import COPIES, scatter_dense, scatter_sparse
from dask_sketch.kernels.jit import read_only
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.rows.partitions import AnyFrame, lazy_array, recipe_of
from dask_sketch.sketching.options import generator
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrays import check_real
from dask_sketch.sources.frames import is_frame, listed
from dask_sketch.sources.matching import in_index_order, in_row_order
from dask_sketch.typing import Data, Dims, Seed

_MISS_CHANCE = 1e-12  # of missing the error if the sketch were Gaussian; tiny, as it is not quite
_DENSE_WORK = 1000  # dense multiplications that cost as much as iterating does, for each entry of A
_TOLERANCE, _MOST_STEPS = 1e-7, 100  # for each of two rounds of conjugate gradients
_SLICE = 2**17  # entries of A that are worked on together, so that they stay in the cache


@dataclass(frozen=True)
class Piece:
    """One chunk: its rows of A (NumPy or CSR), its rows of b (2-D), and their indices."""

    matrix: Any
    target: np.ndarray
    positions: np.ndarray

    def slices(self) -> Iterator[slice]:
        n_rows = len(self.target)
        step = max(256, _SLICE * n_rows // max(self.matrix.size, 1))
        if scipy.sparse.issparse(self.matrix):
            step = min(step, 2**15)  # its product with a dense matrix is dense
        return (slice(start, start + step) for start in range(0, n_rows, step))


def _on_piece(function: Callable[[Piece], Any], n_columns: int, block: Block) -> Any:
    if block.weights is not None:
        return function(Piece(block.values, block.weights[:, np.newaxis], block.positions()))
    target = block.values[:, n_columns:]
    target = target.toarray() if scipy.sparse.issparse(target) else target
    return function(Piece(block.values[:, :n_columns], target, block.positions()))


def _add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    with np.errstate(invalid="ignore"):  # infinite input is reported once, from the total
        return tuple(map(operator.add, first, second))


@dataclass(frozen=True)
class Problem:
    """One column of b travels as the rows' weights, which copies nothing; several follow A's."""

    rows: Rows
    n_columns: int

    @property
    def one_target(self) -> bool:
        return self.rows.weights is not None

    def total(self, function: Callable[[Piece], tuple[Any, ...]], name: str) -> tuple[Any, ...]:
        """One pass: the sum of each thing that `function` gives for a chunk."""
        summarise = partial(_on_piece, function, self.n_columns)
        lazy = engine.reduce(self.rows, summarise, name=f"lstsq-{name}", merge=_add_each)
        return engine.compute(lazy, f"lstsq {name}", local=self.rows.in_memory)


def _split(table: AnyFrame, name: str) -> tuple[Any, Any]:
    """The other columns or variables of `table`, and the one called `name`."""
    if isinstance(table, xr.Dataset) and name in table.data_vars:
        return table.drop_vars(name), table[name]
    if is_frame(table) and name in table.columns:
        return table.drop(columns=[name]), table[name]
    known = list(table.data_vars if isinstance(table, xr.Dataset) else table.columns)
    raise ValueError(f"b={name!r} is not in A. Name one of {listed(known)}, or pass an array.")


def _columns_of(b: Any, rows: Rows) -> tuple[Any, ...]:
    """The columns of a 2-D `b`, chunked like `rows`."""
    if isinstance(b, xr.DataArray) and rows.template is not None:
        extra = [dim for dim in b.dims if dim not in rows.template.dims]
        return tuple(per_row(b.isel({extra[0]: j}), rows, "b") for j in range(b.sizes[extra[0]]))
    match = partial(in_index_order, name="b")
    target = open_rows(in_row_order(b, rows, "b"))
    part = target.parts[0]
    if recipe := recipe_of(part):
        empty = np.empty((0, *part.shape[1:]), part.dtype)
        part = lazy_array(recipe.frame, recipe.convert, empty, match)
    if part.ndim != 2 or rows.n_sample_dims != 1 or len(target.parts) > 1:
        raise ValueError(f"b has shape {part.shape}. Pass a value, or one row, for each row of A.")
    if rows.n_rows is None or target.n_rows is None:
        per_row(part[:, 0], rows, "b")  # refuses chunks that cannot be matched
        return (part,)
    if target.n_rows != rows.n_rows:
        raise ValueError(f"b has {target.n_rows:,} rows, but A has {rows.n_rows:,}. Pass as many.")
    return (part.rechunk({0: rows.chunks[0]}),)


def open_problem(A: Any, b: Any, sample_dims: Dims) -> Problem:
    """`A` and `b`, checked and chunked alike. No row is read."""
    A = opened(A, keep_ids=False)
    if isinstance(b, str) and (isinstance(A, xr.Dataset) or (is_frame(A) and A.ndim == 2)):
        A, b = _split(A, b)
    elif isinstance(b, str | os.PathLike):
        b = opened(b, keep_ids=False)
    rows = open_rows(A, sample_dims=sample_dims)
    rows = replace(rows, in_memory=rows.in_memory and not dask.is_dask_collection(b))
    if isinstance(b, np.ma.MaskedArray) and np.ma.is_masked(b):
        raise ValueError("b has masked values. Drop or fill those rows first.")
    b = b if hasattr(b, "ndim") else np.asarray(b)
    if b.ndim > (rows.n_sample_dims if rows.template is not None else 1):
        return Problem(replace(rows, parts=rows.parts + _columns_of(b, rows)), rows.n_columns)
    target = per_row(b, rows, "b")
    check_real(target.dtype, "b")
    return Problem(replace(rows, weights=target), rows.n_columns)


def _sketch_rows(n_columns: int, error: float) -> int:
    """With m rows, the squared residual is too large by a share of about χ²(d) / (m - d)."""
    excess = chdtri(n_columns, _MISS_CHANCE) / (error * (2 + error))
    return COPIES * math.ceil(min(max(n_columns + excess, 4 * n_columns, 1024), 2**40) / COPIES)


def _scatter(key: np.uint64, n_rows: int, piece: Piece) -> tuple[Any, ...]:
    """The sketches of A and b, the number of rows, and the number of entries of A."""
    sketches = []
    values: Any
    for values in (piece.matrix, piece.target):
        out = np.zeros((n_rows, values.shape[1]))
        if scipy.sparse.issparse(values):
            arrays = (
                values.data.astype(float),
                *(a.astype("i8") for a in (values.indices, values.indptr)),
            )
            scatter_sparse(*arrays, piece.positions, key, out)
        else:
            for part in piece.slices():
                scatter_dense(
                    read_only(np.asarray(values[part], float)), piece.positions[part], key, out
                )
        sketches.append(out)
    return *sketches, len(piece.target), piece.matrix.size


def _gather(piece: Piece) -> tuple[Any, ...]:
    """What `_scatter` gives, for data no taller than its sketch: the rows themselves."""
    matrix = piece.matrix.toarray() if scipy.sparse.issparse(piece.matrix) else piece.matrix
    return [matrix], [piece.target], len(piece.target), piece.matrix.size


def _whitener(triangle: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """(U, P), with `triangle @ P = U` orthonormal and spanning all that is not rounding noise."""

    def within(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, values, right = np.linalg.svd(triangle / scales, full_matrices=False)
        kept = values > cutoff * values[0]
        return left[:, kept], right[kept].T / values[kept] / scales[:, np.newaxis]

    # Columns on one scale keep their units out of the rank.
    largest = np.abs(triangle).max(axis=0)
    scaled = within(np.where(largest > 0, largest, 1))
    if scaled[1].shape[1] == len(largest):
        return scaled
    # Of many solutions, it is the unscaled columns that give the shortest.
    unscaled = within(np.ones_like(largest))
    return unscaled if unscaled[1].shape == scaled[1].shape else scaled


def _normal_equations(whitener: np.ndarray, start: np.ndarray, piece: Piece) -> tuple[Any, ...]:
    gram = np.zeros((whitener.shape[1],) * 2)
    moment = np.zeros((len(gram), start.shape[1]))
    for part in piece.slices():
        rows = piece.matrix[part].astype(float, copy=False)
        white = rows @ whitener
        gram += white.T @ white
        moment += white.T @ (piece.target[part] - rows @ start)
    return gram, moment


def _gradient(point: np.ndarray, with_target: bool, piece: Piece) -> tuple[np.ndarray]:
    """Aᵀ(A point - b), or without the b."""
    total = np.zeros_like(point)
    for part in piece.slices():
        rows = piece.matrix[part].astype(float, copy=False)
        total += rows.T @ (rows @ point - (piece.target[part] if with_target else 0))
    return (total,)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _iterate(problem: Problem, whitener: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Conjugate gradients on the whitened normal equations. Each step is one pass for all of b."""

    def gradient(point: np.ndarray, with_target: bool) -> np.ndarray:
        return whitener.T @ problem.total(partial(_gradient, point, with_target), "iterate")[0]

    residual = -gradient(start, True)
    direction, step = residual, np.zeros_like(residual)
    size = first_size = np.square(residual).sum(axis=0)
    for _ in range(_MOST_STEPS):
        if (size <= _TOLERANCE**2 * first_size).all():
            break
        image = gradient(whitener @ direction, False)
        length = _ratio(size, (direction * image).sum(axis=0))
        step, residual = step + length * direction, residual - length * image
        size, last_size = np.square(residual).sum(axis=0), size
        direction = residual + _ratio(size, last_size) * direction
    else:
        warn(f"lstsq did not reach full precision in {_MOST_STEPS} passes. Pass a smaller error.")
    return start + whitener @ step


def lstsq(
    A: Data,
    b: Any,
    *,
    precondition: bool = False,
    error: float = 0.05,
    sample_dims: Dims = None,
    random_state: Seed = None,
) -> np.ndarray:
    """The coefficients x that make ‖A x - b‖ least, by sketch-and-solve.

    Parameters
    ----------
    A : data
        The inputs, of n rows and d columns. No intercept is added.
    b : data or str
        A value or a row for each row of `A`, or the name of one of its columns.
    precondition : bool, default False
        True gives full precision, in one more pass; sparse or very wide data takes some dozens of
        cheap ones instead.
    error : float, default 0.05
        One pass gives a residual within 1 + `error` times the least.
    sample_dims : str or sequence of str, optional
        For xarray, the dimensions that index rows. The default is the first.
    random_state : int, Generator or RandomState, optional
        Seeds the random draws.

    Returns
    -------
    ndarray of shape (d,) or (d, k)
        The second if `b` has k columns. If columns are dependent, it is the shortest solution.

    References
    ----------
    .. [1] "Sketch and precondition", https://research.chen.pw/RandNLA/sketch-and-precondition.

    Examples
    --------
    >>> import numpy as np, dask_sketch as dsk
    >>> A = np.random.default_rng(0).normal(size=(1000, 2))
    >>> dsk.lstsq(A, A @ [2.0, -1.0]).round(6).tolist()
    [2.0, -1.0]
    """
    key = generator(random_state).integers(2**64, dtype=np.uint64)
    error = check_number("error", error, 0, 1)
    problem = open_problem(A, b, sample_dims)
    d, n_rows = problem.n_columns, problem.rows.n_rows
    size = _sketch_rows(d, error)
    exact = n_rows is not None and n_rows <= size
    n_held = size if n_rows is None else min(size, n_rows)
    if n_held * problem.rows.n_columns > limits.MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{d:,} columns at error={error:g} need a sketch of more than "
            f"{limits.MAX_DENSE_ENTRIES:,} numbers. Pass a larger error, with precondition=True "
            "for full precision, or fewer columns."
        )
    summarise = _gather if exact else partial(_scatter, key, size)
    matrix, target, n_rows, n_entries = problem.total(summarise, "sketch")
    if not n_rows:
        raise ValueError("A has no rows. Check the selection.")
    both = np.hstack([np.vstack(x) if exact else x for x in (matrix, target)], dtype=float)
    for name, values in (("A", both[:, :d]), ("b", both[:, d:])):
        if not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or infinity. Drop or fill those rows first.")

    triangle = np.asarray(np.linalg.qr(both, mode="r"))[:d]
    basis, whitener = _whitener(triangle[:, :d], np.finfo(float).eps * max(len(both), d))
    solution = whitener @ (basis.T @ triangle[:, d:])
    if precondition and not exact and whitener.size:
        if n_rows * d * d <= _DENSE_WORK * n_entries:
            # A @ whitener is nearly orthonormal, so its normal equations lose no precision.
            gram, moment = problem.total(partial(_normal_equations, whitener, solution), "refine")
            solution += whitener @ np.linalg.solve(gram, moment)
        else:
            # The second round starts from a fresh residual, without the first one's rounding.
            solution = _iterate(problem, whitener, _iterate(problem, whitener, solution))
    return solution[:, 0] if problem.one_target else solution
