"""CSV and its kin. pandas parses; this decides what it is told, and checks what it gives."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_sketch.errors import warn
from dask_sketch.formats import tables
from dask_sketch.formats.cells import MISSING, decimal_mark, is_number, to_numbers
from dask_sketch.formats.dialect import (
    WHITESPACE,
    Dialect,
    TextOptions,
    find_dialect,
    find_encoding,
)
from dask_sketch.store.locations import Location

_UNDECODABLE = "backslashreplace"  # keeps labels distinct, and can never make a number
_STRAY_SHARE = 0.1  # a column with more text than this, in several spellings, is text
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal)\b", re.IGNORECASE)
_GLANCE = 2000  # cells that are enough to tell that a column is text


class _OpenQuoteError(ValueError):
    """The text ends inside a quoted cell."""


@dataclass(frozen=True)
class _Table:
    place: Location
    encoding: str
    dialect: Dialect
    names: dict[str, str]  # from each column that is read to its name in the result
    numeric: frozenset[str] = frozenset()
    private: bool = False  # every row counts then, as dropping one would show in the exact count
    warns: bool = False  # of text among numbers, in parts that were not seen when it was opened

    def parse(self, text: str, first_line: int | None = None) -> tuple[pd.DataFrame, int]:
        """Whole lines as a frame, and the number of empty rows that were dropped between others."""
        dialect = self.dialect
        columns = [*dialect.names, ""]  # a spare one catches a cell too many
        words = [name for name in columns if not name or name in dialect.text]
        try:
            frame = pd.read_csv(
                # A first line of full width stops pandas from making an index of surplus cells.
                io.BytesIO(f"{dialect.separator.join('x' * len(columns))}\n{text}".encode()),
                sep=r"\s+" if dialect.separator == WHITESPACE else dialect.separator,
                header=0,
                names=columns,
                dtype=dict.fromkeys(words, "string"),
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
        if (
            not self.private
            and gaps.any()
            and re.search(rf'(?<![^\r\n])[ "]*{separator}[ "{separator}]*(?![^\r\n])', text)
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

    def numbers(self, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        values, stray = to_numbers(column, self.dialect.decimal or ".")
        if self.dialect.decimal is None and any(
            decimal_mark(cell for cell in map(str, column.unique()) if "," in cell)
        ):
            raise ValueError(
                f"{self.place}: column {column.name!r} has commas in its numbers, and the first "
                "lines do not show what they mean. Pass decimal='.' or decimal=',' (--decimal)."
            )
        return values, stray

    def typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The chosen columns of a part, with the same dtypes in every part."""
        columns = {}
        for name, shown in self.names.items():
            column = frame[name]
            if name not in self.numeric:
                columns[shown] = column.astype("string").str.strip()
            elif column.dtype.kind in "biuf":
                columns[shown] = column.astype(np.float64)
            else:
                values, stray = self.numbers(column)
                columns[shown] = pd.Series(values, frame.index)
                if self.warns and stray.any():
                    warn(
                        f"{self.place}: column {name!r} has text among its numbers, such as "
                        f"{str(column[stray].iloc[0])[:40]!r}, which is read as missing."
                    )
        return pd.DataFrame(columns)


def _classify(table: _Table, column: pd.Series) -> tuple[bool, str | None]:
    """Whether `column` holds numbers, and what to say of cells that do not fit."""
    if column.dtype.kind in "biuf":
        return bool(column.notna().any() or not len(column)), None
    glance = column.dropna()
    glance = glance.iloc[:: max(1, len(glance) // _GLANCE)]
    values, stray = to_numbers(glance, table.dialect.decimal or ".")
    if stray.mean() > 0.75 if len(glance) else len(column):
        return False, None
    values, stray = table.numbers(column)
    n_numbers, n_stray = int(np.sum(~np.isnan(values))), int(stray.sum())
    if not n_stray or n_numbers < n_stray:
        return n_numbers > n_stray or not len(column), None
    row = int(stray.argmax())
    found = (
        f"column {column.name!r} has {n_stray:,} cell(s) of text among its numbers, the first "
        f"being {str(column.iloc[row])[:40]!r} in row {row + 1:,} of the data."
    )
    if n_stray <= _STRAY_SHARE * (n_stray + n_numbers) or column[stray].nunique() == 1:
        return True, f"{found} They are read as missing. Mend them to use those rows."
    return False, f"{found} The column is read as text. Mend them to use it."


def _lines(table: _Table) -> Iterator[str]:
    """The data, in runs of whole lines."""
    with table.place.open() as file:
        text = io.TextIOWrapper(file, table.encoding, _UNDECODABLE)
        for _ in range(table.dialect.skipped):
            text.readline()
        while run := text.read(tables.LOADED_BYTES):
            yield run + text.readline()


def _in_order(table: _Table) -> Iterator[pd.DataFrame]:
    held, line = "", table.dialect.skipped
    for run in _lines(table):
        try:
            frame = table.parse(held := held + run, line)[0]
        except _OpenQuoteError:
            if len(held) > 8 * tables.LOADED_BYTES:
                raise
            continue  # the run ends inside a cell
        held, line = "", line + held.count("\n")
        yield table.typed(frame)
    if held:
        table.parse(held, line)


def _read_range(table: _Table, size: int, span: tuple[int, int]) -> pd.DataFrame:
    """The lines that start within `span`."""
    place, (start, stop) = table.place, span
    with place.guarded(), place.fs.open(place.path, "rb") as file:
        if start:
            file.seek(start - 1)
            file.readline()
        content = file.read(max(0, min(stop, size) - file.tell()))
        if content and not content.endswith(b"\n"):
            content += file.readline()
    return table.typed(table.parse(content.decode(table.encoding, _UNDECODABLE))[0])


def _lazily(table: _Table, head: bytes, meta: pd.DataFrame) -> Any:
    place, dialect = table.place, table.dialect
    wide = "\n".encode(table.encoding.removesuffix("-sig")) != b"\n"
    if (
        place.compression
        or wide
        or dialect.multiline
        or head.count(b"\r") > head.count(b"\r\n") + 1
    ):
        return tables.spooled(_in_order(table), place)
    size, step = place.fs.size(place.path), tables.LOADED_BYTES
    first = sum(map(len, head.splitlines(keepends=True)[: dialect.skipped]))
    spans = [(start, start + step) for start in range(first, size, step)]
    return tables.lazy_frame(partial(_read_range, table, size), spans, meta)


def _first_part(
    place: Location, head: bytes, whole: bool, encoding: str, options: TextOptions
) -> tuple[Dialect, str]:
    """The dialect, and the lines of data in `head`."""
    text = codecs.getincrementaldecoder(encoding)(_UNDECODABLE).decode(head, whole)
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:2000]) and "\0" in text[:2000]:
        raise ValueError(
            f"{place} is not text, nor zarr, NetCDF, .npy or Parquet. Save it as one of those."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```"):  # pasted from a README
        text = "\n" + text.partition("\n")[2].rstrip().removesuffix("```")
    text = text if whole else text[: text.rfind("\n") + 1]
    try:
        dialect = find_dialect(text[: max(2**22, 30 * text.find("\n"))], options)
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


def _ends_with_totals(frame: pd.DataFrame) -> bool:
    """Whether the last row is called a total, and holds the sum of some column."""
    if len(frame) < 3 or not any(_TOTAL.match(str(cell)) for cell in frame.iloc[-1, :3]):
        return False
    numbers = frame.select_dtypes("number")
    last, sums = numbers.iloc[-1].to_numpy(float), numbers.iloc[:-1].sum().to_numpy(float)
    return bool((np.isclose(last, sums, rtol=1e-3) & (sums != 0)).any())


def chosen_encoding(place: Location, head: bytes, options: TextOptions) -> str:
    """The encoding that was given, or that `head` shows. A guess is warned of."""
    encoding, guessed = (options.encoding, False) if options.encoding else find_encoding(head)
    if guessed:
        warn(
            f"{place} is not valid UTF-8, and is read as {encoding}. If its text looks wrong, "
            "pass encoding= (--encoding)."
        )
    return encoding


def open_delimited(
    place: Location, columns: Sequence[str] | None, options: TextOptions, private: bool
) -> Any:
    """A pandas frame or, for a large file, a dask frame whose first part sets the dtypes."""
    with place.open() as file:
        head = file.read(tables.LOADED_BYTES)
        whole = not file.read(1)
    encoding = chosen_encoding(place, head, options)
    dialect, text = _first_part(place, head, whole, encoding, options)
    if private and options.header is None and any(map(is_number, dialect.names)):
        raise ValueError(
            f"{place} has numbers in the line that looks like its header, and a private sketch "
            "saves the names. Pass header=True or False to open_data (--header, --no-header)."
        )
    chosen = tables.match_columns(dialect.names, columns, place)
    ids = tables.named(dialect.names, options.id_column)
    dialect = replace(dialect, text=dialect.text | ids)
    table = _Table(place, encoding, dialect, chosen, private=private)
    frame, n_empty = _parse_head(table, text, whole)

    notes = [f"{place} {note}" for note in dialect.notes]
    if n_empty:
        notes.append(f"{place} has {n_empty:,} row(s) of bare separators, which are not counted.")
    if whole and not private and _ends_with_totals(frame):
        frame = frame.iloc[:-1]
        notes.append(f"{place} ends with a row of totals, which is left out.")
    names, numeric = dict(table.names), set()
    for name in table.names:
        if columns is None and re.fullmatch(r"column_\d+", name) and frame[name].isna().all():
            del names[name]  # from a separator at the end of each line
            continue
        if name in ids or (columns is None and dialect.row_labels and name == dialect.names[0]):
            continue
        is_numeric, note = _classify(table, frame[name])
        numeric |= {name} if is_numeric else set()
        notes += [f"{place}: {note}"] if note and not private else []
    for note in notes:
        warn(note)

    table = replace(table, names=names, numeric=frozenset(numeric))
    if not whole:
        words = frozenset(dialect.names) - numeric
        table = replace(table, dialect=replace(dialect, text=words), warns=not private)
        return _lazily(table, head, table.typed(frame.iloc[:0]))
    result = table.typed(frame)
    # Whole numbers stay whole, for group labels and identifiers.
    exact = {names[name]: frame[name] for name in numeric if frame[name].dtype.kind in "biu"}
    return result.assign(**exact) if exact else result
