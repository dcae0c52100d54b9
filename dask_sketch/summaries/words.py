"""Each item as a 64-bit word. Equal values get equal words, whatever their type or byte order."""

import datetime
import numbers
import uuid
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from dask_sketch.kernels import words as kernels
from dask_sketch.kernels.hashing import hash_strings
from dask_sketch.kernels.jit import read_only

_SLICE = 2**16  # values converted at a time, so that they stay in the cache
_KNOWN_BY_TEXT = uuid.UUID, datetime.time, pd.Period, pd.Interval
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9, "ps": 10**12, "fs": 10**15, "as": 10**18}


def _pairs(first: np.ndarray, second: np.ndarray, kind: np.uint64) -> np.ndarray:
    out = np.empty(len(first), np.uint64)
    kernels.pair_words(value_words(first), value_words(second), kind, out)
    return out


def _times(values: np.ndarray) -> np.ndarray:
    """Words of (seconds, attoseconds), which no unit overflows."""
    unit, kind = np.datetime_data(values.dtype)[0], values.dtype.kind
    ticks = _TICKS.get(unit, 1)
    counts = values.astype(f"{kind}8[{unit if ticks > 1 else 's'}]").view(np.int64)
    seconds, rest = np.divmod(counts, ticks)
    out = _pairs(
        seconds, rest * (10**18 // ticks), kernels.DATE if kind == "M" else kernels.DURATION
    )
    return np.where(np.isnat(values), kernels.MISSING, out)


def _complex(values: np.ndarray) -> np.ndarray:
    real, imaginary = value_words(values.real), value_words(values.imag)
    out = np.where(
        values.imag == 0, real, _pairs(real.view("i8"), imaginary.view("i8"), kernels.COMPLEX)
    )
    return np.where(np.isnan(values), kernels.MISSING, out)


def _exact_number(value: Any) -> Any:
    """An int64, uint64 or float64 that equals `value`, or else a `Fraction`."""
    try:
        ratio = Fraction(*value.as_integer_ratio())
    except (OverflowError, ValueError):  # infinite, or NaN
        return np.float64(value)
    if ratio.denominator == 1 and -(2**63) <= ratio < 2**64:
        return np.int64(ratio.numerator) if ratio < 2**63 else np.uint64(ratio.numerator)
    return (
        np.float64(ratio)
        if abs(ratio) <= np.finfo(float).max.item() and float(ratio) == ratio
        else ratio
    )


def plain(value: Any) -> Any:
    """`value` as None, text, bytes, a NumPy scalar, or an object that its text identifies."""
    if value is None or value is pd.NA or value is pd.NaT or value is np.ma.masked:
        return None
    if isinstance(value, int | Decimal | Fraction | np.longdouble):
        return _exact_number(value)
    if isinstance(value, str | bytes | np.number | np.bool_ | np.datetime64):
        return value
    if isinstance(value, numbers.Complex):
        return np.asarray(value)[()]
    if isinstance(value, datetime.date):
        return pd.Timestamp(value).to_datetime64()  # in UTC, if it has a zone
    if isinstance(value, datetime.timedelta):
        return pd.Timedelta(value).to_timedelta64()
    if isinstance(value, bytearray):
        return bytes(value)
    if isinstance(value, pd.Interval) and isinstance(value.left, numbers.Real):
        return pd.Interval(float(value.left), float(value.right), value.closed)
    if isinstance(value, _KNOWN_BY_TEXT) or type(value).__module__.startswith("cftime"):
        return value
    raise TypeError(
        f"Cannot hash a value of type {type(value).__name__}. Pass numbers, text, bytes or dates, "
        "alone or in rows of one length."
    )


def _by_type(values: np.ndarray, types: list[Any]) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Each type, where it occurs, and the values there."""
    distinct = {kind: number for number, kind in enumerate(set(types))}
    if len(distinct) == 1:
        yield types[0], slice(None), values
        return
    labels = np.fromiter(map(distinct.__getitem__, types), np.intp, len(types))
    for kind, number in distinct.items():
        where = np.flatnonzero(labels == number)
        yield kind, where, values[where]


def _unusual(values: np.ndarray) -> np.ndarray:
    """Objects that have to be looked at one by one."""
    simple = np.fromiter(map(plain, values), object, len(values))
    # A dtype compares equal to too many things to be a key; its name does not.
    types = [
        v.dtype.str if isinstance(v, np.number | np.bool_ | np.datetime64) else type(v)
        for v in simple
    ]
    out = np.empty(len(values), np.uint64)
    for kind, where, group in _by_type(simple, types):
        if isinstance(kind, str):
            out[where] = value_words(np.array(group.tolist(), kind))
        elif kind is type(None):
            out[where] = kernels.MISSING
        elif issubclass(kind, str | bytes):
            out[where] = hash_strings(group)
        else:
            texts = [f"{getattr(value, 'calendar', '')} {value}" for value in group]
            out[where] = hash_strings(texts, int(kernels.OTHER))
    return out


def _objects(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values), np.uint64)
    for kind, where, group in _by_type(values, list(map(type, values))):
        if kind in (str, bytes):
            out[where] = hash_strings(group)
        elif kind in (int, float, bool, np.int64, np.float64):
            try:
                out[where] = value_words(group.astype(np.int64 if kind is int else kind))
            except OverflowError:
                out[where] = _unusual(group)
        else:
            out[where] = _unusual(group)
    return out


def _convert(values: np.ndarray) -> np.ndarray:
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind in "bi" or (kind == "u" and size < 8):
        return values.astype(np.int64, copy=False).view(np.uint64)
    if kind in "uf" and size <= 8:
        out = np.empty(len(values), np.uint64)
        convert = kernels.float_words if kind == "f" else kernels.unsigned_words
        convert(read_only(values.astype(f"{kind}8", copy=False)), out)
        return out
    if kind in "SU":
        return hash_strings(values)
    if kind in "Mm":
        return _times(values)
    if kind == "c":
        return _complex(values)
    return _objects(values.astype(object, copy=False))


def value_words(values: np.ndarray) -> np.ndarray:
    """A read-only uint64 word for each value of a 1-D array."""
    if values.dtype == np.int64 or len(values) <= _SLICE:
        return read_only(_convert(values))
    out = np.empty(len(values), np.uint64)
    for start in range(0, len(values), _SLICE):
        out[start : start + _SLICE] = _convert(values[start : start + _SLICE])
    return read_only(out)


def runs(values: np.ndarray) -> list[np.ndarray]:
    """Rows as 2-D runs of columns, each of one type. A record's fields are its columns."""
    if values.dtype.names is None:
        return [values.reshape(len(values), int(np.prod(values.shape[1:])))]
    return [run for name in values.dtype.names for run in runs(values[name])]


def item_words(values: Any) -> np.ndarray:
    """A read-only word for each row of a 2-D NumPy or CSR array. One column keeps its words."""
    n_rows = values.shape[0]
    if scipy.sparse.issparse(values):
        if values.shape[1] == 1:
            return value_words(values.toarray().ravel())
        values, out = values.copy(), np.zeros(n_rows, np.uint64)
        values.sum_duplicates()
        columns, ends = values.indices.astype(np.int64), values.indptr.astype(np.int64)
        kernels.add_entries(value_words(values.data), columns, ends, out)
        return read_only(out)
    parts = runs(values)
    if sum(run.shape[1] for run in parts) == 1:
        return value_words(parts[0][:, 0])
    out, first_column = np.zeros(n_rows, np.uint64), 0
    for run in parts:
        step = max(1, _SLICE // max(run.shape[1], 1))
        for start in range(0, n_rows, step):
            part = run[start : start + step]
            words = value_words(part.ravel()).reshape(part.shape)
            kernels.add_columns(words, first_column, out[start : start + step])
        first_column += run.shape[1]
    return read_only(out)
