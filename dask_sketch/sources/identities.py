"""Labels that say whose row it is, in a form that is the same in every chunk."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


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


def _as_bytes(labels: np.ndarray) -> pa.Array:
    """`identity` of each label. The quick ways give the same bytes, so no row affects another."""
    if labels.dtype.kind in "iu":
        return pa.array(labels).cast(pa.large_string()).cast(pa.large_binary())
    if labels.dtype.kind in "OUT":
        labels = labels.astype(object, copy=False)
        if pd.api.types.infer_dtype(labels, skipna=False) == "string":
            try:
                return pa.array(labels, pa.large_binary())
            except (UnicodeError, pa.ArrowException):  # a lone surrogate
                pass
    return pa.array([identity(label) for label in labels], pa.large_binary())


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
