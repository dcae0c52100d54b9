"""Delta tables. deltalake says which files and rows are live, and they are read as Parquet is."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.io.tables import parquet
from dask_sketch.io.tables.columnar import Piece, Selection
from dask_sketch.io.tables.lakes import DELTA_LOG
from dask_sketch.store.locations import Location

# Any other feature may change what a file's rows mean.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_STORED_NAME = b"delta.columnMapping.physicalName"
_CHECKPOINT = re.compile(r"[0-9]{20}\.checkpoint\.parquet")  # one that is whole in one file


def _deltalake() -> Any:
    try:
        import deltalake
    except ImportError as error:
        raise ValueError(
            "Delta tables need deltalake. Install it: pip install deltalake"
        ) from error
    return deltalake


@dataclass(frozen=True)
class _LiveFile:
    """What the log says of one file."""

    place: Location
    partition: dict[str, pa.Scalar]  # the columns that have one value here, and are not stored
    deleted: np.ndarray  # the positions of the rows that its deletion vector takes out


def _copy(place: Location, paths: list[str], folder: str) -> None:
    copies = [os.path.join(folder, path.removeprefix(place.path).lstrip("/")) for path in paths]
    if not all(os.path.normpath(copy).startswith(folder + os.sep) for copy in copies):
        raise ValueError(f"{place} lists a file that lies outside it. Check the table.")
    for copy in copies:
        os.makedirs(os.path.dirname(copy), exist_ok=True)
    if paths:
        place.fs.get(paths, copies)


@contextmanager
def _table(place: Location) -> Iterator[Any]:
    """The `DeltaTable` at `place`, for its log alone.

    deltalake has its own clients for object stores, with other options and credentials than
    fsspec's. So it is given a local copy of a remote log, from the last checkpoint on.
    """
    deltalake = _deltalake()
    if place.is_local:
        yield deltalake.DeltaTable(place.path)
        return
    log = place / DELTA_LOG
    names = [name for name in parquet.files_under(log) if name != "_last_checkpoint"]
    start = max((name[:20] for name in names if _CHECKPOINT.fullmatch(name)), default="")
    with tempfile.TemporaryDirectory() as folder:
        _copy(place, [(log / name).path for name in names if name >= start], folder)
        table = deltalake.DeltaTable(folder)
        if "deletionVectors" in (table.protocol().reader_features or ()):
            vectors = [name for name in parquet.files_under(place) if name.endswith(".bin")]
            _copy(place, [(place / name).path for name in vectors], folder)
        yield table


def _check_features(table: Any, place: Location) -> None:
    unknown = sorted(set(table.protocol().reader_features or ()) - _FEATURES)
    if table.metadata().configuration.get("delta.columnMapping.mode") == "id":
        unknown.append("columnMapping by id")
    if unknown:
        raise ValueError(
            f"{place} is a Delta table with the feature {unknown[0]}, which is not read. Pass "
            "pyarrow.RecordBatchReader.from_stream(deltalake.DeltaTable(path).scan())."
        )


def _live_files(table: Any, place: Location, options: ReadOptions) -> list[_LiveFile]:
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            positions = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            deleted[unquote(urlsplit(uri.as_py()).path)] = positions
    root = unquote(urlsplit(table.table_uri).path).rstrip("/")
    actions = pa.table(table.get_add_actions(flatten=True))
    keys = table.metadata().partition_columns
    files = []
    for row, path in enumerate(actions["path"].to_pylist()):
        if urlsplit(path).scheme:  # as in a shallow clone
            file = Location.of(unquote(path), dict(options.storage_options or {}))
            key = unquote(urlsplit(path).path)
        else:
            file, key = place / unquote(path), f"{root}/{unquote(path)}"
        partition = {name: actions[f"partition.{name}"][row] for name in keys}
        files.append(_LiveFile(file, partition, deleted.pop(key, np.empty(0, int))))
    if deleted:
        raise ValueError(
            f"{place} is a Delta table with a deletion vector whose file cannot be told. Apply the "
            "deletions with REORG TABLE ... APPLY (PURGE)."
        )
    return files


def _read_live(
    read: Callable[[list[str]], pa.Table],
    file: _LiveFile,
    stored_names: Mapping[str, str],
    columns: list[str],
) -> pa.Table:
    stored = read([stored_names[name] for name in columns if name not in file.partition])
    found = {}
    for name in columns:
        if name in file.partition:
            found[name] = pa.repeat(file.partition[name], stored.num_rows)
        elif stored_names[name] in stored.column_names:  # a column may be newer than the file
            found[name] = stored[stored_names[name]]
    table = pa.table(found or {"": pa.nulls(stored.num_rows)})
    if not file.deleted.size:
        return table
    return table.take(np.delete(np.arange(table.num_rows), file.deleted))


def _live_pieces(
    file: _LiveFile, pieces: list[Piece], stored_names: Mapping[str, str]
) -> Iterator[Piece]:
    start = 0
    for piece in pieces:
        n_rows = piece.n_rows or 0
        deleted = file.deleted[(start <= file.deleted) & (file.deleted < start + n_rows)] - start
        read = partial(_read_live, piece.read, replace(file, deleted=deleted), stored_names)
        yield Piece(read, n_rows - len(deleted), piece.n_bytes)
        start += n_rows


def _categories(files: list[_LiveFile]) -> dict[str, pd.CategoricalDtype]:
    """Partitions by text or whole numbers are categories, as the keys of any folder are."""
    found = {}
    for name, first in (files[0].partition if files else {}).items():
        if pa.types.is_integer(first.type) or pa.types.is_string(first.type):
            values = {file.partition[name].as_py() for file in files} - {None}
            found[name] = pd.CategoricalDtype(sorted(values))
    return found


def _read(place: Location, options: ReadOptions) -> Any:
    errors = _deltalake().exceptions.DeltaError
    try:
        with _table(place) as table:
            _check_features(table, place)
            schema = pa.schema(table.schema().to_arrow())
            mapped = table.metadata().configuration.get("delta.columnMapping.mode") == "name"
            files = _live_files(table, place, options)
    except errors as error:
        raise ValueError(f"{place} cannot be read as a Delta table ({error}). Check it.") from error
    stored_names = {f.name: f.metadata[_STORED_NAME].decode() if mapped else f.name for f in schema}
    chosen = Selection.of(place, schema, options)
    wanted = [stored_names[name] for name in chosen.read_names]
    by_file, stored_gaps = parquet.pieces_of([file.place for file in files], wanted)
    pieces = [
        piece
        for file, stored in zip(files, by_file, strict=True)
        for piece in _live_pieces(file, stored, stored_names)
    ]
    gaps = {name for name in chosen.read_names if stored_names[name] in stored_gaps}
    categories = {} if options.private else _categories(files)
    return replace(chosen, categories=categories).lazy(pieces, gaps)


FORMAT = Format(
    "Delta",
    (),
    _read,
    in_folder=lambda place: (place / DELTA_LOG).is_folder(),
    table=True,
    typed=True,
)
