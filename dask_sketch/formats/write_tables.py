"""What the writers of tables share: any result as a series of frames."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dask_sketch import engine
from dask_sketch.features.layout import COLUMN
from dask_sketch.formats import parts
from dask_sketch.sources.arrays import chunked, whole_rows

_ACROSS = ("component", "cluster", COLUMN)  # a last dimension of these names becomes columns
_FRAME_ROWS = 2**18

ToFrame = Callable[[int, Any], pd.DataFrame]  # from a chunk's index and content


def _frame_chunk(keep_index: bool, index: int, chunk: Any) -> pd.DataFrame:
    frame = chunk.to_frame() if chunk.ndim == 1 else chunk
    return frame.reset_index(drop=not keep_index, allow_duplicates=True)


def _of_frame(frame: Any) -> tuple[list[Any], ToFrame]:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        named = frame.index.name is not None or frame.index.dtype.kind not in "iu"
        return frame.to_delayed(), partial(_frame_chunk, named)
    named = any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame)))
    runs = [frame.iloc[i : i + _FRAME_ROWS] for i in range(0, max(len(frame), 1), _FRAME_ROWS)]
    return [engine.shared(run, name="write-rows") for run in runs], partial(_frame_chunk, named)


def _array_chunk(columns: list[str], index: int, chunk: Any) -> pd.DataFrame:
    return pd.DataFrame(parts.dense(chunk).reshape(-1, len(columns)), columns=columns)


def _of_array(array: da.Array, name: str) -> tuple[list[Any], ToFrame]:
    width = int(np.prod(array.shape[1:]))
    columns = [name] if array.ndim == 1 else [f"{name}{i}" for i in range(width)]
    return parts.row_chunks(array), partial(_array_chunk, columns)


def _cube_chunk(
    labels: xr.Dataset, dims: list[Any], stops: Any, columns: list[str], index: int, chunk: Any
) -> pd.DataFrame:
    own = labels.isel({dims[0]: slice(stops[index] - chunk.shape[0], stops[index])})
    keys = own.reset_coords().to_dataframe(dims).reset_index()
    return pd.concat([keys, _array_chunk(columns, index, chunk)], axis=1)


def _of_cube(cube: xr.DataArray, name: str) -> tuple[list[Any], ToFrame]:
    dims, columns = list(cube.dims), [name]
    if cube.ndim > 1 and str(dims[-1]).rstrip("_") in _ACROSS:
        across = cube[dims.pop()].values.tolist()
        columns = [label if isinstance(label, str) else f"{name}{label}" for label in across]
    coords: dict[Any, Any] = {dim: np.arange(cube.sizes[dim]) for dim in dims}
    coords |= {k: c.variable for k, c in cube.coords.items() if c.ndim and set(c.dims) <= set(dims)}
    values = whole_rows(cube.data if cube.chunks else chunked(cube.values), 1)
    labels = xr.Dataset(coords=coords).compute()
    to_frame = partial(_cube_chunk, labels, dims, np.cumsum(values.chunks[0]), columns)
    return parts.row_chunks(values), to_frame


def frame_chunks(result: Any, name: str) -> tuple[list[Any], ToFrame]:
    """The delayed chunks of `result`, and the function that makes a frame of each."""
    if isinstance(result, xr.Dataset):
        if len(result.data_vars) == 1:
            ((key, cube),) = result.data_vars.items()
            return _of_cube(cube, str(key))
        loaded = engine.compute(result, "writing") if result.chunks else result
        return _of_frame(loaded.to_dataframe())
    if isinstance(result, xr.DataArray):
        return _of_cube(result, name)
    if isinstance(result, da.Array):
        return _of_array(result, name)
    return _of_frame(result.rename(name) if result.ndim == 1 else result)
