"""Parquet files, and folders and lists of them."""

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.fs
from dask.utils import natural_sort_key

from dask_sketch.engine.run import cluster_client
from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.tables import columnar, lakes, slicing
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.columnar import Piece, Selection
from dask_sketch.io.write.tables import arrow_tables
from dask_sketch.store.locations import Location

_SUFFIXES = (".parquet", ".pq")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_BUFFER_BYTES = 2**20  # a row group that is sliced is fetched this much at a time
_LISTING_THREADS = 16  # footers on an object store wait on the network


def _is_hidden(relative: str) -> bool:
    """pyarrow's rule, which leaves out Spark's `_temporary` and `_SUCCESS`, and checksums."""
    return any(name.startswith((".", "_")) for name in relative.split("/"))


def files_under(folder: Location) -> list[str]:
    """The paths of all the files within `folder`, from there."""
    if folder.is_local:  # pyarrow follows links to folders, and fsspec takes them for files
        selector = pyarrow.fs.FileSelector(folder.path, recursive=True)
        listing = pyarrow.fs.LocalFileSystem().get_file_info(selector)
        return [os.path.relpath(info.path, folder.path) for info in listing if info.is_file]
    names = [path.removeprefix(folder.path).lstrip("/") for path in folder.fs.find(folder.path)]
    # On an object store, pyarrow and Hadoop mark a folder with an empty object.
    folders = {"", *(str(parent) for name in names for parent in PurePosixPath(name).parents)}
    return [name for name in names if name not in folders and not name.endswith(("/", "_$folder$"))]


def _files_in(folder: Location) -> list[str]:
    """The files of data within `folder`, with part.2 before part.10."""
    names = files_under(folder)
    lakes.refuse_tables_among(folder, names)
    return sorted((name for name in names if not _is_hidden(name)), key=natural_sort_key)


def _in_folder(place: Location) -> bool:
    names = _files_in(place)
    if any(name.endswith(_SUFFIXES) for name in names):
        return True
    return bool(names) and (place / names[0]).read(0, 4) == b"PAR1"  # Hive gives no suffix


@dataclass(frozen=True)
class _File:
    place: Location
    keys: dict[str, str | None]  # from folders such as year=2024
    token: str  # of this opening: the file may have changed since the last

    @classmethod
    def of(cls, place: Location, relative: str) -> "_File":
        pairs = [unquote(name).partition("=") for name in relative.split("/")[:-1]]
        keys = {key: None if value == _NO_KEY else value for key, sign, value in pairs if sign}
        return cls(place, keys, uuid.uuid4().hex)

    @contextmanager
    def open(self, **options: Any) -> Iterator[Any]:
        import pyarrow.parquet as pq

        place = self.place
        with (
            place.guarded(),
            pa.OSFile(place.path) if place.is_local else place.fs.open(place.path, "rb") as file,
        ):
            try:
                yield pq.ParquetFile(file, **options)
            except pa.ArrowInvalid as error:
                raise ValueError(f"{place} cannot be read as Parquet: {error}") from error

    def footer(self) -> tuple[pa.Schema, Any]:
        with self.open() as file:
            return file.schema_arrow, file.metadata

    def _with_keys(self, table: pa.Table, n_rows: int, columns: list[str]) -> pa.Table:
        found = dict(zip(table.column_names, table.columns, strict=True))
        for key in set(self.keys).intersection(columns).difference(found):
            found[key] = pa.repeat(pa.scalar(self.keys[key], pa.string()), n_rows)
        return pa.table(found or {"": pa.nulls(n_rows)})

    def read(self, groups: Sequence[int], columns: list[str]) -> pa.Table:
        with self.open(pre_buffer=not self.place.is_local) as file:
            stored = [name for name in columns if name in file.schema_arrow.names]
            n_rows = sum(file.metadata.row_group(group).num_rows for group in groups)
            table = file.read_row_groups(groups, stored, use_threads=False)
        return self._with_keys(table, n_rows, columns)

    def read_slice(self, group: int, rows: range, step: int, columns: list[str]) -> pa.Table:
        def decode() -> Iterator[pa.RecordBatch]:
            with self.open(pre_buffer=False, buffer_size=_BUFFER_BYTES) as file:
                yield from file.iter_batches(step, [group], stored, use_threads=False)

        stored = [name for name in columns if name not in self.keys]
        key = self.token, group, tuple(stored)
        table = slicing.slice_of(key, decode, rows) if stored else pa.table({})
        return self._with_keys(table, len(rows), columns)


def _leaves(metadata: Any, names: Sequence[str]) -> list[tuple[int, str]]:
    """The stored columns that make up those named, and the name of each."""
    paths, known = [metadata.schema.column(i).path for i in range(metadata.num_columns)], set(names)
    owners = (accumulate(path.split("."), "{}.{}".format) for path in paths)  # emb.list.element
    return [(at, name) for at, some in enumerate(owners) for name in known.intersection(some)]


def _pieces(file: _File, metadata: Any, names: Sequence[str], gaps: set[str]) -> Iterator[Piece]:
    """Runs of small row groups, and slices of large ones. Adds to the columns with `gaps`."""
    held: list[int] = []
    leaves, n_rows, size = _leaves(metadata, names), 0, 0.0
    gaps.update(set(names).difference(name for _, name in leaves))
    for index in range(metadata.num_row_groups):
        group, n_bytes = metadata.row_group(index), 0.0
        for at, name in leaves:
            column = group.column(at)
            width = 4 if column.physical_type in ("FLOAT", "INT32") else 8
            n_bytes += max(column.total_uncompressed_size, width * column.num_values)
            if not (column.is_stats_set and column.statistics.null_count == 0):
                gaps.add(name)
        if held and size + n_bytes > columnar.part_bytes():
            yield Piece(partial(file.read, held), n_rows, size)
            held, n_rows, size = [], 0, 0.0
        # On a cluster, every worker that was given a slice would decode the whole row group.
        runs = columnar.slices(group.num_rows, n_bytes if cluster_client() is None else 0)
        if len(runs) == 1:
            held, n_rows, size = [*held, index], n_rows + group.num_rows, size + n_bytes
            continue
        for rows in runs:
            read = partial(file.read_slice, index, rows, len(runs[0]))
            yield Piece(read, len(rows), n_bytes / len(runs))
    if held:
        yield Piece(partial(file.read, held), n_rows, size)


def _key_fields(files: Sequence[_File], private: bool) -> dict[str, pd.CategoricalDtype]:
    """The values of each folder key. They are whole numbers if all are, but text under privacy."""
    found = {}
    for key in dict.fromkeys(key for file in files for key in file.keys):
        values = {value for file in files if (value := file.keys.get(key)) is not None}
        whole = not private and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", v) for v in values)
        found[key] = pd.CategoricalDtype(sorted(map(int, values)) if whole else sorted(values))
    return found


def _footers(files: Sequence[_File]) -> list[tuple[pa.Schema, Any]]:
    local = all(file.place.is_local for file in files)
    with ThreadPoolExecutor(1 if local else _LISTING_THREADS) as pool:
        return list(pool.map(_File.footer, files))


def pieces_of(
    places: Sequence[Location], names: Sequence[str]
) -> tuple[list[list[Piece]], set[str]]:
    """The pieces of each file, and which of the columns `names` may have gaps."""
    files = [_File.of(place, "") for place in places]
    gaps: set[str] = set()
    pairs = zip(files, _footers(files), strict=True)
    return [list(_pieces(file, footer, names, gaps)) for file, (_, footer) in pairs], gaps


def _open(files: Sequence[_File], place: Location, options: ReadOptions, alone: bool) -> Any:
    if not files:
        raise ValueError(f"{place} holds no Parquet files. Check the path.")
    found = list(zip(files, _footers(files), strict=True))
    if not options.private:  # with no rows to go by, a writer can only guess the types
        found = [(file, footer) for file, footer in found if footer[1].num_rows] or found[:1]
    files, footers = [file for file, _ in found], [metadata for _, (_, metadata) in found]
    schema = columnar.unified({str(file.place): own for file, (own, _) in found}, options, place)
    keys = {k: v for k, v in _key_fields(files, options.private).items() if k not in schema.names}
    for key, dtype in keys.items():
        whole = dtype.categories.dtype.kind == "i"
        schema = schema.append(pa.field(key, pa.int64() if whole else pa.string()))
    chosen = Selection.of(place, schema, options)
    gaps: set[str] = set()
    pieces = [
        piece
        for file, footer in zip(files, footers, strict=True)
        for piece in _pieces(
            replace(file, keys={k: v for k, v in file.keys.items() if k in keys}),
            footer,
            chosen.read_names,
            gaps,
        )
    ]
    if not alone or sum(piece.n_bytes for piece in pieces) > tables.LOADED_BYTES:
        return replace(chosen, categories={} if options.private else keys).lazy(pieces, gaps)
    return chosen.loaded(partial(files[0].read, range(footers[0].num_row_groups)))


def _listed(place: Location, relative: str) -> list[_File]:
    if place.is_web or place.is_signed or not place.is_folder():
        return [_File.of(place, relative)]
    return [_File.of(place / name, f"{relative}/{name}") for name in _files_in(place)]


def _read(place: Location, options: ReadOptions) -> Any:
    """A file, or a folder of them, which is listed once."""
    files = _listed(place, "")
    if files and files[0].place != place:
        lakes.warn_of_tables_around([files[0].place])
    return _open(files, place, options, alone=len(files) == 1 and not files[0].keys)


def _read_many(places: Sequence[Location], options: ReadOptions) -> Any:
    files = [file for place in places for file in _listed(place, place.path.partition("?")[0])]
    lakes.warn_of_tables_around(file.place for file in files)
    return _open(files, places[0], options, alone=False)


def _write(result: Any, output: Output) -> None:
    """One file, with a row group for each chunk."""
    import pyarrow.parquet as pq

    schema, chunks = arrow_tables(result, output)
    with (
        output.stage.output.fs.open(output.stage.output.path, "wb") as file,
        pq.ParquetWriter(file, schema) as writer,
    ):
        for table in chunks:
            writer.write_table(table)


FORMAT = Format(
    "Parquet",
    _SUFFIXES,
    _read,
    _write,
    _read_many,
    magic=(b"PAR1\x15",),
    in_folder=_in_folder,
    table=True,
)
