"""Writing zarr, NetCDF and .npy."""

import math
import shutil
import tempfile
import uuid
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from numpy.lib import format as npy

from dask_sketch import engine
from dask_sketch.formats import parts
from dask_sketch.formats.drafts import Scratch
from dask_sketch.formats.location import Location
from dask_sketch.formats.stores import store_at

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max")
_ARRAY_METADATA = ("zarr.json", ".zarray", ".zattrs")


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


def _store_chunk(scratch: Scratch, target: zarr.Array, chunk: Any, block_id: Any = None) -> Any:
    steps = zip(block_id, target.shards or target.chunks, strict=True)
    region = tuple(slice(index * step, (index + 1) * step) for index, step in steps)
    values = cast(chunk, target.dtype)
    with scratch.writing():
        target[region] = values
    return np.zeros((1,) * target.ndim, np.int8)


def _store(scratch: Scratch, pairs: list[tuple[da.Array, zarr.Array]], local: bool) -> None:
    """Fill each array. A task writes one whole chunk or shard, so no two tasks share a file."""
    done = [
        source.rechunk(target.shards or target.chunks).map_blocks(
            partial(_store_chunk, scratch, target),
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


def write_zarr_array(scratch: Scratch, values: da.Array, version: Any, local: bool) -> None:
    """A new array with the chunks of `values`."""
    target = zarr.create_array(
        store_at(scratch.draft, read_only=False),
        shape=values.shape,
        chunks=_regular(values),
        dtype=values.dtype,
        zarr_format=version,
    )
    _store(scratch, [(values, target)], local)


def write_zarr_like(scratch: Scratch, values: da.Array, existing: Location, local: bool) -> None:
    """An array with the chunks, shards, codecs and attributes of `existing`."""
    existing.fs.makedirs(scratch.draft.path, exist_ok=True)
    for name in _ARRAY_METADATA:
        if (existing / name).exists():
            existing.fs.cp_file((existing / name).path, (scratch.draft / name).path)
    target = zarr.open_array(store_at(scratch.draft, read_only=False), mode="r+")
    _store(scratch, [(values, target)], local)


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with nothing of the way that its source was stored."""
    stacked = [dim for dim in dataset.dims if getattr(dataset.indexes.get(dim), "nlevels", 1) > 1]
    dataset = dataset.reset_index(stacked).drop_encoding().copy()
    for name, variable in dataset.variables.items():
        unwanted = _PACKING + (_RANGES if name in dataset.data_vars else ())
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in unwanted}
    return dataset.assign_coords(
        {name: c.variable.compute() for name, c in dataset.coords.items() if c.chunks is not None}
    )


def write_zarr_group(scratch: Scratch, dataset: xr.Dataset, version: Any, local: bool) -> None:
    """A group that `xarray.open_zarr` opens."""
    dataset = _unpacked(dataset)
    lazy = {}
    for name, array in list(dataset.data_vars.items()):
        if array.chunks is not None and array.ndim and array.dtype.kind in "biuf":
            lazy[str(name)] = array.data.rechunk(_regular(array.data))
            dataset[name] = array.copy(data=lazy[str(name)])
        elif array.chunks is not None:
            dataset[name] = array.compute()
    store = store_at(scratch.draft, read_only=False)
    dataset.to_zarr(store, compute=False, zarr_format=version, consolidated=version == 2)
    # Without a fill value, a chunk that is left out for being all zero would be undefined.
    with zarr.config.set({"array.write_empty_chunks": True}):
        pairs = [(a, zarr.open_array(store, path=name, mode="r+")) for name, a in lazy.items()]
    _store(scratch, pairs, local)


def write_netcdf(scratch: Scratch, dataset: xr.Dataset) -> None:
    """NetCDF 4. One process must write it, so lazy variables are first computed into parts."""
    dataset = _unpacked(dataset)
    for number, (name, array) in enumerate(list(dataset.data_vars.items()), 1):
        if array.chunks is not None and array.ndim and array.dtype.kind in "biuf":
            values = parts.measured(scratch.section(number), array.data)
            dataset[name] = array.copy(data=values)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        path = scratch.draft.path if scratch.draft.is_local else f"{folder}/draft.nc"
        dataset.to_netcdf(path, engine="h5netcdf")
        if not scratch.draft.is_local:
            scratch.draft.fs.put_file(path, scratch.draft.path)


def write_npy(scratch: Scratch, values: da.Array, local: bool) -> None:
    """One .npy file, a chunk at a time."""
    encode = partial(parts.encode_rows, values.dtype)
    lengths = parts.save_parts(scratch, parts.row_chunks(values), encode, local)
    shape = (sum(lengths), *map(int, values.shape[1:]))
    header = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False, "shape": shape}
    fs = scratch.draft.fs
    with fs.open(scratch.draft.path, "wb") as file:
        npy.write_array_header_1_0(file, header)
        for index in range(len(lengths)):
            with fs.open(scratch.part(index).path, "rb") as part:
                shutil.copyfileobj(part, file)
