"""CSV and its kin. pandas parses; this decides what it is told, and checks what it gives."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_sketch.errors import warn
from dask_sketch.io.files.base import ReadOptions
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.common import MARK_BAD_BYTES, Encoding
from dask_sketch.io.tables.schema import TEXT
from dask_sketch.io.text.dialect import UNNAMED, WHITESPACE, Dialect, find_dialect
from dask_sketch.io.text.inference import Say, Types, exactly, is_large
from dask_sketch.io.text.numerals import MISSING
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.store.locations import Location

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal)\b", re.IGNORECASE)
_PROBES, _PROBE_BYTES = 8, 2**20  # looks further on, for a column that is empty at first


class _OpenQuoteError(ValueError):
    """The text ends inside a quoted cell."""


@dataclass(frozen=True)
class _Table:
    place: Location
    encoding: Encoding
    dialect: Dialect
    names: dict[str, str]  # from each column that is read to its name in the result
    types: Types
    unused: frozenset[str] = frozenset()  # columns with no name, and so far with no values

    def parse(self, text: str, first_line: int | None = None) -> tuple[pd.DataFrame, int]:
        """Whole lines as a frame, and the number of empty rows that were dropped between others."""
        frame, n_empty = self._parse(text, first_line, self.dialect.text)
        large = [n for n in self.names if frame[n].dtype.kind not in "iu" and is_large(frame[n])]
        rounded = {name for name in large if frame[name].dtype.kind == "f"}
        cells = self._parse(text, first_line, self.dialect.text, rounded)[0] if rounded else frame
        for name in large:
            if (exact := exactly(cells[name])) is not None:
                frame[name] = exact
        return frame, n_empty

    def _parse(
        self,
        text: str,
        first_line: int | None,
        texts: Collection[str],
        digits: Collection[str] = (),
    ) -> tuple[pd.DataFrame, int]:
        dialect = self.dialect
        columns = [*dialect.names, ""]  # a spare one catches a cell too many
        words = [name for name in columns if not name or name in texts]
        try:
            frame = pd.read_csv(
                # A first line of full width stops pandas from making an index of surplus cells.
                io.BytesIO(f"{dialect.separator.join('x' * len(columns))}\n{text}".encode()),
                sep=r"\s+" if dialect.separator == WHITESPACE else dialect.separator,
                header=0,
                names=columns,
                dtype=dict.fromkeys([*words, *digits], "string"),
                na_values=dict.fromkeys(columns, MISSING) | {name: [""] for name in words},
                keep_default_na=False,
                decimal=dialect.decimal or ".",
                skipinitialspace=True,
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            raise self._unparsed(str(error), first_line) from None
        if not isinstance(frame.index, pd.RangeIndex) or frame.pop("").notna().any():
            raise self._unparsed("", first_line)
        gaps, n_inner = frame.isna().all(axis=1).to_numpy(), 0
        separator = re.escape(dialect.separator)
        if gaps.any() and re.search(
            rf'(?<![^\r\n])[ "]*{separator}[ "{separator}]*(?![^\r\n])', text
        ):
            n_inner = int(np.trim_zeros(gaps - 1, "b").size - (~gaps).sum())
            frame = frame[~gaps].reset_index(drop=True)
        return frame, n_inner

    def _unparsed(self, cause: str, first_line: int | None) -> ValueError:
        if "EOF inside string" in cause:
            return _OpenQuoteError(
                f"{self.place} has a quote that is not closed. Mend it or, if cells hold line "
                "breaks, compress the file with gzip so that it is read in order."
            )
        line = re.search(r"line (\d+)", cause)
        where = (
            f"line {int(line[1]) - 1 + first_line}" if line and first_line is not None else "a row"
        )
        return ValueError(
            f"{self.place}: {where} has more than the {len(self.dialect.names)} cells of the "
            f"others. Put quotes around text that holds {self.dialect.separator!r}, or pass "
            "separator= (--separator)."
        )

    def typed(self, frame: pd.DataFrame, say: Say) -> pd.DataFrame:
        """The chosen columns of a part, with the same dtypes in every part."""
        try:
            found = {
                as_: self.types.converted(frame[name], say) for name, as_ in self.names.items()
            }
        except ValueError as error:
            raise ValueError(f"{self.place}: {error}") from None
        return pd.DataFrame(found, frame.index)

    def part(self, text: str, first_line: int | None, last: bool) -> pd.DataFrame:
        """Some lines of a large table, checked against what was decided from its first ones."""
        say = partial(tables.report, self.place)
        frame, n_empty = self.parse(self.encoding.checked(text, escape=True), first_line)
        if n_empty:
            say("it has rows of bare separators, which are not counted.")
        for name in self.unused:
            if frame[name].notna().any():
                say(
                    f"column {name!r} has no name, and no values at first, so it is left out. It "
                    "has values later: to use them, name it in columns= (--columns)."
                )
        if last and _ends_with_totals(frame, whole=False):
            say("it ends with a row of totals, which is left out.")
            frame = frame.iloc[:-1]
        elif last and len(frame) < 3 and _is_called_total(frame):
            say("its last row is called a total, and is read as data. If it is one, remove it.")
        return self.typed(frame, say)


def _lines(table: _Table) -> Iterator[str]:
    """The data, in runs of whole lines."""
    with table.place.open() as file:
        text = io.TextIOWrapper(file, table.encoding.name, MARK_BAD_BYTES)
        for _ in range(table.dialect.skipped):
            text.readline()
        while run := text.read(tables.LOADED_BYTES):
            yield run + text.readline()


def _in_order(table: _Table) -> Iterator[pd.DataFrame]:
    held, line = "", table.dialect.skipped
    for run, following in itertools.pairwise(itertools.chain(_lines(table), [""])):
        try:
            frame = table.part(held := held + run, line, last=not following)
        except _OpenQuoteError:
            if len(held) > 8 * tables.LOADED_BYTES or not following:
                raise
            continue  # the run ends inside a cell
        held, line = "", line + held.count("\n")
        yield frame


def _read_range(table: _Table, size: int, span: tuple[int, int]) -> pd.DataFrame:
    content = tables.lines_within(table.place, size, span)
    last = span[1] >= size or (
        size - span[1] < _PROBE_BYTES
        and not tables.lines_within(table.place, size, (span[1], size)).strip()
    )
    return table.part(content.decode(table.encoding.name, MARK_BAD_BYTES), None, last)


def _can_split(table: _Table, head: bytes) -> bool:
    """Whether each line feed in the stored bytes ends a row."""
    wide = "\n".encode(table.encoding.name.removesuffix("-sig")) != b"\n"
    old_mac = head.count(b"\r") > head.count(b"\r\n") + 1
    return not (table.place.compression or wide or table.dialect.multiline or old_mac)


def _probed(table: _Table, empty: list[str]) -> Types:
    """The types, with those of columns that are `empty` at first told from further on."""
    types, size = table.types, table.place.fs.size(table.place.path)
    length = min(_PROBE_BYTES, tables.LOADED_BYTES)
    for stop in np.linspace(tables.LOADED_BYTES + length, size, _PROBES).astype(int).tolist():
        with suppress(ValueError):  # the pass will tell of it
            content = tables.lines_within(table.place, size, (stop - length, stop))
            frame = table.parse(content.decode(table.encoding.name, "replace"))[0]
            for name in [name for name in empty if frame[name].notna().any()]:
                types = types.learned(frame[name], False, _unsaid)
                empty.remove(name)
    return types


def _unsaid(note: str) -> None:
    """For what has been said already, or will be."""


def _lazily(table: _Table, head: bytes, first: pd.DataFrame) -> Any:
    """A dask frame. `first` is what `head` holds."""
    words = first.select_dtypes(["string", "object"])
    if any(words[name].astype("string").str.contains("\n", regex=False).any() for name in words):
        table = replace(table, dialect=replace(table.dialect, multiline=True))
    empty = [n for n in table.names if n in table.types.guessed_text and first[n].isna().all()]
    if empty and _can_split(table, head):
        table = replace(table, types=_probed(table, empty))
    texts = frozenset(table.dialect.names).difference(table.types.numeric)
    table = replace(table, dialect=replace(table.dialect, text=texts))
    if not _can_split(table, head):
        return tables.spooled(_in_order(table), table.place)
    size = table.place.fs.size(table.place.path)
    start = sum(map(len, head.splitlines(keepends=True)[: table.dialect.skipped]))
    meta = table.typed(first.iloc[:0], _unsaid)
    return tables.lazy_frame(partial(_read_range, table, size), tables.spans(start, size), meta)


def _first_part(
    place: Location, head: bytes, whole: bool, encoding: str, options: ReadOptions
) -> tuple[Dialect, str]:
    """The dialect, and the lines of data in `head`."""
    text = codecs.getincrementaldecoder(encoding)("backslashreplace").decode(head, whole)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:2000]) and "\0" in text[:2000]:
        raise ValueError(
            f"{place} is not text, nor zarr, NetCDF, GeoTIFF, .h5ad, .npy, Parquet or Arrow. Save "
            "it as one of those."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```"):  # pasted from a README
        text = "\n" + text.partition("\n")[2].rstrip().removesuffix("```")
    text = text if whole else text[: text.rfind("\n") + 1]
    literal = [name for name, kind in options.schema.items() if kind == TEXT]
    literal += filter(None, [options.text.id_column])
    try:
        dialect = find_dialect(
            text[: max(2**22, 30 * text.find("\n"))],
            options.text,
            lambda name: bool(tables.named(literal, name)),
        )
    except ValueError as error:
        raise ValueError(f"{place} cannot be read as a table: {error}") from None
    return dialect, "".join(text.split("\n", dialect.skipped)[dialect.skipped :])


def _parse_head(table: _Table, text: str, whole: bool) -> tuple[pd.DataFrame, int]:
    while True:
        try:
            return table.parse(text, table.dialect.skipped)
        except _OpenQuoteError:
            if whole or '"' not in text:
                raise
            text = text[: text.rfind("\n", 0, text.rfind('"')) + 1]  # before the cut cell


def _is_called_total(frame: pd.DataFrame) -> bool:
    return bool(len(frame)) and any(_TOTAL.match(str(cell)) for cell in frame.iloc[-1, :3])


def _ends_with_totals(frame: pd.DataFrame, whole: bool) -> bool:
    """Whether the last row is called a total, and holds the sum of some column.

    If the rows are not the `whole` table, it holds more than their sum.
    """
    if len(frame) < 3 or not _is_called_total(frame):
        return False
    numbers = frame.select_dtypes("number").astype(float)
    last, sums = numbers.iloc[-1].to_numpy(), numbers.iloc[:-1].sum().to_numpy()
    if whole:
        return bool((np.isclose(last, sums, rtol=1e-3) & (sums != 0)).any())
    return bool(((np.abs(last) > 2 * np.abs(sums)) & (sums != 0)).any())


def open_delimited(place: Location, options: ReadOptions) -> AnyFrame:
    """A pandas frame or, for a large file, a dask frame whose first part sets the dtypes."""
    with place.open() as file:
        head = file.read(tables.LOADED_BYTES)
        whole = not file.read(1)
    encoding = Encoding.of(place, head, options.text.encoding)
    dialect, text = _first_part(place, head, whole, encoding.name, options)
    positional = options.text.header is False and len(options.schema) == len(dialect.names)
    if positional and not any(map(UNNAMED.fullmatch, options.schema)):
        dialect = replace(dialect, names=tuple(options.schema), text=frozenset())
    chosen = tables.match_columns(dialect.names, options.columns, place)
    declared = tables.match_schema(dialect.names, options.schema, place)
    literal = set(tables.named(dialect.names, options.text.id_column)).difference(declared)
    dialect = replace(dialect, text=dialect.text.union(literal, declared))
    types = Types(dialect.decimal, options.text.decimal is not None, declared)
    table = _Table(place, encoding, dialect, chosen, types)
    frame, n_empty = _parse_head(table, text, whole)

    notes = [f"{place} {note}" for note in dialect.notes]
    if n_empty and whole:
        notes.append(f"{place} has {n_empty:,} row(s) of bare separators, which are not counted.")
    if whole and _ends_with_totals(frame, whole):
        frame = frame.iloc[:-1]
        notes.append(f"{place} ends with a row of totals, which is left out.")
    unused: set[str] = set()
    if options.columns is None:  # a separator at the end of each line makes an empty column
        unused = {n for n in chosen if UNNAMED.fullmatch(n) and frame[n].isna().all()}
        literal |= {dialect.names[0]} if dialect.row_labels else set()
    names = {name: shown for name, shown in chosen.items() if name not in unused}

    def say(note: str) -> None:
        notes.append(f"{place}: {note}")

    try:
        for name in names:
            types = types if name in literal else types.learned(frame[name], whole, say)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    table = replace(table, names=names, types=types, unused=frozenset(unused))
    if whole:  # only the declared columns have not been looked at yet
        replace(table, names={name: name for name in names if name in declared}).typed(frame, say)
    for note in notes:
        warn(note)
    return table.typed(frame, _unsaid) if whole else _lazily(table, head, frame)
