"""pandas and dask frames as rows."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from dask_sketch.errors import warn
from dask_sketch.features.categories import Category
from dask_sketch.features.layout import Layout
from dask_sketch.rows.blocks import Rows, check_dask
from dask_sketch.rows.partitions import (
    AnyFrame,
    Convert,
    Match,
    Recipe,
    in_step,
    lazy_array,
    with_all_columns,
)
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.columns import (
    Columns,
    feature_columns,
    holds_vectors,
    id_among,
    is_text,
    listed,
    matching_columns,
)
from dask_sketch.sources.labels import label_array, label_dtype

if TYPE_CHECKING:
    import dask.dataframe as dd

GUESSED = "dask_sketch_guessed"  # in the attrs of a frame whose dtypes were told from its rows
POSITIONAL = "dask_sketch_positional"  # and of one that stands for a table with no index
TEXT, LABEL = "text:", "label:"  # begin the fields of `Rows.annotations`: columns, and index levels


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or dask frame or series."""
    kind = type(data)  # asking a sorted frame itself for its partitions would compute them
    lazy = kind.__module__.startswith("dask.dataframe") and hasattr(kind, "npartitions")
    return lazy or isinstance(data, pd.DataFrame | pd.Series)


def _readers(frame: dd.DataFrame) -> list[Any]:
    """The functions with which `open_data` reads the parts of a lazy frame."""
    operands = (operand for node in frame.expr.walk() for operand in node.operands)
    return [operand for operand in operands if callable(operand) and hasattr(operand, GUESSED)]


def mark_guessed(frame: AnyFrame) -> None:
    """Note that the dtypes of `frame`, and so of what is made from it, were told from its rows."""
    if isinstance(frame, pd.DataFrame):
        frame.attrs[GUESSED] = True
        return
    for reader in _readers(frame):  # a dask frame has no attrs
        setattr(reader, GUESSED, True)


def _is_guessed(frame: AnyFrame) -> bool:
    if isinstance(frame, pd.DataFrame | pd.Series):
        return bool(frame.attrs.get(GUESSED))
    return any(getattr(reader, GUESSED) for reader in _readers(frame))


def with_ids(data: Any) -> Any:
    """A table of vectors indexed by its column of ids, so that results carry them."""
    if not (is_frame(data) and data.ndim == 2) or any(getattr(data.index, "names", ())):
        return data
    name = id_among(data.columns)
    if name is None or data.index.name is not None or not holds_vectors(data):
        return data
    return indexed_by(data, name)


def indexed_by(frame: AnyFrame, name: Hashable) -> AnyFrame:
    """`frame` with this column as its index, in the same order and partitions."""
    if isinstance(frame, pd.DataFrame):
        return frame.set_index(name)
    return frame.set_index(name, sort=False)


def _filled(columns: Columns, value: float, part: pd.DataFrame) -> pd.DataFrame:
    values = columns.values(part)
    return pd.DataFrame(np.where(np.isnan(values), value, values), part.index, columns.names)


def filled(frame: Any, value: float) -> Any:
    """The features of a frame, each as a column, with `value` in their gaps."""
    columns = feature_columns(frame, False)
    frame, fill = frame[list(columns.widths)], partial(_filled, columns, value)
    if isinstance(frame, pd.DataFrame):
        return fill(frame)
    from dask.dataframe.utils import make_meta

    return frame.map_partitions(fill, meta=fill(make_meta(frame)), enforce_metadata=False)


def _labelled(
    values: np.ndarray, index: Any, columns: Sequence[Any] | None, name: str
) -> pd.DataFrame | pd.Series:
    if columns is None:
        return pd.Series(values, index, name=name)
    return pd.DataFrame(values, index, list(columns))


def _values(part: pd.DataFrame | pd.Series) -> np.ndarray:
    values = part.values
    return values if isinstance(values, np.ndarray) else np.asarray(values, object)


def lazy_values(frame: dd.DataFrame | dd.Series, match: Match | None = None) -> da.Array:
    """A dask frame or series as an array, with a chunk for each partition."""
    from dask.dataframe.utils import make_meta

    return lazy_array(frame, _values, _values(make_meta(frame)), match)


def _index_of(part: Any) -> pd.Index:
    return part if isinstance(part, pd.Index) else part.index


def _label_partition(
    convert: Convert, function: Convert, meta: Any, part: pd.DataFrame | pd.Series
) -> pd.DataFrame | pd.Series:
    values, index = function(convert(part)).reshape(len(part), *meta.shape[1:]), _index_of(part)
    if meta.ndim == 2:
        return pd.DataFrame(values, index, meta.columns)
    is_text = isinstance(meta.dtype, pd.StringDtype)
    return pd.Series(values, index, meta.dtype if is_text else None, meta.name)


def _call(part: Any, function: Convert) -> Any:
    return function(part)


def map_frame(
    recipe: Recipe,
    function: Callable[[np.ndarray], np.ndarray],
    dtype: DTypeLike,
    columns: Sequence[Any] | None,
    name: str,
) -> dd.DataFrame | dd.Series:
    """`function` of each chunk of the recipe's array, as a lazy frame on its frame's index."""
    from dask.dataframe.utils import make_meta

    empty = np.empty(0 if columns is None else (0, len(columns)), dtype)
    meta = _labelled(empty, make_meta(recipe.frame.index), columns, name)
    if empty.dtype.kind in "OUT" and dask.config.get("dataframe.convert-string") is not False:
        meta = meta.astype("string[pyarrow]")  # as dask holds all text
    label = partial(_label_partition, recipe.convert, function, meta)
    # As a node of the graph, the function and its arrays go to each worker once.
    shared = dask.delayed(label, name=f"{name}-plan-{uuid.uuid4().hex}", traverse=False)
    return with_all_columns(recipe.frame).map_partitions(
        _call, shared, meta=meta, enforce_metadata=False, transform_divisions=False, token=name
    )


class _Converted:
    """A frame that looks like an array, so that only a chunk at a time is converted."""

    def __init__(self, frame: pd.DataFrame, columns: Columns) -> None:
        self.frame, self.columns = frame, columns
        self.shape, self.dtype = (len(frame), len(columns.names)), np.dtype(columns.dtype)

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return self.columns.values(self.frame.iloc[key[0]])[:, key[1]]


def _wrap(frame: Any, result: da.Array, columns: Sequence[Any] | None, name: str) -> Any:
    if isinstance(frame, pd.DataFrame | pd.Series):
        if frame.attrs.get(POSITIONAL):
            return result.compute(scheduler="threads")
        labelled = _labelled(result.compute(scheduler="threads"), frame.index, columns, name)
        labelled.attrs = dict(frame.attrs)  # they name the source file, which `write` protects
        return labelled
    import dask.dataframe as dd

    label = dask.delayed(partial(_labelled, columns=columns, name=name), name=name)
    arrays = in_step([result, lazy_array(frame, _index_of, np.empty(0, object))])
    chunks = (array.to_delayed(optimize_graph=False).ravel() for array in arrays)
    parts = [label(*pair) for pair in zip(*chunks, strict=True)]
    empty = np.empty((0, *result.shape[1:]), result.dtype)
    meta = _labelled(empty, dd.utils.make_meta(frame.index), columns, name)
    return dd.from_delayed(parts, meta, frame.divisions)


def _annotation_records(dtype: np.dtype, part: pd.DataFrame) -> np.ndarray:
    records = np.empty(len(part), dtype)
    levels = [part.index.get_level_values(level) for level in range(part.index.nlevels)]
    for field, values in zip(dtype.names or (), [*levels, *map(part.get, part)], strict=True):
        records[field] = label_array(values)
    return records


def _annotations(table: AnyFrame, features: Columns, chunks: Any) -> da.Array:
    """A record for each row of `table`, with its index and with the text that is no feature."""
    dtypes = table.dtypes.items()
    texts = table[
        [name for name, dtype in dtypes if name not in features.widths and is_text(dtype)]
    ]
    in_memory = isinstance(table, pd.DataFrame)
    if in_memory:
        index = table.index
    else:
        from dask.dataframe.utils import make_meta

        index = make_meta(table).index
    fields = []
    for level, name in enumerate(index.names):
        name = name or ("index" if index.nlevels == 1 else f"level_{level}")
        fields.append((f"{LABEL}{name}", label_dtype(index.get_level_values(level).dtype)))
    dtype = np.dtype(fields + [(f"{TEXT}{name}", np.dtype(object)) for name in texts.columns])
    if in_memory:
        return chunked(_annotation_records(dtype, texts), 1, chunks)
    return lazy_array(texts, partial(_annotation_records, dtype), np.empty(0, dtype))


def open_frame(
    frame: Any,
    *,
    numeric: bool,
    like: Layout | None,
    private: bool = False,
    annotations: bool = False,
    categories: Sequence[Category] = (),
) -> Rows:
    """A frame's rows. With `numeric`, its numbers and vectors, or those that `like` names.

    With `annotations`, its index and its text come along.
    """
    check_dask()
    in_memory = isinstance(frame, pd.DataFrame | pd.Series)
    wrap = partial(_wrap, frame)
    if not numeric:
        array = chunked(frame.to_numpy()) if in_memory else lazy_values(frame)
        return Rows((array,), 1, wrap, in_memory)
    table = frame.to_frame() if frame.ndim == 1 else frame
    names = [str(name) for name in table.columns]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"The table has more than one column named {listed(twice)}. Rename them.")
    if private and _is_guessed(frame):
        warn(
            "This table was opened without private=True, so one row may have changed how others "
            "were read. Open it with open_data(path, schema={...}, private=True)."
        )
    if in_memory and not private:
        table = table.infer_objects()
    if like is not None and like.container == "table":
        columns, layout = matching_columns(table, like, private), like
    else:
        columns = feature_columns(table, private, uses_text=annotations, categories=categories)
        layout = Layout.of_table(columns.names, tuple(columns.categories.values()))
    whole, table = table, table[list(columns.widths)]
    if in_memory:
        array = chunked(columns.values(table) if columns.plain else _Converted(table, columns))
    else:
        array = lazy_array(table, columns.values, np.empty((0, layout.size), columns.dtype))
    records = _annotations(whole, columns, array.chunks[:1]) if annotations else None
    return Rows((array,), 1, wrap, in_memory, layout, annotations=records)
