"""Text files under privacy: a line is a record, and each of its cells is read alone.

Nothing here warns or fails on account of a row, and nothing about a row is carried to the next.
"""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.errors import warn
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.schema import FLOAT, TEXT, from_text
from dask_sketch.io.text.dialect import declared_encoding
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.arrow import to_frame
from dask_sketch.sources.undeclared import UndeclaredArray, UndeclaredDtype
from dask_sketch.store.locations import Location

_HEAD_BYTES = 2**22  # holds any header, and enough rows for a guess
_SHIFTING = "iso2022", "hz", "utf-7"  # encodings in which an escape changes what later bytes mean


@dataclass(frozen=True)
class Lines:
    """A file's lines. With no `encoding`, each is UTF-8 if it can be, and else cp1252."""

    place: Location
    encoding: str | None
    end: str
    first: tuple[str, ...]

    @classmethod
    def of(cls, place: Location, encoding: str | None, *, headed: bool) -> Lines:
        """A row may hold a carriage return, so only a header shows that lines end with one."""
        with place.open() as file:
            head = file.read(_HEAD_BYTES)
        encoding = encoding or declared_encoding(head)
        text = _decoded(head, encoding, "\n").removeprefix("\ufeff")
        ends = re.search(r"\r*\n|\r" if headed or "\n" not in text else r"\n", text)
        end = ends[0][-1] if ends else "\n"
        if end == "\r" and not headed:
            warn_guessed(place, "the end of a line", "it by ending each with a line feed")
        return cls(place, encoding, end, tuple(line.strip("\r") for line in text.split(end, 1000)))

    @property
    def is_wide(self) -> bool:
        """Whether the end of a line cannot be told from one byte."""
        return codecs.lookup(self.encoding or "utf-8").name.startswith(("utf-16", "utf-32"))

    def split(self, content: bytes) -> pa.Array:
        """The lines of `content`. Any of them could be the first, and so have a byte order mark."""
        text = _decoded(content, None if self.is_wide else self.encoding, self.end)
        lines = pc.split_pattern(pa.array([text], TEXT), self.end).flatten()
        return pc.utf8_trim(lines if lines[-1].as_py() else lines[:-1], "\r\n\x1a\ufeff")

    def runs(self, skipped: int) -> Iterator[pa.Array]:
        """The lines after the first `skipped`, some at a time."""
        with self.place.open() as file:
            # Latin-1 passes bytes through as they are.
            read, held = (self.encoding, "utf-8") if self.is_wide else ("latin-1", "latin-1")
            text = io.TextIOWrapper(file, read, "backslashreplace", self.end)
            for _ in range(skipped):
                text.readline()
            while run := text.read(tables.LOADED_BYTES):
                yield self.split((run + text.readline()).encode(held))

    def start_of(self, line: int) -> int:
        """How many bytes come before this line."""
        with self.place.open() as file:
            text = io.TextIOWrapper(file, "latin-1", newline=self.end)
            return sum(len(text.readline()) for _ in range(line))


def _decoded(content: bytes, encoding: str | None, end: str) -> str:
    if encoding is not None:
        shifts = codecs.lookup(encoding).name.startswith(_SHIFTING)
        runs = content.split(end.encode()) if shifts else [content]
        return end.join(run.decode(encoding, "backslashreplace") for run in runs)
    try:
        return content.decode()
    except UnicodeDecodeError:
        if end.encode() not in content:
            return content.decode("cp1252", "backslashreplace")
        return end.join(_decoded(line, None, end) for line in content.split(end.encode()))


@dataclass(frozen=True)
class Records:
    """How lines become a frame. A type of None is undeclared: numbers, or literal labels."""

    cells: Callable[[pa.Array], list[pa.Array]]  # from lines to the text of each column
    types: dict[str, pa.DataType | None]
    decimal: str | None

    def frame(self, lines: pa.Array) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for (name, kind), text in zip(self.types.items(), self.cells(lines), strict=True):
            text = pc.utf8_trim_whitespace(text)
            text = pc.if_else(pc.equal(text, ""), None, text)
            values = from_text(text, FLOAT if kind is None else kind, self.decimal)
            if kind is None:
                columns[name] = UndeclaredArray(pd.arrays.ArrowStringArray(text), np.array(values))
            else:
                columns[name] = to_frame(pa.table({"value": values}), ["value"])["value"].array
        return pd.DataFrame(columns, copy=False)


def _read_range(lines: Lines, records: Records, size: int, span: tuple[int, int]) -> pd.DataFrame:
    return records.frame(lines.split(tables.lines_within(lines.place, size, span)))


def open_records(lines: Lines, skipped: int, records: Records) -> AnyFrame:
    """The lines after the first `skipped`: a pandas frame or, for a large file, a dask frame."""
    place, empty = lines.place, pa.array([], TEXT)
    with place.open() as file:
        whole = len(file.read(tables.LOADED_BYTES + 1)) <= tables.LOADED_BYTES
    if whole:
        return records.frame(pa.concat_arrays([empty, *lines.runs(skipped)]))
    from dask.dataframe.extensions import make_array_nonempty

    make_array_nonempty.register(UndeclaredDtype, lambda _: UndeclaredArray._from_sequence([1, 2]))
    if place.compression or lines.is_wide or lines.end != "\n":
        return tables.spooled(map(records.frame, lines.runs(skipped)), place)
    size = place.fs.size(place.path)
    spans = tables.spans(lines.start_of(skipped), size)
    return tables.lazy_frame(
        partial(_read_range, lines, records, size), spans, records.frame(empty)
    )


def warn_guessed(place: Location, what: str, remedy: str) -> None:
    """Say that a private read had to guess. The words are the same whatever the rows are."""
    warn(
        f"{place} is read privately, but {what} had to be guessed from its rows, and no noise "
        f"hides that guess. Declare {remedy}."
    )


DECLARE_COLUMNS = "them with schema={'age': float, 'site': str} (--schema) or columns= (--columns)"
