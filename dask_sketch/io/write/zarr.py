"""The writing half of the zarr format. Workers fill whole chunks, so they need no locks."""

import math
import uuid
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dask_sketch import engine
from dask_sketch.errors import warn
from dask_sketch.io.files.base import Output
from dask_sketch.io.files.stores import dims_of, open_node, store_at
from dask_sketch.io.write import parts
from dask_sketch.io.write.arrays import (
    as_array,
    as_dataset,
    is_mixed,
    unpacked,
    warn_of_lost_ids,
    with_known_length,
)
from dask_sketch.sources.frames import is_frame
from dask_sketch.store.locations import Location
from dask_sketch.store.staging import Stage

_ARRAY_METADATA = ("zarr.json", ".zarray", ".zattrs")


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


def cast(chunk: Any, dtype: np.dtype) -> np.ndarray:
    """`chunk` as `dtype`, unless a whole number would change."""
    values = parts.dense(chunk)
    result = values.astype(dtype, copy=False)
    if dtype.kind in "biu" and result is not values and not np.array_equal(result, values):
        raise ValueError(
            f"The target holds {dtype}, and the values run from {values.min()} to {values.max()}. "
            "Give it a wider, signed dtype."
        )
    return result


def _store_chunk(stage: Stage, target: zarr.Array, chunk: Any, block_id: Any = None) -> Any:
    steps = zip(block_id, target.shards or target.chunks, strict=True)
    region = tuple(slice(index * step, (index + 1) * step) for index, step in steps)
    values = cast(chunk, target.dtype)
    with stage.writing():
        target[region] = values
    return np.zeros((1,) * target.ndim, np.int8)


def _store(stage: Stage, pairs: list[tuple[da.Array, zarr.Array]], local: bool) -> None:
    """Fill each array. A task writes one whole chunk or shard, so no two tasks share a file."""
    done = [
        source.rechunk(target.shards or target.chunks).map_blocks(
            partial(_store_chunk, stage, target),
            name=f"write-{uuid.uuid4().hex}",
            chunks=(1,) * source.ndim,
            meta=np.empty((0,) * source.ndim, np.int8),
        )
        for source, target in pairs
        if source.size
    ]
    if done:
        engine.compute(sum(array.sum() for array in done), "writing", local=local)


def _regular(array: da.Array) -> tuple[int, ...]:
    return tuple(max(1, int(length)) for length in array.chunksize)


def misfit(existing: zarr.Array, values: da.Array) -> str | None:
    """Why `values` cannot go into `existing`, if they cannot. Lengths may be unknown."""
    same = [math.isnan(a) or a == b for a, b in zip(values.shape, existing.shape, strict=False)]
    if values.ndim != existing.ndim or not all(same):
        return f"has shape {existing.shape}, and the result has {values.shape}"
    if existing.dtype.kind not in ("biuf" if values.dtype.kind in "biu" else values.dtype.kind):
        return f"holds {existing.dtype}, and the result holds {values.dtype}"
    if "scale_factor" in existing.attrs or "add_offset" in existing.attrs:
        return "is packed with scale_factor or add_offset"
    return None


def _write_array(
    stage: Stage, values: da.Array, version: Any, dims: tuple[str, ...] | None, local: bool
) -> None:
    """A new array with the chunks of `values`. With `dims`, xarray can open it in its group."""
    options: dict[str, Any] = {}
    if dims and version == 3:
        options = {"dimension_names": dims}
    elif dims:  # xarray would take a fill value of zero for the mark of a gap
        options = {
            "attributes": {"_ARRAY_DIMENSIONS": list(dims)},
            "fill_value": None,
            "config": {"write_empty_chunks": True},
        }
    target = zarr.create_array(
        store_at(stage.output, read_only=False),
        shape=values.shape,
        chunks=_regular(values),
        dtype=values.dtype,
        zarr_format=version,
        **options,
    )
    _store(stage, [(values, target)], local)


def _write_like(stage: Stage, values: da.Array, existing: Location, local: bool) -> None:
    """An array with the chunks, shards, codecs and attributes of `existing`."""
    existing.fs.makedirs(stage.output.path, exist_ok=True)
    for name in _ARRAY_METADATA:
        if (existing / name).exists():
            existing.fs.cp_file((existing / name).path, (stage.output / name).path)
    target = zarr.open_array(store_at(stage.output, read_only=False), mode="r+")
    _store(stage, [(values, target)], local)


def _write_group(stage: Stage, dataset: xr.Dataset, version: Any, local: bool) -> None:
    """A group that `xarray.open_zarr` opens."""
    dataset = unpacked(dataset)
    lazy = {}
    for name, array in list(dataset.data_vars.items()):
        if array.chunks is not None and array.ndim and array.dtype.kind in "biuf":
            lazy[str(name)] = array.data.rechunk(_regular(array.data))
            dataset[name] = array.copy(data=lazy[str(name)])
        elif array.chunks is not None:
            dataset[name] = array.compute()
    store = store_at(stage.output, read_only=False)
    dataset.to_zarr(store, compute=False, zarr_format=version, consolidated=version == 2)
    # Without a fill value, a chunk that is left out for being all zero would be undefined.
    with zarr.config.set({"array.write_empty_chunks": True}):
        pairs = [(a, zarr.open_array(store, path=name, mode="r+")) for name, a in lazy.items()]
    _store(stage, pairs, local)


def write_zarr(result: Any, output: Output) -> None:
    """An array, or a group if `result` has labels. An array that is there lends its layout."""
    stage, target, local = output.stage, output.target, output.local
    existing = open_node(target) if target.is_zarr() else None
    several = isinstance(result, xr.Dataset) or is_mixed(result)
    if not several:
        warn_of_lost_ids(result)
    # A member of a group takes the group's version.
    parent = open_node(target.parent) if target.parent.is_zarr() else None
    version = parent.metadata.zarr_format if isinstance(parent, zarr.Group) else None
    beside = siblings(parent, target.name) if isinstance(parent, zarr.Group) else {}
    old_dims = dims_of(existing) if version and isinstance(existing, zarr.Array) else None
    given = result
    if isinstance(existing, zarr.Array) and (output.must_fit or not several):
        values = as_array(stage, arranged(result, existing, beside))
        result = values if is_frame(result) else result  # a lazy frame is computed only once
        if math.isnan(values.size) and values.ndim == existing.ndim:
            result = values = parts.measured(stage, values)
        if not (reason := misfit(existing, values)):
            _write_like(stage, values, target, local)
            return
        if output.must_fit:
            raise ValueError(f"The target {reason}. Pass an array that fits, or a new path.")
        if old_dims and values.shape == existing.shape:
            _write_array(stage, values, version, old_dims, local)
            return
    if several or isinstance(given, xr.DataArray):
        # Version 2 has settled text and consolidation.
        _write_group(stage, as_dataset(stage, given, output.name), version or 2, local)
        return
    values = with_known_length(stage, as_array(stage, result))
    dims = None
    if old_dims or any(map(dims_of, beside.values())):  # an array with none would shut xarray out
        dims = tuple(f"{target.name}_{axis}" for axis in range(values.ndim))
    _write_array(stage, values, version or 3, dims, local)
