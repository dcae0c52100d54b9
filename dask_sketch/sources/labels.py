"""Labels of groups and persons, read so that one never changes how another is read."""

import numbers
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal, InvalidOperation
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.features.categories import Category
from dask_sketch.sources.arrow import plain_type
from dask_sketch.sources.undeclared import UndeclaredArray

_LONGEST_NUMBER = 64
_STORED_MANY_WAYS = datetime, np.datetime64, timedelta, np.timedelta64, Decimal
_TRUTHS = {b"0": ("False", "false"), b"1": ("True", "true")}


def identity(label: Any) -> bytes | None:
    """One label as bytes. 7, 7.0 and "7" are one person, whichever type a chunk gave them.

    No label makes it fail: one that cannot be written is missing.
    """
    if isinstance(label, bytes):
        return label
    try:
        if not isinstance(label, str):
            if pd.isna(label) is True or pd.isna(label) is np.True_:
                return None
            if isinstance(label, numbers.Real | np.bool_) and not isinstance(label, np.timedelta64):
                number: Any = label
                whole = abs(number) < np.inf and number % 1 == 0
                label = int(number) if whole else float(number)  # float32 prints otherwise
            label = str(label)
        return label.encode("utf-8", "surrogatepass")
    except (ArithmeticError, RecursionError, ValueError):  # such as too many digits to print
        return hex(label).encode() if isinstance(label, int) else None


def _in_one_form(label: Any) -> Any:
    """A time, a duration or a decimal as text that shows no unit, time zone or trailing zero.

    Those can differ between chunks, and a person with two names would get two caps.
    """
    if not isinstance(label, _STORED_MANY_WAYS):
        return label
    with suppress(ArithmeticError, ValueError):  # what cannot be converted stays as it is
        if isinstance(label, Decimal):
            if label.is_finite() and abs(label.adjusted()) < _LONGEST_NUMBER:
                return str(int(label)) if label == int(label) else f"{label:f}".rstrip("0")
        elif pd.isna(label):
            return None
        elif isinstance(label, timedelta | np.timedelta64):
            return str(pd.Timedelta(label))
        else:
            instant = pd.Timestamp(label).to_datetime64() if isinstance(label, datetime) else label
            return str(np.datetime_as_string(instant, "auto"))
    return label


def _as_bytes(labels: np.ndarray) -> pa.Array:
    """`identity` of each label. The quick ways give the same bytes, so no row affects another."""
    if labels.dtype.kind in "iu":
        return pa.array(labels).cast(pa.large_string()).cast(pa.large_binary())
    if labels.dtype.kind in "OUT":
        labels = labels.astype(object, copy=False)
        if pd.api.types.infer_dtype(labels, skipna=False) in ("string", "bytes"):
            try:
                return pa.array(labels, pa.large_binary())
            except (UnicodeError, pa.ArrowException):  # a lone surrogate
                pass
    return pa.array([identity(_in_one_form(label)) for label in labels], pa.large_binary())


def identities(labels: Any) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the distinct labels as bytes. A missing or empty label has code -1."""
    labels = np.asarray(labels)
    if labels.dtype.kind in "biufmM":  # convert each distinct value once
        labels, places = np.unique(labels, return_inverse=True)
    else:
        places = np.arange(len(labels))
    text = _as_bytes(labels)
    encoded = pc.if_else(pc.equal(pc.binary_length(text), 0), None, text).dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy()[places], encoded.dictionary


def joint_labels(*columns: np.ndarray) -> np.ndarray:
    """One label for each row, which two rows share only if they agree in all the `columns`.

    It is missing if any of its parts is. Each part follows its length, so that ("1", "23") differs
    from ("12", "3") whatever characters the labels hold.
    """
    pieces = []
    for column in columns:
        codes, distinct = identities(np.ravel(column))
        text = distinct.take(pa.array(codes, mask=codes < 0))
        pieces += [pc.binary_length(text).cast(pa.large_string()).cast(text.type), text]
    joined = pc.binary_join_element_wise(*pieces, pa.scalar(b":", pa.large_binary()))
    return joined.to_numpy(zero_copy_only=False).reshape(np.shape(columns[0]))


def label_dtype(dtype: Any) -> np.dtype:
    """The dtype of `label_array` for a column of `dtype`."""
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)


def _value(scalar: pa.Scalar) -> Any:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):  # a date past the year 9999, or text that is not UTF-8
        return None


def label_array(column: pd.Series | pd.Index) -> np.ndarray:
    """A column as an array. pandas would make floats of whole numbers, if one were missing."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return column.to_numpy()
    if isinstance(column.array, UndeclaredArray):
        return column.array.text.to_numpy(object, na_value=None)
    if isinstance(dtype, pd.CategoricalDtype):
        known = np.append(dtype.categories.astype(object).to_numpy(), [None])
        return known[column.array.codes]
    # Inside a struct or a list, pandas makes those floats even when it is asked for objects.
    if not (
        isinstance(dtype, pd.ArrowDtype) and pa.types.is_nested(plain_type(dtype.pyarrow_dtype))
    ):
        with suppress(OverflowError, ValueError, pa.ArrowException):
            return column.to_numpy(object, na_value=None)
    return np.fromiter(map(_value, pa.array(column)), object, len(column))


def _readings(text: str, with_dates: bool) -> list[Any]:
    """What a cell of a text file may stand for, if the public labels are not text."""
    if text.lower() in ("true", "false"):
        return [text.lower() == "true"]
    readings: list[Any] = []
    if len(text) <= _LONGEST_NUMBER:
        try:
            number = Decimal(text)
            if number.is_finite():  # a whole number must match exactly, however large
                readings.append(number if number == number.to_integral_value() else float(number))
        except InvalidOperation:
            if with_dates and (when := pd.to_datetime(text, "coerce", format="ISO8601")) == when:
                readings.append(when)
    return readings


def _forms(label: Any) -> list[Any]:
    """The other ways in which a table may store a public label."""
    if isinstance(label, str):  # an accent can be stored with its letter, or after it
        return [normalize(form, label) for form in ("NFC", "NFD")]
    if isinstance(label, datetime):
        return [label.date()] if label is not pd.NaT and label.time() == time() else []
    return [datetime.combine(label, time())] if isinstance(label, date) else []


def _spellings(label: Any) -> list[str]:
    """What a label that is not text may be called. A gap may have made True into 1.0."""
    if (name := identity(label)) is None:
        return []
    return [name.decode(errors="replace"), *_TRUTHS.get(name, ())]


def places(labels: np.ndarray, public: Sequence[Any]) -> np.ndarray:
    """Each label's place in `public`, or -1. Text and the number or date that it spells match.

    No type is inferred, and objects are looked up one by one: pandas may take two that differ
    for the same.
    """
    known = {label: at for at, label in enumerate(public)}
    for label, at in list(known.items()):
        for form in _forms(label):
            known.setdefault(form, at)
    spelled = not all(isinstance(label, str) for label in known)
    named = any(isinstance(label, str) for label in known)
    with_dates = any(hasattr(label, "year") for label in known)
    texts: dict[str, int] = {}

    def place(label: Any) -> int:
        try:
            found = known.get(label, -1)
            if found < 0 and named and not isinstance(label, str):
                return next((known[text] for text in _spellings(label) if text in known), -1)
            if found >= 0 or not spelled or not isinstance(label, str):
                return found
            if label not in texts:
                readings = _readings(label, with_dates)
                texts[label] = next((known[value] for value in readings if value in known), -1)
            return texts[label]
        except (ArithmeticError, TypeError, ValueError):  # such as a list, which is no label
            return -1

    if labels.dtype.kind not in "biufmM":
        return np.fromiter(map(place, labels.tolist()), np.int64, len(labels))
    codes, distinct = pd.factorize(pd.Index(labels) if labels.dtype.kind in "mM" else labels)
    return np.array([*map(place, distinct), -1])[codes]


def one_hot(column: pd.Series, category: Category) -> np.ndarray:
    """A row for each cell, with a 1 for its category, or for "other". A gap gives NaN."""
    dtype = column.dtype
    in_arrow = getattr(dtype, "storage", None) == "pyarrow" and pd.api.types.is_string_dtype(dtype)
    if in_arrow or isinstance(dtype, pd.CategoricalDtype):  # look up each distinct value once
        codes, distinct = column.factorize()
        labels = label_array(distinct)
    else:
        codes, labels = np.arange(len(column)), label_array(column)
    found = places(labels, category.labels)
    unknown = np.flatnonzero(found < 0)
    found[unknown] = np.where(identities(labels[unknown])[0] < 0, -1, category.other)
    found = np.append(found, -1)[codes]
    rows = (found[:, None] == np.arange(len(category.labels))).astype(np.float64)
    rows[found < 0] = np.nan
    return rows
