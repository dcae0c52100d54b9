"""A pass whose tasks read for themselves, so that the graph does not grow with the chunks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed, delayed

from dask_sketch.engine import run
from dask_sketch.engine.jobs import Function, Held, Job, Read, arrays_of, on_part
from dask_sketch.engine.nodes import Merge, layer, many, pairwise, shared, unique
from dask_sketch.engine.readers import Reader, place, reader_for
from dask_sketch.sources.grid import Axis, Box, Grid
from dask_sketch.sources.rows import Rows


@dataclass(frozen=True, eq=False)
class _Plan:
    job: Job
    grid: Grid
    readers: list[Reader]

    def results(
        self, numbers: Sequence[int], tasks: list[Any], held: dict[int, Sequence[Read]]
    ) -> Iterator[Any]:
        """The job's function of these boxes, one at a time."""
        boxes = [self.grid[number] for number in numbers if number not in held]
        streams = [r.stream(boxes, t, 1) for r, t in zip(self.readers, tasks, strict=True) if boxes]
        for number in numbers:
            yield self.job.on(self.grid[number], held.get(number) or list(map(next, streams)))


def _summarise(
    numbers: Sequence[int],
    tasks: list[Any],
    merge: Merge,
    known: list[int],
    plan: _Plan,
    *reads: Read,
) -> Any:
    step = len(plan.readers)
    held: Any = {number: reads[at * step : (at + 1) * step] for at, number in enumerate(known)}
    return pairwise(merge, plan.results(numbers, tasks, held))


def _numbers(grid: Grid, box: Box) -> list[int]:
    return [int(np.ravel_multi_index(o.place, grid.shape)) for o in grid.overlaps(box)]


def _map(box: Box, tasks: list[Any], tail: tuple[int, ...], plan: _Plan) -> Any:
    numbers, shape = _numbers(plan.grid, box), (*map(len, box), *tail)
    results = plan.results(numbers, tasks, {})
    if len(numbers) == 1:
        return next(results).reshape(shape)
    grid, out = Grid(plan.grid.axes + tuple(Axis.of([n]) for n in tail)), None
    for overlap, result in zip(grid.overlaps(box + tuple(map(range, tail))), results, strict=True):
        out = place(out, shape, overlap, result.reshape(tuple(map(len, overlap.chunk))))
    return out


def _map_part(whole: Box, box: Box, tail: tuple[int, ...], job: Job, *reads: Read) -> Any:
    return on_part(whole, box, job, *reads).reshape((*map(len, box), *tail))


def _read(box: Box, tasks: Any, threads: int, reader: Reader) -> Read:
    return next(reader.stream([box], tasks, threads))


class Streamed:
    """Tasks for some boxes of `grid`."""

    def __init__(
        self, rows: Rows, grid: Grid, readers: list[Reader], tasks: list[dict[int, Any] | None]
    ) -> None:
        self.rows, self.grid, self._readers, self._tasks = rows, grid, readers, tasks

    @classmethod
    def of(cls, rows: Rows, grid: Grid, numbers: Sequence[int] | None = None) -> Streamed | None:
        """For the boxes with these `numbers`, or all; None if a task cannot read for itself."""
        numbers = range(len(grid)) if numbers is None else numbers
        readers, tasks = [], []
        for array in arrays_of(rows):
            if (found := reader_for(array, map(grid.__getitem__, numbers))) is None:
                return None
            readers.append(found[0])
            tasks.append(found[1] and dict(zip(numbers, found[1], strict=True)))
        return cls(rows, grid, readers, tasks)  # type: ignore[arg-type]

    def _behind(self, numbers: Iterable[int]) -> list[Any]:
        """For each reader, any tasks that it needs for these boxes."""
        return [t and {k: v for n in numbers for k, v in t[n].items()} for t in self._tasks]

    def _plan(self, function: Function, name: str) -> Delayed:
        plan = _Plan(Job.of(self.rows, function), self.grid, self._readers)
        return shared(plan, name=f"{name}-plan")

    def merged(
        self, function: Function, runs: Iterable[Sequence[int]], merge: Merge, held: Held, name: str
    ) -> list[Delayed]:
        """For each run of boxes, the merge of `function` of each."""
        plan, tasks = self._plan(function, name), []
        for numbers in runs:
            known = [number for number in held if number in numbers]
            task = partial(_summarise, numbers, self._behind(numbers), merge, known)
            tasks.append((task, plan, *(read for number in known for read in held[number])))
        return many(tasks, name=name)

    def _decoding_threads(self, n_reads: int) -> int:
        """Threads for each read, if there are too few to keep this machine's threads busy."""
        if run.cluster_client() is not None:
            return 1
        return max(1, run.count_threads(local=self.rows.in_memory) // max(n_reads, 1))

    def reads(self, numbers: Sequence[int], *, common: bool = False) -> Held:
        """Each array's values in these boxes. `common` keys are the same in every such graph."""
        threads = 1 if common else self._decoding_threads(len(numbers))
        found: dict[int, list[Delayed]] = {number: [] for number in numbers}
        for at, array in enumerate(arrays_of(self.rows)):
            token = tokenize(array.name, [(axis.starts, axis.stop) for axis in self.grid.axes])
            label = f"read-{token}" if common else unique("read")
            reader = delayed(self._readers[at], name=f"plan-{label}", traverse=False)
            tasks = {
                (label, n): (partial(_read, self.grid[n], self._behind([n])[at], threads), reader)
                for n in numbers
            }
            graph = layer(label, tasks)
            for key in tasks:
                found[key[1]].append(Delayed(key, graph, layer=label))
        return found

    def mapped(
        self, function: Function, chunks: Grid, name: str, dtype: Any, width: int | None
    ) -> da.Array:
        """An array in these `chunks`, which join or split the boxes, then an axis of `width`."""
        boxes = map(chunks.__getitem__, range(len(chunks)))
        tail = () if width is None else (width,)
        tasks: list[Any]
        if len(chunks) > len(self.grid):
            job = shared(Job.of(self.rows, function), name=f"{name}-plan")
            reads = self.reads(range(len(self.grid)))
            inside = ((self.grid.number(box), box) for box in boxes)
            tasks = [(partial(_map_part, self.grid[n], b, tail), job, *reads[n]) for n, b in inside]
        else:
            plan, spelt_out = self._plan(function, name), any(self._tasks)
            behind = ((b, self._behind(_numbers(self.grid, b) if spelt_out else ())) for b in boxes)
            tasks = [(partial(_map, box, needed, tail), plan) for box, needed in behind]
        label = unique(name)
        keys = ((label, *at, *(0,) * len(tail)) for at in np.ndindex(chunks.shape))
        graph = layer(label, dict(zip(keys, tasks, strict=True)))
        lengths = (*(axis.lengths for axis in chunks.axes), *((n,) for n in tail))
        return da.Array(graph, label, lengths, meta=np.empty((0,) * len(lengths), dtype))
