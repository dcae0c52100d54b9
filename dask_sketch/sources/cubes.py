"""xarray objects as rows. Nothing is stacked: each chunk is flattened where it is read."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout, Variable
from dask_sketch.rows.blocks import Rows
from dask_sketch.sources import coordinates, grid_mapping, images, masking
from dask_sketch.sources.arrays import check_real, check_width, chunked
from dask_sketch.sources.frames import listed

Cube = xr.DataArray | xr.Dataset
_REFERENCES = ("bounds", "climatology", "grid_mapping")
_TIME_WORDS = {"time", "times", "date", "dates", "datetime", "timestamp"}


def data_variables(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables that hold data: not cell bounds, and not grid mappings."""
    auxiliary = set()
    for variable in dataset.variables.values():
        for key in _REFERENCES:
            reference = variable.attrs.get(key) or variable.encoding.get(key) or ""
            auxiliary |= {word.rstrip(":") for word in str(reference).split()}
    return {
        str(name): array
        for name, array in dataset.data_vars.items()
        if name not in auxiliary
        and "grid_mapping_name" not in array.attrs
        and not str(name).endswith(("_bnds", "_bounds"))
        and array.ndim
    }


def _is_time(array: xr.DataArray, dim: str) -> bool:
    """Whether `dim` is a run of times, by its name, its labels or their CF attributes."""
    if array.sizes.get(dim, 0) < 2:
        return False
    if not _TIME_WORDS.isdisjoint(dim.lower().split("_")):
        return True
    if dim not in array.coords:
        return False
    labels = array[dim]
    return (
        labels.dtype.kind == "M"
        or (labels.dtype == object and not labels.chunks and hasattr(labels.data[0], "calendar"))
        or str(labels.attrs.get("axis")) == "T"
        or str(labels.attrs.get("standard_name")) == "time"
        or " since " in str(labels.attrs.get("units"))
    )


def _sample_dims(
    arrays: dict[Any, xr.DataArray], asked: Any, like: Layout | None
) -> tuple[str, ...]:
    every = list(dict.fromkeys(str(dim) for array in arrays.values() for dim in array.dims))
    if asked is not None:
        dims = (asked,) if isinstance(asked, str) else tuple(asked)
        if not dims or len(set(dims)) < len(dims) or not set(dims) <= set(every):
            raise ValueError(
                f"sample_dims={asked!r} must name distinct dimensions of the data: {listed(every)}."
            )
        return dims
    if like is not None:
        features = {dim for variable in like.variables for dim in variable.dims}
        rest = tuple(dim for dim in every if dim not in features)
        if rest and (like.container != "table" or len(rest) < len(every)):
            return like.sample_dims if set(rest) == set(like.sample_dims) else rest
    if declared := images.declared_dims(arrays.values()):
        return declared
    leading = {str(array.dims[0]) for array in arrays.values() if array.ndim}
    if len(leading) != 1:
        raise ValueError(
            "Say which dimensions index the rows, with sample_dims= (--sample-dims). "
            f"The data has {listed(every) or 'none'}."
        )
    dim = leading.pop()
    times = [other for other in every if any(_is_time(a, other) for a in arrays.values())]
    if times and dim not in times:
        warn(
            f"The rows are taken along {dim!r}, as it comes first, and {times[0]!r} among the "
            f"features. For a row at each time, pass sample_dims={times[0]!r} (--sample-dims); to "
            f"keep this, sample_dims={dim!r}."
        )
    return (dim,)


def _usable(
    arrays: dict[Any, xr.DataArray], dims: tuple[str, ...], numeric: bool
) -> dict[Any, xr.DataArray]:
    for name, array in arrays.items():
        if numeric and array.dtype.kind == "c":
            check_real(array.dtype, f"Variable {name!r}")
    kept = {
        n: a
        for n, a in arrays.items()
        if (a.dtype.kind in "biuf" or not numeric) and set(dims) <= set(a.dims)
    }
    left = [name for name in arrays if name not in kept]
    if not kept:
        raise ValueError(
            f"No variable holds numbers along all of {listed(dims)}: there is {listed(left)}. "
            "Choose other sample_dims."
        )
    if left:
        warn(f"Left out variables that are not numbers along {listed(dims)}: {listed(left)}.")
    return kept


def _layout(container: str, arrays: dict[Any, xr.DataArray], dims: tuple[str, ...]) -> Layout:
    variables, coords = [], {}
    for name, array in arrays.items():
        own = tuple(str(dim) for dim in array.dims if dim not in dims)
        shape = tuple(array.sizes[dim] for dim in own)
        attrs = coordinates.kept_attrs(array.attrs)
        attrs |= grid_mapping.as_attrs(array) if grid_mapping.is_spatial(array, own) else {}
        variables.append(Variable(name, own, shape, attrs))
        for key, coordinate in array.coords.items():
            if coordinate.ndim and set(coordinate.dims) <= set(own) and str(key) not in coords:
                coords[str(key)] = coordinates.encode(coordinate)
    return Layout(container, tuple(variables), coords, dims)


def _in_stacked_order(array: xr.DataArray, like: Layout, dim: str) -> xr.DataArray:
    """`array` with a stacked dimension in the order of `like`, if its levels allow that."""
    wanted = coordinates.stacked_index(like, dim)
    levels = [array[name].values for name in wanted.names]
    found = coordinates.snapped_index(pd.MultiIndex.from_arrays(levels, names=wanted.names), wanted)
    if found.equals(wanted) or not found.is_unique:
        return array
    places = found.get_indexer(wanted)
    return array.isel({dim: places}) if (places >= 0).all() else array


def _matched(
    array: xr.DataArray, variable: Variable, like: Layout, dims: tuple[str, ...]
) -> xr.DataArray:
    """`array` with its features in the order of `variable`, if they are the same features."""
    sizes = {str(dim): size for dim, size in array.sizes.items() if dim not in dims}
    expected = dict(zip(variable.dims, variable.shape, strict=True))
    if sizes != expected or not set(dims) <= set(array.dims):
        raise ValueError(
            f"The features have dimensions {sizes}, but the sketch was made from {expected}. "
            "Select or regrid the data to match, and check sample_dims."
        )
    # Index coordinates go first: putting them in order also moves the others.
    for name, known in sorted(like.coords.items(), key=lambda item: item[0] not in sizes):
        if not set(known.dims) <= set(sizes):
            continue
        along = {key for key, coordinate in array.coords.items() if coordinate.dims == known.dims}
        if known.levels and along.issuperset(known.levels):
            array = _in_stacked_order(array, like, name)  # each level is compared in its turn
            continue
        if name not in array.coords:
            continue
        found = coordinates.encode(array[name])
        if name in sizes and not coordinates.same_labels(known, found):
            rank = np.argsort(np.argsort(known.values, kind="stable"))
            array = array.isel({name: np.argsort(found.values, kind="stable")[rank]})
            found = coordinates.encode(array[name])
        if not coordinates.same_labels(known, found):
            raise ValueError(
                f"Coordinate {name!r} differs from the one that the sketch was made from. Select "
                "or interpolate the data onto the same coordinates."
            )
    return array.transpose(*dims, *variable.dims)


def _like(arrays: dict[Any, xr.DataArray], like: Layout, dims: tuple[str, ...]) -> list[Any]:
    if len(like.variables) == len(arrays) == 1 and None in (*arrays, like.variables[0].name):
        arrays = {like.variables[0].name: next(iter(arrays.values()))}
    absent = [variable.name for variable in like.variables if variable.name not in arrays]
    if absent:
        raise ValueError(
            f"The sketch was made from {listed(absent)}, and the data has {listed(list(arrays))}. "
            "Pass the same variables."
        )
    return [_matched(arrays[variable.name], variable, like, dims) for variable in like.variables]


def _lazy(array: xr.DataArray, n_sample_dims: int) -> da.Array:
    if isinstance(array.data, da.Array):
        return check_width(array.data, n_sample_dims)
    return chunked(array.data, n_sample_dims)


def _on_disk(array: xr.DataArray) -> bool:
    """Whether `array` was opened from a file without dask, and is too large to load unasked."""
    return array.chunks is None and "source" in array.encoding and array.nbytes > 2**26


def wrap_like(
    template: xr.DataArray, in_memory: bool, result: Any, columns: Sequence[Any] | None, name: str
) -> xr.DataArray:
    """A result for each row, on the coordinates and grid mapping of `template`."""
    result = result.compute(scheduler="threads") if in_memory else result
    # A new array, so that none of the input's packing or fill value comes along.
    if columns is None:
        return xr.DataArray(result, template.coords, template.dims, name, template.attrs)
    extra = "cluster" if name == "distance" else "component"
    extra = extra + "_" if extra in template.dims or extra in template.coords else extra
    wrapped = xr.DataArray(result, template.coords, (*template.dims, extra), name, template.attrs)
    return wrapped.assign_coords({extra: np.arange(len(columns))})


def open_cube(
    cube: Cube, sample_dims: Any, *, numeric: bool, like: Layout | None, private: bool = False
) -> Rows:
    """Rows along `sample_dims`. The other dimensions, of every variable, are the columns."""
    is_dataset = isinstance(cube, xr.Dataset)
    cube = grid_mapping.remember(cube) if isinstance(cube, xr.Dataset) else cube
    arrays: dict[Any, xr.DataArray] = (
        {**data_variables(cube)} if isinstance(cube, xr.Dataset) else {None: cube}
    )
    if not arrays:
        raise ValueError("The dataset has no data variables. Check what was opened.")
    if like is not None and like.container == "table":
        if is_dataset and set(like.names) <= set(arrays):
            like = Layout(
                "dataset", tuple(Variable(n, (), ()) for n in like.names), {}, (), like.keep
            )
        else:
            like = None
    if like is not None and len(like.variables) > 1:
        arrays = {v.name: arrays[v.name] for v in like.variables if v.name in arrays} or arrays
    arrays = {name: a.chunk("auto") if _on_disk(a) else a for name, a in arrays.items()}
    if numeric:
        arrays = {name: images.with_bands_scaled(array) for name, array in arrays.items()}
    if like is not None:
        arrays = {name: images.with_bands_of(like, array) for name, array in arrays.items()}
    dims = _sample_dims(arrays, sample_dims, like)
    if like is not None:
        ordered = _like(arrays, like, dims)
        units = {v.name: a.attrs.get("units") for v, a in zip(like.variables, ordered, strict=True)}
        like.check_units(units)
        layout = like.with_units(units)
    else:
        arrays = _usable(arrays, dims, numeric) if is_dataset else arrays
        layout = _layout("dataset" if is_dataset else "dataarray", arrays, dims)
        ordered = [array.transpose(*dims, ...) for array in arrays.values()]
    if numeric:
        for array in ordered:
            check_real(array.dtype)

    in_memory = all(array.chunks is None for array in ordered)
    parts = [_lazy(array, len(dims)) for array in ordered]
    if numeric:
        decoders = [masking.decoder_of(a.variable, a.name, private=private) for a in ordered]
        parts = list(map(masking.applied, decoders, parts))
    lead = max(parts, key=lambda part: (part.npartitions, part.nbytes)).chunks[: len(dims)]
    parts = [part.rechunk(lead + part.chunks[len(dims) :]) for part in parts]
    first = ordered[0]
    coords = {key: c.variable for key, c in first.coords.items() if set(c.dims) <= set(dims)}
    coords = {key: c.copy(deep=False) for key, c in coords.items()}
    for coordinate in coords.values():
        coordinate.attrs.pop("bounds", None)  # the bounds variable stays behind
    empty = np.broadcast_to(np.int8(0), first.shape[: len(dims)])
    indexes = {key: index for key, index in first.xindexes.items() if key in coords}
    template = xr.DataArray(empty, xr.Coordinates(coords, indexes), dims)
    if grid_mapping.is_spatial(first, dims):
        template = grid_mapping.attach(template, *grid_mapping.find(first))
    wrap = partial(wrap_like, template, in_memory)
    return Rows(tuple(parts), len(dims), wrap, in_memory, layout, template=template)
