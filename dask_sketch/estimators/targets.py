"""Targets as further columns of the rows, and the labels of the columns that remain."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dask_sketch.features.layout import Layout, Variable, names_of
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrays import check_real, from_zarr
from dask_sketch.sources.frames import is_frame, listed
from dask_sketch.sources.vectors import each_alone, length_of


def are_names(y: Any) -> bool:
    """Whether `y` names columns, and does not hold a value for each row."""
    several = isinstance(y, list | tuple) and len(y) > 0
    return isinstance(y, str) or (several and all(isinstance(item, str) for item in y))


def values_in(X: Any, y: Any) -> Any:
    """The values of the columns, variables or coordinate of `X` that `y` names; else `y`."""
    if not are_names(y):
        return y
    names = y if isinstance(y, str) else list(y)
    if isinstance(X, xr.DataArray):
        for dim, index in X.indexes.items():
            if np.isin(names, index).all():
                return X.sel({dim: names}, drop=True)
    try:
        return X[names]
    except (IndexError, KeyError, TypeError):
        raise ValueError(f"y={y!r} names no column of X. Pass a value for each row.") from None


def dropped(X: Any, names: list[str], layout: Layout | None) -> Any:
    """A `DataArray` without the labelled columns that were targets, as a table's are ignored."""
    if not isinstance(X, xr.DataArray) or layout is None or layout.column_names is None:
        return X
    for dim in set(layout.variables[0].dims) & set(X.indexes):
        X = X.isel({dim: ~np.isin(names_of(X[dim].values), names)})
    return X


def _columns_of(y: Any, rows: Rows, private: bool) -> tuple[dict[str, Any], bool]:
    """Each target's name and values, and whether `y` is one target with no axis for that."""
    if isinstance(y, xr.Dataset) or (is_frame(y) and y.ndim == 2):
        return {str(name): y[name] for name in getattr(y, "data_vars", None) or y.columns}, False
    if private and isinstance(y, list | tuple):  # NumPy would let one value choose the rest's type
        if 2 * sum(map(bool, map(length_of, y))) <= len(y) or rows.n_sample_dims > 1:
            return {"y": y}, True
        y = each_alone(y)
    if not (is_frame(y) or isinstance(y, xr.DataArray) or hasattr(y, "chunks")):
        y = np.asanyarray(y)
        y = y.astype(float) if y.dtype.kind == "O" and not private else y
    name = str(getattr(y, "name", None) or "y") if is_frame(y) or hasattr(y, "dims") else "y"
    if y.ndim != rows.n_sample_dims + 1:
        return {name: y}, True
    if isinstance(y, xr.DataArray) and rows.template is not None:
        y = y.transpose(*(dim for dim in rows.template.dims if dim in y.dims), ...)
    y = from_zarr(y) if isinstance(y, zarr.Array) else y
    return {f"{name}{i}": y[..., i] for i in range(y.shape[-1])}, False


def joined(rows: Rows, y: Any, *, private: bool = False) -> tuple[Rows, Any]:
    """`rows` with `y` as their last columns, and the place of that column or a list of them."""
    columns, single = _columns_of(y, rows, private)
    parts = [per_row(values, rows, "y", private=private)[..., None] for values in columns.values()]
    for part in parts:
        check_real(part.dtype, "y")
    layout = rows.layout
    if layout is not None:
        keep = None if layout.keep is None else np.r_[layout.keep, [True] * len(parts)]
        taken = layout.names if layout.container == "table" else [v.name for v in layout.variables]
        for name in columns.keys() & set(taken):
            raise ValueError(
                f"{name!r} is both an input and the target. Pass y={name!r} to predict it from the "
                "other columns, or rename one of them."
            )
        if layout.container == "table":
            layout = replace(Layout.of_table([*layout.names, *columns]), keep=keep)
        else:
            added = tuple(Variable(name, (), ()) for name in columns)
            layout = replace(layout, variables=layout.variables + added, keep=keep)
    places = list(range(-len(parts), 0))
    return replace(rows, parts=(*rows.parts, *parts), layout=layout), places[
        0
    ] if single else places


def names_in_use(layout: Layout | None, n_columns: int) -> list[str]:
    """The name of each column in use: its own, its variable's, or else its place."""
    if layout is None:
        return [str(place) for place in range(n_columns)]
    names = layout.column_names or [str(v.name) for v in layout.variables for _ in range(v.size)]
    return [name for i, name in enumerate(names) if layout.keep is None or layout.keep[i]]


def find(target: Any, layout: Layout | None, n_columns: int) -> int | np.ndarray:
    """The place among the columns in use of one target, or an array of places for several."""
    names, places = names_in_use(layout, n_columns), []
    for item in target if np.ndim(target) else [target]:
        if isinstance(item, numbers.Integral) and not isinstance(item, bool):
            found = [int(item) % n_columns] if -n_columns <= int(item) < n_columns else []
        else:
            found = [at for at, name in enumerate(names) if name == item]
        if not found:
            raise ValueError(
                f"The target {item!r} is no column of numbers. Pass one of "
                f"{listed(list(dict.fromkeys(names)))}, or a place below {n_columns}."
            )
        places += found
    if not 0 < len(set(places)) == len(places) < n_columns:
        raise ValueError("Name each target once, and leave at least one column as an input.")
    return places[0] if len(places) == 1 and not np.ndim(target) else np.array(places)


def without(layout: Layout | None, target: np.ndarray) -> Layout | None:
    """The layout of the inputs, given the places of the targets among the columns in use."""
    if layout is None:
        return None
    used = np.ones(layout.size, bool) if layout.keep is None else layout.keep
    stays = ~np.isin(np.arange(layout.size), np.flatnonzero(used)[target])
    first, *others = layout.variables
    if not others and len(first.dims) == 1:
        coords = {
            name: replace(c, values=c.values[stays]) if c.dims else c
            for name, c in layout.coords.items()
        }
        layout = replace(
            layout, variables=(replace(first, shape=(int(stays.sum()),)),), coords=coords
        )
        keep = used[stays]
    else:  # a variable that is all target goes, and a part of one is masked
        sizes = [variable.size for variable in layout.variables]
        needed = [part.any() for part in np.split(stays, np.cumsum(sizes)[:-1])]
        variables = tuple(v for v, need in zip(layout.variables, needed, strict=True) if need)
        dims = {dim for variable in variables for dim in variable.dims}
        coords = {name: c for name, c in layout.coords.items() if set(c.dims) <= dims}
        layout = replace(layout, variables=variables, coords=coords)
        keep = (used & stays)[np.repeat(needed, sizes)]
    return replace(layout, keep=None if keep.all() else keep)
