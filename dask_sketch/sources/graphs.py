"""What a dask array is read from, as far as its graph shows."""

import io
import pickle
import threading
from contextlib import suppress
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, Layer

from dask_sketch.sources.chunks import ZarrReader, is_numeric

_OPAQUE = (np.ndarray, ZarrReader, zarr.Array, type(threading.Lock()))


class View:
    """Lets dask slice an array without first copying or hashing it."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, len(array.shape)

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]


class _Opener(cloudpickle.Pickler):
    """Pickling is the one public way to reach an array inside another library's wrappers."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.held: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, (*_OPAQUE, View)):
            return None
        self.held.append(value)
        return len(self.held) - 1


def _with_readers(layer: Layer) -> tuple[Layer, list[ZarrReader]]:
    """`layer`, or a copy with a reader in place of each zarr array; and the readers in it."""
    opener = _Opener(file := io.BytesIO())
    with suppress(Exception):  # it holds something, such as an open file, that is not zarr's
        opener.dump(layer)
        held = [
            ZarrReader(item) if isinstance(item, zarr.Array) and is_numeric(item) else item
            for item in opener.held
        ]

        class Loader(pickle.Unpickler):
            def persistent_load(self, at: int) -> Any:
                return held[at]

        if any(new is not old for new, old in zip(held, opener.held, strict=True)):
            layer = Loader(io.BytesIO(file.getvalue())).load()
        return layer, [item for item in held if isinstance(item, ZarrReader)]
    return layer, []


def is_original(name: str, layer: Layer) -> bool:
    """Whether `layer` is the array-like object that `dask.array.from_array` was given."""
    return str(name).startswith("original-") and len(layer) == 1


def guarded(array: da.Array) -> tuple[da.Array, list[ZarrReader]]:
    """`array` with all its zarr arrays read by `ZarrReader`s, whoever opened them; and those."""
    graph: Any = array.dask
    layers, readers = dict(graph.layers), []
    for name, layer in graph.layers.items():
        leaf = isinstance(layer, Blockwise) and not graph.dependencies[name]
        if leaf or is_original(name, layer):
            layers[name], found = _with_readers(layer)
            readers += found
    if all(layer is graph.layers[name] for name, layer in layers.items()):
        return array, readers
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array), readers


def stored(array: da.Array) -> tuple[ZarrReader | View, tuple[int, ...]] | None:
    """The object that `array` is at most a transpose of, and which of its axes each axis is."""
    graph: Any = array.dask
    name, axes = array.name, tuple(range(array.ndim))
    if any(layer.annotations for layer in graph.layers.values()):
        return None
    while (
        isinstance(layer := graph.layers.get(name), Blockwise) and layer.task.func is np.transpose
    ):
        name, before = layer.indices[0][0], list(layer.indices[0][1] or ())
        axes = tuple(before.index(layer.output_indices[axis]) for axis in axes)
    key = f"original-{name}"
    source = graph.layers[key].get(key) if key in graph.layers else None
    # Under any other name, `from_array` may have been given a function to read with.
    plain = name.startswith(("from-zarr-", "read-zarr-", "read-memory-"))
    if plain and isinstance(source, ZarrReader | View):
        return (source, axes) if tuple(source.shape[a] for a in axes) == array.shape else None
    return None
