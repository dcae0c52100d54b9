"""The cubes of several files as one: split by time, by variable, into tiles, or by all three."""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.io.arrays.georeference import axis_of, spatial_dims
from dask_sketch.sources import grid_mapping
from dask_sketch.sources.frames import listed
from dask_sketch.sources.masking import decoder_of, masked
from dask_sketch.store.locations import Location

FILE = "file"  # the new dimension, for files that each hold one map
_VALUES = "values"
_SINCE = re.compile(
    r"(?P<step>month|year)s? since (?P<year>\d+)-(?P<month>\d+)(?P<rest>.*)", re.IGNORECASE
)
_STRICT: dict[str, Any] = {"join": "exact", "compat": "equals", "combine_attrs": "override"}

Files = list[tuple[Location, xr.Dataset]]


class _MisfitError(ValueError):
    """Two files do not fit together, and the message says which and why."""


def _largest(dataset: xr.Dataset) -> xr.DataArray:
    return max(dataset.data_vars.values(), key=lambda array: array.ndim)


def _aligned(dataset: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """`dataset` on the labels of `first`, wherever it has the same in another order or dtype."""
    for dim, index in first.indexes.items():
        own = dataset.indexes.get(dim)
        if own is None or len(own) != len(index) or own.equals(index) or not index.is_unique:
            continue
        wanted = index
        if own.dtype.kind == index.dtype.kind == "f" and own.dtype != index.dtype:
            own, wanted = own.astype(np.float32), index.astype(np.float32)
        if own.is_unique and (order := own.get_indexer(wanted)).min() >= 0:
            moved = dataset if own.equals(wanted) else dataset.isel({dim: order})
            dataset = moved.assign_coords({dim: first[dim].variable})
    return dataset


def _crs(array: xr.DataArray) -> Any:
    mappings = grid_mapping.find(array)[1].values()
    return [{k: str(v) for k, v in attrs.items() if k != "GeoTransform"} for attrs in mappings]


def _check_alike(files: Files) -> None:
    (origin, first), *others = files
    for place, dataset in others:
        for name, array in first.data_vars.items():
            own = dataset[name]
            units = [a.attrs.get("units") for a in (own, array)]
            if set(own.dims) != set(array.dims):
                fault = f"has dimensions {listed(own.dims)} in one and {listed(array.dims)}"
            elif all(units) and str(units[0]).lower() != str(units[1]).lower():
                fault = f"is in {units[0]!r} in one and {units[1]!r}"
            elif (mine := _crs(own)) and (theirs := _crs(array)) and mine != theirs:
                fault = "has one CRS in one and another"
            else:
                continue
            raise _MisfitError(
                f"{place} and {origin} cannot be joined: {name!r} {fault} in the other. Open them "
                "apart, make them agree, and join them with xarray."
            )


def _shift_between(units: str, wanted: str) -> float | None:
    """What to add to times in months or years since one date, to count them from another."""
    own, other = _SINCE.fullmatch(units.strip()), _SINCE.fullmatch(wanted.strip())
    if not (own and other):
        return None
    rests = [re.findall(r"[1-9][0-9]*", match["rest"]) for match in (own, other)]  # day and time
    if own["step"].lower() != other["step"].lower() or rests[0] != rests[1]:
        return None
    months = 12 * (int(own["year"]) - int(other["year"])) + int(own["month"]) - int(other["month"])
    return months if own["step"].lower() == "month" else months / 12


def _in_units_of(
    first: tuple[Location, xr.Dataset], place: Location, dataset: xr.Dataset
) -> xr.Dataset:
    """`dataset` with any times that could not be decoded counted as they are in the first file."""
    origin, known = first
    for name in [name for name in dataset.coords if name in known.coords]:
        labels = dataset[name].variable
        units, wanted = (str(d[name].attrs.get("units", "")) for d in (dataset, known))
        if units.lower() == wanted.lower():
            continue
        shift = _shift_between(units, wanted)
        if shift is not None:
            values = labels.values + np.asarray(shift)  # as wide as the sum needs
            shifted = xr.Variable(labels.dims, values, labels.attrs | {"units": wanted})
            dataset = dataset.assign_coords({name: shifted})
        elif " since " in units + wanted:
            raise _MisfitError(
                f"{place} and {origin} cannot be joined: {name!r} is in {units or 'dates'!r} in "
                f"one and {wanted or 'dates'!r} in the other. Open them apart, give them dates, "
                "and join them with xarray."
            )
        elif units and wanted and not (units.startswith("degree") and wanted.startswith("degree")):
            warn(
                f"{name!r} is in {units!r} in {place} and {wanted!r} in {origin}. Its values are "
                "joined as they are. If the units differ, convert them and join with xarray."
            )
    return dataset


def _masked_alike(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """Whole numbers keep their gaps until they are used, unless the files mark them differently."""

    def kind(array: xr.DataArray) -> Any:
        return array.dtype, decoder_of(array.variable)

    mixed = [n for n in datasets[0].data_vars if len({kind(d[n]) for d in datasets}) > 1]
    return [d.assign({name: masked(d[name].variable) for name in mixed}) for d in datasets]


def _differs(datasets: list[xr.Dataset], name: Hashable) -> bool:
    first = datasets[0][name].variable
    return any(not dataset[name].variable.equals(first) for dataset in datasets[1:])


def _in_order(datasets: list[xr.Dataset], name: Hashable) -> list[xr.Dataset] | None:
    """`datasets` in the order of a coordinate, unless their stretches of it overlap."""
    labels = [np.ravel(dataset[name]) for dataset in datasets]
    if any(not values.size or isinstance(values[0], str | bytes) for values in labels):
        return None
    try:
        order = sorted(range(len(labels)), key=lambda at: labels[at].min())
        if not all(labels[a].max() < labels[b].min() for a, b in pairwise(order)):
            return None
    except TypeError:  # such as two calendars
        return None
    descending = all(values.size > 1 and values[0] > values[-1] for values in labels)
    return [datasets[at] for at in (order[::-1] if descending else order)]


def _is_time(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def _along(datasets: list[xr.Dataset], dim: Hashable, scalars: list[Any]) -> xr.Dataset:
    new = not any(dim in array.dims for array in datasets[0].data_vars.values())
    if dim in datasets[0].coords:
        datasets = _in_order(datasets, dim) or datasets
    joined = xr.concat(
        datasets, dim, data_vars="all" if new else "minimal", coords=scalars or "minimal", **_STRICT
    )
    index = joined.indexes.get(dim)
    if index is not None and _is_time(index) and index.has_duplicates:
        warn(
            f"The files overlap: {int(index.duplicated().sum()):,} values of {dim!r} are repeated, "
            f"and each is a row. If they are copies, use .drop_duplicates({dim!r})."
        )
    return joined


def _grid_error(dims: list[Any], files: Files) -> ValueError:
    origin, first = files[0]
    place = next(place for place, d in files[1:] if _differs([first, d], dims[-1]))
    return _MisfitError(
        f"{place} and {origin} differ along {listed(dims)}, and are not pieces of one grid. Put "
        "them on the same coordinates, or open them apart."
    )


def _with_shared_coords(datasets: list[xr.Dataset]) -> tuple[list[xr.Dataset], list[Any]]:
    """`datasets` with the coordinates that all have, and the scalar ones that differ among them."""
    first = datasets[0]
    shared = [name for name in first.coords if all(name in d.coords for d in datasets)]
    mappings = {n: first[n].variable for n in shared if grid_mapping.is_mapping(first[n])}
    datasets = [
        d.drop_vars(set(d.coords) - {*shared, *d.dims}).assign_coords(mappings) for d in datasets
    ]
    return datasets, [name for name in shared if not first[name].ndim and _differs(datasets, name)]


def _dim_for_twins(first: xr.Dataset, scalars: list[Any]) -> Any:
    """Where files with the same coordinates go: one after another, or each as a step of its own."""
    array = _largest(first)
    lead, index = array.dims[0], first.indexes.get(array.dims[0])
    if "time" in array.dims and (lead == "time" or "time" not in first.indexes):
        return "time"
    times = [name for name in scalars if name == "time" or first[name].dtype.kind == "M"]
    times.sort(key=lambda name: name != "time")
    labelled = index is not None and not index.equals(pd.RangeIndex(len(index)))
    if _is_time(index):
        return lead
    if times and (labelled or array.ndim == 1 or spatial_dims(array)):
        return times[0]
    if index is not None and axis_of(first, lead) and spatial_dims(array):
        return scalars[0] if scalars else FILE
    return lead


def _concatenated(files: Files) -> xr.Dataset:
    """Files with the same variables."""
    first = files[0][1]
    if len(files) == 1:
        return first
    _check_alike(files)
    datasets, scalars = _with_shared_coords(_masked_alike([_aligned(d, first) for _, d in files]))
    lead = _largest(first).dims[0]
    split = sorted((dim for dim in first.dims if _differs(datasets, dim)), key=lambda d: d != lead)
    if not split:
        return _along(datasets, _dim_for_twins(first, scalars), scalars)
    on_a_grid = lead in first.indexes and axis_of(first, lead)
    if split == ["time"] or (split == [lead] and not on_a_grid):
        return _along(datasets, split[0], scalars)
    if not all(dim in dataset.indexes for dim in split for dataset in datasets):
        raise _grid_error(split, files)
    if len(split) == 1 and (_in_order(datasets, split[0]) or not _overlap(datasets, split[0])):
        return _along(datasets, split[0], scalars)
    try:
        tiled: Any = xr.combine_by_coords(
            datasets, data_vars="minimal", coords="minimal", **_STRICT
        )
    except ValueError as error:
        raise _grid_error(split, files) from error
    if any(tiled.indexes[dim].has_duplicates for dim in split):
        raise _grid_error(split, files)
    return tiled


def _overlap(datasets: list[xr.Dataset], dim: Hashable) -> bool:
    """Whether the files share a name along `dim`, or have numbers, which could not be ordered."""
    labels = pd.Index(np.concatenate([dataset[dim].values for dataset in datasets]))
    return labels.inferred_type != "string" or labels.has_duplicates


def join_cubes(cubes: Sequence[Any], places: Sequence[Location]) -> xr.DataArray | xr.Dataset:
    """One cube, with the files in the order of their coordinate where it gives one."""
    single = all(isinstance(cube, xr.DataArray) for cube in cubes)
    groups: dict[frozenset[Any], Files] = {}
    datasets = [
        cube.to_dataset(name=_VALUES if single else cube.name)
        if isinstance(cube, xr.DataArray)
        else cube
        for cube in cubes
    ]
    for place, dataset in zip(places, datasets, strict=True):
        dataset = _in_units_of((places[0], datasets[0]), place, dataset)
        groups.setdefault(frozenset(dataset.data_vars), []).append((place, dataset))
    for (names, files), (others, more) in combinations(groups.items(), 2):
        if names & others:
            raise ValueError(
                f"{files[0][0]} and {more[0][0]} differ in their variables: "
                f"{listed(sorted(names ^ others))}. Choose those that they share with var= (--var)."
            )
    try:
        first, *rest = [_concatenated(files) for files in groups.values()]
        # Each variable may have its own height, say, as a scalar coordinate.
        rest = [
            d.drop_vars([n for n in d.coords if n in first.coords and not d[n].ndim]) for d in rest
        ]
        joined = xr.merge([first, *(_aligned(d, first) for d in rest)], **_STRICT)
    except _MisfitError:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The files from {places[0]} to {places[-1]} do not fit together ({error}). Put them "
            "on the same coordinates, or choose a variable with var= (--var)."
        ) from error
    return joined[_VALUES].rename(cubes[0].name) if single else joined
