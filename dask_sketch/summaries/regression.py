"""The two sides of A x = b as one set of rows, and passes over them."""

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

from dask_sketch import engine
from dask_sketch.io.inputs import open_rows
from dask_sketch.io.opening import is_openable, open_data
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.rows.partitions import lazy_array, recipe_of
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrays import check_real
from dask_sketch.sources.frames import is_frame, listed
from dask_sketch.sources.matching import in_index_order, in_row_order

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


def _split(table: Any, name: str) -> tuple[Any, Any]:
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
    (part, *_) = (target := open_rows(in_row_order(b, rows, "b"))).parts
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


def open_problem(A: Any, b: Any, sample_dims: Any) -> Problem:
    """`A` and `b`, checked and chunked alike. No row is read."""
    A = open_data(A) if is_openable(A) else A
    if isinstance(b, str) and (isinstance(A, xr.Dataset) or (is_frame(A) and A.ndim == 2)):
        A, b = _split(A, b)
    elif isinstance(b, str | os.PathLike):
        b = open_data(b)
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
