"""Between xarray's labels and a `Layout`."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch.features.layout import COLUMN, ROUNDING, Coordinate, Layout, Variable, snapped
from dask_sketch.sources import grid_mapping

if TYPE_CHECKING:
    import dask.array as da

_EPOCH = "microseconds since 1970-01-01"
MATRIX = "anndata_matrix"  # the attribute that names a layer or an embedding
_KEPT_ATTRS = ("units", "long_name", "standard_name", "axis", MATRIX)


def kept_attrs(attrs: dict[Any, Any]) -> dict[str, str]:
    """The attributes that still describe a centre or a coordinate."""
    return {key: attrs[key] for key in _KEPT_ATTRS if isinstance(attrs.get(key), str)}


def encode(coordinate: xr.DataArray) -> Coordinate:
    """A coordinate as plain numbers or text."""
    values, encoding = np.asarray(coordinate.values), ""
    if values.dtype.kind in "mM":
        values, encoding = values.astype(np.int64), values.dtype.name
    elif values.dtype == object and values.size and hasattr(values.flat[0], "calendar"):
        import cftime

        calendar = values.flat[0].calendar
        values = np.asarray(cftime.date2num(values, _EPOCH, calendar)).astype(np.int64)
        encoding = f"cftime:{calendar}"
    elif values.dtype.kind not in "biuf":
        values = np.array([str(value) for value in values.flat], str).reshape(values.shape)
    dims = tuple(map(str, coordinate.dims))
    return Coordinate(dims, values, encoding, kept_attrs(coordinate.attrs), _levels(coordinate))


def _levels(coordinate: xr.DataArray) -> tuple[str, ...]:
    """The names of the coordinates that were stacked to make this one, if any were."""
    if coordinate.dtype != object or coordinate.dims != (coordinate.name,):
        return ()
    index = coordinate.to_index()
    return tuple(map(str, index.names)) if isinstance(index, pd.MultiIndex) else ()


def decode(coordinate: Coordinate) -> xr.Variable:
    """The inverse of `encode`."""
    values: Any = coordinate.values
    if coordinate.encoding.startswith("cftime:"):
        import cftime

        values = cftime.num2date(values, _EPOCH, coordinate.encoding.removeprefix("cftime:"))
    elif coordinate.encoding:
        values = values.astype(coordinate.encoding)
    return xr.Variable(coordinate.dims, values, coordinate.attrs)


def same_labels(first: Coordinate, second: Coordinate) -> bool:
    """Whether two coordinates agree, allowing for another time unit or float precision."""
    if set(first.dims) != set(second.dims):
        return False
    a, b = decode(first).values, decode(second).transpose(*first.dims).values
    if a.shape != b.shape or ("cftime" in first.encoding and first.encoding != second.encoding):
        return False
    kinds = {a.dtype.kind, b.dtype.kind}
    if "f" not in kinds or not kinds <= set("fiu"):
        return bool(first.encoding) == bool(second.encoding) and np.array_equal(a, b)
    if a.ndim > 1:  # a curvilinear grid has no one step to measure a difference by
        largest = np.abs(a[np.isfinite(a)]).max(initial=0)
        return np.allclose(a, b, rtol=0, atol=ROUNDING * largest, equal_nan=True)
    if kinds == {"f"}:
        narrower = min(a.dtype, b.dtype, key=lambda dtype: dtype.itemsize)
        if np.array_equal(a.astype(narrower), b.astype(narrower), equal_nan=True):
            return True
    return np.array_equal(a, snapped(b, a), equal_nan=True)


def snapped_index(found: pd.Index, wanted: pd.Index) -> pd.Index:
    """`found`, with labels that differ from `wanted`'s by rounding made equal. Itself, if none do.

    The levels of a `MultiIndex` are paired by name.
    """
    if isinstance(found, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex):
        if None in found.names or set(found.names) != set(wanted.names):
            return found
        levels = [found.get_level_values(name) for name in found.names]
        moved = [snapped_index(level, wanted.get_level_values(level.name)) for level in levels]
        return found if all(map(operator.is_, levels, moved)) else pd.MultiIndex.from_arrays(moved)
    if "f" not in (found.dtype.kind, wanted.dtype.kind) or found.equals(wanted):
        return found
    index = pd.Index(snapped(found.to_numpy(), wanted.to_numpy()), name=found.name)
    return found if index.equals(found) else index


def stacked_index(layout: Layout, dim: str) -> pd.MultiIndex:
    """The index of a stacked dimension, from its levels."""
    names = layout.coords[dim].levels
    return pd.MultiIndex.from_arrays([decode(layout.coords[n]).values for n in names], names=names)


def _restacked(array: xr.DataArray, layout: Layout) -> xr.DataArray:
    """`array` with a `MultiIndex` on each dimension that had one, in place of its text."""
    for dim, coordinate in layout.coords.items():
        if coordinate.levels and dim in array.dims:
            array = array.drop_vars(dim).set_index({dim: coordinate.levels})
    return array


def unflatten(
    values: da.Array | np.ndarray,
    layout: Layout | None,
    dims: tuple[str, ...],
    name: str,
    *,
    units: bool = True,
) -> xr.DataArray | xr.Dataset:
    """Put the last axis of `values` back on the features' coordinates; masked ones become NaN.

    `dims` names the other axes. `values` may be lazy. A `Dataset` comes back as a `Dataset`.
    `units=False` is for values that are not in the data's units.
    """
    if layout is None:
        return xr.DataArray(values, dims=(*dims, COLUMN), name=name)
    if layout.keep is not None:
        values = np.where(
            layout.keep, values[..., np.maximum(np.cumsum(layout.keep) - 1, 0)], np.nan
        )
    coords = {key: decode(coordinate) for key, coordinate in layout.coords.items()}

    def labelled(variable: Variable, start: int) -> xr.DataArray:
        part = values[..., start : start + variable.size]
        own = {key: c for key, c in coords.items() if set(c.dims) <= set(variable.dims)}
        array = xr.DataArray(
            part.reshape(values.shape[:-1] + variable.shape),
            own,
            (*dims, *variable.dims),
            name,
            variable.result_attrs if units else {},
        )
        return grid_mapping.from_attrs(_restacked(array, layout), variable.attrs)

    starts = np.cumsum([0] + [variable.size for variable in layout.variables]).tolist()
    arrays = {
        v.name: labelled(v, start) for v, start in zip(layout.variables, starts, strict=False)
    }
    return xr.Dataset(arrays) if layout.container == "dataset" else next(iter(arrays.values()))


def variables_of(
    values: np.ndarray,
    layout: Layout | None,
    dims: tuple[str, ...],
    name: str,
    *,
    units: bool = True,
) -> dict[str, xr.DataArray]:
    """`unflatten`, as the variables of a dataset: `name`, or `<name>_<variable>` for several."""
    found = unflatten(values, layout, dims, name, units=units)
    parts = found.data_vars if isinstance(found, xr.Dataset) else {name: found}
    return {name if len(parts) == 1 else f"{name}_{key}": part for key, part in parts.items()}
