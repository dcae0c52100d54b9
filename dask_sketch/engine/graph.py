"""Graphs over `Rows`: a function of each block, and a tree of merges."""

import math
import operator
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from dask_sketch.engine import run
from dask_sketch.engine.jobs import Function, Held, Job, on_part
from dask_sketch.engine.nodes import Merge, as_they_come, many, shared, tree
from dask_sketch.engine.scheduled import Scheduled
from dask_sketch.engine.streamed import Streamed
from dask_sketch.engine.tiling import MOST_TASKS, NARROW, Tiling, tile
from dask_sketch.sources.grid import Grid
from dask_sketch.sources.rows import Rows

_CHEAP_CHUNKS = 256  # a result in this many chunks costs the scheduler under a second
_PIECE_BYTES = 2**25  # of a sample, on one worker: merging and sending it take a few times this


class Reduction:
    """One pass, in units that can be run a range at a time. See `reduce` for the arguments.

    `held` has blocks that a pilot has already read. A `quiet` one does not warn of slow chunks.
    If the summary holds rows, `sample_bytes` is about their size.
    """

    def __init__(
        self,
        rows: Rows,
        summarise: Function,
        *,
        name: str,
        merge: Merge = operator.add,
        fuse: bool = True,
        held: Held | None = None,
        quiet: bool = False,
        sample_bytes: float = 0,
    ) -> None:
        self._rows, self._summarise, self._name, self._merge = rows, summarise, name, merge
        self._fuse, self._held, self._sample_bytes = fuse, held or {}, sample_bytes
        self._tiling = tiling = tile(rows)
        # Lazy passes share whole blocks only where all of them are sure to choose the same ones.
        shares_blocks = tiling and tiling.is_stored and rows.unmasked.n_columns <= NARROW
        self._streamed = None
        if tiling and (fuse or shares_blocks):
            self._streamed = Streamed.of(rows, tiling.blocks)
        self.units = None if tiling is None else tiling.blocks
        if tiling and self._streamed:
            self.units = tiling.parts()
            tiling.check(quiet=quiet)

    def __len__(self) -> int:
        return self._rows.n_chunks if self.units is None else len(self.units)

    @cached_property
    def _scheduled(self) -> list[Delayed]:
        scheduled = Scheduled(self._rows, self.units)
        return scheduled.each(self._summarise, self._name, fuse=self._fuse, held=self._held)

    def parts(self, units: range | None = None) -> list[Delayed]:
        """A summary from each task that covers some of `units`, or of all."""
        units = range(len(self)) if units is None else units
        tiling, streamed, rows = self._tiling, self._streamed, self._rows
        if tiling is None or streamed is None or self.units is None:
            return self._scheduled[units.start : units.stop]
        if self._fuse and len(self.units) == len(tiling.blocks):
            step = tiling.blocks_per_task(len(units), run.count_threads(local=rows.in_memory))
            runs = (units[start : start + step] for start in range(0, len(units), step))
            return streamed.merged(self._summarise, runs, self._merge, self._held, self._name)
        blocks = {tiling.blocks.number(self.units[unit]) for unit in units}
        reads = streamed.reads(sorted(blocks), common=not self._fuse)
        held = {**reads, **self._held}
        return _within(rows, self._summarise, tiling.blocks, held, self.units, units, self._name)

    def lazy(self, units: range | None = None) -> Delayed:
        """The summary of `units`, or of all."""
        return tree(self.parts(units), name=self._name, merge=self._merge)

    def compute(self, label: str, units: range | None = None) -> Any:
        """The summary, from as many graphs as it takes to keep each within bounds."""
        streamed = self._tiling is not None and self._streamed is not None
        step = self._tiling.blocks_per_wave() if self._tiling and streamed else MOST_TASKS
        units = range(len(self)) if units is None else units
        waves = [units[start : start + step] for start in range(0, len(units), step)]
        total = None
        for number, wave in enumerate(waves, 1):
            title = label if len(waves) == 1 else f"{label} {number}/{len(waves)}"
            part = self._computed(wave, title)
            total = part if number == 1 else self._merge(total, part)
        return total

    def _computed(self, units: range, label: str) -> Any:
        """A large sample comes to the driver in pieces, so that no worker has to hold all of it."""
        local = self._rows.in_memory
        if local or self._sample_bytes <= _PIECE_BYTES or run.cluster_client() is None:
            return run.compute(self.lazy(units), label, local=local)
        parts = self.parts(units)
        wanted = min(self._sample_bytes / _PIECE_BYTES, _CHEAP_CHUNKS, len(parts))
        step = 2 ** int(math.log2(len(parts) / wanted))  # so merges pair up as in one tree
        groups = (parts[start : start + step] for start in range(0, len(parts), step))
        pieces = [tree(group, name=self._name, merge=self._merge) for group in groups]
        with closing(run.on_cluster(pieces, label)) as arrivals:
            return as_they_come(self._merge, len(pieces), arrivals)


def _within(
    rows: Rows,
    function: Function,
    blocks: Grid,
    held: Held,
    grid: Grid,
    numbers: Sequence[int],
    name: str,
) -> list[Delayed]:
    """`function` of some boxes of `grid`, each of which lies within a block that is `held`."""
    job = shared(Job.of(rows, function), name=f"{name}-plan")
    inside = ((blocks.number(grid[number]), grid[number]) for number in numbers)
    return many(((partial(on_part, blocks[n], b), job, *held[n]) for n, b in inside), name=name)


def reduce(
    rows: Rows, summarise: Function, *, name: str, merge: Merge = operator.add, fuse: bool = True
) -> Delayed:
    """One pass: `summarise` each block, which may be empty, and `merge` the summaries in order.

    `summarise` is sent to each worker once, so it may carry large arrays. `fuse` joins each read
    to its task. Without it, several graphs can share the reads.
    """
    return Reduction(rows, summarise, name=name, merge=merge, fuse=fuse).lazy()


def _each(rows: Rows, function: Function, grid: Grid | None, name: str) -> list[Delayed]:
    if grid is not None and (streamed := Streamed.of(rows, grid)):
        return streamed.merged(function, ([n] for n in range(len(grid))), operator.add, {}, name)
    return Scheduled(rows, grid).each(function, name)


def per_chunk(rows: Rows, function: Function, *, name: str, fuse: bool = True) -> list[Delayed]:
    """`function` of each chunk of whole rows, in C order. `fuse` is as in `reduce`."""
    grid = tiling.chunks if (tiling := tile(rows)) else None
    if not fuse:
        return Scheduled(rows, grid).each(function, name, fuse=False)
    return _each(rows, function, grid, name)


def per_block(rows: Rows, function: Function, *, name: str) -> list[Delayed]:
    """`function` of each block, in C order. The same rows always give the same blocks."""
    return _each(rows, function, tiling.blocks if (tiling := tile(rows)) else None, name)


def some_chunks(
    rows: Rows, function: Function, tiling: Tiling | None, numbers: Sequence[int], *, hold: bool
) -> tuple[list[Delayed], Held]:
    """Parts that add up to a pilot's `function` of some chunks.

    With `hold`, their blocks are kept, for the `Reduction` that follows, unless they are of the
    largest size.
    """
    name = "pilot"
    if tiling is None:
        scheduled = Scheduled(rows, None)
        if hold:
            (held,) = dask.persist(scheduled.reads(numbers))
            return scheduled.on_held(function, held, name), held
    elif hold and tiling.rereads == 1 and tiling.blocks.largest >= tiling.chunks.largest:
        inside = sorted({tiling.blocks.number(tiling.chunks[number]) for number in numbers})
        if streamed := Streamed.of(rows, tiling.blocks, inside):
            tiling.check(quiet=True)
            reads = streamed.reads(inside)
        else:
            reads = Scheduled(rows, tiling.blocks).reads(inside)
        (held,) = dask.persist(reads)
        return _within(rows, function, tiling.blocks, held, tiling.chunks, numbers, name), held
    elif streamed := Streamed.of(rows, tiling.chunks, numbers):
        tiling.check(quiet=True)
        step = max(tiling.blocks.largest // tiling.chunks.largest, 1)  # their requests overlap
        runs = (numbers[start : start + step] for start in range(0, len(numbers), step))
        return streamed.merged(function, runs, operator.add, {}, name), {}
    else:
        scheduled = Scheduled(rows, tiling.chunks)
    every = scheduled.each(function, name, fuse=False)
    return [every[number] for number in numbers], {}


def map_rows(
    rows: Rows, function: Function, *, name: str, dtype: Any, width: int | None = None
) -> da.Array:
    """A lazy array of `function(block)`, which gives a value or `width` values for each row.

    It has the shape of the sample dimensions, and then an axis of `width`. It has their chunks
    too, unless there are very many and they are a file's, not those of the caller's dask array.
    """
    result_bytes = (width or 1) * max(np.dtype(dtype).itemsize, 1)
    tiling = tile(rows, result_bytes)
    if tiling is None:
        return Scheduled(rows, None).mapped(function, name, dtype, width)
    joined = len(tiling.blocks) < len(tiling.chunks)
    # Left to the scheduler, the caller's own graph is shared with whatever else is computed.
    gains = tiling.is_stored or joined or tiling.rereads > 1
    if not (gains and (streamed := Streamed.of(rows, tiling.blocks))):
        return Scheduled(rows, tiling.chunks).mapped(function, name, dtype, width)
    tiling.check()
    layers: Any = rows.parts[0].dask
    from_file = any(str(key).startswith("read-") for key in layers.layers)
    keeps_chunks = not rows.in_memory and (len(tiling.chunks) <= _CHEAP_CHUNKS or not from_file)
    chunks = tiling.parts()
    if len(chunks) == len(tiling.blocks) and (joined or not keeps_chunks):
        chunks = tiling.results(result_bytes, run.count_threads(local=rows.in_memory))
    result = streamed.mapped(function, chunks, name, dtype, width)
    if not keeps_chunks:
        return result
    lengths = dict(enumerate(axis.lengths for axis in tiling.chunks.axes))
    return result.rechunk(lengths, method="tasks")
