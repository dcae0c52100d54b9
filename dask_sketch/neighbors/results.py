"""Lists of neighbours in the forms that users take: arrays, a sparse graph, or a table of ids."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.engine.nodes import many, unique
from dask_sketch.neighbors.scratch import Arrays, Handle, Held, Scratch
from dask_sketch.neighbors.search import Lists
from dask_sketch.neighbors.table import Part, Table


def _converted(convert: Callable[[Arrays], Any], chunk: Handle, owner: Scratch) -> Any:
    """`owner` is in the graph so that its folder stays for as long as the result does."""
    return convert(chunk.load())


def _lazy(lists: Lists, convert: Callable[[Arrays], Any], width: int, meta: Any) -> da.Array:
    name = unique("neighbors")
    graph = {
        (name, number, 0): (partial(_converted, convert, chunk, lists.scratch),)
        for number, chunk in enumerate(lists.chunks)
    }
    return da.Array(graph, name, (tuple(lists.lengths), (width,)), meta=meta)


def _field(name: str, arrays: Arrays) -> np.ndarray:
    return np.array(arrays[name])  # what was read from a file cannot be written to


def as_array(lists: Lists, name: str, lazy: bool) -> Any:
    """The "distances" or the "indices", as (n, k)."""
    meta = np.empty((0, lists.k), np.int64 if name == "indices" else np.float64)
    if lazy and lists.chunks:
        return _lazy(lists, partial(_field, name), lists.k, meta)
    return np.concatenate([meta, *(chunk.load()[name] for chunk in lists.chunks)])


def graph_of(n_members: int, weighted: bool, arrays: Arrays) -> scipy.sparse.csr_matrix:
    """Each row's neighbours, nearest first. A distance of zero is stored like any other."""
    is_found = arrays["indices"] >= 0
    indices, starts = arrays["indices"][is_found], np.cumsum(np.r_[0, is_found.sum(axis=1)])
    weights = arrays["distances"][is_found] if weighted else np.ones(len(indices))
    return scipy.sparse.csr_matrix((weights, indices, starts), (len(is_found), n_members))


def as_graph(lists: Lists, n_members: int, weighted: bool, lazy: bool) -> Any:
    """The (queries, members) matrix of distances, or of ones."""
    convert = partial(graph_of, n_members, weighted)
    if lazy and lists.chunks:
        return _lazy(lists, convert, n_members, scipy.sparse.csr_matrix((0, 0)))
    # The chunks are copied into place one by one, so that the graph is never held twice.
    n_queries = sum(lists.lengths)
    most = n_queries * lists.k
    index_type = np.int32 if max(most, n_members) < 2**31 else np.int64
    weights, indices, starts = np.empty(most), np.empty(most, index_type), [np.zeros(1, index_type)]
    used = 0
    for chunk in lists.chunks:
        part = convert(chunk.load())
        weights[used : used + part.nnz], indices[used : used + part.nnz] = part.data, part.indices
        starts.append(part.indptr[1:].astype(index_type) + used)
        used += part.nnz
    arrays = weights[:used], indices[:used], np.concatenate(starts)
    return scipy.sparse.csr_matrix(arrays, (n_queries, n_members))


def ids_at(parts: Sequence[Part], positions: np.ndarray) -> np.ndarray:
    """The ids of the rows at some positions. A row with no id is known by its position."""
    if not len(positions) or all(part.labels is None for part in parts):
        return positions
    order = np.argsort(positions)
    wanted = np.split(
        positions[order], np.searchsorted(positions[order], [p.start for p in parts[1:]])
    )
    found = [
        some if part.labels is None else part.labels.load()["labels"][some - part.start]
        for part, some in zip(parts, wanted, strict=True)
        if len(some)
    ]
    return np.concatenate(found)[np.argsort(order)]


def _id_type(table: Table) -> np.dtype:
    return np.result_type(*(np.dtype(part.label_type) for part in table.parts), np.int8)


def _labels_of(table: Table, in_memory: bool) -> list[Part]:
    """The parts without their rows, which need not travel with a task that looks up ids."""
    parts = [replace(part, rows=Held({}), routes=None) for part in table.parts]
    return [part.moved(Scratch()) for part in parts] if in_memory else parts


def _edges(
    queries: list[Part], members: list[Part], types: dict[str, Any], start: int, arrays: Arrays
) -> pd.DataFrame:
    rows, ranks = np.nonzero(arrays["indices"] >= 0)
    columns = {
        "id": ids_at(queries, rows + start),
        "neighbor": ids_at(members, arrays["indices"][rows, ranks]),
        "rank": ranks + 1,
        "distance": arrays["distances"][rows, ranks],
    }
    return pd.DataFrame(columns).astype(types)


def as_frame(lists: Lists, queries: Table, members: Table, lazy: bool) -> Any:
    """A line for each query and neighbour: `id`, `neighbor`, `rank` and `distance`."""
    types: dict[str, Any] = {"id": _id_type(queries), "neighbor": _id_type(members)}
    types = {name: "string" if kind.kind == "U" else kind for name, kind in types.items()}
    is_hidden = lists.scratch.is_hidden()
    edges = partial(_edges, _labels_of(queries, is_hidden), _labels_of(members, is_hidden), types)
    empty = edges(0, {"indices": np.empty((0, 1), np.int64), "distances": np.empty((0, 1))})
    starts = np.cumsum([0, *lists.lengths])
    makers = [
        partial(_converted, partial(edges, int(start)), chunk, lists.scratch)
        for start, chunk in zip(starts, lists.chunks, strict=False)
    ]
    if not (lazy and makers):
        return pd.concat([make() for make in makers] or [empty], ignore_index=True)
    import dask.dataframe as dd

    return dd.from_delayed(many(([make] for make in makers), name="neighbors"), empty)
