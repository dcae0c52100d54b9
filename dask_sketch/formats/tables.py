"""What the readers of tables share."""

import atexit
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any
from unicodedata import normalize

import pandas as pd

from dask_sketch.sources.frames import listed
from dask_sketch.store.locations import Location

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
