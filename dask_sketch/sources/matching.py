"""Putting labelled inputs in the order of the rows, or of the fitted columns, by their labels."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout, are_places, names_of, order_by_name
from dask_sketch.limits import MAX_COLUMNS
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources.coordinates import snapped_index
from dask_sketch.sources.frames import is_frame
from dask_sketch.typing import Dims


def _counts_up(index: pd.Index) -> bool:
    """Whether these are just 0, 1, 2…, which pandas gives to rows that have no labels."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _places(found: pd.Index, wanted: pd.Index, name: str, private: bool) -> Any:
    """Where in `found` each of `wanted` is; every place in turn, if labels have no more to say."""
    if found.equals(wanted):
        return slice(None)
    if private and (_counts_up(found) or _counts_up(wanted)):
        warn(
            f"{name} does not have the rows' index, so whether to match it by label or by place is "
            f"guessed, and no noise hides that guess. Pass {name} as a plain array, in their order."
        )
    if not private:  # what counts as rounding depends on the other rows' labels
        found = snapped_index(found, wanted)
        if found.equals(wanted):
            return slice(None)
    unlabelled = len(found) == len(wanted) and (_counts_up(found) or _counts_up(wanted))
    if found.nlevels == wanted.nlevels > 1 and {*found.names} == {*wanted.names} - {None}:
        found = found.reorder_levels(wanted.names)
    if found.is_unique and found.nlevels == wanted.nlevels and (wanted.is_unique or not unlabelled):
        places = found.get_indexer(wanted)
        if (places >= 0).all():
            if unlabelled and not private:  # as after a shuffle, when only one has a new index
                warn(
                    f"{name} has the rows' index in another order, and was matched by it. To take "
                    f"it in the order given, pass {name} as a plain array."
                )
            return places
    if unlabelled or _counts_up(found):
        return slice(None)
    raise ValueError(
        f"{name} is not on the data's coordinates or index: it lacks some rows' labels, or repeats "
        "them. Derive it from the data, reindex it, or pass a plain array in the rows' order."
    )


def _labels(array: xr.DataArray, dim: Hashable) -> pd.Index | None:
    if dim in array.indexes:
        return array.indexes[dim]
    return pd.Index(array[dim].values) if dim in array.coords else None


def _snapped(array: xr.DataArray, dim: Hashable, wanted: pd.Index) -> xr.DataArray:
    """`array`, with the labels along `dim` that are `wanted` but for rounding made exactly so."""
    found = array.indexes[dim]
    index = snapped_index(found, wanted)
    if index is found:
        return array
    if not isinstance(index, pd.MultiIndex):
        return array.assign_coords({dim: index})
    stacked = xr.Coordinates.from_pandas_multiindex(index, dim)
    return array.drop_vars([dim, *index.names]).assign_coords(stacked)


def in_index_order(
    values: pd.DataFrame | pd.Series, index: pd.Index, name: str, private: bool = False
) -> pd.DataFrame | pd.Series:
    """A pandas series or frame in the order of `index`."""
    return values.iloc[_places(values.index, index, name, private)]


def in_row_order(values: Any, rows: Rows, name: str, private: bool = False) -> Any:
    """A series, frame or `DataArray` in the order of the labels of `rows`; all else as it is."""
    template, index = rows.template, rows.index
    if isinstance(values, pd.Series | pd.DataFrame):
        if template is not None and template.ndim == 1:
            index = _labels(template, template.dims[0])
        elif (
            template is not None and {*values.index.names} == {*template.dims} and values.ndim == 1
        ):
            return in_row_order(values.to_xarray(), rows, name, private)
        return values if index is None else in_index_order(values, index, name, private)
    if not isinstance(values, xr.DataArray) or not values.ndim:
        return values
    if template is None:
        found = None if index is None else _labels(values, values.dims[0])
        return values if found is None else values[_places(found, index, name, private)]
    for dim in template.dims:
        if dim in values.indexes and (wanted := _labels(template, dim)) is not None:
            if not private:  # what counts as rounding depends on the other rows' labels
                values = _snapped(values, dim, wanted)
            values = values.isel({dim: _places(values.indexes[dim], wanted, name, private)})
    return values


def _order(found: list[str], like: Layout) -> list[int] | None:
    """The places in `found` of the fitted columns, or those in use; None if none is there."""
    names, present = like.column_names or [], set(found)
    if present.isdisjoint(names):
        return None
    if like.keep is not None and not present.issuperset(names):
        names = [name for name, used in zip(names, like.keep, strict=True) if used]
    return order_by_name(found, names)


def in_column_order(data: Any, like: Layout | None, sample_dims: Dims) -> tuple[Any, Any, bool]:
    """`data` with the columns of `like`, which another kind of container gave.

    Also gives the sample dimensions, and whether the columns are now known to be in order.
    """
    names = None if like is None else like.column_names
    if like is None or names is None:
        return data, sample_dims, False
    if is_frame(data) and data.ndim == 2 and like.container != "table":
        order = _order(names_of(data.columns), like)
        return data if order is None else data.iloc[:, order], sample_dims, order is not None
    array = data
    if isinstance(data, xr.Dataset) and len(data.data_vars) == 1:
        array = next(iter(data.data_vars.values()))
    if isinstance(array, xr.DataArray) and (like.container == "table" or len(like.variables) > 1):
        asked = [sample_dims] if isinstance(sample_dims, str) else sample_dims or []
        for dim in array.dims[::-1]:
            if dim in asked or dim not in array.coords or array.sizes[dim] > MAX_COLUMNS:
                continue
            found = names_of(array[dim].values)
            if not (are_places(found) or are_places(names) or set(found).isdisjoint(names)):
                order = _order(found, like)
                array = array if order is None else array.isel({dim: order})
                return array, sample_dims or [other for other in array.dims if other != dim], True
    return data, sample_dims, False


def check_unmatched(found: Layout | None, like: Layout | None) -> None:
    """Tell if columns that have names are about to be taken by position."""
    if found is None or like is None or found.coords is like.coords:
        return
    mine, theirs = found.column_names, like.column_names
    if mine is None or are_places(mine) or (theirs is not None and are_places(theirs)):
        return
    if theirs is None and not like.coords:
        return
    if theirs is not None and not set(mine).isdisjoint(theirs):
        _order(mine, like)  # refuses a part of the columns
        return
    warn(
        "The data's columns have none of the names that were fitted, so they are taken in order. "
        "Rename them to match, or pass a plain array if the order is right."
    )
