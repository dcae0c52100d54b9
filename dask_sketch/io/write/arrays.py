"""What the writers of arrays share: any result as one array, or as a dataset."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch import engine
from dask_sketch.errors import warn
from dask_sketch.io.arrays.georeference import spatial_dims
from dask_sketch.io.write import parts
from dask_sketch.sources import grid_mapping
from dask_sketch.sources.arrays import chunked
from dask_sketch.sources.frames import is_frame
from dask_sketch.sources.missing import PACKING, RANGES
from dask_sketch.store.staging import Stage

_PACKING = (*PACKING, "_FillValue", "missing_value")


@contextmanager
def local_file(stage: Stage) -> Iterator[str]:
    """A path for a library that writes only to disks. The file becomes `stage.output`."""
    if stage.output.is_local:
        yield stage.output.path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (path := f"{folder}/output")
        stage.output.fs.put_file(path, stage.output.path)


def as_array(stage: Stage | None, result: Any) -> da.Array:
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
        elif stage is None:
            result = chunked(engine.compute(result, "writing").to_numpy())
        else:
            result = parts.measured(stage.section(0), result)
    parts.check_numbers(result.dtype)
    return result


def with_known_length(stage: Stage, values: da.Array) -> da.Array:
    """`values`, computed into `stage` first if its chunks have unknown lengths."""
    return parts.measured(stage, values) if math.isnan(values.size) else values


def as_dataset(stage: Stage, result: Any, name: str) -> xr.Dataset:
    """`result` with named dimensions."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=name if name not in result.coords else f"{name}_")
    label = id_name(result)
    ids: np.ndarray | None
    if label and dask.is_dask_collection(result):
        kept = stage.section(0).section(0)
        values, ids = parts.measured(stage.section(0), result, kept), parts.saved_ids(kept)
    else:
        ids = parts.plain_ids(result.index) if label else None
        if is_mixed(result):
            arrays = {str(key): ("row", column.to_numpy()) for key, column in result.items()}
            return _with_ids(xr.Dataset(arrays), label, ids)
        values = with_known_length(stage, as_array(stage, result))
    dims = ("row", "feature", *(f"dim_{axis}" for axis in range(2, values.ndim)))[: values.ndim]
    columns = (
        {"feature": list(map(str, result.columns))}
        if hasattr(result, "columns") and is_frame(result)
        else {}
    )
    return _with_ids(xr.Dataset({name: (dims, values)}, columns), label, ids)


def id_name(result: Any) -> str | None:
    """The name of a frame's index, if it has one."""
    return str(result.index.name) if is_frame(result) and result.index.name is not None else None


def _with_ids(dataset: xr.Dataset, name: str | None, ids: np.ndarray | None) -> xr.Dataset:
    if not name:
        return dataset
    name = name.replace("/", "_")
    if name in dataset.variables:
        name += "_"
    return dataset.assign_coords({name: ("row", ids)})


def warn_of_lost_ids(result: Any) -> None:
    """For a format that holds the values alone."""
    if name := id_name(result):
        warn(
            f"A plain array has no place for the ids in {name!r}, so they are left out. To keep "
            "them, write .parquet, .csv or .nc."
        )


def is_mixed(result: Any) -> bool:
    """Whether `result` is a frame whose columns cannot make one array."""
    return isinstance(result, pd.DataFrame) and result.dtypes.nunique() > 1


def _as_gdal_reads(dataset: xr.Dataset) -> xr.Dataset:
    """GDAL takes the last two dimensions of a variable with a CRS for its rows and columns."""
    placed = {name: a for name, a in dataset.data_vars.items() if grid_mapping.KEY in a.attrs}
    return dataset.assign({n: a.transpose(..., *spatial_dims(a) or ()) for n, a in placed.items()})


def unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` with nothing of the way that its source was stored."""
    stacked = [dim for dim in dataset.dims if getattr(dataset.indexes.get(dim), "nlevels", 1) > 1]
    dataset = (
        _as_gdal_reads(grid_mapping.for_writing(dataset))
        .reset_index(stacked)
        .drop_encoding()
        .copy()
    )
    for name, variable in dataset.variables.items():
        unwanted = _PACKING + (RANGES if name in dataset.data_vars else ())
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in unwanted}
    return dataset.assign_coords(
        {name: c.variable.compute() for name, c in dataset.coords.items() if c.chunks is not None}
    )
