"""A few points that the user gave, such as starting centres, in the order of the data's columns."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.features.layout import Layout, are_places, names_of
from dask_sketch.io.inputs import open_rows


def matched_points(points: Any, layout: Layout | None, name: str) -> Any:
    """A frame or xarray object as an array of the columns of `layout`; anything else as it is."""
    named = isinstance(points, pd.DataFrame) and not are_places(names_of(points.columns))
    if layout is None or not (named or isinstance(points, xr.DataArray | xr.Dataset)):
        return points
    try:
        rows = open_rows(points, like=layout)
    except ValueError as error:
        raise ValueError(f"{name} does not have the data's labels. {error}") from None
    parts = (part.compute(scheduler="threads").reshape(rows.n_rows, -1) for part in rows.parts)
    values = np.hstack(list(parts))
    return values if rows.keep is None else values[:, rows.keep]
