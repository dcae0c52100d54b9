"""How one task gets the values in many chunks of a dask array, with no task for each chunk."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter
from itertools import islice
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse
from dask.array.utils import meta_from_array
from dask.blockwise import Blockwise, optimize_blockwise
from dask.core import istask
from dask.sizeof import sizeof

from dask_sketch.sources.chunks import ZarrReader, counting
from dask_sketch.sources.fetching import on_threads
from dask_sketch.sources.graphs import View, guarded, is_original, stored
from dask_sketch.sources.grid import Box, Grid, Overlap, slices
from dask_sketch.sources.rows import ChunkCounts

_BATCH = 64  # chunks whose tasks are spelt out at once
_MOST_STEPS = 8  # a chunk that takes more tasks than this is work that the scheduler should spread
_MOST_CONSTANT_BYTES = 2**24  # every worker gets them

Values = Iterator[tuple[Any, ChunkCounts]]


@dataclass(frozen=True, eq=False)
class StoredReader:
    """Reads any box of a zarr array, or of one in memory, in the order in which it is stored."""

    source: ZarrReader | View
    axes: tuple[int, ...]

    def stream(self, boxes: Sequence[Box], tasks: Any, threads: int) -> Values:
        """The values in each of `boxes`, which give the leading dimensions."""
        rest = tuple(range(self.source.shape[axis]) for axis in self.axes[len(boxes[0]) :])
        back = np.argsort(self.axes).tolist()
        boxes = [tuple((box + rest)[axis] for axis in back) for box in boxes]
        if isinstance(self.source, ZarrReader):
            found = self.source.stream(boxes, threads)
        else:
            found = ((self.source[slices(box)], ChunkCounts()) for box in boxes)
        return found if back == sorted(back) else map(self._transposed, found)

    def _transposed(self, found: tuple[Any, ChunkCounts]) -> tuple[Any, ChunkCounts]:
        return found[0].transpose(self.axes), found[1]


@dataclass(frozen=True, eq=False)
class GraphReader:
    """Runs the tasks behind each chunk itself. They must be that chunk's alone.

    They come from `layers`, which the worker spells out as it goes, or else with each task.
    """

    name: str
    grid: Grid
    constants: dict[Any, Any]
    layers: tuple[Blockwise, ...]  # each before those that it depends on
    concurrency: int

    def overlaps(self, box: Box) -> Iterator[Overlap]:
        """The chunks with values in `box`, which gives the leading dimensions."""
        return self.grid.overlaps(self._whole(box))

    def _whole(self, box: Box) -> Box:
        return box + tuple(axis.span for axis in self.grid.axes[len(box) :])

    def stream(self, boxes: Sequence[Box], tasks: Any, threads: int) -> Values:
        """The values in each of `boxes`."""
        keys = ((self.name, *overlap.place) for box in boxes for overlap in self.overlaps(box))
        chunks = on_threads(self._chunk, self._with_tasks(keys, tasks), self.concurrency)
        for box in boxes:
            out, total, shape = None, ChunkCounts(), tuple(map(len, self._whole(box)))
            for overlap, (chunk, counts) in zip(self.overlaps(box), chunks, strict=False):
                total += counts if overlap.is_last else ChunkCounts()
                if tuple(map(len, overlap.chunk)) == shape and overlap.is_last:
                    out = chunk
                else:
                    out = place(out, shape, overlap, chunk)
            yield out, total

    def _with_tasks(self, keys: Iterator[Any], tasks: Any) -> Iterator[tuple[Any, Mapping]]:
        while batch := list(islice(keys, _BATCH)):
            if self.layers:
                tasks, wanted = {}, set(batch)
                for layer in self.layers:
                    some, needs = layer.cull(wanted, ())
                    tasks.update(some.items())
                    wanted.update(*needs.values())
            yield from ((key, tasks) for key in batch)

    def _chunk(self, item: tuple[Any, Mapping]) -> tuple[Any, ChunkCounts]:
        with counting() as counts:
            chunk = self._value(*item, {})
        return chunk, sum(counts, ChunkCounts())

    def _value(self, key: Any, tasks: Mapping, known: dict[Any, Any]) -> Any:
        if key in self.constants:
            return self.constants[key]
        if key not in known:
            node = tasks[key]
            known[key] = node({need: self._value(need, tasks, known) for need in node.dependencies})
        return known[key]


Reader = StoredReader | GraphReader


def place(out: Any, shape: tuple[int, ...], overlap: Overlap, chunk: Any) -> Any:
    """`out`, an array of `shape` or None at first, with its part of `chunk` put in."""
    if chunk.shape != (declared := tuple(map(len, overlap.chunk))):
        raise ValueError(
            f"A chunk of the dask array has shape {chunk.shape}, where {declared} was declared. "
            "Give map_blocks the right chunks=, with NaN for lengths that are not known."
        )
    if scipy.sparse.issparse(chunk) or hasattr(chunk, "to_scipy_sparse"):
        chunk = chunk.toarray() if scipy.sparse.issparse(chunk) else chunk.todense()
    if out is None:
        order = np.argsort([-abs(step) for step in np.asarray(chunk).strides], kind="stable")
        out = np.empty([shape[axis] for axis in order], chunk.dtype)  # so band-major stays so
        out = out.transpose(np.argsort(order))
    out = out.astype(np.result_type(out.dtype, chunk.dtype), copy=False)
    if np.ma.isMaskedArray(chunk):
        out = np.ma.asarray(out)
    out[overlap.in_box] = chunk[overlap.in_chunk]
    return out


def has_known_chunks(array: da.Array) -> bool:
    """Whether every chunk has a known shape, and some values."""
    return bool(array.size > 0) and not any(0 in lengths for lengths in array.chunks)


def _is_plain(array: da.Array) -> bool:
    """Whether it is ours to say where the chunks are computed, and they can be joined."""
    distributed = sys.modules.get("distributed")
    graph: Any = array.dask
    if type(meta_from_array(array)) not in (np.ndarray, np.ma.MaskedArray) or any(
        layer.annotations for layer in graph.layers.values()
    ):
        return False
    spelt_out = [dict(layer) for layer in graph.layers.values() if not isinstance(layer, Blockwise)]
    nodes = (node for layer in spelt_out for node in layer.values())
    return not (distributed and any(isinstance(node, distributed.Future) for node in nodes))


def _blockwise_layers(array: da.Array) -> tuple[dict[Any, Any], tuple[Blockwise, ...]] | None:
    """The originals and the layers, if each layer has just a task for each chunk of `array`."""
    graph: Any = array.dask
    originals = {n: layer[n] for n, layer in graph.layers.items() if is_original(n, layer)}
    if not all(
        name in originals or (isinstance(layer, Blockwise) and len(layer) == array.npartitions)
        for name, layer in graph.layers.items()
    ):
        return None
    graph = optimize_blockwise(graph, keys=[(array.name,) + (0,) * array.ndim])
    names = list(TopologicalSorter(graph.dependencies).static_order())[::-1]
    return originals, tuple(graph.layers[name] for name in names if name not in originals)


def _own_tasks(
    array: da.Array, wanted: list[list[Any]]
) -> tuple[dict[Any, Any], list[dict[Any, Any]]] | None:
    """The constants, and the tasks behind each list of keys; None if two chunks share a task."""
    keys = list(dict.fromkeys(key for some in wanted for key in some))
    graph = dict(array.__dask_optimize__(array.dask, keys))
    owners: dict[Any, Any] = {}
    constants, behind = {}, {}
    for key in keys:
        own: dict[Any, Any] = {}
        pending = [key]
        while pending:
            node: Any = graph.get(step := pending.pop())
            if not hasattr(node, "dependencies") or len(own) > _MOST_STEPS:
                return None
            if owners.setdefault(step, key) == key and not str(step).startswith("original-"):
                own[step] = node
                pending += node.dependencies - own.keys()
            elif istask(node):
                return None
            elif step not in constants:
                constants[step] = node({})
        behind[key] = own
    if sum(map(sizeof, constants.values())) > _MOST_CONSTANT_BYTES:
        return None
    return constants, [{k: v for key in some for k, v in behind[key].items()} for some in wanted]


def reader_for(array: da.Array, boxes: Iterable[Box]) -> tuple[Reader, list[Any] | None] | None:
    """A reader of `array`, and any tasks that it must be given for each of `boxes`.

    None if the chunks have to be left to the scheduler.
    """
    if not has_known_chunks(array):
        return None
    array, zarrs = guarded(array)
    if found := stored(array):
        return StoredReader(*found), None
    if not _is_plain(array):
        return None
    concurrency = max((source.concurrency for source in zarrs), default=1)
    reader = GraphReader(array.name, Grid.of(array.chunks), {}, (), concurrency)
    if lazy := _blockwise_layers(array):
        return replace(reader, constants=lazy[0], layers=lazy[1]), None
    wanted = [[(array.name, *overlap.place) for overlap in reader.overlaps(box)] for box in boxes]
    own = _own_tasks(array, wanted)
    return None if own is None else (replace(reader, constants=own[0]), own[1])
