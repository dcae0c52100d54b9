"""Values that go with each row, such as weights and group labels."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dask_sketch.sources.arrays import chunked, from_zarr
from dask_sketch.sources.frames import is_frame, lazy_values, listed
from dask_sketch.sources.rows import Rows


def _broadcast(values: xr.DataArray, template: xr.DataArray, name: str) -> Any:
    extra = [dim for dim in values.dims if dim not in template.dims]
    if extra:
        raise ValueError(
            f"{name} varies along {listed(extra)}, but there is one for each row, and rows run "
            f"along {listed(template.dims)}. To weigh features, multiply the data by the square "
            "root of their weights."
        )
    try:
        values = xr.align(values, template, join="exact", copy=False)[0]
    except ValueError:
        raise ValueError(
            f"{name} is not on the data's coordinates. Derive it from the data, or reindex it."
        ) from None
    return values.variable.set_dims(dict(template.sizes)).transpose(*template.dims).data


def per_row(values: Any, rows: Rows, name: str) -> da.Array:
    """`values` as a lazy array chunked like `rows`."""
    if isinstance(values, xr.DataArray):
        labelled = rows.template is not None
        values = _broadcast(values, rows.template, name) if labelled else values.data
    elif isinstance(values, zarr.Array):
        values = from_zarr(values)
    elif is_frame(values) and hasattr(values, "to_dask_array"):
        values = lazy_values(values)
    if np.ma.is_masked(values):
        held = values.astype(float if values.dtype.kind == "f" or name != "by" else object)
        values = held.filled(np.nan)
    if not isinstance(values, da.Array):
        values = np.asarray(values)

    if rows.n_rows is None or np.isnan(values.size):
        if isinstance(values, da.Array) and values.numblocks == tuple(map(len, rows.chunks)):
            return values
        raise ValueError(
            f"{name} cannot be matched with rows whose chunk lengths are unknown. Pass it as a "
            "lazy array with the same chunks, or call compute_chunk_sizes() on both."
        )
    if values.shape == (rows.n_rows,) and not isinstance(values, da.Array):
        values = values.reshape(rows.shape)
    if values.shape != rows.shape:  # the message gives no count, which privacy may be hiding
        raise ValueError(
            f"{name} differs from the rows in length or shape. Pass one value for each row."
        )
    if isinstance(values, da.Array):
        return values.rechunk(rows.chunks)
    return chunked(values, values.ndim, rows.chunks)
