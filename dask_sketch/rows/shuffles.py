"""Giving dask's shuffle through the disk a fixed order of rows.

The shuffles "tasks" and "p2p" put the rows of each new partition in the order of the partitions
that they came from. The one through the disk, which is the default without a cluster, puts them in
the order in which its tasks happened to finish. Here it is given the order of the other two, so
that every pass over a shuffled frame meets the same rows in the same places.
"""

from collections.abc import Callable, MutableMapping
from functools import partial
from typing import Any

import dask.array as da
import pandas as pd
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

_DISK_SHUFFLE = "diskshuffle-"  # how dask's name for the new partitions starts
_ORIGIN = "_dask_sketch_origin"  # a column, on the disk alone, with the old partition's number


def _write_numbered(write: Callable[..., Any], number: int, part: pd.DataFrame, *rest: Any) -> Any:
    return write(part.assign(**{_ORIGIN: number}), *rest)


def _collect_in_order(collect: Callable[..., pd.DataFrame], *arguments: Any) -> pd.DataFrame:
    part = collect(*arguments)
    if _ORIGIN not in part.columns:  # no rows were written to it
        return part
    return part.drop(columns=_ORIGIN).iloc[part[_ORIGIN].to_numpy().argsort(kind="stable")]


def _wraps(task: tuple[Any, ...], wrapper: Callable[..., Any]) -> bool:
    return getattr(task[0], "func", None) is wrapper


def order_tasks(tasks: MutableMapping[Any, Any]) -> bool:
    """Fix the order of each disk shuffle among `tasks`, in place. Tell whether there is one."""
    outputs = [
        key for key in tasks if isinstance(key, tuple) and str(key[0]).startswith(_DISK_SHUFFLE)
    ]
    barriers = set()
    for key in outputs:
        task = tasks[key]
        if isinstance(task, tuple) and not _wraps(task, _collect_in_order):
            tasks[key] = (partial(_collect_in_order, task[0]), *task[1:])
            barriers.add(task[-1])
    for barrier in barriers:
        _, writers = tasks[barrier]
        for number, key in enumerate(writers):
            task = tasks[key]
            if not _wraps(task, _write_numbered):
                tasks[key] = (partial(_write_numbered, task[0], number), *task[1:])
    return bool(outputs)


def order_array(array: da.Array) -> bool:
    """`order_tasks` for the frames that `array` was made from.

    It works in place, on the caller's own array too. The new order is one that dask might have
    given, and a copy's keys would clash with the original's when both are computed together.
    """
    graph = array.dask
    assert isinstance(graph, HighLevelGraph)
    shuffled = False
    for name, layer in graph.layers.items():
        is_root = isinstance(layer, MaterializedLayer) and not graph.dependencies[name]
        if is_root and isinstance(tasks := getattr(layer, "mapping", None), dict):
            shuffled |= order_tasks(tasks)
    return shuffled
