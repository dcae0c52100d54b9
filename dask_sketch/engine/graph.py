"""Graphs over `Rows`: a function of each block, and a tree of merges."""

import math
import operator
from collections.abc import Sequence
from contextlib import closing
from functools import cached_property, partial
from typing import Any, TypeGuard

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from dask_sketch.engine import run
from dask_sketch.engine.jobs import Function, Held, Job, on_part
from dask_sketch.engine.nodes import Merge, as_they_come, many, sent_ahead, shared, tree
from dask_sketch.engine.scheduled import Scheduled
from dask_sketch.engine.streamed import Streamed
from dask_sketch.engine.tiling import NARROW, Tiling, tile
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.grid import Grid

_CHEAP_CHUNKS = 256  # a result in this many chunks costs the scheduler under a second
_LARGE_BYTES = 2**24  # a worker should not have to hold many summaries of this size at once
_PIECE_BYTES = 2**25  # of a summary, on one worker: merging and sending it take a few times this


class Reduction:
    """One pass, in units that can be run a range at a time. See `reduce` for the arguments.

    `held` has blocks that a pilot has already read. A `quiet` one does not warn of slow chunks.
    `summary_bytes` is about the size of the whole summary, if that may be large.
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
        summary_bytes: float = 0,
    ) -> None:
        self._rows, self._summarise, self._name, self._merge = rows, summarise, name, merge
        self._fuse, self._held, self._summary_bytes = fuse, held or {}, summary_bytes
        self._tiling = tiling = tile(rows)
        self._streamed = None
        self.units = None if tiling is None else tiling.parts()
        if tiling:
            tiling.check(quiet=quiet)
            # Lazy passes share whole blocks only where all of them are sure to choose the same.
            if tiling.stored and (fuse or rows.unmasked.n_columns <= NARROW):
                self._streamed = Streamed(rows, tiling.blocks, tiling.stored)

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
        if tiling is None or self.units is None:
            return self._scheduled[units.start : units.stop]
        is_split = len(self.units) > len(tiling.blocks)
        if streamed is None and not is_split:
            return self._scheduled[units.start : units.stop]
        if streamed and self._fuse and not is_split:
            step = tiling.blocks_per_task(len(units), run.count_threads(local=rows.in_memory))
            runs = (units[start : start + step] for start in range(0, len(units), step))
            return streamed.merged(self._summarise, runs, self._merge, self._held, self._name)
        blocks = sorted({tiling.blocks.number(self.units[unit]) for unit in units})
        if streamed:
            reads = streamed.reads(blocks, common=not self._fuse)
        else:
            reads = Scheduled(rows, tiling.blocks).reads(blocks)
        held = {**reads, **self._held}
        return _within(rows, self._summarise, tiling.blocks, held, self.units, units, self._name)

    def lazy(self, units: range | None = None) -> Delayed:
        """The summary of `units`, or of all."""
        return self._tree(self.parts(units))

    def _tree(self, parts: list[Delayed]) -> Delayed:
        large = self._summary_bytes > _LARGE_BYTES
        return tree(parts, name=self._name, merge=self._merge, large=large)

    def compute(self, label: str, units: range | None = None) -> Any:
        """The summary. A very long stored array takes several graphs, to keep each in bounds."""
        if units is None and not self._held and _is_one_block_in_memory(self._tiling):
            return _of_only_block(self._rows, self._summarise, self._tiling)
        units = range(len(self)) if units is None else units
        # The caller's own graph runs once, whole, because its chunks may share work.
        step = self._tiling.blocks_per_wave() if self._tiling and self._streamed else len(self)
        waves = [units[start : start + step] for start in range(0, len(units), step)]
        total = None
        for number, wave in enumerate(waves, 1):
            title = label if len(waves) == 1 else f"{label} {number}/{len(waves)}"
            with sent_ahead(None if self._rows.in_memory else run.cluster_client()):
                part = self._computed(wave, title)
            total = part if number == 1 else self._merge(total, part)
        return total

    def _computed(self, units: range, label: str) -> Any:
        """A large summary comes to the driver in pieces, so that no worker holds all of it."""
        local = self._rows.in_memory
        if local or self._summary_bytes <= _PIECE_BYTES or run.cluster_client() is None:
            return run.compute(self.lazy(units), label, local=local)
        parts = self.parts(units)
        wanted = min(self._summary_bytes / _PIECE_BYTES, _CHEAP_CHUNKS, len(parts))
        step = 2 ** int(math.log2(len(parts) / wanted))  # so merges pair up as in one tree
        groups = (parts[start : start + step] for start in range(0, len(parts), step))
        pieces = [self._tree(group) for group in groups]
        in_order = self._streamed is not None and self._fuse
        with closing(run.on_cluster(pieces, label, in_order=in_order)) as arrivals:
            return as_they_come(self._merge, len(pieces), arrivals)


def _is_one_block_in_memory(tiling: Tiling | None) -> TypeGuard[Tiling]:
    """Whether a pass is one task that reads nothing. Its graph would cost more than its work."""
    if tiling is None or not tiling.stored:
        return False
    is_one = len(tiling.chunks) == len(tiling.parts()) == 1
    return is_one and all(array.is_in_memory for array in tiling.stored)


def _of_only_block(rows: Rows, function: Function, tiling: Tiling) -> Any:
    box = tiling.blocks[0]
    return Job.of(rows, function).on(box, [next(array.stream([box])) for array in tiling.stored])


def sum_over_chunks(rows: Rows, function: Function, *, name: str) -> Any:
    """The sum of `function` of each chunk of whole rows, computed now."""
    if _is_one_block_in_memory(tiling := tile(rows)):
        return _of_only_block(rows, function, tiling)
    parts = per_chunk(rows, function, name=name)
    return run.compute(tree(parts, name=name), name, local=rows.in_memory)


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


def _each(rows: Rows, function: Function, tiling: Tiling, grid: Grid, name: str) -> list[Delayed]:
    if not tiling.stored:
        return Scheduled(rows, grid).each(function, name)
    runs = ([number] for number in range(len(grid)))
    return Streamed(rows, grid, tiling.stored).merged(function, runs, operator.add, {}, name)


def per_chunk(rows: Rows, function: Function, *, name: str, fuse: bool = True) -> list[Delayed]:
    """`function` of each chunk of whole rows, in C order. `fuse` is as in `reduce`."""
    tiling = tile(rows)
    if tiling and fuse:
        return _each(rows, function, tiling, tiling.chunks, name)
    return Scheduled(rows, tiling.chunks if tiling else None).each(function, name, fuse=fuse)


def per_block(rows: Rows, function: Function, *, name: str) -> list[Delayed]:
    """`function` of each block, in C order. The same rows always give the same blocks."""
    if tiling := tile(rows):
        return _each(rows, function, tiling, tiling.blocks, name)
    return Scheduled(rows, None).each(function, name)


def _hold_blocks(rows: Rows, tiling: Tiling, chunks: Sequence[int]) -> Held:
    """The blocks that these chunks lie in, or none if the pass could not use them."""
    if tiling.rereads > 1 or tiling.blocks.largest < tiling.chunks.largest:
        return {}
    numbers = sorted({tiling.blocks.number(tiling.chunks[chunk]) for chunk in chunks})
    if tiling.stored and tiling.joins_large_blocks:
        return {}  # they would crowd a worker, and reading a few small chunks again costs little
    if tiling.stored:
        return run.persist(Streamed(rows, tiling.blocks, tiling.stored).reads(numbers))
    scheduled = Scheduled(rows, tiling.blocks)
    return run.persist(scheduled.reads(numbers)) if scheduled.are_independent(numbers) else {}


def some_chunks(
    rows: Rows, function: Function, numbers: Sequence[int], *, name: str, hold: bool = False
) -> tuple[list[Delayed], Held]:
    """Parts that add up to `function` of some chunks, each of which it gets as one block.

    With `hold`, their blocks are kept for the `Reduction` that follows, unless they are of the
    largest size or share work with other blocks.
    """
    if tiling := tile(rows):
        tiling.check(quiet=True)
        if hold and (held := _hold_blocks(rows, tiling, numbers)):
            return _within(rows, function, tiling.blocks, held, tiling.chunks, numbers, name), held
        if tiling.stored:
            step = max(tiling.blocks.largest // tiling.chunks.largest, 1)  # their requests overlap
            runs = (numbers[start : start + step] for start in range(0, len(numbers), step))
            streamed = Streamed(rows, tiling.chunks, tiling.stored)
            return streamed.merged(function, runs, operator.add, {}, name), {}
    scheduled = Scheduled(rows, tiling.chunks if tiling else None)
    if tiling is None and hold and scheduled.are_independent(numbers):
        held = run.persist(scheduled.reads(numbers))
        return scheduled.on_held(function, held, name), held
    every = scheduled.each(function, name, fuse=False)
    return [every[number] for number in numbers], {}


def count_chunks(rows: Rows) -> int:
    """How many chunks of whole rows there are, as `some_chunks` numbers them."""
    return len(tiling.chunks) if (tiling := tile(rows)) else rows.n_chunks


def map_rows(
    rows: Rows, function: Function, *, name: str, dtype: DTypeLike, width: int | None = None
) -> da.Array:
    """A lazy array of `function(block)`, which gives a value or `width` values for each row.

    It has the shape of the sample dimensions, and then an axis of `width`. It has their chunks
    too, unless there are very many and they are a file's, not those of the caller's dask array.
    """
    result_bytes = (width or 1) * max(np.dtype(dtype).itemsize, 1)
    tiling = tile(rows, result_bytes)
    if tiling is None:
        return Scheduled(rows, None).mapped(function, name, dtype, width)
    tiling.check()
    if not tiling.stored:
        return Scheduled(rows, tiling.chunks).mapped(function, name, dtype, width)
    joined = len(tiling.blocks) < len(tiling.chunks)
    from_file = tiling.stored[0].is_from_path
    keeps_chunks = not rows.in_memory and (len(tiling.chunks) <= _CHEAP_CHUNKS or not from_file)
    chunks = tiling.parts()
    if len(chunks) == len(tiling.blocks) and (joined or not keeps_chunks):
        chunks = tiling.results(result_bytes, run.count_threads(local=rows.in_memory))
    result = Streamed(rows, tiling.blocks, tiling.stored).mapped(
        function, chunks, name, dtype, width
    )
    if not keeps_chunks:
        return result
    lengths = dict(enumerate(axis.lengths for axis in tiling.chunks.axes))
    return result.rechunk(lengths, method="tasks")
