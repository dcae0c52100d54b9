"""Writing one array into a zarr store that is there: by dimension name, and keeping it whole."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dask_sketch.errors import warn
from dask_sketch.io.files.stores import dims_of, open_node, store_at
from dask_sketch.store.locations import Location


def siblings(group: zarr.Group, member: str) -> dict[str, zarr.Array]:
    """The arrays of `group` other than `member`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")  # of our staging folder
        return {name: array for name, array in group.arrays() if name != member}


def _in_order_of(result: xr.DataArray, dim: str, coordinate: zarr.Array) -> xr.DataArray:
    """`result` with its labels along `dim` in the order of a stored coordinate."""
    attrs = {key: coordinate.attrs[key] for key in ("units", "calendar") if key in coordinate.attrs}
    stored = xr.decode_cf(xr.Dataset({dim: (dim, coordinate[...], attrs)})).indexes[dim]
    labels = result.indexes[dim]
    if labels.equals(stored):
        return result
    if labels.is_unique and stored.is_unique:
        order = np.empty(len(stored), np.intp)
        order[stored.argsort()] = labels.argsort()
        if labels.dtype.kind in "iuf" and stored.dtype.kind in "iuf":
            # Either may have been rounded to float32.
            same = np.allclose(labels[order], stored, rtol=0, atol=2e-7 * np.abs(stored).max())
        else:
            same = labels[order].equals(stored)
        if same:
            return result if np.array_equal(order, np.sort(order)) else result.isel({dim: order})
    warn(
        f"The result's labels along {dim!r} are not those of the store that it is written to, so "
        "its values are written by position. Write to a new path to keep its own labels."
    )
    return result


def arranged(result: Any, existing: zarr.Array, beside: dict[str, zarr.Array]) -> Any:
    """A labelled `result` with its dimensions and labels in the order of `existing`.

    Dimensions that only one of the two names are paired in the order in which they come.
    """
    if isinstance(result, xr.Dataset) and len(result.data_vars) == 1:
        (result,) = result.data_vars.values()
    dims = dims_of(existing)
    if not (dims and isinstance(result, xr.DataArray) and result.ndim == len(dims)):
        return result
    others = (dim for dim in result.dims if dim not in dims)
    result = result.transpose(*[dim if dim in result.dims else next(others) for dim in dims])
    if result.shape == existing.shape:
        for dim in dims:
            if dim in result.indexes and dim in beside and beside[dim].shape == result[dim].shape:
                result = _in_order_of(result, dim, beside[dim])
    return result


def _is_consolidated(group: Location) -> bool:
    if not group.holds("zarr.json"):
        return group.holds(".zmetadata")
    node = zarr.open_group(store_at(group), mode="r")
    return node.metadata.consolidated_metadata is not None


def consolidated_groups(target: Location) -> list[Location]:
    """The groups around `target` that keep a copy of its metadata, the innermost first."""
    found, group = [], target.parent
    with suppress(PermissionError):  # a folder that we may not see is not ours to change
        while group.name and group.is_zarr():
            if isinstance(open_node(group), zarr.Group) and _is_consolidated(group):
                found.append(group)
            group = group.parent
    return found


def consolidate(group: Location) -> None:
    """Bring a group's copy of its members' metadata up to date."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="zarr")  # that version 3 has no standard
            zarr.consolidate_metadata(store_at(group, read_only=False))
    except OSError as error:
        raise OSError(
            f"{group} is written, but its group's consolidated metadata is out of date ({error}). "
            "Write it again with overwrite=True."
        ) from error
