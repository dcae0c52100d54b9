"""Rows that are lists of numbers: a column of embeddings, or Python's own lists."""

import numbers
import re
from collections import Counter
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from dask_sketch.errors import warn

_ELEMENT = re.compile(r"(.*)\[(\d+)\]", re.DOTALL)
_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def element_names(name: Hashable, width: int) -> list[str]:
    """What the features of a vector column are called."""
    return [f"{name}[{i}]" for i in range(width)]


def column_of(feature: str) -> str | None:
    """The vector column that a name from `element_names` stands for."""
    found = _ELEMENT.fullmatch(feature)
    return found[1] if found else None


def is_number_type(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds real numbers."""
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(test(kind) for test in tests)


def is_vector_type(kind: Any) -> bool:
    """Whether an Arrow type, or a pandas dtype, holds lists of numbers."""
    kind = getattr(kind, "pyarrow_dtype", kind)
    return isinstance(kind, _LISTS) and is_number_type(kind.value_type)


def as_float(cell: Any) -> float:
    """A Python object as a number, or NaN. No object makes it fail."""
    if isinstance(cell, numbers.Real | Decimal | np.bool_):
        try:
            return float(cell)
        except (OverflowError, TypeError, ValueError):
            pass
    return np.nan


def length_of(cell: Any) -> int:
    """The length of a list, a tuple or a 1-D array, and 0 for anything else."""
    is_row = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim == 1)
    return len(cell) if is_row else 0


def lengths(column: pd.Series) -> np.ndarray:
    """Each cell's length, and 0 for a gap."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return np.asarray(pc.list_value_length(pa.array(column)).fill_null(0))
    return np.fromiter(map(length_of, column), np.int64, len(column))


def usual_length(lengths: np.ndarray) -> tuple[int, float]:
    """The commonest length other than 0, and the share of those that have it."""
    counts = Counter(lengths[lengths > 0].tolist())
    length, count = counts.most_common(1)[0] if counts else (0, 0)
    return length, count / max(counts.total(), 1)


def stack_objects(cells: Iterable[Any], count: int, width: int) -> np.ndarray:
    """Python's lists as rows. One of another length gives NaN, and so does what is no number."""
    rows = np.full((count, width), np.nan)
    for row, cell in zip(rows, cells, strict=True):
        if length_of(cell) == width:
            typed = isinstance(cell, np.ndarray) and cell.dtype.kind in "biuf"
            plain = typed or set(map(type, cell)) == {float}
            row[:] = cell if plain else list(map(as_float, cell))
    return rows


def stack(column: pd.Series, width: int, dtype: DTypeLike, *, private: bool) -> np.ndarray:
    """The vectors as rows, with NaN for a gap. Privacy takes any other length for a gap."""
    found = lengths(column)
    fits = found == width
    if not private and (odd := found[~fits & (found > 0)]).size:
        raise ValueError(
            f"Column {column.name!r} holds vectors of {width} numbers, and one of {odd[0]}. Leave "
            "out the rows of another length."
        )
    if not isinstance(column.dtype, pd.ArrowDtype):
        return stack_objects(column, len(column), width).astype(dtype, copy=False)
    lists = pa.array(column)
    flat = pc.list_flatten(lists if fits.all() else lists.filter(fits))
    values = np.asarray(flat.cast(pa.from_numpy_dtype(dtype), safe=False)).reshape(-1, width)
    if fits.all():
        return values
    rows = np.full((len(column), width), np.nan, dtype)
    rows[fits] = values
    return rows


def each_alone(data: Any) -> Any:
    """Lists of rows, or an array of objects, as floats: what is no number is NaN.

    This is for privacy, as NumPy would take one dtype from all the rows. Anything else has a type
    of its own, and is given back as it is.
    """
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim > 1:
        cells = np.ma.filled(data, np.nan).flat
        return np.fromiter(map(as_float, cells), np.float64, data.size).reshape(data.shape)
    if not isinstance(data, list | tuple):
        return data
    width = usual_length(np.fromiter(map(length_of, data), np.int64))[0]
    firsts = (row[0] for row in data if length_of(row))
    warn(
        "A list has no shape of its own, so the number of columns is guessed from its rows, and no "
        "noise hides that guess. Pass a NumPy array or a frame."
    )
    if 2 * sum(not isinstance(cell, list | tuple | np.ndarray) for cell in firsts) <= len(data):
        return data  # it is not a table
    return stack_objects(data, len(data), width)
