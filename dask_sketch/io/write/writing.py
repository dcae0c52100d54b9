"""`write`: labels, scores or a model's dataset to a file."""

from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from dask_sketch import engine
from dask_sketch.errors import PathExistsError
from dask_sketch.io.files.base import Output
from dask_sketch.io.files.provenance import path_of, reads_from
from dask_sketch.io.files.registry import format_for
from dask_sketch.io.files.stores import place_of
from dask_sketch.io.write.arrays import as_array
from dask_sketch.io.write.zarr import arranged, cast, consolidate, consolidated_groups, misfit
from dask_sketch.sources.arrays import chunked, from_zarr
from dask_sketch.sources.frames import is_frame
from dask_sketch.store import is_saved
from dask_sketch.store.locations import Location, PathLike, check_writable
from dask_sketch.store.replacing import recover, standing
from dask_sketch.store.staging import staging


def _check_place(target: Location, overwrite: bool) -> None:
    check_writable(target)
    target = standing(target)
    if target.is_free():
        return
    if not overwrite:
        raise PathExistsError(
            f"{target} exists. Choose another path, or pass overwrite=True (--overwrite)."
        )
    if target.is_folder() and not target.is_zarr():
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
        format_for(target)
        if is_saved(target):
            raise PathExistsError(f"{target} is a saved sketch or model. Choose another path.")
    return target


def _accepted(result: Any) -> Any:
    """`result` as a dask array, an xarray object or a frame."""
    if isinstance(result, np.ma.MaskedArray) and np.ma.is_masked(result):
        result = np.ma.filled(result.astype(np.result_type(result.dtype, np.float32)), np.nan)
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


def _location_of(array: zarr.Array) -> Location | None:
    store, path = array.store, path_of(array) or ""
    if isinstance(store, LocalStore):
        return Location(LocalFileSystem(), path, path)
    return place_of(store.fs, path) if isinstance(store, FsspecStore) else None


def _fill(array: zarr.Array, result: Any, local: bool) -> None:
    """Write to a store that has no folders, such as one in memory: all is computed first."""
    values = engine.compute(as_array(None, arranged(result, array, {})), "writing", local=local)
    if reason := misfit(array, values):
        raise ValueError(f"The target {reason}. Pass an array that fits, or a new path.")
    array[...] = cast(values, array.dtype)


def _check_unwritten(array: zarr.Array, overwrite: bool) -> None:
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
    raw_cells: bool = False,
) -> None:
    """Compute `result` a chunk at a time and write it. On any failure, `path` is as it was.

    Parameters
    ----------
    result : array, xarray object or frame
        Labels, scores or a model's dataset, lazy or not.
    path : str, path-like or zarr.Array
        A path or URL, whose ending names the format: .zarr, .nc, .npy, .tif, .h5ad, .parquet,
        .arrow, .jsonl, .csv, .tsv or .txt. A zarr array that is there and fits keeps its chunks,
        shards, codecs and attributes, and a labelled result is matched with its dimensions by name.
    overwrite : bool, default False
        Whether to replace what is there. What `result` is read from is never replaced.
    storage_options : dict, optional
        For fsspec, when `path` is a URL.
    name : str, optional
        What to call the values, where the format has names.
    raw_cells : bool, default False
        In CSV, put no apostrophe before text that a spreadsheet would run as a formula.

    Examples
    --------
    >>> import numpy as np, tempfile, dask_sketch as dsk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dsk.write(np.array([0, 1, 1]), f"{folder}/labels.npy")
    ...     np.load(f"{folder}/labels.npy").tolist()
    [0, 1, 1]
    """
    given, local = result, not (dask.is_dask_collection(result) or isinstance(result, zarr.Array))
    result = _accepted(result)
    if name is None:
        named = isinstance(result, xr.DataArray) or (is_frame(result) and result.ndim == 1)
        name = str(result.name) if named and result.name is not None else "value"
    if not isinstance(path, zarr.Array):
        target = check_destination(path, overwrite=overwrite, storage_options=storage_options)
    elif path.read_only:
        raise ValueError("The target array is read-only. Open it with mode='r+'.")
    elif (place := _location_of(path)) is not None:
        target = place
    else:
        _check_unwritten(path, overwrite)
        _check_apart(given, path)
        _fill(path, result, local)
        return
    must_fit = isinstance(path, zarr.Array)
    with target.guarded():
        if target.exists() or target.parent.is_zarr():
            _check_apart(given, target)
        if (kept := standing(target)) is not target:
            _check_apart(given, kept)
        recover(target)
        if isinstance(path, zarr.Array):
            _check_unwritten(path, overwrite)
        groups = consolidated_groups(target)
        with staging(target, overwrite=overwrite or must_fit) as stage:
            writer = format_for(target).write
            assert writer is not None
            writer(result, Output(target, stage, name, local, must_fit, raw_cells))
        for group in groups:
            consolidate(group)
