"""The door for input.

`opened` turns a path into data, and `open_rows` turns any data into `Rows`.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dask_sketch.core.loading import load
from dask_sketch.engine.capping import rowwise
from dask_sketch.errors import silenced
from dask_sketch.features.categories import Category, Declared, declared
from dask_sketch.features.layout import Layout, are_places, names_of
from dask_sketch.io.earlier_steps import warn_of_earlier_steps
from dask_sketch.io.files.base import ReadOptions
from dask_sketch.io.files.patterns import is_paths
from dask_sketch.io.files.registry import format_holding
from dask_sketch.io.opening import open_path
from dask_sketch.io.tables.common import named
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources import annotated, matching
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrays import check_real, from_zarr, open_array
from dask_sketch.sources.arrow import as_series, is_arrow
from dask_sketch.sources.columns import id_among, listed
from dask_sketch.sources.cubes import open_cube
from dask_sketch.sources.frames import POSITIONAL, is_frame, open_frame
from dask_sketch.sources.labels import joint_labels
from dask_sketch.sources.masking import applied
from dask_sketch.sources.missing import decoder_for, ignoring_extremes, zarr_attrs
from dask_sketch.sources.stored import check_written, is_stored, open_stored
from dask_sketch.sources.vectors import each_alone
from dask_sketch.store import is_saved

_MOST_PERSON_COLUMNS = 16  # a longer list is of labels, one for each row


def opened(
    data: Any,
    storage_options: dict[str, Any] | None = None,
    *,
    like: Layout | None = None,
    private: bool = False,
    keep_ids: bool = True,
    allow_saved: bool = False,
    before_reading: Callable[[], None] | None = None,
    categories: Declared | None = None,
) -> Any:
    """What paths, or an open file, group or store, hold. Anything else is given back as it is.

    With `keep_ids`, results for the rows are labelled as the source is: by the ids beside a table's
    vectors, and not at all for an Arrow table. Without it, this is what `open_data` gives. `like`
    chooses an AnnData's matrix, and says whether the ids were a fitted column. With `allow_saved`,
    the path of one of our own files gives the saved object. `before_reading` may raise, to refuse
    data before any of it is read.
    """
    if not is_paths(data) and format_holding(data) is None:
        return data
    if allow_saved and isinstance(data, str | os.PathLike) and is_saved(data, storage_options):
        return load(data, storage_options=storage_options)
    if before_reading is not None:
        before_reading()
    ids_are_fitted = like is not None and like.container == "table" and id_among(like.names)
    find_ids = keep_ids and not (private or ids_are_fitted)
    options = ReadOptions(private=private, find_ids=find_ids, matrix=annotated.matrix_of(like))
    options = replace(options, categories=_categories(categories, like))
    found = open_path(data, options, storage_options)
    if keep_ids and is_arrow(data) and not any(found.index.names):
        found.attrs[POSITIONAL] = True
    return found


def _categories(given: Declared | None, like: Layout | None) -> tuple[Category, ...]:
    """The declared categories, or those that `like` has settled."""
    categories = declared(given)
    if like is None:
        return categories
    if categories and set(categories) != set(like.categories):
        raise ValueError(
            "categories differs from that of the earlier sketch, scan or model, which settles "
            "it. Leave it out."
        )
    return like.categories


def _open_numbers(data: Any, private: bool) -> Rows:
    """The rows of an unlabelled array of numbers, unpacked and with NaN in its gaps."""
    if is_stored(data) and np.dtype(getattr(data, "dtype", float)).kind in "biuf":
        if not private:
            check_written(data)
        return open_stored(data)
    if isinstance(data, zarr.Array):
        data = applied(decoder_for(data.dtype, zarr_attrs(data), netcdf=False), from_zarr(data))
    elif isinstance(data, list | tuple) and any(map(np.ma.is_masked, data)):
        data = np.ma.stack(data)
    return open_array(data, numeric=True)


def _named(data: Any, name: Any, argument: str) -> tuple[Any, Any]:
    """Take the column or variable that `name` names out of `data`: (the rest, its values)."""
    if not isinstance(name, str):
        return data, name
    if is_frame(data) and data.ndim == 2:
        known = list(data.columns)
        if len(found := [name] if name in known else list(named(known, name))) == 1:
            return data.drop(columns=found), data[found[0]]
        if name == data.index.name:
            return data, data.index.to_series()
    elif isinstance(data, xr.DataArray | xr.Dataset):
        known = list(data.variables if isinstance(data, xr.Dataset) else data.coords)
        if name in known:
            return (data if name in data.coords else data.drop_vars(name)), data[name]
    else:
        known = []
    source, _, part = name.rpartition(".")
    if source and (source in known or (is_frame(data) and source == data.index.name)):
        data, dates = _named(data, source, argument)  # a part of a date, as in "time.month"
        if not part.startswith("_") and hasattr(getattr(dates, "dt", None), part):
            return data, getattr(dates.dt, part)
    if names := annotated.names_on(data):
        if name in names.columns:
            return data, annotated.annotation(data, name)
        known += list(names.columns)
    raise ValueError(
        f"{argument}={name!r} names no column or variable (there is {listed(known) or 'none'}). "
        "Pass one of those, or an array with a value for each row."
    )


def _names_in(data: Any) -> list[Any]:
    """The columns, variables and annotations of `data` that `_named` can take out."""
    if is_frame(data) and data.ndim == 2:
        return [*data.columns, data.index.name]
    if isinstance(data, xr.DataArray | xr.Dataset):
        names = list(data.variables if isinstance(data, xr.Dataset) else data.coords)
    else:
        names = []
    return names + list(getattr(annotated.names_on(data), "columns", ()))


def _person_columns(
    whole: Any, rest: Any, person: Any, features: list[str]
) -> tuple[Any, list[Any]]:
    """`rest` without the columns that `person` names, and the values of each in `whole`.

    `rest` is `whole` without its weights and groups, as a person's hospital may be their group too.
    Columns among the declared `features` stay.
    """
    lists_names = (
        isinstance(person, list | tuple)
        and len(person) <= _MOST_PERSON_COLUMNS
        and all(isinstance(item, str) for item in person)
        and not set(person).isdisjoint(_names_in(whole))
    )
    if not (lists_names or isinstance(person, str)):
        return rest, [] if person is None else [person]
    columns = []
    for name in person if lists_names else [person]:
        is_taken = name in _names_in(whole) and name not in _names_in(rest)
        if is_taken or (lists_names and name in features):
            values = _named(whole, name, "person")[1]
        else:
            rest, values = _named(rest, name, "person")
        columns.append(values)
    return rest, columns


def _persons(columns: list[Any], rows: Rows) -> da.Array | None:
    """Whose each row is, from the columns that together say so."""
    labels = [per_row(values, rows, "person", private=True) for values in columns]
    if len(labels) > 1:
        return rowwise(joint_labels, *labels, dtype=object)
    return labels[0] if labels else None


def open_rows(
    data: Any,
    *,
    sample_dims: Any = None,
    weights: Any = None,
    by: Any = None,
    person: Any = None,
    like: Layout | None = None,
    numeric: bool = True,
    private: bool = False,
    annotations: bool = False,
    categories: Declared | None = None,
) -> Rows:
    """`data` as chunked rows. No row is read.

    Labelled data is matched by name to `like`. With `numeric=False`, any dtype passes, and a
    1-D array is one column. With `private`, no row changes how another is read, and no message
    tells anything of the rows. With `annotations`, a table's index and text come along.
    """
    if isinstance(data, Rows) and weights is None and by is None and person is None:
        return data
    if private:
        warn_of_earlier_steps(data)
    if numeric or not isinstance(data, list | tuple):  # else its strings are texts, not paths
        data = opened(data, like=like, private=private, categories=categories)
    if numeric and is_arrow(data):  # one column, which may hold vectors
        data = as_series(data, private)
        data.attrs[POSITIONAL] = True
    elif numeric and private:
        data = each_alone(data)
    whole = data
    data, weights = _named(data, weights, "weights")
    one_hot = _categories(categories, like)
    if categories and not is_frame(data):
        raise ValueError(
            f"categories names columns of a table, and this is a {type(data).__name__}. Pass a "
            "frame or a table's path."
        )
    is_feature = isinstance(by, str) and any(one.name == by for one in one_hot)
    rest, by = _named(data, by, "by")
    data = data if is_feature else rest
    data, person_columns = _person_columns(whole, data, person, [one.name for one in one_hot])
    data, sample_dims, ordered = matching.in_column_order(data, like, sample_dims)
    if isinstance(data, xr.DataArray | xr.Dataset):
        data, wanted = annotated.with_genes_of(like, data), None if ordered else like
        with ignoring_extremes(private):
            rows = open_cube(data, sample_dims, numeric=numeric, like=wanted, private=private)
    elif names := annotated.names_on(data):
        rows = annotated.open_annotated(data, names, sample_dims, numeric=numeric, like=like)
    elif sample_dims is not None:
        raise ValueError(
            f"sample_dims is for xarray data, and this is a {type(data).__name__}, whose rows "
            "run along its first axis. Leave sample_dims out."
        )
    elif is_frame(data):
        rows = open_frame(
            data,
            numeric=numeric,
            like=like,
            private=private,
            annotations=annotations,
            categories=one_hot,
        )
        rows = replace(rows, index=getattr(data, "index", None) if rows.in_memory else None)
    else:
        with ignoring_extremes(private):
            rows = _open_numbers(data, private) if numeric else open_array(data, numeric=False)
    if not ordered:
        matching.check_unmatched(rows.layout, like)
    if like is not None and like.keep is not None and rows.n_columns == like.size:
        rows = replace(rows, layout=like)  # unlabelled rows of the full width take the mask too
    if numeric and rows.n_columns == 0:
        count = "n" if private else rows.n_rows
        raise ValueError(
            f"The data has 0 feature(s) (shape=({count}, 0)) while a minimum of 1 is "
            "required. Check the selection."
        )
    if weights is not None:
        weights = per_row(weights, rows, "weights", private=private)
        check_real(weights.dtype, "weights")
    groups = None if by is None else per_row(by, rows, "by", private=private)
    return replace(rows, weights=weights, groups=groups, persons=_persons(person_columns, rows))


def peek(data: Any, **options: Any) -> Rows:
    """`open_rows` without its warnings, which `sketch` is about to give."""
    with silenced():
        return open_rows(data, **options)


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
