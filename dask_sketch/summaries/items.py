"""Whatever the user passed, as rows whose values are still exact.

NumPy would turn a mix of large integers and floats, or integers with gaps, into float64, where
neighbouring identifiers are equal. Everything here avoids that.
"""

from collections.abc import Iterator, KeysView, Sequence, Set, ValuesView
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from dask.array.utils import meta_from_array

from dask_sketch.errors import MissingPathError
from dask_sketch.features.layout import Layout
from dask_sketch.io.inputs import open_rows, opened
from dask_sketch.kernels.hashing import hash_bytes, utf8
from dask_sketch.kernels.words import MISSING
from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.partitions import lazy_array
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.frames import is_frame, listed
from dask_sketch.summaries.words import runs, value_words


@dataclass(frozen=True, eq=False)
class Columns:
    """What an item is made of: how many values, and their labels if they had any."""

    count: int
    layout: Layout | None = None

    def _labels(self) -> Any:
        if self.layout is None or self.count == 1:
            return None
        layout = self.layout
        if layout.container == "table":
            return layout.names
        if all(variable.size == 1 for variable in layout.variables):  # a table in all but name
            return [variable.name for variable in layout.variables]
        coords = {name: c.values.astype(str).tolist() for name, c in layout.coords.items()}
        return [(v.name, v.dims, v.shape) for v in layout.variables], coords

    def joined(self, other: "Columns | None") -> "Columns":
        """The columns of both sets of items, which must be the same."""
        if other is None:
            return self
        if self.count != other.count:
            raise ValueError(
                f"Items of {other.count} value(s) cannot be compared with items of {self.count}. "
                "Each row is one item: pass the same columns, or .ravel() an array to make each "
                "value an item."
            )
        mine, theirs = self._labels(), other._labels()
        if mine and theirs and mine != theirs:
            raise ValueError(
                "The two sets of items have differently named or ordered columns. Select the "
                "same columns in the same order."
            )
        return other if other.layout is not None else self


def is_single(value: Any) -> bool:
    """Whether `value` is one value, not a collection or a path object."""
    if isinstance(value, str | bytes | bytearray) or getattr(value, "ndim", None) == 0:
        return True
    return not any(hasattr(value, name) for name in ("__iter__", "shape", "__fspath__"))


def _from_sequence(data: Sequence[Any]) -> np.ndarray:
    if data and isinstance(data[0], np.ndarray):
        kinds = {(getattr(row, "dtype", "?"), getattr(row, "shape", None)) for row in data}
        if len(kinds) == 1:
            return np.stack(data)
    if data and isinstance(data[0], list | tuple | np.ndarray):
        # Iterating keeps NumPy's own scalars, where astype(object) would make dates integers.
        return np.array([list(row) if isinstance(row, np.ndarray) else row for row in data], object)
    return np.fromiter(data, object, len(data))


def as_collection(data: Any) -> Any:
    """Python's and Arrow's containers as NumPy or pandas ones, and paths opened."""
    if not isinstance(data, list | tuple | dict | pa.Table | pa.RecordBatch):
        try:
            data = opened(data, keep_ids=False)
        except MissingPathError as error:
            raise MissingPathError(f"{error} For text that is an item, use a list.") from None
    if is_single(data):
        raise TypeError(f"Expected a collection of items, not {data!r}. Put it in a list.")
    if isinstance(data, Set | KeysView | ValuesView | Iterator | dict):
        data = list(data)
    if isinstance(data, Sequence):
        return _from_sequence(data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pd.Series(pd.arrays.ArrowExtensionArray(data))
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.to_pandas(types_mapper=pd.ArrowDtype)
    if isinstance(data, pd.MultiIndex):
        return data.to_frame(allow_duplicates=True)
    if isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data)
    return _unmasked(data)


def _column(series: pd.Series, hashed: bool) -> np.ndarray:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series.to_numpy()
    if hashed and dtype.type in (str, bytes):
        # An int64 is its own word, so the text can be hashed here, straight from Arrow's buffer.
        buffer, offsets, present = utf8(series)
        return np.where(present, hash_bytes(buffer, offsets), MISSING).view(np.int64)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    if isinstance(dtype, pd.CategoricalDtype) and not series.hasnans:
        return _column(pd.Series(dtype.categories), hashed)[series.cat.codes.to_numpy()]
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype") and not series.hasnans:
        return series.to_numpy(dtype.numpy_dtype)
    return series.astype(object).to_numpy()


def _records(frame: pd.DataFrame, hashed: bool) -> np.ndarray:
    """A frame as a 1-D array of records, so that each column keeps its own type."""
    columns = [_column(series, hashed) for _, series in frame.items()]
    return columns[0] if len(columns) == 1 else np.asarray(np.rec.fromarrays(columns))


def _open_table(frame: Any, like: Layout | None, hashed: bool) -> tuple[Rows, Columns]:
    table = frame.to_frame() if frame.ndim == 1 else frame
    names = [str(name) for name in table.columns]
    if not names:
        raise ValueError("The table has no columns. Check the selection.")
    if like is not None and like.container == "table" and like.size > 1 and names != like.names:
        if sorted(names) != sorted(like.names):
            raise ValueError(
                f"The summary was made from the columns {listed(like.names)}, and this table has "
                f"{listed(names)}. Select or rename them to match."
            )
        table, names = table[[table.columns[names.index(name)] for name in like.names]], like.names
    if isinstance(table, pd.DataFrame):
        rows, records = open_rows(table[[]], numeric=False), chunked(_records(table, hashed))
    else:
        rows = open_rows(table, numeric=False)
        records = lazy_array(table, partial(_records, hashed=hashed), np.empty(0, object))
    return replace(rows, parts=(records,)), Columns(len(names), Layout.of_table(names))


def _unmasked(array: np.ndarray) -> np.ndarray:
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if array.dtype.kind in "Mm":
        return array.filled(array.dtype.type("NaT"))
    return np.ma.filled(array if array.dtype.kind in "fc" else array.astype(object), np.nan)


def _joinable(chunk: np.ndarray, hashed: bool) -> np.ndarray:
    values = _unmasked(chunk).ravel()
    exact = value_words(values).view(np.int64) if hashed else np.fromiter(values, object)
    return exact.reshape(chunk.shape)


def _exact_parts(rows: Rows, hashed: bool) -> Rows:
    """Words or objects, where the engine would bring unlike or masked values to a common type."""
    masked = any(isinstance(meta_from_array(part), np.ma.MaskedArray) for part in rows.parts)
    if not masked and len({part.dtype for part in rows.parts}) == 1:
        return rows
    dtype = np.int64 if hashed else object
    parts = (
        part.map_blocks(_joinable, hashed, meta=np.empty((0,) * part.ndim, dtype))
        for part in rows.parts
    )
    return replace(rows, parts=tuple(parts))


def count_columns(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """The number of values in a row of this shape."""
    return sum(run.shape[1] for run in runs(np.empty((0, *shape), dtype)))


def open_items(
    data: Any, sample_dims: Any, known: Columns | None, *, hashed: bool
) -> tuple[Rows, Columns]:
    """Rows from what `as_collection` gives, with their columns in the order of the `known` ones.

    `hashed` lets values be replaced by their words.
    """
    like = None if known is None else known.layout
    if is_frame(data) and sample_dims is None:
        return _open_table(data, like, hashed)
    labelled = isinstance(data, xr.DataArray | xr.Dataset)
    if isinstance(data, xr.DataArray) and known is not None and known.count == 1:
        like, sample_dims = None, sample_dims or data.dims
    rows = open_rows(data, sample_dims=sample_dims, like=like if labelled else None, numeric=False)
    count = count_columns((rows.n_columns,), rows.parts[0].dtype)
    if count == 0:
        raise ValueError("The data has no columns. Check the selection.")
    return _exact_parts(rows, hashed), Columns(count, rows.layout)
