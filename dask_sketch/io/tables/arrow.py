"""Arrow's own files: the one with an index of its batches, also called Feather, and the stream."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from dask_sketch.errors import warn
from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.tables import columnar
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.columnar import Piece, Selection
from dask_sketch.io.write.tables import arrow_tables
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.arrow import arrow_typed, is_arrow, is_polars, plain_type
from dask_sketch.store.locations import Location

_FILE, _STREAM = b"ARROW1", b"\xff\xff\xff\xff"


@contextmanager
def _opened(place: Location, *, mapped: bool = True) -> Iterator[Any]:
    """A reader of either kind. A mapped file takes memory only for the rows that are looked at."""
    local = (pa.memory_map if mapped else pa.OSFile) if place.is_local else None
    with place.guarded(), local(place.path) if local else place.fs.open(place.path, "rb") as file:
        is_stream = file.read(len(_STREAM)) == _STREAM
        file.seek(0)
        try:
            yield pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        except pa.ArrowInvalid as error:
            raise ValueError(f"{place} cannot be read as Arrow: {error}") from error


def _read_batches(
    source: Location | None, place: Location, batches: range, rows: slice, columns: list[str]
) -> pa.Table:
    """`source` is in the graph so that `write` finds it there."""
    with _opened(place) as reader:
        table = pa.Table.from_batches(map(reader.get_batch, batches), reader.schema)[rows]
        table = table.select([name for name in columns if name in table.column_names])
    # A view would hold the mapping, and break if the file were written again.
    copies = [
        pa.concat_arrays(column.chunks or [pa.array([], column.type)]) for column in table.columns
    ]
    return pa.table(copies, table.column_names) if copies else table


def _is_mapped(batch: pa.RecordBatch) -> bool:
    """Whether `batch` is a view of a mapped file, and was not decompressed."""
    return not any(part.is_mutable for c in batch.columns for part in c.buffers() if part)


def _pieces_of_file(source: Location | None, place: Location, reader: Any) -> Iterator[Piece]:
    count, read = reader.num_record_batches, partial(_read_batches, source, place)
    first = reader.get_batch(0) if count else None
    if first is None or (count == 1 and not len(first)):
        return
    step = max(1, columnar.part_bytes() // max(first.nbytes, 1))
    if step > 1 or not (place.is_local and _is_mapped(first)):  # the others are taken to be like it
        for at in range(0, count, step):
            batches = range(at, min(at + step, count))
            yield Piece(partial(read, batches, slice(None)), None, len(batches) * first.nbytes)
        return
    for at in range(count):
        batch = reader.get_batch(at)
        for rows in (runs := columnar.slices(len(batch), batch.nbytes)):
            some = partial(read, range(at, at + 1), slice(rows.start, rows.stop))
            yield Piece(some, len(rows), batch.nbytes / len(runs))


def _pieces_of_stream(source: Location | None, stream: Any) -> Iterator[Piece]:
    """A stream cannot be entered in the middle, so it is copied to files that can."""
    held: list[pa.RecordBatch] = []
    folder, size = tables.scratch_folder(), 0

    def saved(number: int) -> Iterator[Piece]:
        place = Location.of(f"{folder}/{number}.arrow")
        table = pa.Table.from_batches(held).unify_dictionaries().combine_chunks()
        with pa.ipc.new_file(place.path, table.schema) as writer:
            writer.write_table(table)
        with _opened(place) as reader:
            yield from _pieces_of_file(source, place, reader)

    for number, batch in enumerate(stream):
        held.append(batch)
        if (size := size + batch.nbytes) >= columnar.part_bytes():
            yield from saved(number)
            held, size = [], 0
    if held:
        yield from saved(-1)


def _scanned(place: Location) -> tuple[pa.Schema, list[Piece]]:
    with _opened(place, mapped=place.read(0, len(_FILE)) == _FILE) as reader:
        if isinstance(reader, pa.RecordBatchReader):
            return reader.schema, list(_pieces_of_stream(place, reader))
        return reader.schema, list(_pieces_of_file(None, place, reader))


def _whole(pieces: Sequence[Piece], schema: pa.Schema, columns: list[str]) -> pa.Table:
    return pa.concat_tables([piece.read(columns) for piece in pieces] or [columnar.no_rows(schema)])


def _frame(chosen: Selection, pieces: Sequence[Piece], alone: bool) -> AnyFrame:
    if not alone or sum(piece.n_bytes for piece in pieces) > tables.LOADED_BYTES:
        return chosen.lazy(pieces)
    return chosen.loaded(partial(_whole, pieces, chosen.schema))


def _read_many(places: Sequence[Location], options: ReadOptions) -> Any:
    scans = [_scanned(place) for place in places]
    schemas = {str(place): schema for place, (schema, _) in zip(places, scans, strict=True)}
    if not options.private:  # with no rows to go by, a writer can only guess the types
        filled = [str(p) for p, (_, pieces) in zip(places, scans, strict=True) if pieces]
        schemas = {label: schemas[label] for label in filled or [str(places[0])]}
    chosen = Selection.of(places[0], columnar.unified(schemas, options, places[0]), options)
    return _frame(chosen, [piece for _, pieces in scans for piece in pieces], len(places) == 1)


def _read(place: Location, options: ReadOptions) -> Any:
    return _read_many([place], options)


def _holds(data: Any) -> bool:
    """Whether `data` is a polars frame, or an Arrow table, dataset, scanner or reader."""
    scans = type(data).__module__.startswith("pyarrow") and hasattr(data, "to_batches")
    in_arrow = scans or isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader)
    return in_arrow or is_polars(data, "DataFrame", "LazyFrame")


def _read_object(data: Any, options: ReadOptions) -> Any:
    """A table in memory is not copied. A lazy one is read once, into temporary files."""
    place = Location(None, "", f"this {type(data).__name__}")
    if is_polars(data, "DataFrame", "LazyFrame"):
        data = arrow_typed(data, options.private)
    if is_polars(data, "LazyFrame"):
        data.sink_ipc(path := f"{tables.scratch_folder()}/rows.arrow", compression="uncompressed")
        return _read(replace(Location.of(path), label=place.label), options)
    if is_arrow(data):
        table = data.to_arrow() if is_polars(data, "DataFrame") else pa.table(data)
        return Selection.of(place, table.schema, options).loaded(lambda columns: table)
    if hasattr(data, "scanner"):
        data = data.scanner(batch_readahead=1, fragment_readahead=1)
    stream = data.to_reader() if hasattr(data, "to_reader") else data
    chosen = Selection.of(place, stream.schema, options)
    pieces = list(_pieces_of_stream(None, stream))
    if stream is data and not pieces and not options.private:
        warn(
            "This reader has no rows left, as it can be read only once. To use its rows again, "
            "keep what open_data(reader) gives."
        )
    return _frame(chosen, pieces, True)


def _write(result: Any, output: Output) -> None:
    """One file, with a batch for each chunk."""
    schema, chunks = arrow_tables(result, output)
    # Each chunk has a dictionary of its own, and the file allows only one.
    plain = [
        f.with_type(plain_type(f.type)) if pa.types.is_dictionary(f.type) else f for f in schema
    ]
    schema = pa.schema(plain, schema.metadata)
    with (
        output.stage.output.fs.open(output.stage.output.path, "wb") as file,
        pa.ipc.new_file(file, schema) as writer,
    ):
        for table in chunks:
            writer.write_table(table.cast(schema))


def _is_named_so(place: Location) -> bool:
    """Four bytes of 0xFF say too little."""
    return place.suffix in FORMAT.suffixes or place.read(0, len(_FILE)) == _FILE


FORMAT: Format = Format(
    "Arrow",
    (".arrow", ".feather", ".ipc", ".arrows"),
    _read,
    _write,
    _read_many,
    magic=(_FILE, _STREAM),
    confirms=_is_named_so,
    holds=_holds,
    read_object=_read_object,
    table=True,
)
