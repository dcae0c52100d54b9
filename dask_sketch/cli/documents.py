"""What `dask-sketch duplicates` compares: lines, whole files, a table's column, or array rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_sketch.cli.common import Source, storage_options
from dask_sketch.errors import MissingPathError, silenced, warn_unused
from dask_sketch.io.arrays.zarr import find_nodes
from dask_sketch.io.files.patterns import as_named, expand
from dask_sketch.io.opening import is_table
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.schema import TEXT
from dask_sketch.io.text import jsonl, texts
from dask_sketch.io.text.dialect import TextOptions
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.annotated import OBS, names_on
from dask_sketch.sources.columns import embedding_in, listed
from dask_sketch.sources.frames import is_frame
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    import dask.dataframe as dd

_TABLES = (".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".parquet", ".pq", ".arrow", ".feather")
_WHOLE = "(?:0|[1-9][0-9]{0,14})"  # short enough for any reader of JSON


@dataclass(frozen=True)
class Documents:
    """The rows to compare, what they are, and their names if they have any."""

    data: Any
    described: str
    ids: Any = None
    table: Any = None  # with all its columns, if they came from one
    json_lines: Sequence[Location] = ()  # its files, if their lines can be copied to the output
    encoding: str | None = None

    def column(self, name: str, option: str) -> dd.Series | pd.Series:
        """Another column of the table that the rows came from."""
        if self.table is None:
            raise ValueError(f"{option} {name} names a column, and SOURCE is not a table.")
        return self.table[_column(self.table, name, name, option)]

    def names(self) -> np.ndarray | None:
        """Each row's name. Text becomes whole numbers only if that changes no name's spelling."""
        if self.ids is None:
            return None
        ids = pd.Series(self.ids.compute() if hasattr(self.ids, "compute") else self.ids)
        if isinstance(ids.dtype, pd.StringDtype) and ids.dropna().str.fullmatch(_WHOLE).all():
            ids = ids.astype("int64[pyarrow]")
        return ids.astype(object).to_numpy(na_value=None)


def _column(frame: AnyFrame, asked: str | None, usual: str, option: str) -> Any:
    """The column that was `asked` for, or else the one with the `usual` name, or None."""
    name = usual if asked is None else asked
    found = [column for column in frame.columns if str(column) == name] or [
        column for column in frame.columns if str(column).casefold() == name.strip().casefold()
    ]
    if asked is not None and len(found) != 1:
        raise ValueError(
            f"There is no column {asked!r}. Give {option} one of {listed(list(frame.columns), 40)}."
        )
    return found[0] if len(found) == 1 else None


def _of_table(frame: AnyFrame, text_column: str | None, id_column: str | None) -> Documents:
    label = _column(frame, id_column, "id", "--id-column")
    text = _column(frame, text_column, "text", "--text-column")
    ids = None if label is None or label == text else frame[label]
    rest = [column for column in frame.columns if column != label]
    if text is None and (vectors := embedding_in(frame)) is not None:
        return Documents(frame[[vectors]], f"column {str(vectors)!r}", ids)
    if text is None and rest and all(frame.dtypes[column].kind in "biuf" for column in rest):
        return Documents(frame[rest], f"rows of {len(rest):,} numbers", ids)
    if text is None and len(rest) != 1:
        raise ValueError(
            "Name the column of texts with --text-column, or those of numbers with --columns. The "
            f"table has {listed(list(frame.columns), 40) or 'none'}."
        )
    text = rest[0] if text is None else text
    return Documents(frame[text], f"column {str(text)!r}", ids)


def _joined(frames: list[Any], paths: Sequence[str]) -> Any:
    for frame, path in zip(frames, paths, strict=True):
        if not is_frame(frame) or set(frame.columns) != set(frames[0].columns):
            raise ValueError(
                f"{path} is not a table with the columns of {paths[0]}. Choose the ones that they "
                "share with --columns."
            )
    if all(isinstance(frame, pd.DataFrame) for frame in frames):
        return pd.concat(frames, ignore_index=True)
    import dask.dataframe as dd

    return dd.concat(frames, axis=0, ignore_unknown_divisions=True)


def _files(path: str) -> list[tuple[str, Location]]:
    """The path and place of each file in a plain folder. Anything else is itself."""
    place = as_named(path, storage_options())
    with place.guarded():
        if place.is_web or not place.is_folder() or find_nodes(place):
            return [(path, place)]
    files = texts.files_in(place)
    if not files:
        raise ValueError(f"{place} holds no files. Check the path.")
    if any(file.suffix in (".parquet", ".pq") for file in files):
        return [(path, place)]
    return [(path.rstrip("/") + file.path.removeprefix(place.path), file) for file in files]


def _lines_to_copy(paths: Sequence[str], target: Location) -> list[Location]:
    """The files at `paths`, if they and `target` are all JSON lines."""
    places = expand(paths, storage_options()) if target.suffix in jsonl.FORMAT.suffixes else []
    return places if all(place.exists() and jsonl.has_lines(place) for place in places) else []


def _all_delimited(places: Sequence[Location]) -> bool:
    return all(place.suffix in (".csv", ".tsv") for place in places)


def _warn_of_table_options(source: Source) -> None:
    given = [f"--{name}" for name in ("decimal", "header") if source.text[name] is not None]
    if source.sample_dims:
        given.append("--sample-dims")
    warn_unused(given, "on plain text")


def open_documents(
    source: Source,
    more: Sequence[str],
    text_column: str | None,
    id_column: str | None,
    *,
    keep_to: str | None = None,
    scores: str | None = None,
) -> Documents:
    """Read SOURCE and any `more` paths, lazily if they are large.

    If rows are to be written to `keep_to`, every column is read, and --columns chooses only what is
    compared. The column `scores` is not compared.
    """
    encoding = TextOptions(**source.text).encoding
    given = [source.path, *more]
    paths, places = zip(*(file for path in given for file in _files(path)), strict=True)
    as_table = text_column or id_column or source.columns or source.var or source.schema
    as_table = as_table or source.text["separator"]
    if not as_table and not all(place.suffix in _TABLES for place in places):
        if len(given) > 1 or list(paths) != given:
            for place in places if more else ():
                if not place.exists():
                    raise MissingPathError(f"{place} does not exist. Check the path.")
            _warn_of_table_options(source)
            return Documents(texts.open_files(places, encoding), "files", list(map(str, places)))
        is_folder = not places[0].is_web and places[0].is_folder()
        if not is_folder and is_table(source.path, storage_options()):
            _warn_of_table_options(source)
            return Documents(texts.open_lines(places[0], encoding), "lines")
    text = source.text | {"id_column": id_column or "id"}
    chosen, target = source.columns, keep_to and Location.of(keep_to, storage_options())
    json_lines = _lines_to_copy(paths, target) if target else []
    if target and not json_lines and is_table(paths[0], storage_options()):
        source = replace(source, columns=None)

    def read(schema: dict[str, Any]) -> Any:
        sources = [replace(source, path=path, text=text, schema=schema) for path in paths]
        parts = [each.open(text_column, id_column, scores) for each in sources]
        return parts[0] if len(parts) == 1 else _joined(parts, list(map(str, places)))

    # From one text table to another, cells that need not be numbers are copied as typed. The first
    # read then only finds the columns, and what it would warn of is not true of the second.
    copies_cells = bool(target and _all_delimited([*places, target]))
    with silenced() if copies_cells else nullcontext():
        data = read(source.schema)
    if is_frame(data):
        if source.sample_dims:
            warn_unused(["--sample-dims"], "on a table")
        compared = list(data.columns)
        score = None if scores is None else _column(data, scores, scores, "--keep")
        if target and chosen:
            asked = [*chosen, *filter(None, [text_column, id_column])]
            compared = list(tables.match_columns(compared, asked, places[0]))
        elif score is not None:
            compared.remove(score)
        documents = replace(_of_table(data[compared], text_column, id_column), table=data)
        if not copies_cells:
            return replace(documents, json_lines=json_lines, encoding=encoding)
        numbers = [score, *(documents.data.columns if documents.data.ndim == 2 else ())]
        typed = [name for name in data.columns if name not in numbers]
        data = read(dict.fromkeys(typed, TEXT) | source.schema)
        data = data.fillna({name: "" for name in typed if data.dtypes[name].kind in "OU"})
        return replace(_of_table(data[compared], text_column, id_column), table=data)
    if text_column or id_column:
        raise ValueError(f"{places[0]} holds arrays, and has no columns to name. Use --var.")
    cells = names_on(data)
    if cells and source.sample_dims in (None, [OBS]):
        return Documents(data, "array rows", cells.obs)
    if source.sample_dims:
        if len(source.sample_dims) > 1 or source.sample_dims[0] not in getattr(data, "dims", ()):
            raise ValueError("Rows are told by position: give --sample-dims one of the dimensions.")
        data = data.transpose(*source.sample_dims, ...)
    return Documents(data, "array rows")


def open_like(source: Source, text_column: str | None, id_column: str | None) -> Documents:
    """Read other rows as SOURCE was read, without the columns that these do not have."""
    known = []
    if (text_column or id_column) and (place := _files(source.path)[0])[1].suffix in _TABLES:
        known = list(replace(source, path=place[0], columns=None).open().columns)
    text_column, id_column = (
        name if tables.named(known, name) else None for name in (text_column, id_column)
    )
    return open_documents(source, (), text_column, id_column)
