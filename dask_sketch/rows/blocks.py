"""`Rows`, a lazy chunked table, and `Block`, some of it in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

from dask_sketch.features.layout import Layout
from dask_sketch.rows.grid import Box
from dask_sketch.rows.partitions import in_step

_DENSE_VALUES = 2**20  # a sparse chunk is made dense this much at a time
# The fields of `Rows` that hold a value for each row.
_PER_ROW = ("weights", "groups", "persons", "annotations")
UNKNOWN_STRIDE = 2**40  # between the positions of chunks whose lengths are not known


@dataclass(frozen=True)
class ChunkCounts:
    """How many chunks of a zarr array were read, and how many of those may be unfinished."""

    read: int = 0
    absent: int = 0
    padded: int = 0  # they end in fill values, as absent ones do

    def __add__(self, other: ChunkCounts) -> ChunkCounts:
        return ChunkCounts(
            self.read + other.read, self.absent + other.absent, self.padded + other.padded
        )


@dataclass(frozen=True)
class Block:
    """The rows that a kernel gets at once: `values` is a 2-D NumPy array or a CSR array."""

    values: Any
    shape: tuple[int, ...]  # of the block's sample dimensions
    offsets: tuple[range | np.ndarray, ...]  # for each of them; a row's position is their sum
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    box: Box = ()  # its indices along the sample dimensions, until rows are taken from it
    chunks: ChunkCounts = field(default_factory=ChunkCounts)
    annotations: np.ndarray | None = None  # see `Rows`

    def __len__(self) -> int:
        return self.values.shape[0]

    def positions(self) -> np.ndarray:
        """Each row's index in the whole data, as int64.

        Where chunk lengths are unknown they are distinct and in order, but not consecutive.
        """
        result, *others = (
            np.arange(o.start, o.stop, o.step) if isinstance(o, range) else o for o in self.offsets
        )
        for offset in others:
            result = np.add.outer(result, offset).ravel()
        return result

    def take(self, indices: np.ndarray) -> Block:
        """Some of the rows."""
        per_row = self.weights, self.groups, self.annotations
        weights, groups, notes = (None if a is None else a[indices] for a in per_row)
        shape, offsets = (len(indices),), (self.positions()[indices],)
        return Block(
            _rows_at(self.values, indices), shape, offsets, weights, groups, annotations=notes
        )

    @staticmethod
    def joined(blocks: Sequence[Block]) -> Block:
        """The rows of `blocks`, one after another."""
        if len(blocks) == 1:
            return blocks[0]
        parts = [block.values for block in blocks]
        if any(map(scipy.sparse.issparse, parts)):
            values = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, parts)), "csr")
        else:
            values = np.concatenate(parts)
        per_row = zip(*((b.weights, b.groups, b.annotations) for b in blocks), strict=True)
        weights, groups, notes = (None if a[0] is None else np.concatenate(a) for a in per_row)
        positions = np.concatenate([block.positions() for block in blocks])
        counts = sum((block.chunks for block in blocks), ChunkCounts())
        return Block(values, (len(positions),), (positions,), weights, groups, (), counts, notes)

    def dense(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The rows as NumPy arrays, in at least one slice. A sparse chunk comes in small ones."""
        if not scipy.sparse.issparse(self.values):
            yield slice(None), self.values
            return
        step = max(1, _DENSE_VALUES // max(self.values.shape[1], 1))
        for start in range(0, max(len(self), 1), step):
            part = slice(start, start + step)
            yield part, self.values[part].toarray()


def _rows_at(values: Any, indices: np.ndarray) -> Any:
    """`values[indices]`. For narrow rows `take` is far quicker, but it would copy bands whole."""
    is_plain = isinstance(values, np.ndarray) and values.flags.c_contiguous
    return values.take(indices, axis=0) if is_plain else values[indices]


def kept(values: Any, keep: np.ndarray) -> Any:
    """The columns of `values` that `keep` marks. Plain indexing would give Fortran order."""
    columns = np.flatnonzero(keep)
    return values[:, columns] if scipy.sparse.issparse(values) else values.take(columns, axis=1)


def flatten(chunk: Any, n_sample_dims: int) -> Any:
    """A chunk as a 2-D NumPy or CSR array."""
    shape = math.prod(chunk.shape[:n_sample_dims]), math.prod(chunk.shape[n_sample_dims:])
    if scipy.sparse.issparse(chunk):
        return scipy.sparse.csr_array(chunk.reshape(shape))
    if hasattr(chunk, "to_scipy_sparse"):  # the `sparse` package
        return scipy.sparse.csr_array(chunk.reshape(shape).to_scipy_sparse())
    if isinstance(chunk, np.ma.MaskedArray):
        chunk = np.ma.filled(chunk.astype(np.result_type(chunk.dtype, np.float32)), np.nan)
    return np.asarray(chunk).reshape(shape)


def check_dask() -> None:
    """Refuse dask's experimental arrays, which have no layers of tasks for the engine to read."""
    if da.array_expr_enabled():
        raise ValueError(
            "dask-sketch does not work with dask's experimental array.query-planning. Turn it off "
            'before dask.array is imported: dask.config.set({"array.query-planning": False}), or '
            "DASK_ARRAY__QUERY_PLANNING=False."
        )


# From a lazy array with the rows' shape (and one more axis, if names are given) to a container.
Wrap = Callable[[da.Array, Sequence[Any] | None, str], Any]


@dataclass(frozen=True)
class Rows:
    """Data as rows. Each of `parts` gives a run of columns.

    The parts, `weights`, `groups` and `persons` lead with the same sample dimensions, chunked
    alike. A part's other dimensions are gathered and flattened inside each task. Those that are
    made from dask frames take their chunks from the same computed partitions.
    """

    parts: tuple[da.Array, ...]
    n_sample_dims: int
    wrap: Wrap  # gives a per-row result in the kind of container that the user passed
    in_memory: bool
    layout: Layout | None = None
    weights: da.Array | None = None
    groups: da.Array | None = None
    template: Any = None  # for xarray input, an object with the sample coordinates
    first_position: int = 0
    persons: da.Array | None = None  # whose each row is, until a private release has capped them
    index: Any = None  # for pandas input
    window: Box | None = None  # if given, a pass covers only these rows
    tall: bool = False  # the summary has about d × d numbers, so wide rows need tall blocks
    annotations: da.Array | None = None  # a record for each row: a table's text and its index
    # What an earlier look has shown, by which a pass sizes its blocks.
    stored_per_row: float | None = None  # the mean number of values, if the rows are sparse
    groups_per_chunk: int = 0

    def __post_init__(self) -> None:
        check_dask()
        arrays = iter(in_step(self.arrays))
        object.__setattr__(self, "parts", tuple(next(arrays) for _ in self.parts))
        for name in _PER_ROW:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, next(arrays))

    @property
    def arrays(self) -> list[da.Array]:
        """The parts, and then whatever else has a value for each row."""
        per_row = (getattr(self, name) for name in _PER_ROW)
        return [*self.parts, *(array for array in per_row if array is not None)]

    @property
    def chunks(self) -> tuple[tuple[Any, ...], ...]:
        """Chunk lengths along the sample dimensions; NaN where unknown."""
        return self.parts[0].chunks[: self.n_sample_dims]

    @property
    def shape(self) -> tuple[Any, ...]:
        """Lengths of the sample dimensions; NaN where unknown."""
        return self.parts[0].shape[: self.n_sample_dims]

    @property
    def n_rows(self) -> int | None:
        count = math.prod(self.shape)
        return None if math.isnan(count) else int(count)

    @property
    def n_covered(self) -> int | None:
        """How many rows a pass covers."""
        return self.n_rows if self.window is None else math.prod(map(len, self.window))

    @property
    def n_chunks(self) -> int:
        return math.prod(map(len, self.chunks))

    @property
    def keep(self) -> np.ndarray | None:
        """Which columns are in use, if some are masked."""
        return None if self.layout is None else self.layout.keep

    @property
    def n_columns(self) -> int:
        if self.keep is not None:
            return int(self.keep.sum())
        return sum(math.prod(part.shape[self.n_sample_dims :]) for part in self.parts)

    def rechunked(self, chunks: dict[int, Any]) -> Rows:
        """The same rows, with these chunks along some sample dimensions."""

        def moved(array: Any) -> Any:
            return None if array is None else array.rechunk(chunks, method="tasks")

        aligned = {name: moved(getattr(self, name)) for name in _PER_ROW}
        return replace(self, parts=tuple(map(moved, self.parts)), **aligned)

    def masked(self, keep: np.ndarray) -> Rows:
        """Labelled rows with only the columns in `keep`."""
        assert self.layout is not None
        return replace(self, layout=replace(self.layout, keep=keep))

    @property
    def unmasked(self) -> Rows:
        """The same rows with every column."""
        if self.layout is None or self.layout.keep is None:
            return self
        return replace(self, layout=replace(self.layout, keep=None))


def finite_rows(values: Any) -> np.ndarray:
    """Which rows of a NumPy or CSR array hold no NaN and no infinity."""
    if not scipy.sparse.issparse(values):
        return np.isfinite(values).all(axis=1)
    finite = np.ones(values.shape[0], bool)
    entries = np.flatnonzero(~np.isfinite(values.data))
    finite[np.searchsorted(values.indptr, entries, side="right") - 1] = False
    return finite
