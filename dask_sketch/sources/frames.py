"""pandas and dask frames as rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout
from dask_sketch.sources.arrays import check_real, chunked
from dask_sketch.sources.rows import Rows


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or dask frame or series."""
    lazy = type(data).__module__.startswith("dask.dataframe") and hasattr(data, "npartitions")
    return lazy or isinstance(data, pd.DataFrame | pd.Series)


def listed(names: Sequence[Any], most: int = 12) -> str:
    """Names for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + more


def _numeric_columns(frame: Any) -> list[Any]:
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "c":
            check_real(dtype, f"Column {name!r}")
    kept = [name for name, dtype in frame.dtypes.items() if dtype.kind in "biuf"]
    left = [name for name in frame.columns if name not in set(kept)]
    if left and not kept:
        raise ValueError(
            f"No column holds numbers: {listed(left)} hold text or dates. Convert them first."
        )
    if left:
        warn(f"Left out columns that do not hold numbers: {listed(left)}.")
    return kept


def _matching_columns(frame: Any, layout: Layout) -> list[Any]:
    by_name = {str(name): name for name in frame.columns}
    absent = [name for name in layout.names if name not in by_name]
    if absent:
        raise ValueError(
            f"The table lacks columns that the sketch was made from: {listed(absent)}. It has "
            f"{listed(list(by_name))}. Rename them to match."
        )
    columns = [by_name[name] for name in layout.names]
    for name in columns:
        check_real(frame.dtypes[name], f"Column {name!r}")
    return columns


def _to_floats(frame: pd.DataFrame, dtype: Any) -> np.ndarray:
    return frame.to_numpy(dtype, na_value=np.nan)


def _labelled(values: np.ndarray, index: Any, columns: Sequence[Any] | None, name: str) -> Any:
    if columns is None:
        return pd.Series(values, index, name=name)
    return pd.DataFrame(values, index, list(columns))


def _partitions_kept() -> Any:
    """A context in which a dask frame that becomes a graph keeps its partitions.

    Otherwise dask joins small Parquet files, differently for each choice of columns, and a
    table no longer lines up with its own weights or index.
    """
    return dask.config.set({"optimization.tune.active": False})


def lazy_values(frame: Any) -> da.Array:
    """A dask frame or series as an array, with a chunk for each partition."""
    with _partitions_kept():
        return frame.to_dask_array()


def _wrap(frame: Any, result: da.Array, columns: Sequence[Any] | None, name: str) -> Any:
    if isinstance(frame, pd.DataFrame | pd.Series):
        labelled = _labelled(result.compute(scheduler="threads"), frame.index, columns, name)
        labelled.attrs = dict(frame.attrs)  # they name the source file, which `write` protects
        return labelled
    import dask.dataframe as dd

    label = dask.delayed(partial(_labelled, columns=columns, name=name), name=name)
    with _partitions_kept():
        indexes = frame.index.to_delayed()
    parts = [label(*pair) for pair in zip(result.to_delayed().ravel(), indexes, strict=True)]
    empty = np.empty((0, *result.shape[1:]), result.dtype)
    meta = _labelled(empty, dd.utils.make_meta(frame.index), columns, name)
    return dd.from_delayed(parts, meta, frame.divisions)


def open_frame(frame: Any, *, numeric: bool, like: Layout | None) -> Rows:
    """A frame's rows. With `numeric`, its number columns, or those that `like` names."""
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
    if in_memory:
        table = table.infer_objects()
    if like is not None and like.container == "table":
        columns, layout = _matching_columns(table, like), like
    else:
        columns = _numeric_columns(table)
        layout = Layout.of_table([str(name) for name in columns])
    table = table[columns]
    dtype = np.float32 if all(dtype == np.float32 for dtype in table.dtypes) else np.float64
    if in_memory:
        return Rows((chunked(_to_floats(table, dtype)),), 1, wrap, in_memory, layout)
    array = lazy_values(table.astype(dtype))
    return Rows((array,), 1, wrap, in_memory, layout)
