"""Plain text files: a document on each line, or one in each file."""

from __future__ import annotations

import io
import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import dask.bag
import pandas as pd

from dask_sketch.errors import warn
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.common import MARK_BAD_BYTES, Encoding
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    import dask.dataframe as dd

_HEAD_BYTES = 2**20
_FILES_IN_A_PART = 1000


def _runs(place: Location, encoding: Encoding) -> Iterator[pd.DataFrame]:
    with place.open() as file:
        text = io.TextIOWrapper(file, encoding.name, MARK_BAD_BYTES)
        while lines := text.readlines(tables.LOADED_BYTES):
            if "\0" in lines[0]:
                raise ValueError(f"{place} is not text. Check the path, and --encoding.")
            yield pd.DataFrame({"text": list(map(encoding.checked, lines))}, dtype="string")


def open_lines(place: Location, encoding: str | None = None) -> dd.Series | pd.Series:
    """Every line, blank ones too, as a series: pandas for a small file, and else dask."""
    with place.open() as file:
        runs = _runs(place, Encoding.of(place, file.read(_HEAD_BYTES), encoding))
    first = list(itertools.islice(runs, 2))
    if not first:
        raise ValueError(f"{place} is empty. Check the export.")
    if len(first) == 1:
        return first[0]["text"]
    return tables.spooled(itertools.chain(first, runs), place)["text"]


def files_in(folder: Location) -> list[Location]:
    """The files in `folder` and below it, by name, without the hidden ones."""
    with folder.guarded():
        names = sorted(path.removeprefix(folder.path) for path in folder.fs.find(folder.path))
    return [folder / name.lstrip("/") for name in names if "/." not in name]


def _content(encoding: str | None, place: Location) -> str:
    with place.open() as file:
        content = file.read()
    found = Encoding.of(place, content[:_HEAD_BYTES], encoding)
    text = content.decode(found.name, MARK_BAD_BYTES)
    if "\0" in text:
        warn(f"{place} is not text, and is left out.")
        return ""
    return found.checked(text)


def files_in_a_part(count: int) -> int:
    """How many of `count` files are in each partition that `open_files` gives, but the last."""
    return min(_FILES_IN_A_PART, max(16, count // 16))


def open_files(places: Sequence[Location], encoding: str | None = None) -> dask.bag.Bag:
    """The text of each file, lazily."""
    size = files_in_a_part(len(places))
    return dask.bag.from_sequence(places, partition_size=size).map(partial(_content, encoding))
