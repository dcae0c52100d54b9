"""What the writers of tables share: any result as a series of frames."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from fsspec.compression import compr

from dask_sketch import engine
from dask_sketch.features.layout import COLUMN
from dask_sketch.io.files.base import Output
from dask_sketch.io.write import parts
from dask_sketch.sources.arrays import chunked, whole_rows
from dask_sketch.sources.grid_mapping import is_mapping

_ACROSS = ("component", "cluster", COLUMN)  # a last dimension of these names becomes columns
_FRAME_ROWS = 2**18

ToFrame = Callable[[int, Any], pd.DataFrame]  # from a chunk's index and content


def _frame_chunk(keep_index: bool, index: int, chunk: pd.DataFrame | pd.Series) -> pd.DataFrame:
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
    labels: xr.Dataset,
    dims: list[Any],
    stops: np.ndarray,
    columns: list[str],
    index: int,
    chunk: Any,
) -> pd.DataFrame:
    chunk, lazy = chunk if isinstance(chunk, tuple) else (chunk, {})
    start = stops[index] - chunk.shape[0]
    own = labels.isel({dims[0]: slice(start, stops[index])}, missing_dims="ignore")
    own = own.assign_coords({key: (dims[0], values) for key, values in lazy.items()})
    if dims[0] not in own.coords:
        own = own.assign_coords({dims[0]: np.arange(start, stops[index])})
    keys = own.reset_coords().to_dataframe(dims).reset_index()
    return pd.concat([keys, _array_chunk(columns, index, chunk)], axis=1)


def _of_cube(cube: xr.DataArray, name: str) -> tuple[list[Any], ToFrame]:
    dims, columns = list(cube.dims), [name]
    if cube.ndim > 1 and str(dims[-1]).rstrip("_") in _ACROSS:
        across = cube[dims.pop()].values.tolist()
        columns = [label if isinstance(label, str) else f"{name}{label}" for label in across]
    coords: dict[Any, Any] = {dim: np.arange(cube.sizes[dim]) for dim in dims[1:]}
    coords |= {k: c.variable for k, c in cube.coords.items() if c.ndim and set(c.dims) <= set(dims)}
    values = whole_rows(cube.data if cube.chunks else chunked(cube.values), 1)
    # A name for each row may be too much to hold, so a lazy one is read a chunk at a time.
    along = [k for k, c in coords.items() if getattr(c, "chunks", None) and c.dims == (dims[0],)]
    lazy = {key: coords.pop(key).data.rechunk(values.chunks[:1]).to_delayed() for key in along}
    labels = xr.Dataset(coords=coords).compute()
    to_frame = partial(_cube_chunk, labels, dims, np.cumsum(values.chunks[0]), columns)
    chunks = parts.row_chunks(values)
    if lazy:
        chunks = [
            dask.delayed((chunk, {key: names[at] for key, names in lazy.items()}))
            for at, chunk in enumerate(chunks)
        ]
    return chunks, to_frame


def frame_chunks(result: Any, name: str) -> tuple[list[Any], ToFrame]:
    """The delayed chunks of `result`, and the function that makes a frame of each."""
    if isinstance(result, xr.Dataset):
        if len(result.data_vars) == 1:
            ((key, cube),) = result.data_vars.items()
            return _of_cube(cube, str(key))
        mappings = [key for key, c in result.coords.items() if not c.ndim and is_mapping(c)]
        loaded = engine.compute(result, "writing") if result.chunks else result
        return _of_frame(loaded.drop_vars(mappings).to_dataframe())
    if isinstance(result, xr.DataArray):
        return _of_cube(result, name)
    if isinstance(result, da.Array):
        return _of_array(result, name)
    return _of_frame(result.rename(name) if result.ndim == 1 else result)


def write_text(result: Any, output: Output, spell: Callable[[pd.DataFrame, int], str]) -> None:
    """`spell(frame, index)` of each chunk in turn, in UTF-8, compressed if the name says so."""
    stage, target = output.stage, output.target
    chunks, to_frame = frame_chunks(result, output.name)
    parts.save_parts(stage, chunks, partial(_spelled, to_frame, spell), output.local)
    with (
        target.fs.open(stage.output.path, "wb") as stored,
        compr[target.compression](stored, mode="wb") as file,
    ):
        for index in range(len(chunks)):
            file.write(parts.read_part(stage, index))


def _spelled(
    to_frame: ToFrame, spell: Callable[[pd.DataFrame, int], str], index: int, chunk: Any
) -> tuple[bytes, int]:
    frame = to_frame(index, chunk)
    return spell(frame, index).encode(errors="backslashreplace"), len(frame)


def _encode(to_frame: ToFrame, index: int, chunk: Any) -> tuple[bytes, int]:
    frame = to_frame(index, chunk).rename(columns=str)
    frame.attrs = {}
    for key, column in list(frame.items()):
        if len(column) and hasattr(column.iloc[0], "calendar"):  # Arrow has no 30 February
            frame[key] = column.map(str)
    table, sink = pa.Table.from_pandas(frame, preserve_index=False), io.BytesIO()
    if any(isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes):
        table = table.replace_schema_metadata()  # pandas cannot read back all their names
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue(), len(frame)


def arrow_tables(result: Any, output: Output) -> tuple[pa.Schema, Iterator[pa.Table]]:
    """Compute `result`, and give one schema that fits every chunk, and the chunks in order."""
    chunks, to_frame = frame_chunks(result, output.name)
    lengths = parts.save_parts(output.stage, chunks, partial(_encode, to_frame), output.local)
    indices = [index for index, length in enumerate(lengths) if length] or [0]

    def opened(index: int) -> Any:
        return pa.ipc.open_stream(parts.read_part(output.stage, index))

    schemas = [opened(index).schema for index in indices]
    schema = schemas[0]
    if not all(map(schema.equals, schemas)):  # as when a chunk's ids are all missing
        schema = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
    return schema, (opened(index).read_all().cast(schema) for index in indices)
