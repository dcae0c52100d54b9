"""A pass as a worker sees it: from the values that were read to a `Block`, and on to a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from dask_sketch.engine.readers import Read
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import UNKNOWN_STRIDE, Block, ChunkCounts, Rows, flatten, kept
from dask_sketch.rows.grid import Box, common
from dask_sketch.rows.validation import checked_chunk, checked_numbers, in_column_order
from dask_sketch.threads import one_blas_thread

Function = Callable[[Block], Any]
Held = Mapping[int, Sequence[Delayed]]  # for some blocks, each array's `Read`


def arrays_of(rows: Rows) -> list[da.Array]:
    """What has to be read for a block of `rows`."""
    arrays = *rows.parts, rows.weights, rows.groups, rows.annotations
    return [array for array in arrays if array is not None]


def _side_by_side(parts: list[Any]) -> Matrix:
    if len(parts) == 1:
        (part,) = parts
        # Kernels read bands in place if each is contiguous, and would otherwise interleave them.
        spaced = isinstance(part, np.ndarray) and part.itemsize < part.strides[0] < part.strides[1]
        return np.asfortranarray(part) if spaced else part
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.hstack([scipy.sparse.csr_array(part) for part in parts], "csr")
    if all(part.flags.f_contiguous for part in parts):  # interleaving bands is several times slower
        return np.concatenate([part.T for part in parts]).T
    return np.concatenate(parts, axis=1)


class Declared(NamedTuple):
    """What a dask array says of each of its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype


@dataclass(frozen=True, eq=False)
class Job:
    """All that the tasks of one pass share. It is one node of the graph, so it is sent once."""

    function: Function
    corner: tuple[int, ...]  # the index of the first row along each sample dimension
    strides: tuple[int, ...]
    first_position: int
    declared: tuple[Declared, ...]  # for each of `arrays_of(rows)`
    n_parts: int
    keep: np.ndarray | None
    weighted: bool
    grouped: bool
    annotated: bool

    @classmethod
    def of(cls, rows: Rows, function: Function) -> Job:
        box = rows.window or tuple(range(UNKNOWN_STRIDE if n != n else n) for n in rows.shape)
        lengths = [max(len(span), 1) for span in box]
        return cls(
            function,
            tuple(span.start for span in box),
            tuple(math.prod(lengths[axis + 1 :]) for axis in range(len(box))),
            rows.first_position,
            tuple(Declared(a.shape[rows.n_sample_dims :], a.dtype) for a in arrays_of(rows)),
            len(rows.parts),
            rows.keep,
            rows.weights is not None,
            rows.groups is not None,
            rows.annotations is not None,
        )

    def _checked(self, lengths: Sequence[float], chunks: Sequence[Any]) -> list[Any]:
        """The chunks, if each is what its array declared and all have the same rows."""
        chunks = [
            checked_chunk(chunk, (*lengths, *declared.shape))
            for chunk, declared in zip(chunks, self.declared, strict=True)
        ]
        if len({chunk.shape[: len(lengths)] for chunk in chunks}) > 1:
            raise ValueError("weights or by is chunked unlike the data. Pass one value a row.")
        for at in range(self.n_parts + self.weighted):  # a group's label may be anything
            chunks[at] = checked_numbers(chunks[at], self.declared[at].dtype)
        return chunks

    def block(
        self, starts: Sequence[int], lengths: Sequence[float], reads: Sequence[Read]
    ) -> Block:
        """The block of `reads`, whose first row has the index `starts`. `lengths` may hold NaN.

        Every block of a pass is made here, so kernels can rely on its width and its indices.
        """
        n = len(starts)
        chunks = self._checked(lengths, [chunk for chunk, _ in reads])
        shape = chunks[0].shape[:n]
        flat = [flatten(chunk, n) for chunk in chunks]
        values = _side_by_side(flat[: self.n_parts])
        extras = (extra.ravel() for extra in flat[self.n_parts :])
        if self.keep is not None:
            values = kept(values, self.keep)
        if scipy.sparse.issparse(values):
            values = in_column_order(values)
        box = tuple(range(at, at + length) for at, length in zip(starts, shape, strict=True))
        offsets, first = [], self.first_position
        for span, corner, stride in zip(box, self.corner, self.strides, strict=True):
            first += (span.start - corner) * stride
            offsets.append(range(first, first + len(span) * stride, stride))
            first = 0
        weights = next(extras).astype(np.float64) if self.weighted else None
        groups = next(extras) if self.grouped else None
        annotations = next(extras) if self.annotated else None
        counts = sum((counts for _, counts in reads), ChunkCounts())
        return Block(values, shape, tuple(offsets), weights, groups, box, counts, annotations)

    def run(self, block: Block) -> Any:
        with one_blas_thread():
            return self.function(block)

    def on(self, box: Box, reads: Sequence[Read]) -> Any:
        """The function of the block in `box`."""
        return self.run(self.block([span.start for span in box], list(map(len, box)), reads))


def on_part(whole: Box, box: Box, job: Job, *reads: Read) -> Any:
    """The job's function of the rows in `box`, from `reads` of the larger box `whole`."""
    if box != whole:
        index = tuple(map(common, whole, box))
        first = not any(part.start for part in index)
        reads = tuple((chunk[index], n if first else ChunkCounts()) for chunk, n in reads)
    return job.on(box, reads)
