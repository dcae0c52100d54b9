"""CSV and its kin under privacy. The layout comes from the declaration and the header alone."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.errors import warn
from dask_sketch.io.files.base import ReadOptions
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.schema import TEXT
from dask_sketch.io.text.dialect import (
    SEPARATORS,
    UNNAMED,
    WHITESPACE,
    Dialect,
    TextOptions,
    column_names,
    find_dialect,
)
from dask_sketch.io.text.numerals import is_missing, is_number
from dask_sketch.io.text.records import DECLARE_COLUMNS, Lines, Records, open_records, warn_guessed
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.columns import listed
from dask_sketch.store.locations import Location

_TITLE_LINES = 100  # the header is looked for among this many


def _cells(line: str, separator: str) -> list[str]:
    """One line's cells. A quote that it leaves open ends with it."""
    line = line.replace("\t", " ").strip() if separator == WHITESPACE else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


@dataclass(frozen=True)
class _Splitter:
    """From lines to the cells at `places`. A line with more than `width` cells has only gaps."""

    separator: str
    width: int | None
    places: tuple[int, ...]

    def _rows(self, lines: pa.Array) -> pa.Array:
        mark = f"\\x{{{ord(self.separator):x}}}"
        if self.separator == WHITESPACE:
            hard = pc.match_substring(lines, '"')
            parted = pc.replace_substring_regex(pc.utf8_trim(lines, " \t"), "[ \t]+", "\n")
        else:
            cell = f'(?:"[^"{mark}]*"|[^"{mark}]*)'
            hard = pc.invert(pc.match_substring_regex(lines, f"^{cell}(?:{mark}{cell})*$"))
            parted = pc.replace_substring(lines, self.separator, "\n")
            parted = pc.replace_substring(parted, '"', "")
        if hard.true_count:
            slow = ["\n".join(_cells(x, self.separator)) for x in lines.filter(hard).to_pylist()]
            parted = pc.replace_with_mask(parted, hard, pa.array(slow, TEXT))
        return pc.split_pattern(parted, "\n")

    def __call__(self, lines: pa.Array) -> list[pa.Array]:
        if self.width != 1:  # with one column, a blank line is a row whose cell is empty
            lines = lines.filter(pc.not_equal(lines, ""))
        rows = self._rows(lines)
        offsets, cells = np.asarray(rows.offsets), rows.values
        counts = np.diff(offsets)
        if self.width is not None and (counts > self.width).any():
            filled = np.asarray(pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
            before = np.concatenate([[0], np.cumsum(filled)])
            surplus = before[offsets[1:]] - before[offsets[:-1] + np.minimum(counts, self.width)]
            counts[surplus > 0] = 0
        return [cells.take(pa.array(offsets[:-1] + at, mask=counts <= at)) for at in self.places]


@dataclass(frozen=True)
class _Layout:
    separator: str
    names: tuple[str, ...]
    skipped: int
    ends: bool = True  # whether `names` are all the columns


def _headed(lines: Lines, wanted: Sequence[str], separator: str | None) -> _Layout:
    """The first line that has all the `wanted` names. It comes before any row."""
    absent = list(wanted)
    for number, line in enumerate(lines.first[:_TITLE_LINES]):
        marks = [mark for mark in SEPARATORS if mark in line and mark != WHITESPACE]
        # Spaces part the words of a title too, and one name is likely to be among those.
        marks = [separator] if separator else marks or [",", WHITESPACE][: len(wanted)]
        line = line.removeprefix("# ")
        for mark in sorted(marks, key=lambda mark: -len(_cells(line, mark))):
            cells = [cell.strip() for cell in _cells(line, mark)]
            names = column_names(cells, len(cells))
            lacking = [name for name in wanted if not tables.loosely_among(name, names)]
            if not lacking:
                return _Layout(mark, names, number + 1)
            absent = min(absent, lacking, key=len)
    raise ValueError(
        f"{lines.place} has no header with the column(s) {listed(absent)}. Check the names, or "
        "pass separator= (--separator) and encoding= (--encoding), or header=False (--no-header) "
        "if it has no header."
    )


def _guessed_dialect(lines: Lines, text: TextOptions) -> Dialect:
    sound = "\n".join("" if line.count('"') % 2 else line for line in lines.first[:1000])
    try:
        return find_dialect(sound + "\n", replace(text, decimal="."))
    except ValueError:  # its message may quote a row
        raise ValueError(
            f"{lines.place} cannot be read as a table without a declaration. Pass schema= "
            "(--schema) or columns= (--columns), and separator= (--separator)."
        ) from None


def _headless(lines: Lines, wanted: Sequence[str], options: ReadOptions) -> _Layout:
    """Columns are named by their places, or else by the schema, in its order."""
    separator = options.text.separator or ("\t" if lines.place.suffix == ".tsv" else None)
    if separator is None:
        warn_guessed(lines.place, "its separator", "it with separator= (--separator)")
        separator = _guessed_dialect(lines, replace(options.text, header=False)).separator
    places = [UNNAMED.fullmatch(name) for name in wanted]
    if all(places):
        width = max(int(place[1]) for place in places if place)
        return _Layout(separator, column_names([], width), 0, ends=False)
    return _Layout(separator, tuple(options.schema or wanted), 0)


def _guessed(lines: Lines, text: TextOptions) -> tuple[_Layout, list[str]]:
    """The layout, and the columns in which most of the first cells are numbers."""
    dialect = _guessed_dialect(lines, text)
    if text.header is None and any(map(is_number, dialect.names)):
        raise ValueError(
            f"{lines.place} has numbers in the line that looks like its header, and a private "
            "sketch saves the names. Pass header=True or False to open_data (--header, "
            "--no-header)."
        )
    warn_guessed(lines.place, "its columns and their types", DECLARE_COLUMNS)
    given = [name for name in dialect.names if not UNNAMED.fullmatch(name)]
    try:
        skipped = _headed(lines, given, dialect.separator).skipped if given else 0
    except ValueError:
        skipped = dialect.skipped
    layout = _Layout(dialect.separator, dialect.names, skipped)
    split = _Splitter(layout.separator, len(layout.names), tuple(range(len(layout.names))))
    columns = split(pa.array(lines.first[skipped:1000], TEXT))
    numeric = [n for n, c in zip(layout.names, columns, strict=True) if _is_numeric(c.to_pylist())]
    return layout, [name for name in numeric if name != dialect.names[0] or not dialect.row_labels]


def _is_numeric(cells: Iterable[str | None]) -> bool:
    votes = [1 if is_number(cell) else -1 for cell in cells if cell and not is_missing(cell)]
    return sum(votes) > 1  # so that one cell in an empty column does not decide


def open_privately(place: Location, options: ReadOptions) -> AnyFrame:
    """Declared columns have their types, other named ones are numbers, and the rest are text."""
    text, wanted = options.text, list(dict.fromkeys([*options.schema, *(options.columns or ())]))
    by_place = bool(wanted) and all(map(UNNAMED.fullmatch, wanted))
    headed = not by_place if text.header is None else text.header
    lines = Lines.of(place, text.encoding, headed=headed)
    numeric = list(options.columns or ())
    if not wanted:
        layout, numeric = _guessed(lines, text)
    elif not headed:
        layout = _headless(lines, wanted, options)
    else:
        layout = _headed(lines, wanted, text.separator)
    decimal = text.decimal or ("." if layout.separator == "," else None)
    if decimal is None and layout.separator in ";|":
        warn(
            f"{place} is read privately, so a point and a comma are both taken for decimal marks. "
            "Declare the mark with decimal= (--decimal)."
        )
    chosen = tables.match_columns(layout.names, options.columns, place)
    declared = tables.match_schema(layout.names, options.schema, place)
    types = {
        shown: declared.get(name, None if shown in numeric else TEXT)
        for name, shown in chosen.items()
    }
    places = tuple(map(layout.names.index, chosen))
    split = _Splitter(layout.separator, len(layout.names) if layout.ends else None, places)
    return open_records(lines, layout.skipped, Records(split, types, decimal))
