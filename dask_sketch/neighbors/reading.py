"""The one read of a user's data, into a `Table` of rows that are ready to be compared."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from dask_sketch import engine, limits
from dask_sketch.clustering.lloyd import unit_rows
from dask_sketch.errors import warn
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.kernels import csr
from dask_sketch.kernels.csr import Matrix
from dask_sketch.kernels.jit import as_floats
from dask_sketch.neighbors.compare import Piece
from dask_sketch.neighbors.routing import FOLDED_COLUMNS, copy_numbers
from dask_sketch.neighbors.scratch import Scratch
from dask_sketch.neighbors.table import LIST_BYTES, Part, Table, fits_memory, gather, runs_of, store
from dask_sketch.rows.blocks import Block, Rows
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.frames import is_frame


def open_with_ids(data: Any, **options: Any) -> Rows:
    """`open_rows`, with each row's id as its group, where the rows have ids."""
    data = opened(data)
    is_indexed = is_frame(data) and not hasattr(data, "attrs") and isinstance(data.index.name, str)
    rows = open_rows(data, by=data.index.name if is_indexed else None, **options)
    ids = rows.index
    if rows.template is not None and rows.n_sample_dims == 1:
        ids = rows.template.indexes.get(rows.template.dims[0])
    if ids is None or is_indexed or (ids.name is None and np.array_equal(ids, range(len(ids)))):
        return rows
    return replace(rows, groups=chunked(_plain(ids.to_numpy()), 1, rows.chunks))


def _plain(ids: np.ndarray) -> np.ndarray:
    """Ids as numbers or text, which files can hold."""
    if ids.dtype.kind in "biufU":
        return ids
    if ids.dtype.kind == "M":
        return np.datetime_as_string(ids, unit="auto")
    return np.array([str(label) for label in ids.tolist()], str)


def _prepared(values: Matrix, cosine: bool) -> tuple[Matrix, np.ndarray]:
    """The rows as they are compared, and the positions of the usable ones."""
    if scipy.sparse.issparse(values) and values.shape[1] > FOLDED_COLUMNS:
        values = csr.canonical(values)
        values = csr.canonical(unit_rows(values)) if cosine else values
        return values, np.flatnonzero(csr.largest(values) < limits.LARGEST_VALUE)
    values = unit_rows(as_floats(values)) if cosine else as_floats(values)
    with np.errstate(all="ignore"):
        is_usable = np.einsum("nd,nd->n", values, values) < np.inf
    # A squared length may also have overflowed float32, in a row that float64 can measure.
    is_usable[~is_usable] = csr.largest(values[~is_usable].astype(float)) < limits.LARGEST_VALUE
    return values, np.flatnonzero(is_usable)


def _keep(scratch: Scratch, cosine: bool, block: Block) -> list[Part]:
    """Store the usable rows of a block, and the ids of all its rows."""
    parts = []
    for run in runs_of(block.values):
        values, usable = _prepared(block.values[run], cosine)
        piece = Piece.of(values, routes=np.empty((values.shape[0], 0), np.int32))
        piece = replace(piece, notes={"copies": copy_numbers(values)}).take(usable)
        (part,) = store(scratch, [piece])
        if block.groups is not None:
            ids = _plain(np.ravel(block.groups)[run])
            part = replace(part, labels=scratch.put([{"labels": ids}])[0], label_type=ids.dtype.str)
        parts.append(replace(part, length=values.shape[0]))
    return parts


def _in_c_order(rows: Rows) -> Rows:
    """Rows whose chunks follow one another, so that a part is a run of positions."""
    if all(len(lengths) == 1 for lengths in rows.chunks[1:]):
        return rows
    most = math.prod(map(max, rows.chunks)) // math.prod(rows.shape[1:])
    return rows.rechunked({0: max(most, 1)} | dict.fromkeys(range(1, rows.n_sample_dims), -1))


def _expected_bytes(rows: Rows) -> float:
    if rows.n_rows is None:
        return math.inf
    itemsize = max(4, *(part.itemsize for part in rows.parts))
    return rows.n_rows * (rows.n_columns * itemsize + LIST_BYTES)


def read(rows: Rows, cosine: bool, scratch: Scratch | None = None) -> Table:
    """Keep `rows` in `scratch`; by default in memory if they are few, and else on disk."""
    rows, may_move = _in_c_order(rows), scratch is None
    if scratch is None:
        is_small = fits_memory(_expected_bytes(rows), rows.in_memory)
        scratch = Scratch() if is_small else Scratch.on_disk()

    def reads(target: Scratch) -> list[Delayed]:
        return engine.per_block(rows, partial(_keep, target, cosine), name="keep-rows")

    kept = gather(reads, scratch, local=rows.in_memory)
    table = Table((), scratch).extended([part for parts in kept for part in parts])
    if may_move and scratch.folder and fits_memory(table.working_bytes, rows.in_memory):
        table = table.moved(Scratch())  # it was sparse, or of unknown length
    if table.count < table.length:
        fault = "a missing or infinite value" + (", or are all zero" if cosine else "")
        warn(
            f"{table.length - table.count:,} of {table.length:,} rows have {fault}. They are "
            "nobody's neighbour, and their own neighbours are -1, at a distance of NaN."
        )
    return table
