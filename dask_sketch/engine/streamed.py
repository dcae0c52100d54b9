"""A pass whose tasks read stored arrays, so that the graph does not grow with the chunks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from numpy.typing import DTypeLike

from dask_sketch.engine import run
from dask_sketch.engine.dask_internals import layer
from dask_sketch.engine.jobs import Function, Held, Job, arrays_of, on_part
from dask_sketch.engine.nodes import Merge, many, pairwise, shared, unique
from dask_sketch.engine.readers import Read, Stored
from dask_sketch.kernels.csr import Matrix
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.grid import Box, Grid


@dataclass(frozen=True, eq=False)
class _Plan:
    job: Job
    grid: Grid
    arrays: Sequence[Stored]

    def results(self, numbers: Sequence[int], held: Mapping[int, Sequence[Read]]) -> Iterator[Any]:
        """The job's function of these boxes, one at a time."""
        boxes = [self.grid[number] for number in numbers if number not in held]
        streams = [array.stream(boxes) for array in self.arrays if boxes]
        for number in numbers:
            yield self.job.on(self.grid[number], held.get(number) or list(map(next, streams)))


def _summarise(
    numbers: Sequence[int], merge: Merge, known: list[int], plan: _Plan, *reads: Read
) -> Any:
    step = len(plan.arrays)
    held = {number: reads[at * step : (at + 1) * step] for at, number in enumerate(known)}
    return pairwise(merge, plan.results(numbers, held))


def _map(box: Box, tail: tuple[int, ...], plan: _Plan) -> Matrix:
    """The results for the rows in `box`, which is made of whole boxes of the plan's grid."""
    overlaps, shape = list(plan.grid.overlaps(box)), (*map(len, box), *tail)
    results = plan.results([plan.grid.number(overlap.chunk) for overlap in overlaps], {})
    if len(overlaps) == 1:
        return next(results).reshape(shape)
    out = None
    for overlap, result in zip(overlaps, results, strict=True):
        if scipy.sparse.issparse(result):  # these have one dimension of rows
            return scipy.sparse.vstack([result, *results], "csr")
        if out is None:
            out = np.empty(shape, result.dtype)
        out = out.astype(np.result_type(out.dtype, result.dtype), copy=False)
        out[overlap.in_box] = result.reshape((*map(len, overlap.chunk), *tail))
    return out


def _map_part(whole: Box, box: Box, tail: tuple[int, ...], job: Job, *reads: Read) -> np.ndarray:
    return on_part(whole, box, job, *reads).reshape((*map(len, box), *tail))


def _read(box: Box, threads: int, array: Stored) -> Read:
    return next(array.stream([box], threads))


@dataclass(frozen=True, eq=False)
class Streamed:
    """Tasks for the boxes of `grid`. `arrays` has each of `arrays_of(rows)` as it is stored."""

    rows: Rows
    grid: Grid
    arrays: Sequence[Stored]

    def _plan(self, function: Function, name: str) -> Delayed:
        plan = _Plan(Job.of(self.rows, function), self.grid, self.arrays)
        return shared(plan, name=f"{name}-plan")

    def merged(
        self, function: Function, runs: Iterable[Sequence[int]], merge: Merge, held: Held, name: str
    ) -> list[Delayed]:
        """For each run of boxes, the merge of `function` of each."""
        plan, tasks = self._plan(function, name), []
        for numbers in runs:
            known = [number for number in held if number in numbers]
            task = partial(_summarise, numbers, merge, known)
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
        for array, stored in zip(arrays_of(self.rows), self.arrays, strict=True):
            token = tokenize(array.name, [(axis.starts, axis.stop) for axis in self.grid.axes])
            label = f"read-{token}" if common else unique("read")
            reader = delayed(stored, name=f"plan-{label}", traverse=False)
            tasks = {(label, n): (partial(_read, self.grid[n], threads), reader) for n in numbers}
            graph = layer(label, tasks)
            for key in tasks:
                found[key[1]].append(Delayed(key, graph, layer=label))
        return found

    def mapped(
        self, function: Function, chunks: Grid, name: str, dtype: DTypeLike, width: int | None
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
            plan = self._plan(function, name)
            tasks = [(partial(_map, box, tail), plan) for box in boxes]
        label = unique(name)
        keys = ((label, *at, *(0,) * len(tail)) for at in np.ndindex(chunks.shape))
        graph = layer(label, dict(zip(keys, tasks, strict=True)))
        lengths = (*(axis.lengths for axis in chunks.axes), *((n,) for n in tail))
        return da.Array(graph, label, lengths, meta=np.empty((0,) * len(lengths), dtype))
