"""Putting a scan's answers on the names and coordinates of the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dask_sketch.features.categories import Category
from dask_sketch.features.layout import COLUMN, Layout
from dask_sketch.sampling.coreset import Candidates
from dask_sketch.sources.columns import listed
from dask_sketch.sources.coordinates import decode, unflatten

ROW = "row"


def as_array(labels: Sequence[Hashable]) -> np.ndarray:
    """Labels as an array of their own type, or of objects."""
    return pd.Index(list(labels), tupleize_cols=False).to_numpy()


def in_order(labels: Sequence[Hashable]) -> list[Hashable]:
    """Groups' labels, sorted; as text, if they do not compare."""
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return sorted(labels, key=str)


def binned(counts: np.ndarray, edges: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
    """A histogram along `bin`, which follows `dims`."""
    left, right = edges[:-1], edges[1:]
    coords = {"bin": (left + right) / 2, "left": ("bin", left), "right": ("bin", right)}
    return xr.DataArray(counts, coords, (*dims, "bin"), "count")


def category_counts(
    category: Category, table: np.ndarray, groups: Sequence[Hashable] | None, error: float
) -> pd.Series:
    """From each group's counts of the category's values, and last of its gaps."""
    table = np.rint(table).astype(np.int64)
    index, missing = pd.Index(category.labels, name=category.name), table[0, -1].item()
    if groups is not None:
        index = pd.MultiIndex.from_product([as_array(groups), index], names=["group", index.name])
        missing = dict(zip(groups, table[:, -1].tolist(), strict=True))
    counts = pd.Series(table[:, :-1].ravel(), index, name="count")
    counts.attrs = {"error": error, "missing": missing}
    return counts


def column_names(layout: Layout | None, n_columns: int) -> pd.Index:
    """A name for each column, masked or not: its own, its grid cell's coordinates, or its place."""
    if layout is None:
        return pd.RangeIndex(n_columns, name="column")
    if layout.column_names is not None:
        return pd.Index(layout.column_names, name="column")
    names = []
    for variable in layout.variables:
        words = np.array([f"{variable.name}:" if len(layout.variables) > 1 else ""], object)
        for dim, length in zip(variable.dims, variable.shape, strict=True):
            labels = decode(layout.coords[dim]).values if dim in layout.coords else range(length)
            words = np.add.outer(words, np.array([f" {dim}={x!s}" for x in labels], object)).ravel()
        names += [word.strip().removesuffix(":") for word in words]
    return pd.Index(names, name="column")


def place_of(column: Hashable | Mapping[str, Any], layout: Layout | None, n_columns: int) -> int:
    """The place of a column, given its name, its place, or the coordinates of a grid cell."""
    if isinstance(column, Mapping) and layout is not None:
        places = unflatten(np.arange(n_columns), replace(layout, keep=None), (), "place")
        cell = dict(column)
        try:
            if isinstance(places, xr.Dataset):
                places = places[cell.pop("variable", next(iter(places)))]
            numeric = {dim: at for dim, at in cell.items() if places[dim].dtype.kind == "f"}
            others = {dim: at for dim, at in cell.items() if dim not in numeric}
            return int(places.sel(others).sel(numeric, method="nearest").item())
        except (KeyError, ValueError):
            dims = [dim for variable in layout.variables for dim in variable.dims]
            raise ValueError(
                f"{column!r} is not one grid cell. Give a coordinate for each of {listed(dims)}, "
                'and name one of several variables with "variable".'
            ) from None
    names = column_names(layout, n_columns)
    if str(column) in names:
        return int(np.flatnonzero(names == str(column))[0])
    if isinstance(column, int | np.integer) and -n_columns <= column < n_columns:
        return int(column) % n_columns
    raise ValueError(
        f"There is no column {column!r}. Pass a place from 0 to {n_columns - 1}, or one of "
        f"{listed(names)}."
    )


def with_errors(
    values: np.ndarray, errors: np.ndarray, layout: Layout | None, dims: tuple[str, ...]
) -> xr.DataArray | xr.Dataset:
    """`values` on the columns' coordinates, with `errors` as one more coordinate."""
    found, bounds = (unflatten(array, layout, dims, "value") for array in (values, errors))
    if isinstance(found, xr.Dataset) and len(found) > 1:
        return found.assign_coords({f"error_{name}": bounds[name].variable for name in found})
    if isinstance(found, xr.Dataset):
        (name,) = found
        found, bounds = found[name], bounds[name]
    return found.assign_coords(error=bounds.variable)


def rows_array(rows: Candidates, weights: np.ndarray, layout: Layout | None) -> xr.DataArray:
    """Sampled rows on the columns' coordinates, with their labels, positions and `weights`."""
    values = rows.rows.toarray() if scipy.sparse.issparse(rows.rows) else rows.rows
    own = {dim for variable in (layout.variables if layout else ()) for dim in variable.dims}
    dim = f"{ROW}_" if ROW in own or ROW in rows.labels else ROW
    result = unflatten(values, layout, (dim,), "rows")
    if isinstance(result, xr.Dataset):
        if len({array.dims for array in result.values()}) > 1:
            result = result.to_stacked_array(COLUMN, [dim])
        elif len(result) > 1:
            result = result.to_dataarray().transpose(dim, ...)
        else:
            (result,) = result.data_vars.values()
    elif layout is not None:
        result.name = layout.variables[0].name
    coords = {name: labels for name, labels in rows.labels.items() if name not in result.coords}
    coords |= {"position": rows.positions, "weight": weights}
    return result.assign_coords({name: (dim, labels) for name, labels in coords.items()})
