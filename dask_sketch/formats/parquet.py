"""Parquet files, and folders of them."""

import io
from functools import partial
from typing import Any

from dask_sketch.formats import parts, tables
from dask_sketch.formats.base import Format, Output, ReadOptions
from dask_sketch.formats.write_tables import ToFrame, frame_chunks
from dask_sketch.store.locations import Location

_SUFFIXES = (".parquet", ".pq")


def _in_folder(place: Location) -> bool:
    return any(name.endswith(_SUFFIXES) for name in place.fs.find(place.path, maxdepth=4))


def _read(place: Location, options: ReadOptions) -> Any:
    """A file, or a folder of them."""
    import pyarrow.dataset

    try:
        files = pyarrow.dataset.dataset(place.path, filesystem=place.fs, partitioning="hive")
    except pyarrow.ArrowInvalid as error:
        raise ValueError(f"{place} cannot be read as Parquet: {error}") from error
    names = tables.match_columns(files.schema.names, options.columns, place)
    wanted = None if options.columns is None else list(names)
    small = len(files.files) == 1 and place.fs.size(files.files[0]) <= tables.LOADED_BYTES
    if small and 8 * files.count_rows() * len(names) <= tables.LOADED_BYTES:
        return files.to_table(columns=wanted).to_pandas().rename(columns=names)
    import dask.dataframe as dd

    return dd.read_parquet(place.path, columns=wanted, filesystem=place.fs).rename(columns=names)


def _encode(to_frame: ToFrame, index: int, chunk: Any) -> tuple[bytes, int]:
    frame = to_frame(index, chunk).rename(columns=str)
    frame.attrs = {}
    for key, column in list(frame.items()):
        if len(column) and hasattr(column.iloc[0], "calendar"):  # Parquet has no 30 February
            frame[key] = column.map(str)
    return frame.to_parquet(index=False), len(frame)


def _write(result: Any, output: Output) -> None:
    """One file, with a row group for each chunk."""
    import pyarrow.parquet as pq

    stage = output.stage
    chunks, to_frame = frame_chunks(result, output.name)
    lengths = parts.save_parts(stage, chunks, partial(_encode, to_frame), output.local)
    indices = [index for index, length in enumerate(lengths) if length] or [0]
    schema = pq.read_schema(io.BytesIO(parts.read_part(stage, indices[0])))
    with (
        stage.output.fs.open(stage.output.path, "wb") as file,
        pq.ParquetWriter(file, schema) as writer,
    ):
        for index in indices:
            table = pq.ParquetFile(io.BytesIO(parts.read_part(stage, index))).read()
            writer.write_table(table.cast(schema))


FORMAT = Format(
    "Parquet", _SUFFIXES, _read, _write, magic=(b"PAR1\x15",), in_folder=_in_folder, table=True
)
