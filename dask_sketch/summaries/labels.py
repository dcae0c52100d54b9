"""Items as lines of JSON, so that a summary can keep a few of them with no pickle."""

import json
from typing import Any

import numpy as np
import scipy.sparse

from dask_sketch.summaries.words import plain, runs

_READERS = {
    "bytes": bytes.fromhex,
    "complex": complex,
    "M": lambda count, unit: np.datetime64(count, unit),
    "m": lambda count, unit: np.timedelta64(count, unit),
}


def _encode(value: Any) -> Any:
    if isinstance(value, np.bool_ | np.integer | np.floating) and value.dtype.kind != "m":
        value = value.item()
    if isinstance(value, int | float | str):
        return value if value == value else None
    value = plain(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        unit, step = np.datetime_data(value.dtype)
        return (
            None
            if np.isnat(value)
            else [value.dtype.kind, int(value.astype(np.int64)) * step, unit]
        )
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, np.complexfloating):
        return ["complex", float(value.real), float(value.imag)]
    if isinstance(value, np.number):
        return _encode(value)
    return None if value is None else str(value)


def to_lines(values: Any) -> list[bytes]:
    """A line for each row of a 2-D NumPy or CSR array. Values of rare types become text."""
    parts = runs(values.toarray() if scipy.sparse.issparse(values) else values)
    parts = [run if run.dtype.kind in "Mm" else run.tolist() for run in parts]
    rows = ([_encode(value) for run in row for value in run] for row in zip(*parts, strict=True))
    return [json.dumps(row).encode() for row in rows]


def from_line(line: bytes) -> Any:
    """The value, or the row as a tuple."""
    row = [_READERS[v[0]](*v[1:]) if isinstance(v, list) else v for v in json.loads(line)]  # type: ignore[operator]
    return row[0] if len(row) == 1 else tuple(row)
