"""Carrying a CF grid mapping, which holds the CRS, from data to results.

A mapping is a variable whose attributes are all that matters. A data variable names it in its
`grid_mapping` attribute, and GDAL needs both.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

KEY = "grid_mapping"
_KEPT = "grid_mapping_variables"  # in an encoding, or in a layout's attributes
_SIGNS = ("grid_mapping_name", "crs_wkt", "spatial_ref")

Mappings = dict[str, dict[str, Any]]  # from a variable's name to its attributes


def is_mapping(variable: Any) -> bool:
    """Whether `variable` describes a CRS."""
    return any(key in variable.attrs for key in _SIGNS)


def _reference(array: Any) -> str:
    return str(array.attrs.get(KEY) or array.encoding.get(KEY) or "")


def _names(reference: str) -> list[str]:
    """The mappings in "crs", or in the longer form "crs: x y wgs84: lat lon"."""
    words = reference.split()
    return [word[:-1] for word in words if word.endswith(":")] or words


def remember(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with its mappings noted where selection and arithmetic do not lose them.

    Selecting a variable leaves a mapping that is not a coordinate behind. Arithmetic drops the
    variable's own encoding, but keeps those of its coordinates.
    """
    variables = dataset.variables
    named = {name for variable in variables.values() for name in _names(_reference(variable))}
    found = {str(n): dict(v.attrs) for n, v in variables.items() if n in named or is_mapping(v)}
    found = {name: attrs for name, attrs in found.items() if variables[name].size == 1}
    if not found:
        return dataset
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if variable.ndim and name != "time":  # times are often lent to data on other grids
            variable.encoding = variable.encoding | {_KEPT: found}
    return dataset


def find(array: xr.DataArray) -> tuple[str, Mappings]:
    """The array's `grid_mapping` attribute, and the mappings that it names; or nothing."""
    known: Mappings = {}
    for holder in (*array.coords.values(), array):
        known |= holder.encoding.get(_KEPT, {})
    reference = _reference(array)
    for name, coordinate in array.coords.items():
        if not coordinate.ndim and (is_mapping(coordinate) or name in _names(reference)):
            known[str(name)] = dict(coordinate.attrs)
    if not reference and len(known) == 1:
        (reference,) = known
    found = {name: known[name] for name in _names(reference) if known.get(name)}
    return (reference, found) if found else ("", {})


def attach(array: xr.DataArray, reference: str, mappings: Mappings) -> xr.DataArray:
    """`array` with these mappings as coordinates, and the attribute that names them."""
    if not mappings:
        return array
    coords = {name: xr.Variable((), np.int32(0), attrs) for name, attrs in mappings.items()}
    return array.assign_coords(coords).assign_attrs({KEY: reference})


def is_spatial(array: xr.DataArray, dims: tuple[str, ...]) -> bool:
    """Whether a result along `dims` of `array` lies on the ground, as a time series does not."""
    return len(dims) > 1 or (bool(dims) and array.ndim == 2 and "time" not in dims)


def as_attrs(array: xr.DataArray) -> dict[str, str]:
    """The array's mapping as text, for a layout to keep."""
    reference, mappings = find(array)
    if not mappings:
        return {}
    text = json.dumps(mappings, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))
    return {KEY: reference, _KEPT: text}


def from_attrs(array: xr.DataArray, attrs: dict[str, str]) -> xr.DataArray:
    """`array` with the mapping that `as_attrs` put in `attrs`."""
    if _KEPT not in attrs:
        return array
    array.attrs.pop(_KEPT, None)
    return attach(array, attrs[KEY], json.loads(attrs[_KEPT]))


def for_writing(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with each variable's mapping beside it."""
    found = {name: find(array) for name, array in remember(dataset).data_vars.items()}
    for name, (reference, mappings) in found.items():
        if mappings and dataset[name].ndim > 1:
            absent = {k: ((), np.int32(0), a) for k, a in mappings.items() if k not in dataset}
            variable = dataset.variables[name].copy(deep=False)
            variable.attrs = variable.attrs | {KEY: reference}
            dataset = dataset.assign({name: variable}).assign_coords(absent)
    return dataset
