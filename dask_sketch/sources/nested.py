"""Python's own objects as rows under privacy, where NumPy would take a dtype from them all."""

from typing import Any

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.sources import vectors


def each_alone(data: Any) -> Any:
    """Lists of rows, or an array of objects, as floats: what is no number is NaN.

    Anything else has a type of its own, and is given back as it is.
    """
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim > 1:
        cells = np.ma.filled(data, np.nan).flat
        return np.fromiter(map(vectors.as_float, cells), np.float64, data.size).reshape(data.shape)
    if not isinstance(data, list | tuple):
        return data
    width = vectors.usual_length(np.fromiter(map(vectors.length_of, data), np.int64))[0]
    firsts = (row[0] for row in data if vectors.length_of(row))
    warn(
        "A list has no shape of its own, so the number of columns is guessed from its rows, and no "
        "noise hides that guess. Pass a NumPy array or a frame."
    )
    if 2 * sum(not isinstance(cell, list | tuple | np.ndarray) for cell in firsts) <= len(data):
        return data  # it is not a table
    return vectors.stack_objects(data, len(data), width)
