"""A pass in which dask computes every chunk, just as it would for the caller.

This serves all but stored arrays, and those too if another computation is to share their reading.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from dask_sketch.engine import dask_internals
from dask_sketch.engine.jobs import Function, Held, Job, arrays_of
from dask_sketch.engine.nodes import many, shared, unique
from dask_sketch.engine.readers import Read
from dask_sketch.rows.blocks import UNKNOWN_STRIDE, ChunkCounts, Rows
from dask_sketch.rows.grid import Grid, slices
from dask_sketch.rows.validation import checked_chunk


def _index(block_id: Any = None) -> np.ndarray:
    holder = np.empty((1,) * len(block_id), object)
    holder.flat[0] = tuple(block_id)
    return holder


@dataclass(frozen=True, eq=False)
class _Plan:
    job: Job
    starts: list[np.ndarray]  # along each sample dimension, the index at which each chunk starts
    tail: tuple[int, ...] | None  # the shape of a result for each row; None for a summary


def _on_reads(place: tuple[int, ...], plan: _Plan, *reads: Read) -> Any:
    starts = [int(along[at]) for along, at in zip(plan.starts, place, strict=True)]
    block = plan.job.block(starts, [math.nan] * len(starts), reads)  # lengths were checked as read
    result = plan.job.run(block)
    return result if plan.tail is None else result.reshape(block.shape + plan.tail)


def _as_read(chunk: Any) -> Read:
    return chunk, ChunkCounts()


def _run(plan: _Plan, index: np.ndarray, *chunks: Any) -> Any:
    return _on_reads(index.item(), plan, *map(_as_read, chunks))


class Scheduled:
    """Tasks for the boxes of `grid`, or without one for the chunks as they are."""

    def __init__(self, rows: Rows, grid: Grid | None) -> None:
        self.rows, n = rows, rows.n_sample_dims
        lead = {} if grid is None else dict(enumerate(axis.lengths for axis in grid.axes))
        self.arrays = []
        for array in arrays_of(rows):
            # Cutting and joining would hide a chunk of the wrong shape, and trust sparse indices.
            array = dask_internals.guarded(array)
            array = dask_internals.map_with_shapes(checked_chunk, array, "check")
            array = array if rows.window is None else array[slices(rows.window)]
            whole = {axis: -1 for axis in range(n, array.ndim) if array.numblocks[axis] > 1}
            chunks = {**lead, **whole}
            self.arrays.append(array.rechunk(chunks, method="tasks") if chunks else array)
        self.chunks = self.arrays[0].chunks[:n]

    def _plan(self, function: Function, tail: tuple[int, ...] | None, name: str) -> Delayed:
        job, starts = Job.of(self.rows, function), []
        for chunks, corner in zip(self.chunks, job.corner, strict=True):
            sizes = np.nan_to_num(np.array(chunks, float), nan=UNKNOWN_STRIDE).astype(np.int64)
            starts.append(corner + np.cumsum(sizes) - sizes)
        return shared(_Plan(job, starts, tail), name=f"{name}-plan")

    def _blockwise(
        self, function: Function, name: str, dtype: DTypeLike, width: int | None
    ) -> da.Array:
        """`function` of each box: `width` values for each row, or if that is None, any object.

        The result keeps every feature axis, because dask does not fuse a read with a task that
        drops one. Unfused, workers read ahead while they wait for the job, and run out of memory.
        """
        n = len(self.chunks)
        axes = tuple(range(max(n + 1, *(array.ndim for array in self.arrays))))
        tail = (width or 1,) + (1,) * (len(axes) - n - 1)
        indices = da.map_blocks(
            _index,
            chunks=tuple((1,) * len(chunks) for chunks in self.chunks),
            meta=np.empty((0,) * n, object),
            dtype=object,
        )
        arrays = [indices, *self.arrays]
        return da.blockwise(
            _run,
            axes,
            self._plan(function, None if width is None else tail, name),
            None,
            *(item for array in arrays for item in (array, axes[: array.ndim])),
            name=unique(name),
            new_axes=dict.fromkeys(axes[max(array.ndim for array in arrays) :], 1),
            adjust_chunks=dict(enumerate((*self.chunks, *((length,) for length in tail)))),
            align_arrays=False,
            meta=np.empty((0,) * len(axes), dtype),
        )

    def mapped(
        self, function: Function, name: str, dtype: DTypeLike, width: int | None
    ) -> da.Array:
        """A value, or `width` of them, for each row."""
        result = self._blockwise(function, name, dtype, width or 1)
        wanted = len(self.chunks) + (width is not None)
        return result[(slice(None),) * wanted + (0,) * (result.ndim - wanted)]

    def each(
        self, function: Function, name: str, *, fuse: bool = True, held: Held | None = None
    ) -> list[Delayed]:
        """`function` of each box. `fuse` joins each read to its task."""
        results = self._blockwise(function, name, object, None)
        parts = dask_internals.delayed_chunks(results, fuse=fuse)
        if held:
            for number, part in zip(held, self.on_held(function, held, name), strict=True):
                parts[number] = part
        return parts

    def _place(self, number: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(number, tuple(map(len, self.chunks)))))

    def on_held(self, function: Function, held: Held, name: str) -> list[Delayed]:
        """`function` of each box that is held."""
        plan = self._plan(function, None, name)
        return many(((partial(_on_reads, self._place(n)), plan, *held[n]) for n in held), name=name)

    @cached_property
    def _chunks(self) -> list[tuple[Delayed, ...]]:
        """For each box, its chunk of each array."""
        every = (dask_internals.delayed_chunks(array, fuse=False) for array in self.arrays)
        return list(zip(*every, strict=True))

    def reads(self, numbers: Sequence[int]) -> Held:
        """Each array's values in these boxes."""
        return {n: many(((_as_read, c) for c in self._chunks[n]), name="read") for n in numbers}

    def are_independent(self, numbers: Sequence[int]) -> bool:
        """Whether these boxes can be computed now and the others later.

        A task that both need would run twice. If it shuffles or draws at random, the two runs
        may differ, and rows would be lost or counted twice.
        """
        some = [chunk for number in numbers for chunk in self._chunks[number]]
        others = [c for n, chunks in enumerate(self._chunks) if n not in numbers for c in chunks]
        return not others or not dask_internals.share_tasks(some, others)
