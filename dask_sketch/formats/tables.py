"""What the readers of tables share, and the tables that need no guessing: Parquet, JSON lines."""

import atexit
import io
import itertools
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any
from unicodedata import normalize

import pandas as pd

from dask_sketch.formats.location import Location
from dask_sketch.sources.frames import listed

SOURCE = "dask_sketch_source"  # the key, in a loaded frame's attrs, of the path that it came from
LOADED_BYTES = 2**25  # a table up to this size is loaded; a larger one is read in parts of it


def _loosely(name: Any) -> str:
    return re.sub(r"[\s_]+", " ", normalize("NFKC", str(name))).strip().casefold()


def named(known: Iterable[Any], name: str | None) -> frozenset[Any]:
    """The columns called `name`, whatever their case and spacing."""
    return frozenset(k for k in known if name is not None and _loosely(k) == _loosely(name))


def match_columns(known: Sequence[Any], asked: Sequence[str] | None, place: Location) -> dict:
    """From each column to read to its name in the result. Case and spacing may differ."""
    if asked is None:
        return {name: name for name in known}
    exact = {str(name): name for name in known}
    matched = {}
    for name in asked:
        found = (
            [exact[name]] if name in exact else [k for k in known if _loosely(k) == _loosely(name)]
        )
        if len(found) != 1:
            raise ValueError(
                f"{place} has no column {name!r}. It has {listed(known, 40)}. Choose among those "
                "with columns= (--columns)."
            )
        matched[found[0]] = name
    return matched


def lazy_frame(read: Callable[[Any], pd.DataFrame], parts: Sequence[Any], meta: Any) -> Any:
    """A dask frame whose partitions are `read(part)`."""
    import dask.dataframe as dd

    return dd.from_map(_Unique(read), parts, meta=meta, label="read-table", enforce_metadata=False)


class _Unique:
    """Gives each opening its own task names: the file may have changed since the last."""

    def __init__(self, read: Callable[[Any], pd.DataFrame]) -> None:
        self.read, self.token = read, uuid.uuid4().hex

    def __call__(self, part: Any) -> pd.DataFrame:
        return self.read(part)

    def __dask_tokenize__(self) -> str:
        return self.token


def _read_spooled(source: Location | None, path: str) -> pd.DataFrame:
    """`source` is in the graph so that `write` finds it there."""
    return pd.read_parquet(path)


def spooled(frames: Iterable[pd.DataFrame], source: Location | None = None) -> Any:
    """A lazy frame from a stream that cannot be split, through temporary Parquet files."""
    folder = tempfile.mkdtemp(prefix="dask-sketch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    paths = []
    for index, frame in enumerate(frames):
        paths.append(f"{folder}/{index}.parquet")
        frame.to_parquet(paths[-1])
    return lazy_frame(partial(_read_spooled, source), paths, frame.iloc[:0])


def open_parquet(place: Location, columns: Sequence[str] | None) -> Any:
    """A file, or a folder of them."""
    import pyarrow.dataset

    try:
        files = pyarrow.dataset.dataset(place.path, filesystem=place.fs, partitioning="hive")
    except pyarrow.ArrowInvalid as error:
        raise ValueError(f"{place} cannot be read as Parquet: {error}") from error
    names = match_columns(files.schema.names, columns, place)
    wanted = None if columns is None else list(names)
    small = len(files.files) == 1 and place.fs.size(files.files[0]) <= LOADED_BYTES
    if small and 8 * files.count_rows() * len(names) <= LOADED_BYTES:
        return files.to_table(columns=wanted).to_pandas().rename(columns=names)
    import dask.dataframe as dd

    return dd.read_parquet(place.path, columns=wanted, filesystem=place.fs).rename(columns=names)


def _is_object(line: str) -> bool:
    try:
        return not line.strip() or isinstance(json.loads(line), dict)
    except ValueError:
        return False


def _json_parts(place: Location, encoding: str, id_column: str | None) -> Iterator[pd.DataFrame]:
    with place.open() as file:
        text, n_before = io.TextIOWrapper(file, encoding, "replace"), 0
        while lines := text.readlines(LOADED_BYTES):
            try:
                records = [json.loads(line) for line in lines if line.strip()]
                if not all(isinstance(record, dict) for record in records):
                    raise ValueError
                frame = pd.DataFrame(records)
                for name in named(frame.columns, id_column):
                    frame[name] = pd.Series([r.get(name) for r in records], dtype=object)
                yield frame
            except (AttributeError, TypeError, ValueError) as error:
                bad = (n for n, line in enumerate(lines, n_before + 1) if not _is_object(line))
                cause = f"line {n} is not an object" if (n := next(bad, None)) else error
                raise ValueError(
                    f"{place} cannot be read as JSON lines: {cause}. Put one object on each line."
                ) from error
            n_before += len(lines)


def open_json_lines(
    place: Location, columns: Sequence[str] | None, encoding: str, id_column: str | None
) -> Any:
    """A file with a JSON object on each line. The first part of it sets the columns."""
    parts = _json_parts(place, encoding, id_column)
    if (first := next(parts, None)) is None:
        raise ValueError(f"{place} is empty. Check the export.")
    names = match_columns(list(first.columns), columns, place)
    if (second := next(parts, None)) is None:
        return first[list(names)].rename(columns=names)
    dtypes = {name: float if first[name].dtype.kind in "biuf" else "string" for name in names}
    every = itertools.chain([first, second], parts)
    alike = (part.reindex(columns=list(names)).astype(dtypes) for part in every)
    return spooled((part.rename(columns=names) for part in alike), place)
