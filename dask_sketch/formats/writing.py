"""`write`: labels, scores or a model's dataset to a file."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from dask_sketch import engine
from dask_sketch.errors import PathExistsError
from dask_sketch.formats import parts, write_arrays, write_tables
from dask_sketch.formats.drafts import Scratch, check_writable, drafting, is_free
from dask_sketch.formats.location import Location
from dask_sketch.formats.provenance import path_of, reads_from
from dask_sketch.formats.stores import is_node, open_node
from dask_sketch.redaction import redact, secrets_in
from dask_sketch.sources.arrays import chunked, from_zarr
from dask_sketch.sources.frames import is_frame
from dask_sketch.store import is_saved
from dask_sketch.store.locations import PathLike

_FORMATS = {
    "": "zarr",
    ".zarr": "zarr",
    ".nc": "NetCDF",
    ".npy": "npy",
    ".csv": "CSV",
    ".tsv": "CSV",
    ".parquet": "Parquet",
    ".pq": "Parquet",
}


def _format(target: Location) -> str:
    kind = "zarr" if is_node(target) else _FORMATS.get(target.suffix)
    if kind is None or (target.compression and kind != "CSV"):
        raise ValueError(
            f"Cannot tell which format to give {target}. End its name with .zarr, .nc, .npy, "
            ".parquet, .csv, .csv.gz or .tsv."
        )
    return kind


def _check_place(target: Location, overwrite: bool) -> None:
    check_writable(target)
    if is_free(target):
        return
    if not overwrite:
        raise PathExistsError(
            f"{target} exists. Choose another path, or pass overwrite=True (--overwrite)."
        )
    if target.fs.isdir(target.path) and not is_node(target):
        raise PathExistsError(
            f"{target} is a folder of other files, so it is not overwritten. Choose another path."
        )


def check_destination(
    path: PathLike, *, overwrite: bool, storage_options: dict[str, Any] | None = None
) -> Location:
    """Refuse a path that `write` would refuse, so that callers can do so before long work."""
    target = Location.of(path, storage_options)
    with target.guarded():
        _check_place(target, overwrite)
        _format(target)
        if is_saved(path, storage_options):
            raise PathExistsError(f"{target} is a saved sketch or model. Choose another path.")
    return target


def _accepted(result: Any) -> Any:
    """`result` as a dask array, an xarray object or a frame."""
    if isinstance(result, zarr.Array):
        result = from_zarr(result)
    elif isinstance(result, np.ndarray) and result.ndim:
        result = chunked(result)
    elif scipy.sparse.issparse(result):
        result = chunked(scipy.sparse.csr_array(result))
    if isinstance(result, xr.Dataset) or is_frame(result):
        return result
    if isinstance(result, da.Array | xr.DataArray) and result.ndim:
        return result
    raise TypeError(
        f"Cannot write a {type(result).__name__}. Pass an array, an xarray object or a frame, such "
        "as labels or model.to_xarray(). Sketches and models have a `save` method."
    )


def _values(scratch: Scratch | None, result: Any) -> da.Array:
    """The values alone, as one array."""
    if isinstance(result, xr.Dataset):
        if len(result.data_vars) != 1:
            raise ValueError("One array cannot hold several variables. Write .zarr or .nc anew.")
        (result,) = result.data_vars.values()
    if isinstance(result, xr.DataArray):
        result = result.data if result.chunks else chunked(result.values)
    elif is_frame(result):
        if not dask.is_dask_collection(result):
            result = chunked(result.to_numpy())
        elif scratch is None:
            result = chunked(engine.compute(result, "writing").to_numpy())
        else:
            result = parts.measured(scratch.section(0), result)
    parts.check_numbers(result.dtype)
    return result


def _known(scratch: Scratch, values: da.Array) -> da.Array:
    return parts.measured(scratch, values) if math.isnan(values.size) else values


def _dataset(scratch: Scratch, result: Any, name: str) -> xr.Dataset:
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=name if name not in result.coords else f"{name}_")
    if _is_mixed(result):
        return xr.Dataset({str(key): ("row", column.to_numpy()) for key, column in result.items()})
    values = _known(scratch, _values(scratch, result))
    dims = ("row", "feature", *(f"dim_{axis}" for axis in range(2, values.ndim)))[: values.ndim]
    columns = (
        {"feature": list(map(str, result.columns))}
        if hasattr(result, "columns") and is_frame(result)
        else {}
    )
    return xr.Dataset({name: (dims, values)}, columns)


def _is_mixed(result: Any) -> bool:
    return isinstance(result, pd.DataFrame) and result.dtypes.nunique() > 1


def _write_zarr(
    scratch: Scratch, result: Any, name: str, target: Location, local: bool, *, must_fit: bool
) -> None:
    existing = open_node(target) if is_node(target) else None
    several = isinstance(result, xr.Dataset) or _is_mixed(result)
    if isinstance(existing, zarr.Array) and (must_fit or not several):
        values = _values(scratch, result)
        result = values if is_frame(result) else result  # a lazy frame is computed only once
        if math.isnan(values.size) and not write_arrays.misfit(existing, values):
            result = values = parts.measured(scratch, values)
        if not (reason := write_arrays.misfit(existing, values)):
            write_arrays.write_zarr_like(scratch, values, target, local)
            return
        if must_fit:
            raise ValueError(f"The target {reason}. Pass an array that fits, or a new path.")
    # A member of a group takes the group's version. Version 2 has settled text and consolidation.
    member = (target.parent / "zarr.json").exists()
    if several or isinstance(result, xr.DataArray):
        dataset = _dataset(scratch, result, name)
        write_arrays.write_zarr_group(scratch, dataset, 3 if member else 2, local)
    else:
        version = 2 if (target.parent / ".zgroup").exists() else 3
        write_arrays.write_zarr_array(
            scratch, _known(scratch, _values(scratch, result)), version, local
        )


def _location_of(array: zarr.Array) -> Location | None:
    store, path = array.store, path_of(array) or ""
    if isinstance(store, LocalStore):
        return Location(LocalFileSystem(), path, path)
    if not isinstance(store, FsspecStore):
        return None
    fs = getattr(store.fs, "sync_fs", None)
    fs = fs or type(store.fs)(
        *store.fs.storage_args, **{**store.fs.storage_options, "asynchronous": False}
    )
    return Location(fs, path, redact(path), secrets_in(fs.storage_options))


def _fill(array: zarr.Array, result: Any, local: bool) -> None:
    """Write to a store that has no folders, such as one in memory: all is computed first."""
    values = engine.compute(_values(None, result), "writing", local=local)
    if reason := write_arrays.misfit(array, values):
        raise ValueError(f"The target {reason}. Pass an array that fits, or a new path.")
    array[...] = write_arrays.cast(values, array.dtype)


def _check_array(array: zarr.Array, overwrite: bool) -> None:
    if array.read_only:
        raise ValueError("The target array is read-only. Open it with mode='r+'.")
    if not overwrite and array.nchunks_initialized:
        raise PathExistsError("The target array holds data. Pass overwrite=True to replace it.")


def _check_apart(result: Any, target: Location | zarr.Array) -> None:
    if reads_from(result, target):
        shown = target if isinstance(target, Location) else "that array"
        raise ValueError(
            f"The result is read from {shown}, so it cannot be written there. Choose another path."
        )


def write(
    result: Any,
    path: PathLike | zarr.Array,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    name: str | None = None,
) -> None:
    """Compute `result` a chunk at a time and write it. On any failure, `path` is as it was.

    Parameters
    ----------
    result : an array, an xarray object or a frame, lazy or not.
    path : a path or URL that ends with .zarr, .nc, .npy, .parquet, .csv or .tsv; or a zarr array.
        A zarr array that is there and fits keeps its chunks, shards, codecs and attributes.
    overwrite : replace what is there. What `result` is read from is never replaced.
    storage_options : for fsspec, when `path` is a URL.
    name : what to call the values, where the format has names.
    """
    given, local = result, not (dask.is_dask_collection(result) or isinstance(result, zarr.Array))
    result = _accepted(result)
    if name is None:
        named = isinstance(result, xr.DataArray) or (is_frame(result) and result.ndim == 1)
        name = str(result.name) if named and result.name is not None else "value"
    if isinstance(path, zarr.Array):
        _check_array(path, overwrite)
        target, overwrite = _location_of(path), True
    else:
        target = check_destination(path, overwrite=overwrite, storage_options=storage_options)
    if target is None:
        assert isinstance(path, zarr.Array)
        _check_apart(given, path)
        _fill(path, result, local)
        return
    with target.guarded():
        if target.exists() or is_node(target.parent):
            _check_apart(given, target)
    with target.guarded(), drafting(target, overwrite=overwrite) as scratch:
        kind = _format(target)
        if kind == "zarr":
            _write_zarr(scratch, result, name, target, local, must_fit=isinstance(path, zarr.Array))
        elif kind == "NetCDF":
            write_arrays.write_netcdf(scratch, _dataset(scratch, result, name))
        elif kind == "npy":
            write_arrays.write_npy(scratch, _values(scratch, result), local)
        elif kind == "CSV":
            write_tables.write_csv(scratch, result, name, target, local)
        else:
            write_tables.write_parquet(scratch, result, name, local)
