"""CSV, TSV and spaced text: what any file is taken for if nothing else claims it."""

from functools import partial
from typing import Any

from fsspec.compression import compr

from dask_sketch.formats import parts
from dask_sketch.formats.base import Format, Output, ReadOptions
from dask_sketch.formats.delimited import open_delimited
from dask_sketch.formats.write_tables import ToFrame, frame_chunks
from dask_sketch.store.locations import Location


def _read(place: Location, options: ReadOptions) -> Any:
    return open_delimited(place, options.columns, options.text, options.private)


def _encode(to_frame: ToFrame, separator: str, index: int, chunk: Any) -> tuple[bytes, int]:
    frame = to_frame(index, chunk)
    # An empty cell for NaN could make a blank line, and readers would lose that row.
    text = frame.to_csv(sep=separator, index=False, header=not index, na_rep="NaN")
    return text.encode(), len(frame)


def _write(result: Any, output: Output) -> None:
    """UTF-8 with a header, compressed if the target's name says so."""
    stage, target = output.stage, output.target
    chunks, to_frame = frame_chunks(result, output.name)
    encode = partial(_encode, to_frame, "\t" if target.suffix == ".tsv" else ",")
    parts.save_parts(stage, chunks, encode, output.local)
    with (
        target.fs.open(stage.output.path, "wb") as stored,
        compr[target.compression](stored, mode="wb") as file,
    ):
        for index in range(len(chunks)):
            file.write(parts.read_part(stage, index))


FORMAT = Format("text", (".csv", ".tsv"), _read, _write, table=True, compressible=True)
