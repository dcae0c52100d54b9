"""`open_rows`: whatever the user passed, as `Rows`."""

import warnings
from dataclasses import replace
from typing import Any

import xarray as xr

from dask_sketch.errors import SketchWarning
from dask_sketch.features.layout import Layout
from dask_sketch.io.declared import open_numbers
from dask_sketch.io.opening import is_openable, open_source
from dask_sketch.io.tables.common import named
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources import annotated, matching
from dask_sketch.sources.aligned import per_row
from dask_sketch.sources.arrays import check_real, open_array
from dask_sketch.sources.arrow import as_series, is_arrow
from dask_sketch.sources.columns import id_among, listed
from dask_sketch.sources.cubes import open_cube
from dask_sketch.sources.frames import POSITIONAL, is_frame, open_frame
from dask_sketch.sources.vectors import each_alone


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
) -> Rows:
    """`data` as chunked rows. No row is read.

    Labelled data is matched by name to `like`. With `numeric=False`, any dtype passes, and a
    1-D array is one column. With `private`, no row changes how another is read, and no message
    tells anything of the rows. With `annotations`, a table's index and text come along.
    """
    if isinstance(data, Rows) and weights is None and by is None and person is None:
        return data
    if is_openable(data) and (numeric or not isinstance(data, list | tuple)):  # else, texts
        names_ids = like is not None and like.container == "table" and id_among(like.names)
        data = open_source(
            data, private=private, find_ids=not names_ids, matrix=annotated.matrix_of(like)
        )
    elif numeric and is_arrow(data):  # one column, which may hold vectors
        data = as_series(data, private)
        data.attrs[POSITIONAL] = True
    elif numeric and private:
        data = each_alone(data)
    data, weights = _named(data, weights, "weights")
    data, by = _named(data, by, "by")
    data, person = _named(data, person, "person")
    data, sample_dims, ordered = matching.in_column_order(data, like, sample_dims)
    if isinstance(data, xr.DataArray | xr.Dataset):
        data, wanted = annotated.with_genes_of(like, data), None if ordered else like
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
            data, numeric=numeric, like=like, private=private, annotations=annotations
        )
        rows = replace(rows, index=getattr(data, "index", None) if rows.in_memory else None)
    else:
        rows = open_numbers(data, private=private) if numeric else open_array(data, numeric=False)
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
    persons = None if person is None else per_row(person, rows, "person", private=True)
    groups = None if by is None else per_row(by, rows, "by", private=private)
    return replace(rows, weights=weights, groups=groups, persons=persons)


def peek(data: Any, **options: Any) -> Rows:
    """`open_rows` without its warnings, which `sketch` is about to give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SketchWarning)
        return open_rows(data, **options)
