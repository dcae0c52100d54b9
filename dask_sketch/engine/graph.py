"""Graphs over `Rows`: a function of each chunk, and a tree of merges."""

import functools
import operator
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from dask_sketch.sources.rows import UNKNOWN_STRIDE, Block, Rows, flatten, kept
from dask_sketch.threads import one_blas_thread

_FAN_IN = 8


@dataclass(frozen=True)
class _Job:
    """All that the tasks of one pass share. It is one node of the graph, so it is sent once."""

    function: Callable[[Block], Any]
    starts: tuple[np.ndarray, ...]  # along each sample dimension, the position of each chunk
    strides: tuple[int, ...]
    n_parts: int
    keep: np.ndarray | None
    weighted: bool
    grouped: bool
    tail: tuple[int, ...] | None  # the shape of a result for each row; None for a summary

    def block(self, index: tuple[int, ...], chunks: Sequence[Any]) -> Block:
        n = len(index)
        shape = chunks[0].shape[:n]
        flat = [flatten(chunk, n) for chunk in chunks]
        parts, extras = flat[: self.n_parts], [extra.ravel() for extra in flat[self.n_parts :]]
        if len(parts) == 1:
            values = parts[0]
        elif any(map(scipy.sparse.issparse, parts)):
            values = scipy.sparse.hstack([scipy.sparse.csr_array(part) for part in parts], "csr")
        else:
            values = np.concatenate(parts, axis=1)
        if self.keep is not None:
            values = kept(values, self.keep)
        offsets = tuple(
            range(int(starts[at]), int(starts[at]) + length * stride, stride)
            for starts, at, length, stride in zip(
                self.starts, index, shape, self.strides, strict=True
            )
        )
        if any(len(extra) != values.shape[0] for extra in extras):
            raise ValueError("weights or by is chunked unlike the data. Pass one value a row.")
        weights = extras[0].astype(np.float64) if self.weighted else None
        return Block(values, shape, offsets, weights, extras[-1] if self.grouped else None)


def _run(job: _Job, index: np.ndarray, *chunks: Any) -> Any:
    block = job.block(index.item(), chunks)
    with one_blas_thread():
        result = job.function(block)
    return result if job.tail is None else result.reshape(block.shape + job.tail)


def _index(block_id: Any = None) -> np.ndarray:
    holder = np.empty((1,) * len(block_id), object)
    holder.flat[0] = tuple(block_id)
    return holder


def _unique(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


def _blockwise(
    rows: Rows, function: Callable[[Block], Any], name: str, dtype: Any, width: int | None
) -> da.Array:
    """`function` of each chunk: `width` values for each row, or if that is None, any object.

    The result keeps every feature axis, because dask does not fuse a read with a task that drops
    one. Unfused, workers read ahead while they wait for the job, and run out of memory.
    """
    n = rows.n_sample_dims
    axes = tuple(range(max(n + 1, *(part.ndim for part in rows.parts))))
    tail = (width or 1,) + (1,) * (len(axes) - n - 1)
    lengths = [UNKNOWN_STRIDE if np.isnan(length) else max(int(length), 1) for length in rows.shape]
    strides = tuple(int(np.prod(lengths[axis + 1 :])) for axis in range(n))
    starts = []
    for chunks, stride in zip(rows.chunks, strides, strict=True):
        sizes = np.nan_to_num(np.array(chunks, float), nan=UNKNOWN_STRIDE).astype(np.int64)
        starts.append((np.cumsum(sizes) - sizes) * stride)
    starts[0] += rows.first_position
    job = _Job(
        function,
        tuple(starts),
        strides,
        len(rows.parts),
        rows.keep,
        rows.weights is not None,
        rows.groups is not None,
        None if width is None else tail,
    )
    indices = da.map_blocks(
        _index,
        chunks=tuple((1,) * len(chunks) for chunks in rows.chunks),
        meta=np.empty((0,) * n, object),
        dtype=object,
    )
    arrays = [a for a in (indices, *rows.parts, rows.weights, rows.groups) if a is not None]
    known = max(array.ndim for array in arrays)
    return da.blockwise(
        _run,
        axes,
        shared(job, name=f"{name}-plan"),
        None,
        *(item for array in arrays for item in (array, axes[: array.ndim])),
        name=_unique(name),
        new_axes=dict.fromkeys(axes[known:], 1),
        adjust_chunks=dict(enumerate((*rows.chunks, *((length,) for length in tail)))),
        align_arrays=False,
        meta=np.empty((0,) * len(axes), dtype),
    )


def map_rows(
    rows: Rows,
    function: Callable[[Block], Any],
    *,
    name: str,
    dtype: Any,
    width: int | None = None,
) -> da.Array:
    """A lazy array of `function(block)`, which gives a value or `width` values for each row.

    It has the shape and chunks of the sample dimensions, and then an axis of `width`.
    """
    result = _blockwise(rows, function, name, dtype, width or 1)
    wanted = rows.n_sample_dims + (width is not None)
    return result[(slice(None),) * wanted + (0,) * (result.ndim - wanted)]


def per_chunk(
    rows: Rows, function: Callable[[Block], Any], *, name: str, fuse: bool = True
) -> list[Delayed]:
    """`function(block)` for each chunk, in C order.

    `fuse` joins each read to its task. Without it, several graphs can share the reads.
    """
    results = _blockwise(rows, function, name, object, None)
    return results.to_delayed(optimize_graph=fuse).ravel().tolist()


def then(function: Callable[..., Any], *inputs: Any, name: str) -> Delayed:
    """`function(*inputs)`, as a task with a readable name."""
    return dask.delayed(function, name=name)(*inputs, dask_key_name=_unique(name))


def shared(value: Any, *, name: str) -> Delayed:
    """`value` as one node of the graph, however many tasks use it."""
    return dask.delayed(value, name=_unique(name), traverse=False)


def _call(function: Callable[[Block], Any], block: Block) -> Any:
    with one_blas_thread():
        return function(block)


def call(function: Delayed, block: Delayed, *, name: str) -> Delayed:
    """A `shared` function of a chunk that is already held."""
    return then(_call, function, block, name=name)


def _merge_all(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return functools.reduce(merge, parts)


def tree(
    parts: Sequence[Delayed], *, name: str, merge: Callable[[Any, Any], Any] = operator.add
) -> Delayed:
    """Merge `parts` in order, a few at a time. `merge` must not change its arguments."""
    function = functools.partial(_merge_all, merge)
    while len(parts) > 1:
        groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
        parts = [then(function, *group, name=f"{name}-merge") for group in groups]
    return parts[0]


def reduce(
    rows: Rows,
    summarise: Callable[[Block], Any],
    *,
    name: str,
    merge: Callable[[Any, Any], Any] = operator.add,
    fuse: bool = True,
) -> Delayed:
    """One pass: `summarise` each chunk, which may be empty, and `merge` the summaries.

    `summarise` is sent to each worker once, so it may carry large arrays.
    """
    return tree(per_chunk(rows, summarise, name=name, fuse=fuse), name=name, merge=merge)
