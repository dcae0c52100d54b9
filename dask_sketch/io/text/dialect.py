"""Working out, from its first lines, how a text table was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from unicodedata import normalize

from dask_sketch.io.text.numerals import decimal_mark, is_missing, is_number

WHITESPACE = " "
SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)  # a tie goes to the earlier
UNNAMED = re.compile(r"column_([1-9]\d{0,5})")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
_MOST_ROWS = 500
_MOST_CELLS = 20_000


@dataclass(frozen=True)
class TextOptions:
    """What the user said of a text table. None leaves it to be detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    id_column: str | None = None  # if there is one of this name, it is kept as it was typed

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(f"separator must be one character, not {self.separator!r}.")
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True, False or None, not {self.header!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding={self.encoding!r} is unknown. Try 'cp1252'.") from None


@dataclass(frozen=True)
class Dialect:
    """How to parse a table."""

    separator: str
    decimal: str | None  # None if the first lines do not tell
    names: tuple[str, ...]
    skipped: int  # lines before the data
    text: frozenset[str]  # columns with no number in the first lines
    row_labels: bool  # whether the first column is an index with no name
    multiline: bool  # whether a cell holds a line break
    notes: tuple[str, ...]  # guesses that the user should hear of


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    start: int  # line numbers, from 0
    stop: int


def declared_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file starts with the byte order mark of one."""
    found = next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None)
    return None if found == "utf-8-sig" else found


def find_encoding(head: bytes) -> tuple[str, bool]:
    """The encoding of a file that starts with `head`, and whether that is a guess."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, False
    for encoding, high_bytes in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[:400:2])):
        if 0 < high_bytes.count(0) > 0.7 * len(high_bytes) and head[:400].count(0) < 220:
            return encoding, False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    bad = text.count("\ufffd") - head.count("\ufffd".encode())
    if 4 * bad <= len(text) - len(text.encode("ascii", "ignore")) - bad:
        return "utf-8", bad > 0
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\n\r,;\t]{0,40}[\x80-\xff][^\n\r,;\t]*", head)[:2000])
    # Western text has an accent here and there, which is too little for statistics.
    best = (
        re.search(rb"[\x80-\xff]{3}", words) and from_bytes(words, cp_isolation=_CODE_PAGES).best()
    )
    return best.encoding if best else "cp1252", True


def _rows(text: str, separator: str) -> list[_Row]:
    """The first rows that are not empty."""
    lines = (line.replace("\0", "") for line in io.StringIO(text, newline=""))
    if separator == WHITESPACE:
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[_Row] = []
    start = n_cells = 0
    try:
        for cells in islice(reader, 10 * _MOST_ROWS):
            if any(cell.strip() for cell in cells):
                rows.append(_Row([cell.strip() for cell in cells], start, reader.line_num))
            start, n_cells = reader.line_num, n_cells + len(cells)
            if len(rows) >= _MOST_ROWS or (n_cells > _MOST_CELLS and len(rows) > 20):
                break
    except csv.Error:  # a cell past the module's length limit: the rows before it must do
        pass
    return rows


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows least likely to be titles."""
    return rows[len(rows) // 2 :]


def _width(rows: list[_Row]) -> int:
    return Counter(len(row.cells) for row in _body(rows)).most_common(1)[0][0]


def _merit(rows: list[_Row], separator: str) -> float:
    """High if rows are as long as a header and their cells are numbers; 0 if they are not split."""
    if not rows or (width := _width(rows)) == 1:
        return 0.0
    cells = [cell for row in _body(rows)[:20] for cell in row.cells[:50]]
    numeric = sum(map(is_number, cells)) / len(cells)
    even = sum(len(row.cells) == width for row in rows) / len(rows)
    headed = any(len(r.cells) == width and not any(map(is_number, r.cells)) for r in rows[:20])
    if separator == WHITESPACE and numeric < 1:  # spaces are also found within cells
        return (1 + headed) * even * 0.9 if numeric >= 0.5 else 0.0
    return (1 + headed) * even * (1 + numeric)


def _split(text: str, separator: str | None) -> tuple[str, list[_Row]]:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):  # a line for Excel
        separator = separator or declared[1]
        return separator, _rows(text, separator)[1:]
    if separator:
        return separator, _rows(text, separator)
    tried = {candidate: _rows(text, candidate) for candidate in SEPARATORS}
    merits = {candidate: _merit(rows, candidate) for candidate, rows in tried.items()}
    best = max(merits, key=merits.__getitem__) if any(merits.values()) else ","
    rows = tried[best]
    lone_name = len(rows) > 1 and len(rows[0].cells) == 1 and not rows[0].cells[0].startswith("#")
    pair = next((row for row in rows if len(row.cells) == 2), None) if best == "," else None
    if lone_name and pair and all(is_number(",".join(row.cells)) for row in rows[1:]):
        raise ValueError(
            f"line {pair.start + 1} could be one number with a comma, or two. Pass "
            "separator=';' (--separator) for one, or separator=',' for two."
        )
    return best, rows


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def _is_unit(cell: str) -> bool:
    """Whether `cell` could be in a line of units, or a rule, below the names."""
    return _is_word(cell) or set(cell) == {"-"}


def _numeric_columns(rows: list[_Row], width: int) -> list[int]:
    columns = [[r.cells[i] for r in _body(rows)[:50] if i < len(r.cells)] for i in range(width)]
    return [i for i, c in enumerate(columns) if sum(map(is_number, c)) > sum(map(_is_word, c))]


def _find_header(
    rows: list[_Row], width: int, header: bool | None, is_text: Callable[[str], bool]
) -> tuple[int | None, int]:
    """The index of the row of names, if there is one, and of the first row of data."""
    numeric = _numeric_columns(rows, width)
    used = sum(any(row.cells[i : i + 1] not in ([], [""]) for row in rows) for i in range(width))

    def count(test: Callable[[str], bool], row: _Row) -> int:
        return sum(test(row.cells[i]) for i in numeric if i < len(row.cells))

    def is_full(row: _Row) -> bool:
        filled = sum(map(bool, row.cells))
        return 2 * filled > used or (filled == used - 1 and len(row.cells) > 1 and not row.cells[0])

    def is_data(row: _Row) -> bool:
        numbers, words = count(is_number, row), count(_is_word, row)
        return is_full(row) and 2 * numbers >= len(numeric) and numbers > words

    first_full = next((i for i, row in enumerate(rows) if is_full(row)), 0)
    first_data = next((i for i, row in enumerate(rows) if is_data(row)), None)
    if first_data is None:
        return (None, first_full) if header is False else (first_full, first_full + 1)
    above = [i for i in range(first_data) if is_full(rows[i]) and count(_is_word, rows[i])]
    # Group names and units repeat or leave gaps, and names do not.
    names = max(above, key=lambda i: len(set(rows[i].cells[:width]) - {""}), default=None)
    if names is None or header is False:
        cells = [cell for cell in rows[first_data].cells if cell]
        counting = len(cells) > 1 and cells == [str(i) for i in range(len(cells))]  # from pandas
        if header or (header is None and (counting or count(_is_word, rows[first_data]))):
            return first_data, first_data + 1
        while first_data and len(rows[first_data - 1].cells) == width:
            earlier = rows[first_data - 1]
            if count(_is_word, earlier) or not (count(is_number, earlier) or is_full(earlier)):
                break
            first_data -= 1
        return None, first_data
    start, cells = names + 1, rows[names].cells
    numeric = [i for i in numeric if not any(map(is_text, cells[i : i + 1]))]
    while count(_is_unit, rows[start]) and not count(is_number, rows[start]):
        start += 1
    return names, start


def column_names(cells: list[str], width: int) -> tuple[str, ...]:
    """A distinct name for each of `width` columns, from the cells of the header."""
    names: dict[str, None] = {}
    for i, cell in enumerate(cells + [""] * (width - len(cells))):
        cell = normalize("NFC", cell.removeprefix("# ") if i == 0 else cell) or f"column_{i + 1}"
        names[cell if cell not in names else f"{cell}_{i + 1}"] = None
    return tuple(names)


def _decimal(data: list[_Row], separator: str, texts: list[bool]) -> str | None:
    pairs = (pair for row in data for pair in zip(row.cells, texts, strict=False))
    mark, doubtful = decimal_mark(cell for cell, is_text in pairs if not is_text)
    if mark or separator == ",":
        return mark or "."
    if doubtful and ("," in doubtful or separator == ";"):
        raise ValueError(
            f"the mark in {doubtful!r} could be a decimal mark or a thousands separator. Pass "
            "decimal='.' or decimal=',' (--decimal)."
        )
    return "." if doubtful else None


def find_dialect(
    text: str, options: TextOptions, is_text: Callable[[str], bool] = lambda name: False
) -> Dialect:
    """The dialect of a table that starts with the whole lines in `text`.

    `is_text` tells by its name a column that is declared to hold text.
    """
    separator, rows = _split(text, options.separator)
    if not rows:
        raise ValueError("it is empty. Check the export.")
    width = _width(rows)
    while separator == WHITESPACE and len(rows[0].cells) > width and _is_word(rows[0].cells[0]):
        del rows[0]  # a sentence: spaces cannot stand for the empty cells of a wider header
    header, start = _find_header(rows, width, options.header, is_text)
    data = rows[start:]
    cells = [] if header is None else list(rows[header].cells)
    if cells and len(cells) == width - 1 and any(row.cells[width - 1 :] > [""] for row in data):
        firsts = [row.cells[0] for row in data]
        if len(set(firsts)) < len(firsts) or not all(c.isdigit() or _is_word(c) for c in firsts):
            raise ValueError(
                f"its header has {len(cells)} names, and its rows have {width} cells. Name every "
                "column."
            )
        cells.insert(0, "")  # R leaves its row names out of the header
    while len(cells) > width and not cells[-1]:
        cells.pop()
    names = column_names(cells, width)

    notes = []
    if header is None and options.header is None:
        notes.append(
            f"seems to have no header, so line {rows[start].start + 1} is read as data. If it "
            "holds names, pass header=True (--header)."
        )
    elif options.header is None and 2 * sum(map(is_number, cells)) > len(cells):
        notes.append(
            "has numbers in the line that is read as its header. If they are data, pass "
            "header=False (--no-header)."
        )
    if left := rows[0 if header is None else header + 1 : start]:
        notes.append(
            f"has text where numbers belong on line {left[0].start + 1}, which is skipped."
        )
    numbers = {
        i for i in range(len(names)) if any(any(map(is_number, r.cells[i : i + 1])) for r in data)
    }
    return Dialect(
        separator,
        options.decimal or _decimal(data, separator, [is_text(name) for name in names]),
        names,
        rows[start - 1].stop if start else rows[0].start,
        frozenset(name for i, name in enumerate(names) if i not in numbers),
        len(cells) > 1 and not cells[0],
        any(row.stop - row.start > 1 for row in data),
        tuple(notes),
    )
