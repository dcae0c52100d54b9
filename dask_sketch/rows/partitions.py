"""Arrays made from dask frames, in such a way that all that belongs to a row stays together.

dask optimises each array that it makes from a frame on its own, so the values of a joined frame
and its labels would come from two separate joins. An array made here remembers its frame instead.
`in_step`, which every `Rows` goes through, optimises those frames as one graph, so that each
partition is computed once and all the arrays take their chunks from it.

The shuffles "tasks" and "p2p" put the rows of each new partition in the order of the partitions
that they came from. The one through the disk, which is the default without a cluster, puts them in
the order in which its tasks happened to finish. `_order_tasks` gives it the order of the other two,
so that every pass over a shuffled frame meets the same rows in the same places.

This is the one module that depends on how dask builds the graphs of frames.
"""

from __future__ import annotations

import re
import sys
import uuid
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.base import collections_to_expr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from dask_sketch.errors import warn

if TYPE_CHECKING:
    import dask.dataframe as dd

AnyFrame: TypeAlias = "pd.DataFrame | dd.DataFrame"  # a table in memory, or a lazy one

_SORTS = re.compile("sort_?(index|values)")  # in the keys of dask's tasks
_MOVES_ROWS = re.compile("Shuffle|Join|RepartitionSize")  # in the names of dask's expressions

Convert = Callable[[Any], Any]  # from a partition to a chunk
Match = Callable[[Any, pd.Index], Any]  # a partition, put in the order of the data's index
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


def _order_tasks(tasks: MutableMapping[Any, Any]) -> bool:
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


def _order_array(array: da.Array) -> bool:
    """`_order_tasks` for the frames that `array` was made from.

    It works in place, on the caller's own array too. The new order is one that dask might have
    given, and a copy's keys would clash with the original's when both are computed together.
    """
    graph = array.dask
    assert isinstance(graph, HighLevelGraph)
    shuffled = False
    for name, layer in graph.layers.items():
        is_root = isinstance(layer, MaterializedLayer) and not graph.dependencies[name]
        if is_root and isinstance(tasks := getattr(layer, "mapping", None), dict):
            shuffled |= _order_tasks(tasks)
    return shuffled


@dataclass(frozen=True, eq=False)
class Recipe:
    """How an array is made from a dask frame, a chunk from each partition."""

    frame: Any
    convert: Convert
    match: Match | None
    name: str
    ndim: int
    n_chunks: int


class _FrameLayer(MaterializedLayer):
    """All the tasks of a `Recipe`. Layers with the same `plan` were optimised together."""

    def __init__(self, tasks: dict[Any, Any], recipe: Recipe, plan: object) -> None:
        super().__init__(tasks)
        self.recipe, self.plan = recipe, plan

    def __reduce__(self) -> tuple[Any, ...]:
        """A scheduler needs only the tasks, and the frame may hold a second copy of the data."""
        return MaterializedLayer, (self.mapping, self.annotations)


def _partitions_kept() -> Any:
    """Stop dask from joining small Parquet files, differently for each choice of columns."""
    return dask.config.set({"optimization.tune.active": False})


def _same(part: Any) -> Any:
    return part


def with_all_columns(frame: dd.DataFrame | dd.Series) -> dd.DataFrame | dd.Series:
    """`frame`, behind a step that tells dask's optimiser that all of its columns are needed.

    Without it, another user of fewer columns is given a second join or shuffle of its own.
    """
    from dask.dataframe.utils import make_meta

    if frame.ndim == 1:
        return frame
    return frame.map_partitions(_same, meta=make_meta(frame), enforce_metadata=False)


def _moves(expression: Any) -> frozenset[str]:
    """The steps of an expression that move rows between partitions."""
    steps = expression.walk()
    return frozenset(step._name for step in steps if _MOVES_ROWS.search(type(step).__name__))


def _optimised_together(recipes: Sequence[Recipe]) -> list[Any]:
    """An expression for each recipe's frame. Steps that the frames share are still shared."""

    def keeps_partitions(expressions: list[Any]) -> bool:
        return [each.npartitions for each in expressions] == [each.n_chunks for each in recipes]

    def shares_moves(expressions: list[Any]) -> bool:
        return keeps_partitions(expressions) and len(set(map(_moves, expressions))) == 1

    frames = [with_all_columns(recipe.frame) for recipe in recipes]
    optimised = collections_to_expr(frames).optimize(fuse=False).operands
    if shares_moves(optimised):
        return optimised
    as_written = [frame.expr.lower_completely() for frame in frames]
    if shares_moves(as_written):
        return as_written
    # These are different frames, which their indexes will have to line up.
    if keeps_partitions(optimised):
        return optimised
    return [frame.optimize(fuse=False).expr for frame in frames]


def _matched(convert: Convert, match: Match, part: Any, data: Any) -> np.ndarray:
    if isinstance(part, pd.Index) or isinstance(data, pd.Index):
        return convert(part)
    return convert(match(part, data.index))


def _layers(recipes: Sequence[Recipe], expressions: Sequence[Any]) -> dict[str, _FrameLayer]:
    """The layer of each recipe, from its frame's expression. The first recipe is the data's."""
    shared: dict[Any, Any] = {}
    for expression in expressions:
        shared.update(expression.__dask_graph__())
    _order_tasks(shared)
    data_keys, plan, layers = expressions[0].__dask_keys__(), object(), {}
    for recipe, expression in zip(recipes, expressions, strict=True):
        tasks = dict(shared)
        for number, key in enumerate(expression.__dask_keys__()):
            chunk = (recipe.name, number) + (0,) * (recipe.ndim - 1)
            if recipe.match is None or recipe is recipes[0]:
                tasks[chunk] = recipe.convert, key
            else:
                convert = partial(_matched, recipe.convert, recipe.match)
                tasks[chunk] = convert, key, data_keys[number]
        layers[recipe.name] = _FrameLayer(tasks, recipe, plan)
    return layers


def lazy_array(
    frame: dd.DataFrame | dd.Series, convert: Convert, meta: np.ndarray, match: Match | None = None
) -> da.Array:
    """`convert` of each partition, as an array whose chunks are like the empty `meta`.

    If the array goes with the rows of another frame, `match` puts each partition in their order.
    """
    with _partitions_kept():
        expression = frame.optimize().expr
    name = f"from-frame-{uuid.uuid4().hex}"
    recipe = Recipe(frame, convert, match, name, meta.ndim, expression.npartitions)
    graph = HighLevelGraph(_layers([recipe], [expression]), {name: set()})
    chunks = ((np.nan,) * recipe.n_chunks, *((length,) for length in meta.shape[1:]))
    return da.Array(graph, name, chunks, meta=meta)


def _frame_layers(array: da.Array) -> dict[str, _FrameLayer]:
    graph: Any = array.dask
    return {name: layer for name, layer in graph.layers.items() if isinstance(layer, _FrameLayer)}


def recipe_of(array: da.Array) -> Recipe | None:
    """The recipe of an array that is just as `lazy_array` gave it."""
    layer = _frame_layers(array).get(array.name)
    return None if layer is None else layer.recipe


def _with_layers(array: da.Array, layers: dict[str, _FrameLayer]) -> da.Array:
    graph: Any = array.dask
    swapped = {name: layers.get(name, layer) for name, layer in graph.layers.items()}
    return da.Array(
        HighLevelGraph(swapped, graph.dependencies), array.name, array.chunks, meta=array
    )


def _is_sorted(array: da.Array) -> bool:
    """Whether a sort is among the steps that made `array`. It undoes a shuffle, but for ties."""
    return any(_SORTS.search(str(key)) for key in array.__dask_graph__())


def _check_shuffles(arrays: Sequence[da.Array], strict: bool) -> None:
    """Refuse rows that a shuffle has moved beside values that have no index to follow them by."""
    shuffled = [_order_array(array) for array in arrays]
    if not any(shuffled) or all(shuffled):
        return
    moved = [array for array, is_moved in zip(arrays, shuffled, strict=True) if is_moved]
    if not strict and all(map(_is_sorted, moved)):
        warn(
            "Some of the data and its labels, weights or targets come from a sorted dask frame, "
            "and the others do not. They line up only if no two rows have the same sort key. To "
            "be sure, make them columns of one frame and pass their names."
        )
    else:
        raise ValueError(
            "The data and its labels, weights or targets cannot be lined up: some come from a dask "
            "frame that was joined, sorted or shuffled, which leaves its rows in no fixed order, "
            "and the others do not. Make them columns of one frame and pass their names, or call "
            "persist() on the frame and take all of them from the result."
        )


def in_step(arrays: Sequence[da.Array], *, strict: bool = False) -> list[da.Array]:
    """The same arrays, with a row's entries in all of them taken from one computed partition.

    The first is the data, and the others have something for each of its rows. With `strict`,
    arrays that line up only if a sort had no ties are refused.
    """
    if "dask.dataframe" not in sys.modules:
        return list(arrays)
    found = [_frame_layers(array) for array in arrays]
    if not all(found):
        _check_shuffles(arrays, strict)
    layers = {name: layer for some in found for name, layer in some.items()}
    if len({layer.plan for some in found for layer in some.values()}) <= 1:
        return list(arrays)
    recipes = [layer.recipe for layer in layers.values()]
    with _partitions_kept():
        layers = _layers(recipes, _optimised_together(recipes))
    return [_with_layers(array, layers) for array in arrays]
