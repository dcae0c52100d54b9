"""Arrow tables and polars frames as pandas frames, with no value changed on the way."""

import json
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.sources.vectors import is_number_type

_MASKED = {
    pa.bool_(): pd.BooleanDtype(),
    **{
        pa.type_for_alias(name.lower()): pd.api.types.pandas_dtype(name)
        for bits in (8, 16, 32, 64)
        for name in (f"Int{bits}", f"UInt{bits}")
    },
}


def is_polars(data: Any, *kinds: str) -> bool:
    """Whether `data` is of one of these polars classes. polars itself is not imported."""
    return any(
        kind.__name__ in kinds and kind.__module__.startswith("polars")
        for kind in type(data).__mro__
    )


def is_arrow(data: Any) -> bool:
    """Whether `data` is a table or a column of Arrow or polars that is in memory."""
    in_arrow = isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray)
    return in_arrow or is_polars(data, "DataFrame", "Series")


def arrow_typed(frame: Any, private: bool) -> Any:
    """A polars frame, lazy or not, without 128-bit integers, which Arrow lacks.

    They become decimals, or text if one has 39 digits. Under privacy no value may decide that.
    """
    polars = sys.modules["polars"]
    wide = [name for name, kind in frame.collect_schema().items() if str(kind).endswith("Int128")]
    for name in wide:
        digits = polars.col(name).cast(polars.String).str.strip_prefix("-").str.len_bytes()
        text = private or (frame.lazy().select(digits.max()).collect().item() or 0) > 38
        frame = frame.cast({name: polars.String if text else polars.Decimal(38, 0)})
    return frame


def _from_pandas(schema: pa.Schema, key: str) -> list[Any]:
    """One of the lists that pandas keeps with a table that it wrote."""
    try:
        return list(json.loads((schema.metadata or {})[b"pandas"])[key])
    except (KeyError, TypeError, ValueError):
        return []


def period_columns(schema: pa.Schema) -> dict[str, pd.PeriodDtype]:
    """The columns that pandas wrote from periods."""
    saved = {c["field_name"]: str(c["numpy_type"]) for c in _from_pandas(schema, "columns")}
    periods = [name for name in schema.names if saved.get(name, "").startswith("period[")]
    return {name: pd.PeriodDtype(saved[name]) for name in periods}


def has_numbered_columns(schema: pa.Schema) -> bool:
    """Whether pandas wrote the table from columns that were named by whole numbers."""
    levels = [level["numpy_type"] for level in _from_pandas(schema, "column_indexes")]
    names = set(schema.names).difference(index_columns(schema))
    return levels == ["int64"] and all(name.removeprefix("-").isdecimal() for name in names)


def index_columns(schema: pa.Schema) -> dict[str, Any]:
    """The columns that pandas wrote for an index, and the index's name for each."""
    stored = [name for name in _from_pandas(schema, "index_columns") if name in schema.names]
    stored = stored or [name for name in schema.names if name.startswith("__index_level_")]
    return {name: None if name.startswith("__index_level_") else name for name in stored}


def counted_index(schema: pa.Schema, n_rows: int) -> pd.RangeIndex | None:
    """An index that pandas wrote as its start and step alone, if it still fits the rows."""
    try:
        (saved,) = _from_pandas(schema, "index_columns")
        index = pd.RangeIndex(saved["start"], saved["stop"], saved["step"], name=saved["name"])
    except (KeyError, TypeError, ValueError):
        return None
    return index if len(index) == n_rows else None


def plain_type(kind: pa.DataType) -> pa.DataType:
    """`kind` without the ways of storing it that pandas and Arrow's functions may lack."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    return plain_type(kind.storage_type) if isinstance(kind, pa.BaseExtensionType) else kind


def _as_lists(views: Any) -> pa.Array:
    """List views, which pandas cannot hold and Arrow does not cast reliably, as lists."""
    views = views.combine_chunks() if isinstance(views, pa.ChunkedArray) else views
    offsets = np.append(0, np.cumsum(pc.list_value_length(views).fill_null(0), dtype=np.int64))
    return pa.LargeListArray.from_arrays(offsets, views.flatten(), mask=views.is_null())


def _column(values: Any, nullable: bool, fixed: bool) -> Any:
    if pa.types.is_dictionary(values.type) and not fixed:
        return values.to_pandas().array
    if pa.types.is_dictionary(values.type) and is_number_type(values.type.value_type):
        return pd.arrays.ArrowExtensionArray(values)  # categories are not amounts
    if values.type == pa.uuid():
        values = pa.chunked_array(
            [[cell and str(cell) for cell in values.to_pylist()]], pa.string()
        )
    if isinstance(values.type, pa.ListViewType | pa.LargeListViewType):
        values = _as_lists(values)
    kind = plain_type(values.type)
    values = values if kind == values.type else values.cast(kind)
    if kind in _MASKED:
        return values.to_pandas(types_mapper=_MASKED.get if nullable else None).array
    if kind in (pa.string(), pa.large_string()) and fixed:
        return pd.arrays.ArrowStringArray(values.cast(pa.large_string()))
    times = pa.types.is_timestamp(kind) or pa.types.is_duration(kind)
    kept = pa.types.is_decimal(kind) or (pa.types.is_nested(kind) and not pa.types.is_struct(kind))
    if kept or (fixed and not times and not pa.types.is_floating(kind)):
        return pd.arrays.ArrowExtensionArray(values)
    return values.to_pandas().array


def to_frame(
    table: pa.Table, nullable: Collection[str] | None = None, first_row: int = 0
) -> pd.DataFrame:
    """`table` as a frame. Whole numbers and booleans with gaps get pandas' nullable dtypes.

    Given the columns that are `nullable`, the dtypes follow from the schema alone, and so are
    the same for any rows.
    """
    fixed = nullable is not None
    columns = [
        _column(values, values.null_count > 0 if nullable is None else name in nullable, fixed)
        for name, values in zip(table.column_names, table.columns, strict=True)
    ]
    rows = pd.RangeIndex(first_row, first_row + table.num_rows)
    frame = pd.DataFrame(dict(enumerate(columns)), rows, copy=False)
    frame.columns = pd.Index(table.column_names, object)
    return frame


def as_series(column: Any, private: bool) -> pd.Series:
    """A column of Arrow or polars, or a table that has only one, as a series."""
    name = getattr(column, "name", None) or "value"
    if is_polars(column, "DataFrame", "Series"):
        frame = column.to_frame(name) if is_polars(column, "Series") else column
        column = arrow_typed(frame, private).to_arrow()
    if isinstance(column, pa.Table | pa.RecordBatch):
        if column.num_columns != 1:
            raise ValueError(f"Expected one column, and got {column.num_columns}. Choose one.")
        name, column = column.column_names[0], column.column(0)
    return to_frame(pa.table([column], [name]), [name] if private else None)[name]
