"""Texts and collections of tokens as `Rows`, with one Python object in each row."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from operator import length_hint
from typing import Any

import dask.array as da
import dask.bag
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_sketch.errors import MissingPathError
from dask_sketch.features.layout import Layout
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.arrow import is_polars
from dask_sketch.sources.columns import embedding_in, is_id, listed
from dask_sketch.sources.frames import is_frame

_CHUNK_LENGTHS = 2**17, 2**22  # the least and most characters or tokens in a chunk, roughly
_CHUNKS = 8
_TEXT_NAMES = ("text", "content", "body", "document")


def holds_documents(rows: Rows) -> bool:
    """Whether `rows` holds one object a row, as opposed to numbers."""
    return rows.parts[0].dtype.kind not in "biuf"


def is_vector(item: Any, *, whole_numbers: bool) -> bool:
    """Whether `item` is a row of numbers. Without `whole_numbers`, those are tokens."""
    if not isinstance(item, list | tuple | np.ndarray) or not len(item):
        return False
    fractions = float, bool, np.floating, np.bool_
    if not isinstance(item[0], (*fractions, int, np.integer)):
        return False
    if whole_numbers or isinstance(item, np.ndarray):
        return whole_numbers or isinstance(item[0], fractions)
    return any(issubclass(kind, fractions) for kind in set(map(type, item)))


def is_document_list(data: Any, *, whole_numbers: bool) -> bool:
    """Whether `data` is a list of texts or collections of tokens, going by its first row."""
    if not (isinstance(data, list) and data and isinstance(data[0], str | bytes | list | set)):
        return False
    return not is_vector(data[0], whole_numbers=whole_numbers)


def _objects(items: Iterable[Any]) -> np.ndarray:
    return np.fromiter(items, object)


def _in_chunks(items: np.ndarray) -> da.Array:
    some = items[:: max(1, len(items) // 1000)]
    each = 16 + sum(map(length_hint, some)) / max(len(some), 1)
    length = np.clip(each * len(items) / _CHUNKS, *_CHUNK_LENGTHS)
    return chunked(items, chunks=(math.ceil(length / each),))


def _of_bag(bag: dask.bag.Bag) -> da.Array:
    parts = [dask.delayed(_objects)(part) for part in bag.to_delayed()]
    arrays = [da.from_delayed(part, (np.nan,), meta=np.empty(0, object)) for part in parts]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)


def _likeliest_text(frame: Any, names: list[Any]) -> Any:
    """The column that is named like one of texts, or else has the longest, and is no id."""
    first_rows = frame.head(100) if isinstance(frame, pd.DataFrame) else None

    def likelihood(name: Hashable) -> tuple[bool, bool, int]:
        length = 0 if first_rows is None else sum(len(str(cell)) for cell in first_rows[name])
        return str(name).casefold() in _TEXT_NAMES, not is_id(name), length

    return max(names, key=likelihood)


def _one_column(frame: AnyFrame) -> Any:
    """`frame` if it holds only numbers, or else its only column, less any ids beside vectors."""
    rest = [name for name in frame.columns if not is_id(name)]
    if len(rest) == 1 and embedding_in(frame[rest]) is not None:
        return frame[rest]
    frame = frame.infer_objects() if isinstance(frame, pd.DataFrame) else frame
    others = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]
    if others and len(frame.columns) > 1:
        raise ValueError(
            f"The table has several columns, and not all hold numbers ({listed(others)}). Pass "
            f"the column of texts, as in table[{_likeliest_text(frame, others)!r}], or only "
            "columns of numbers."
        )
    return frame[others[0]] if others else frame


def _opened_or_explained(path: Any) -> Any:
    try:
        return opened(path, keep_ids=False)
    except (MissingPathError, OSError) as error:
        if not isinstance(path, str) or os.path.exists(path) or not any(map(str.isspace, path)):
            raise
        raise MissingPathError(
            f"A string is taken as a path, and {path[:40]!r} is none. Put a single text in a list."
        ) from error


def open_documents(data: Any, *, whole_numbers: bool = False, like: Layout | None = None) -> Rows:
    """`data` as rows of objects, or as rows of numbers if it is an array or a table of those.

    A list of lists of numbers is an array, if `is_vector` says so of the first.
    """
    if not isinstance(data, list | tuple):  # a list holds texts
        data = _opened_or_explained(data)
    if isinstance(data, set | frozenset) or type(data) is dict:
        raise TypeError(
            f"Expected rows in order, not one {type(data).__name__}. Put a single row in a list, "
            "or pass a list of the rows."
        )
    if is_frame(data) and data.ndim == 2:
        data = _one_column(data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        data = data.to_pylist()
    elif is_polars(data, "Series"):
        data = data.to_list()
    if isinstance(data, dask.bag.Bag):
        return open_rows(_of_bag(data), numeric=False)
    one_axis = isinstance(data, Iterable) and not hasattr(data, "shape")
    if one_axis and not isinstance(data, Mapping | bytes):
        items = list(data) if isinstance(data, Iterator) or not isinstance(data, list) else data
        if items and is_vector(items[0], whole_numbers=whole_numbers):
            return open_rows(items, like=like)
        data = _objects(items)
    if getattr(data, "ndim", None) != 1 or data.dtype.kind in "biufc":
        if not (is_frame(data) and data.ndim == 1):
            return open_rows(data, like=like)
        if not (isinstance(data, pd.Series) and data.isna().all()):
            raise ValueError(
                f"The series holds numbers ({data.dtype}). Pass texts, collections of tokens, or "
                "a table with one row for each vector."
            )
        data = data.astype(object)
    if is_frame(data) and not isinstance(data, pd.Series):
        data = data.astype(object)  # dask would do the same, with a warning
    rows = open_rows(data, numeric=False)
    if not rows.in_memory:
        return rows
    return replace(rows, parts=(_in_chunks(np.asarray(data, object)),))
