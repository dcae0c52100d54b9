"""`feature_weights=`: from whatever the user gave to one weight for each column."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.features.layout import COLUMN, Layout
from dask_sketch.sources.columns import listed
from dask_sketch.sources.coordinates import snapped_index, unflatten

_LATITUDE_NAMES = ("lat", "latitude", "lats", "nav_lat", "xlat", "tlat", "lat_rho")
_LATITUDE_UNITS = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")
# A weight this small a share of the largest, below zero, is zero but for rounding. The cosine of
# 90° in float32 is -4e-8.
_ROUNDING = 1e-6


def column_weights(given: Any, layout: Layout | None, n_columns: int) -> np.ndarray | None:
    """The weight of each of the `n_columns` in use, or None if none is `given`."""
    if given is None:
        return None
    weights = _of_every_column(given, layout, n_columns)
    if layout is not None and layout.keep is not None:
        weights = weights[layout.keep]
    if not np.isfinite(weights).all():
        raise ValueError(
            "feature_weights is NaN or infinite for a column that holds values. Give it a weight, "
            "which may be zero."
        )
    return _checked(weights)


def weights_before_masking(given: Any, layout: Layout | None, n_columns: int) -> np.ndarray | None:
    """The weight of every column, checked before any row is read.

    The columns that hold no values are not known yet, and theirs may be NaN. That counts as zero.
    """
    if given is None:
        return None
    weights = _of_every_column(given, layout, n_columns)
    return _checked(np.where(np.isnan(weights), 0.0, weights))


def _checked(weights: np.ndarray) -> np.ndarray:
    if weights.min() < -_ROUNDING * max(weights.max(), 0.0) or np.isinf(weights).any():
        raise ValueError(
            "Some feature_weights are negative or infinite. They must be finite, and zero or "
            "more. If they are cosines, convert the latitudes to radians first."
        )
    if not weights.max() > 0:
        raise ValueError("All the feature_weights are zero. Give some column a positive weight.")
    return np.maximum(weights, 0.0)


def _of_every_column(given: Any, layout: Layout | None, n_columns: int) -> np.ndarray:
    """A weight for each column, masked ones included."""
    if isinstance(given, pd.Series):
        is_named = layout is not None and given.index.dtype.kind != "i"
        given = given.to_dict() if is_named else given.to_numpy()
    if layout is None:
        if isinstance(given, str | Mapping):
            raise ValueError(
                "These feature_weights need the data's latitude or names, and a plain array has "
                "neither. Pass xarray data or a table, or one weight for each column."
            )
        return _in_order(given, np.ones(n_columns, bool))

    blank = unflatten(np.zeros(layout.size), replace(layout, keep=None), (), "weights")
    grids = dict(blank.data_vars) if isinstance(blank, xr.Dataset) else {"": blank}
    if isinstance(given, Mapping):  # which a Dataset is
        return _by_name(given, layout, grids)
    if isinstance(given, str | xr.DataArray):
        return np.concatenate([_on_grid(given, grid) for grid in grids.values()])
    if len(grids) > 1 and np.shape(given) == (len(grids),):
        return np.repeat(_numbers(given), [grid.size for grid in grids.values()])
    if np.ndim(given) > 1:
        return np.concatenate([_on_grid(given, grid) for grid in grids.values()])
    return _in_order(given, np.ones(layout.size, bool) if layout.keep is None else layout.keep)


def _numbers(given: Any) -> np.ndarray:
    try:
        return np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            'feature_weights must be "coslat", numbers, or a dict of those by name.'
        ) from None


def _in_order(given: Any, keep: np.ndarray) -> np.ndarray:
    """From one number for each column, or for each of those that `keep` marks."""
    values = _numbers(given).ravel()
    if len(values) == len(keep):
        return values
    if len(values) != keep.sum():
        raise ValueError(
            f"feature_weights has {len(values):,} value(s), and the data has {len(keep):,} "
            "columns. Pass one for each column, or a DataArray along some of the dimensions."
        )
    weights = np.zeros(len(keep))
    weights[keep] = values
    return weights


def _by_name(
    given: Mapping[Any, Any], layout: Layout, grids: dict[Any, xr.DataArray]
) -> np.ndarray:
    """From a weight for some variables or named columns. The others have the weight 1."""
    given = {str(name): value for name, value in given.items()}
    by_column = layout.container != "dataset" and layout.column_names
    names = by_column or [str(v.name) for v in layout.variables if v.name is not None]
    if unknown := sorted(given.keys() - set(names)):
        raise ValueError(
            f"feature_weights names {listed(unknown)}, which the data does not have. It has "
            f"{listed(names) or 'no named variables or columns'}."
        )
    values = [given.get(name, 1.0) for name in names]
    if not names:
        return np.ones(layout.size)
    if by_column:
        return _numbers(values)
    return np.concatenate(list(map(_on_grid, values, grids.values())))


def _on_grid(given: Any, grid: xr.DataArray) -> np.ndarray:
    """`given` at each point of one variable's feature dimensions, flattened."""
    if isinstance(given, str):
        if given != "coslat":
            raise ValueError(
                f'feature_weights={given!r} is not known. Pass "coslat", or the weights themselves.'
            )
        given = np.cos(_latitude(grid))
    if not isinstance(given, xr.DataArray):
        values = _numbers(given)
        try:
            return np.broadcast_to(values, grid.shape).ravel()
        except ValueError:
            raise ValueError(
                f"feature_weights has the shape {values.shape}, and the features have "
                f"{dict(grid.sizes)}. Pass that shape, or a DataArray."
            ) from None
    if given.ndim == 1 and grid.dims == (COLUMN,):  # a table's columns have no dimension's name
        given = given.rename({given.dims[0]: COLUMN}) if given.dims != grid.dims else given
    if extra := [dim for dim in given.dims if dim not in grid.dims]:
        raise ValueError(
            f"feature_weights varies along {listed(extra)}, but the features run along "
            f"{listed(grid.dims) or 'no dimension'}. To weigh rows, pass weights= to fit."
        )
    for dim in given.dims:
        given = _aligned(given, grid, dim)
    return _numbers(given.variable.set_dims(dict(grid.sizes)).transpose(*grid.dims).values).ravel()


def _aligned(given: xr.DataArray, grid: xr.DataArray, dim: Any) -> xr.DataArray:
    """`given` at the labels that `grid` has along `dim`, or by position if either has none."""
    if dim in given.indexes and dim in grid.indexes:
        found, wanted = given.indexes[dim], grid.indexes[dim]
        found = snapped_index(found, wanted)
        if found.equals(wanted):
            return given
        if found.is_unique and ((places := found.get_indexer(wanted)) >= 0).all():
            return given.isel({dim: places})
    elif given.sizes[dim] == grid.sizes[dim]:
        return given
    raise ValueError(
        f"feature_weights is not on the data's {dim!r} coordinate. Derive it from the data, or "
        "reindex it."
    )


def _latitude(grid: xr.DataArray) -> xr.DataArray:
    """In radians. On a grid with a rotated pole, a cell's area goes by the grid's own latitude."""
    rotated, plain = [], []
    for name, coordinate in grid.coords.items():
        standard_name = coordinate.attrs.get("standard_name")
        if standard_name == "grid_latitude" or name == "rlat":
            rotated.append(coordinate)
        elif (
            standard_name == "latitude"
            or coordinate.attrs.get("units", "").lower() in _LATITUDE_UNITS
            or str(name).lower() in _LATITUDE_NAMES
        ):
            plain.append(coordinate)
    found = [c for c in rotated + plain if c.dtype.kind in "fiu" and c.ndim]
    if not found:
        raise ValueError(
            'feature_weights="coslat" found no latitude among the coordinates of the features '
            f"({listed(list(grid.coords)) or 'there are none'}). Name it 'lat' or 'latitude', or "
            "pass the weights themselves. If each row has a latitude, pass weights= to fit."
        )
    latitude = found[0].astype(np.float64)
    if not found[0].attrs.get("units", "").lower().startswith("rad"):
        latitude = np.deg2rad(latitude)
    if (abs(latitude) > np.pi / 2 * (1 + _ROUNDING)).any():
        raise ValueError(
            f'feature_weights="coslat" takes {found[0].name!r} for the latitude, but it goes past '
            "90 degrees. Correct it, or pass the weights themselves."
        )
    return latitude
