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
    n_sample_dims: int
    n_parts: int
    strides: tuple[int, ...]
    first_position: int
    keep: np.ndarray | None
    weighted: bool
    grouped: bool
    reshape: bool

    def block(self, chunks: Sequence[Any]) -> Block:
        n = self.n_sample_dims
        starts, parts, rest = chunks[:n], chunks[n : n + self.n_parts], chunks[n + self.n_parts :]
        shape = parts[0].shape[:n]
        flat = [flatten(part, n) for part in parts]
        if len(flat) == 1:
            values = flat[0]
        elif any(map(scipy.sparse.issparse, flat)):
            values = scipy.sparse.hstack([scipy.sparse.csr_array(part) for part in flat], "csr")
        else:
            values = np.concatenate(flat, axis=1)
        if self.keep is not None:
            values = kept(values, self.keep)
        offsets = []
        for axis, (start, stride) in enumerate(zip(starts, self.strides, strict=True)):
            first = int(start[0]) * stride + (0 if axis else self.first_position)
            offsets.append(range(first, first + shape[axis] * stride, stride))
        extras = [flatten(chunk, n).ravel() for chunk in rest]
        if any(len(extra) != values.shape[0] for extra in extras):
            raise ValueError("weights or by is chunked unlike the data. Pass one value a row.")
        weights = extras[0].astype(np.float64) if self.weighted else None
        return Block(values, shape, tuple(offsets), weights, extras[-1] if self.grouped else None)


def _only(chunk: Any) -> Any:
    """dask passes a chunk in a list for each feature dimension."""
    return _only(*chunk) if isinstance(chunk, list) else chunk


def _run(job: _Job, *chunks: Any) -> Any:
    block = job.block([_only(chunk) for chunk in chunks])
    with one_blas_thread():
        result = job.function(block)
    return result.reshape(block.shape + result.shape[1:]) if job.reshape else result


def _unique(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


def _blockwise(
    rows: Rows, function: Callable[[Block], Any], name: str, meta: Any, width: int | None
) -> da.Array:
    n = rows.n_sample_dims
    lead = tuple(range(n))
    lengths = [UNKNOWN_STRIDE if np.isnan(length) else max(int(length), 1) for length in rows.shape]
    strides = tuple(int(np.prod(lengths[axis + 1 :])) for axis in lead)
    extras = [array for array in (rows.weights, rows.groups) if array is not None]
    job = _Job(
        function,
        n,
        len(rows.parts),
        strides,
        rows.first_position,
        rows.keep,
        rows.weights is not None,
        rows.groups is not None,
        reshape=meta.dtype != object,
    )
    arguments: list[Any] = [shared(job, name=f"{name}-plan"), None]
    for axis, chunks in enumerate(rows.chunks):
        sizes = np.nan_to_num(np.array(chunks, float), nan=UNKNOWN_STRIDE).astype(np.int64)
        starts = da.from_array(np.cumsum(sizes) - sizes, 1, name=_unique("offset"))
        arguments += [starts, (axis,)]
    free = n + 1  # index n is the new axis
    for part in rows.parts:
        arguments += [part, lead + tuple(range(free, free + part.ndim - n))]
        free += part.ndim - n
    for extra in extras:
        arguments += [extra, lead]
    return da.blockwise(
        _run,
        lead if width is None else (*lead, n),
        *arguments,
        name=_unique(name),
        new_axes={} if width is None else {n: width},
        adjust_chunks=dict(enumerate(rows.chunks)),
        align_arrays=False,
        concatenate=False,  # dask would copy each chunk to join it with nothing
        meta=meta,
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
    meta = np.empty((0,) * (rows.n_sample_dims + (width is not None)), dtype)
    return _blockwise(rows, function, name, meta, width)


def per_chunk(
    rows: Rows, function: Callable[[Block], Any], *, name: str, fuse: bool = True
) -> list[Delayed]:
    """`function(block)` for each chunk, in C order.

    `fuse` joins each read to its task. Without it, several graphs can share the reads.
    """
    results = _blockwise(rows, function, name, np.empty((0,) * rows.n_sample_dims, object), None)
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
