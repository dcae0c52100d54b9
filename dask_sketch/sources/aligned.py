"""Values that go with each row, such as weights and group labels."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dask_sketch.rows.blocks import Rows
from dask_sketch.rows.partitions import Match, lazy_array
from dask_sketch.sources.arrays import chunked, from_zarr
from dask_sketch.sources.arrow import as_series, is_arrow
from dask_sketch.sources.columns import as_floats, listed
from dask_sketch.sources.frames import is_frame, lazy_values
from dask_sketch.sources.labels import label_array, label_dtype
from dask_sketch.sources.masking import applied, decoder_of
from dask_sketch.sources.matching import in_index_order, in_row_order
from dask_sketch.sources.missing import decoder_for, ignoring_extremes, zarr_attrs
from dask_sketch.sources.stored import StoredArray, is_stored

_LABELS = ("by", "person")  # the arguments whose values are names, and not amounts


def _broadcast(values: xr.DataArray, template: xr.DataArray, name: str) -> da.Array | np.ndarray:
    extra = [dim for dim in values.dims if dim not in template.dims]
    if extra:
        raise ValueError(
            f"{name} varies along {listed(extra)}, but there is one for each row, and rows run "
            f"along {listed(template.dims)}. To weigh features, pass feature_weights= to the "
            "model, or multiply the data by the square root of their weights."
        )
    try:
        values = xr.align(values, template, join="exact", copy=False)[0]
    except ValueError:
        raise ValueError(
            f"{name} is not on the data's coordinates. Derive it from the data, or reindex it."
        ) from None
    return values.variable.set_dims(dict(template.sizes)).transpose(*template.dims).data


def _of_series(series: Any, labels: bool, private: bool, match: Match) -> da.Array | np.ndarray:
    dtype = series.dtype
    amounts = dtype.kind in "biuf" or dtype.type.__name__ == "Decimal"
    if labels:
        convert, dtype = label_array, label_dtype(dtype)
    elif amounts or (private and pd.api.types.is_object_dtype(dtype)):
        convert, dtype = as_floats, np.dtype(np.float64)
    else:
        return series if isinstance(series, pd.Series) else lazy_values(series, match)
    if isinstance(series, pd.Series):
        return convert(series)
    return lazy_array(series, convert, np.empty(0, dtype), match)


def _as_series(values: Any, labels: bool, private: bool) -> Any:
    """One column of any kind as a series, where NumPy would choose a dtype from its values."""
    if is_arrow(values):
        return as_series(values, private)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return values if isinstance(values, pd.MultiIndex) else pd.Series(values)
    if isinstance(values, list | tuple) and (private or (labels and np.ndim(values) == 1)):
        return pd.Series(np.fromiter(values, object, len(values)), dtype=object)
    objects = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    return pd.Series(values, dtype=object) if objects and private else values


def _unmasked(values: Any, labels: bool) -> np.ndarray:
    if values.dtype.kind in "mM":  # as objects, nanoseconds would be plain integers
        return values.filled(np.array("NaT", values.dtype))
    return values.astype(float if values.dtype.kind == "f" or not labels else object).filled(np.nan)


def per_row(values: Any, rows: Rows, name: str, *, private: bool = False) -> da.Array:
    """`values` as a lazy array chunked like `rows`. Under privacy, each is read alone."""
    labels = name in _LABELS
    values = in_row_order(values, rows, name, private)
    match = partial(in_index_order, name=name, private=private)
    nested = isinstance(values, list | tuple) and rows.n_sample_dims > 1
    if not nested or len(values) == rows.n_rows:
        values = _as_series(values, labels, private)
    with ignoring_extremes(private):
        if isinstance(values, xr.DataArray):
            labelled = rows.template is not None
            if not labels and (decoder := decoder_of(values.variable, name, private=private)):
                values = values.copy(data=applied(decoder, values.data))
            values = _broadcast(values, rows.template, name) if labelled else values.data
        elif isinstance(values, zarr.Array):
            decoder = (
                None if labels else decoder_for(values.dtype, zarr_attrs(values), netcdf=False)
            )
            values = applied(decoder, from_zarr(values))
        elif is_stored(values) and not labels:
            values = StoredArray(values)[...]
        elif is_frame(values) and values.ndim == 1:
            values = _of_series(values, labels, private, match)
        elif is_frame(values) and hasattr(values, "to_dask_array"):
            values = lazy_values(values, match)
    if np.ma.is_masked(values):
        values = _unmasked(values, labels)
    if not isinstance(values, da.Array):
        values = np.asarray(values)
        if private and not labels and values.dtype == object:
            values = as_floats(pd.Series(values.ravel(), dtype=object)).reshape(values.shape)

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
