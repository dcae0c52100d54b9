"""A stored array, of which one task can read any box with no task for each chunk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.rows.blocks import ChunkCounts
from dask_sketch.rows.grid import Box, slices
from dask_sketch.sources.arrays import View
from dask_sketch.sources.zarr.reader import ZarrReader, counting

Read = tuple[Any, ChunkCounts]  # one array's values in a box


@dataclass(frozen=True, eq=False)
class Stored:
    """A window on an array that is in a store or in memory, perhaps transposed and cast."""

    source: Any  # a `ZarrReader`, a `View`, or one of xarray's arrays that read on demand
    window: Box  # along each of the source's axes
    axes: tuple[int, ...]  # which of them each axis is; the others were indexed by an integer
    steps: tuple[Callable[[Any], Any], ...] = ()  # functions of each value alone
    is_remote: bool = False
    is_from_path: bool = False  # we chose its dask chunks, so the caller does not count on them

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.source, View)

    @property
    def is_sparse(self) -> bool:
        return self.is_in_memory and scipy.sparse.issparse(self.source.array)

    def transposed(self, order: Sequence[int]) -> Stored:
        return replace(self, axes=tuple(self.axes[axis] for axis in order))

    def selected(self, index: Sequence[range | int]) -> Stored:
        """The part at `index`, which has a run of indices or a single one for each axis."""
        window, axes = list(self.window), []
        for axis, part in zip(self.axes, index, strict=True):
            if isinstance(part, range):
                window[axis] = window[axis][part.start : part.stop]
                axes.append(axis)
            else:
                window[axis] = window[axis][part : part + 1]
        return replace(self, window=tuple(window), axes=tuple(axes))

    def stream(self, boxes: Sequence[Box], threads: int = 1) -> Iterator[Read]:
        """The values in each of `boxes`, which give the leading dimensions.

        They keep the order in memory in which they are stored.
        """
        whole = [range(len(self.window[axis])) for axis in self.axes]
        windows = [self.selected([*box, *whole[len(box) :]]).window for box in boxes]
        if isinstance(self.source, ZarrReader):
            return map(self._finished, self.source.stream(windows, threads))
        return map(self._finished, map(self._read, windows))

    def _read(self, window: Box) -> Read:
        with counting() as counts:
            values = self.source[slices(window)]
            values = values if self.is_in_memory else np.asarray(values)
        return values, sum(counts, ChunkCounts())

    def _finished(self, read: Read) -> Read:
        values, counts = read
        every = range(len(self.window))
        if self.axes != tuple(every):
            dropped = [axis for axis in every if axis not in self.axes]
            values = values.transpose((*dropped, *self.axes))[(0,) * len(dropped)]
        for step in self.steps:
            values = step(values)
        return values, counts
