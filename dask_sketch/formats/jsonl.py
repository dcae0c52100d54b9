"""JSON lines: an object on each line."""

import io
import itertools
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dask_sketch.formats import tables
from dask_sketch.formats.base import Format, ReadOptions
from dask_sketch.formats.delimited import chosen_encoding
from dask_sketch.store.locations import Location


def _is_object(line: str) -> bool:
    try:
        return not line.strip() or isinstance(json.loads(line), dict)
    except ValueError:
        return False


def _json_parts(place: Location, encoding: str, id_column: str | None) -> Iterator[pd.DataFrame]:
    with place.open() as file:
        text, n_before = io.TextIOWrapper(file, encoding, "replace"), 0
        while lines := text.readlines(tables.LOADED_BYTES):
            try:
                records = [json.loads(line) for line in lines if line.strip()]
                if not all(isinstance(record, dict) for record in records):
                    raise ValueError
                frame = pd.DataFrame(records)
                for name in tables.named(frame.columns, id_column):
                    frame[name] = pd.Series([r.get(name) for r in records], dtype=object)
                yield frame
            except (AttributeError, TypeError, ValueError) as error:
                bad = (n for n, line in enumerate(lines, n_before + 1) if not _is_object(line))
                cause = f"line {n} is not an object" if (n := next(bad, None)) else error
                raise ValueError(
                    f"{place} cannot be read as JSON lines: {cause}. Put one object on each line."
                ) from error
            n_before += len(lines)


def _read(place: Location, options: ReadOptions) -> Any:
    """The first part of the file sets the columns."""
    with place.open() as file:
        encoding = chosen_encoding(place, file.read(tables.LOADED_BYTES), options.text)
    parts = _json_parts(place, encoding, options.text.id_column)
    if (first := next(parts, None)) is None:
        raise ValueError(f"{place} is empty. Check the export.")
    names = tables.match_columns(list(first.columns), options.columns, place)
    if (second := next(parts, None)) is None:
        return first[list(names)].rename(columns=names)
    dtypes = {name: float if first[name].dtype.kind in "biuf" else "string" for name in names}
    every = itertools.chain([first, second], parts)
    alike = (part.reindex(columns=list(names)).astype(dtypes) for part in every)
    return tables.spooled((part.rename(columns=names) for part in alike), place)


FORMAT = Format("JSON lines", (".jsonl", ".ndjson", ".json"), _read, table=True)
