"""All that depends on how dask builds and runs its graphs, beyond what it promises.

A graph that is not recognised here is run by dask, so a change in dask costs speed and the checks
in `ZarrReader`. tests/engine/test_dask_internals.py fails if that happens.
"""

from __future__ import annotations

import copy
import io
import numbers
import operator
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.array as da
import dask.multiprocessing
import dask.threaded
import numpy as np
import zarr
from dask._task_spec import Alias, TaskRef
from dask.array import chunk as chunk_functions
from dask.array.core import getter, getter_nofancy
from dask.base import get_scheduler
from dask.blockwise import Blockwise, optimize_blockwise
from dask.core import flatten, istask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.layers import ArrayChunkShapeDep, ArraySliceDep
from dask.local import get_async, get_sync
from dask.system import CPU_COUNT

from dask_sketch.engine.readers import Stored
from dask_sketch.sources.arrays import View
from dask_sketch.sources.missing import Decoder
from dask_sketch.sources.zarr.reader import ZarrReader, is_numeric

Chunks = tuple[tuple[int, ...], ...]

# With numbers for their other arguments, these give the same values however the array is cut up.
_ELEMENTWISE = (
    chunk_functions.astype,
    operator.add,
    operator.sub,
    operator.mul,
    operator.truediv,
    operator.neg,
)
_XARRAY_DECODERS = ("_apply_mask", "_scale_offset_decoding")  # in xarray.coding.variables


# Finding the arrays that a graph reads


class _Opener(cloudpickle.Pickler):
    """Pickling is the one public way to reach an array inside xarray's wrappers."""

    _OPAQUE = (np.ndarray, ZarrReader, zarr.Array, type(threading.Lock()))

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.held: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, self._OPAQUE):
            return None
        self.held.append(value)
        return len(self.held) - 1


def _is_xarrays(source: Any) -> bool:
    """Whether `source` is what xarray gives dask for a variable that is still in its file."""
    indexing = sys.modules.get("xarray.core.indexing")
    return indexing is not None and type(source) is indexing.ImplicitToExplicitIndexingAdapter


def _with_readers(source: Any) -> tuple[Any, list[ZarrReader]]:
    """`source`, or a stand-in that reads zarr through `ZarrReader`s; and those."""
    if type(source) is zarr.Array and is_numeric(source):
        source = ZarrReader(source)
    if not _is_xarrays(source):
        return source, [source] if isinstance(source, ZarrReader) else []
    opener = _Opener(file := io.BytesIO())
    try:
        opener.dump(source)
    except Exception:  # it holds something, such as an open file, that is not zarr's
        return source, []
    held = [_with_readers(item)[0] for item in opener.held]
    readers = [item for item in held if isinstance(item, ZarrReader)]

    class Loader(pickle.Unpickler):
        def persistent_load(self, at: int) -> Any:
            return held[at]

    return (Loader(io.BytesIO(file.getvalue())).load() if readers else source), readers


class _FromArray(NamedTuple):
    """What `dask.array.from_array` was given."""

    source: Any
    chunks: Chunks
    key: Any  # of the source in the graph, or None if every task holds it


def _from_array(graph: Any, name: str) -> _FromArray | None:
    """None unless the layer `name` only slices an array, with dask's own function."""
    layer: Any = graph.layers[name]
    if not isinstance(layer, Blockwise) or layer.task.func not in (getter, getter_nofancy):
        return None
    cuts = list(layer.io_deps.values())
    if len(layer.indices) != 2 or [type(cut) for cut in cuts] != [ArraySliceDep]:
        return None
    source: Any = layer.indices[0][0]
    key = None
    if isinstance(source, TaskRef):
        key = source.key
        source = graph.layers[key].get(key) if key in graph.layers else None
    return _FromArray(source, cuts[0].chunks, key)  # type: ignore[attr-defined]


def guarded(array: da.Array) -> da.Array:
    """`array` with the zarr arrays that dask slices for it read by `ZarrReader`s."""
    graph: Any = array.dask
    changed: dict[str, Layer] = {}
    for name, layer in graph.layers.items():
        found = _from_array(graph, name)
        if found is None or (source := _with_readers(found.source)[0]) is found.source:
            continue
        if found.key is None:
            changed[name] = inlined = copy.copy(layer)
            inlined.indices = ((source, None), layer.indices[1])
            vars(inlined).pop("_cached_dict", None)
        else:
            annotations = graph.layers[found.key].annotations
            changed[found.key] = MaterializedLayer({found.key: source}, annotations)
    if not changed:
        return array
    graph = HighLevelGraph({**graph.layers, **changed}, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array)


def stored(array: da.Array) -> Stored | None:
    """`array`, if it is no more than a stored one that is sliced, transposed, cast or rescaled."""
    graph: Any = array.dask
    if _is_annotated(graph) or array.name not in graph.layers:
        return None
    name, later = array.name, []
    while (root := _from_array(graph, name)) is None:
        if len(graph.dependencies[name]) != 1:
            return None
        (parent,) = graph.dependencies[name]
        later.append((name, parent))
        name = parent
    found = None if graph.layers[name].task.kwargs.get("lock") else _whole(root)
    for name, parent in reversed(later):
        if found is None or found.stored.is_sparse:
            return None
        layer = graph.layers[name]
        if isinstance(layer, Blockwise):
            found = _after_blockwise(found, layer, parent)
        else:
            found = _after_slicing(found, layer, name, parent)
    return found.stored if found and found.chunks == array.chunks else None


class _Chunked(NamedTuple):
    stored: Stored
    chunks: Chunks  # as dask has them


def _whole(root: _FromArray) -> _Chunked | None:
    source, readers = _with_readers(root.source)
    if not (isinstance(source, ZarrReader | View) or _is_xarrays(source)):
        return None
    window = tuple(range(sum(lengths)) for lengths in root.chunks)
    if any(len(span) > length for span, length in zip(window, source.shape, strict=True)):
        return None  # it has shrunk since dask saw it
    found = Stored(
        source,
        window,
        tuple(range(len(window))),
        is_remote=any(reader.is_remote for reader in readers),
        is_from_path=isinstance(root.source, ZarrReader | View),
    )
    return _Chunked(found, root.chunks)


def _call(function: Callable, before: Sequence, after: Sequence, options: dict, values: Any) -> Any:
    return function(*before, values, *after, **options)


def _is_elementwise(function: Any) -> bool:
    if isinstance(function, partial):  # as xarray decodes a variable
        inner = function.func
        is_xarrays = getattr(inner, "__module__", None) == "xarray.coding.variables"
        is_cast = inner is np.asarray and not function.args
        return is_cast or (is_xarrays and inner.__name__ in _XARRAY_DECODERS)
    return isinstance(function, Decoder) or any(function is known for known in _ELEMENTWISE)


def _after_blockwise(found: _Chunked, layer: Any, parent: str) -> _Chunked | None:
    function, options = layer.task.func, layer.task.kwargs
    arguments = [value for value, _ in layer.indices]
    arrays = [at for at, (_, labels) in enumerate(layer.indices) if labels is not None]
    if len(arrays) != 1 or arguments[arrays[0]] != parent:
        return None
    labels = layer.indices[arrays[0]][1]
    before, after = arguments[: arrays[0]], arguments[arrays[0] + 1 :]
    if sorted(labels) != sorted(layer.output_indices) or len(set(labels)) != len(labels):
        return None
    order = tuple(map(labels.index, layer.output_indices))
    if function is np.transpose:
        # Moving the axes within each chunk is a transpose only if the chunks are moved alike.
        if before or after or options.get("axes") != order:
            return None
        return _Chunked(found.stored.transposed(order), tuple(found.chunks[a] for a in order))
    if (
        _is_elementwise(function)
        and labels == layer.output_indices
        and all(isinstance(value, numbers.Real) for value in before + after)
    ):
        step: Callable[[Any], Any] = partial(_call, function, before, after, options)
        steps = (*found.stored.steps, step)
        return _Chunked(replace(found.stored, steps=steps), found.chunks)
    return None


def _after_slicing(found: _Chunked, layer: Any, name: str, parent: str) -> _Chunked | None:
    """The first and last tasks suggest a selection. It is right if dask gives it the same name."""
    if not str(name).startswith("getitem-") or not layer or any(key[0] != name for key in layer):
        return None
    first, last = (_selection(layer[key], found.chunks) for key in (min(layer), max(layer)))
    if first is None or last is None:
        return None
    index = tuple(
        range(start.start, end.stop) if isinstance(start, range) else start
        for start, end in zip(first, last, strict=True)
    )
    same_name, chunks = _sliced(parent, found.chunks, index)
    return _Chunked(found.stored.selected(index), chunks) if same_name == name else None


def _selection(task: Any, chunks: Chunks) -> list[Any] | None:
    """What a task takes from one chunk, as a range or an integer along each of the array's axes."""
    key: Any
    if isinstance(task, Alias):
        key, parts = task.target, (slice(None),) * len(chunks)
    elif getattr(task, "func", None) is chunk_functions.getitem:
        key, parts = getattr(task.args[0], "key", None), task.args[1]
    else:
        return None
    if not (isinstance(key, tuple) and isinstance(parts, tuple)):
        return None
    if not len(key) - 1 == len(parts) == len(chunks):
        return None
    if not all(isinstance(part, slice | numbers.Integral) for part in parts):
        return None
    axes = zip(chunks, key[1:], parts, strict=True)
    return [range(sum(along[:at]), sum(along[: at + 1]))[part] for along, at, part in axes]


@lru_cache(maxsize=16)
def _sliced(name: str, chunks: Chunks, index: tuple[range | int, ...]) -> tuple[str, Chunks]:
    """The name and the chunks of the array `name` at `index`."""
    array = da.empty(tuple(map(sum, chunks)), chunks=chunks, name=name)
    array = array[tuple(slice(i.start, i.stop) if isinstance(i, range) else i for i in index)]
    return array.name, array.chunks


# Building graphs


def layer_of_keys(label: str, tasks: dict[Any, Any], inputs: Iterable[Delayed]) -> HighLevelGraph:
    """A graph of `tasks`, each a function and then the keys of `inputs` or of other tasks."""
    # Inputs from one graph bring the same layers, and there may be thousands of them.
    distinct: dict[tuple, Any] = {(id(i.dask), *i.__dask_layers__()): i for i in inputs}
    return HighLevelGraph.from_collections(label, tasks, list(distinct.values()))


def layer(label: str, tasks: Mapping[Any, Sequence[Any]]) -> HighLevelGraph:
    """A graph of `tasks`, each a function and then its `Delayed` inputs."""
    by_keys = {key: (task[0], *(i.key for i in task[1:])) for key, task in tasks.items()}
    return layer_of_keys(label, by_keys, (i for task in tasks.values() for i in task[1:]))


def map_with_shapes(function: Callable[[Any, tuple], Any], array: da.Array, name: str) -> da.Array:
    """`function` of each chunk and of the shape that is declared for it."""
    axes = tuple(range(array.ndim))
    shapes = ArrayChunkShapeDep(array.chunks)
    return da.blockwise(
        function,
        axes,
        *(array, axes, shapes, axes),
        name=f"{name}-{array.name}",
        adjust_chunks=dict(enumerate(array.chunks)),
        align_arrays=False,
        meta=da.utils.meta_from_array(array),
    )


def _is_annotated(graph: Any) -> bool:
    return any(layer.annotations for layer in getattr(graph, "layers", {}).values())


def delayed_chunks(array: da.Array, *, fuse: bool) -> list[Delayed]:
    """The chunks in C order. `fuse` joins chains of tasks, so other graphs cannot share them."""
    if not (fuse and _is_annotated(array.dask)):
        return array.to_delayed(optimize_graph=fuse).ravel().tolist()
    # `to_delayed` would flatten the layers, and with them go the annotations.
    keys = list(flatten(array.__dask_keys__()))
    graph = optimize_blockwise(array.dask, keys=keys)
    return [Delayed(key, graph, layer=array.name) for key in keys]


def share_tasks(some: Iterable[Delayed], others: Iterable[Delayed]) -> bool:
    """Whether any task has to run for both. Constants and futures are not tasks."""
    first, second = _needed(list(some)), _needed(list(others))
    return any(istask(first[key]) for key in first.keys() & second.keys())


def _needed(lazies: list[Delayed]) -> dict[Any, Any]:
    graphs = {id(lazy.dask): lazy.dask for lazy in lazies}
    return dict(HighLevelGraph.merge(*graphs.values()).cull({lazy.key for lazy in lazies}))


def needs_cluster(lazy: Any) -> bool:
    """Whether a graph says where its tasks are to run, or uses results that are on workers."""
    import distributed

    graph = lazy.__dask_graph__()
    if _is_annotated(graph):
        return True
    tasks = dict(graph)
    return any(
        isinstance(task, distributed.Future)
        or any(key not in tasks for key in getattr(task, "dependencies", ()))
        for task in tasks.values()
    )


# Schedulers


class Scheduler(NamedTuple):
    """The scheduler that dask would use here and now."""

    client: Any  # of `distributed`, or None
    in_this_process: bool
    n_threads: int  # if it is not a cluster's


def chosen_scheduler() -> Scheduler:
    """dask's choice, from its configuration and the current client."""
    n_threads = dask.config.get("num_workers", None) or CPU_COUNT
    distributed = sys.modules.get("distributed")
    if distributed is None and not dask.config.get("scheduler", None):
        return Scheduler(None, True, n_threads)  # asking dask would import it, which is slow
    try:
        get: Any = get_scheduler()
    except RuntimeError:  # its client is asynchronous or closed, which `compute` will report
        return Scheduler(None, False, n_threads)
    owner = getattr(get, "__self__", None)
    if distributed is not None and isinstance(owner, distributed.Client):
        return Scheduler(owner, False, n_threads)
    if isinstance(get, partial) and get.func is get_async and len(get.args) == 2:  # an executor
        executor = getattr(get.args[0], "__self__", None)
        return Scheduler(None, not isinstance(executor, ProcessPoolExecutor), get.args[1])
    return Scheduler(None, get is not dask.multiprocessing.get, 1 if get is get_sync else n_threads)


def on_a_worker() -> bool:
    """Whether this runs on a cluster's worker."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def share_finished(state: Mapping[str, Any]) -> float:
    """How far a local scheduler has come, from the state that it gives to callbacks."""
    done = len(state["finished"])
    return done / (done + sum(len(state[name]) for name in ("ready", "waiting", "running")))


def share_of_span(client: Any, span: str) -> float:
    """How far a cluster has come with the tasks of a span."""

    def on_scheduler(dask_scheduler: Any) -> float:
        found = dask_scheduler.extensions["spans"].spans.get(span)
        states = found.states if found else {}
        pending = sum(states.get(s, 0) for s in ("waiting", "queued", "processing", "no-worker"))
        return 1 - pending / sum(states.values()) if pending else 0.0

    return client.run_on_scheduler(on_scheduler)


def _forget_thread_pools() -> None:
    """A forked process inherits dask's pools but not their threads, and would wait for ever."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_thread_pools)
if not all(thread.is_alive() for thread in getattr(dask.threaded.default_pool, "_threads", ())):
    _forget_thread_pools()  # the fork came before this import
