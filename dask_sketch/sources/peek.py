"""The shape of the data, for choosing a sketch's size before `sketch` is called."""

import warnings
from typing import Any

from dask_sketch.errors import SketchWarning
from dask_sketch.sources.inputs import open_rows
from dask_sketch.sources.rows import Rows


def peek(data: Any, **options: Any) -> Rows:
    """`open_rows` without its warnings, which `sketch` is about to give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SketchWarning)
        return open_rows(data, **options)
