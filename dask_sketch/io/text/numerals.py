"""Numbers as people type them in a table's cells."""

import re
from collections.abc import Iterable
from unicodedata import category, normalize

import numpy as np
import pandas as pd

_GAPS = ["NA", "N/A", "NaN", "-NaN", "NULL", "None", "<NA>", "?", "-", "--", ".", "–", "—"]
_SHEET_ERRORS = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"]
MISSING = frozenset(
    spelling for word in ("", *_GAPS, *_SHEET_ERRORS) for spelling in (word, word.lower())
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "infinity": np.inf, "∞": np.inf}
_LONGEST = 64


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+"
    return re.compile(rf"(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty or a usual mark for a gap."""
    return cell.strip().lower() in MISSING


def to_number(cell: str, decimal: str) -> float | None:
    """The value of `cell`, or None. Thousands separators must group by three."""
    if len(cell) > _LONGEST and len(cell := cell.strip()) > _LONGEST:
        return None
    if not cell.isascii():
        if any(sign.isdigit() and not sign.isdecimal() for sign in cell):
            return None  # 10² is not 102
        cell = normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    text, sign = cell.strip(" \t\r\n\0").lower(), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1], -1.0
    elif text.startswith(("-", "+")):
        text, sign = text[1:], -1.0 if text[0] == "-" else 1.0
    elif text.endswith("-"):
        text, sign = text[:-1], -1.0
    if text in _WORDS:
        return sign * _WORDS[text]
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return sign * float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))


def without_symbol(cell: str) -> str:
    """`cell` without its currency or percent sign, if it has just one."""
    symbols = [sign for sign in cell if sign == "%" or category(sign) == "Sc"]
    return re.sub(rf"\s*{re.escape(symbols[0])}\s*", "", cell) if len(symbols) == 1 else cell


def to_amount(cell: str, decimal: str | None) -> float | None:
    """A cell that is declared a number, as in $5. With no `decimal`, either mark is one."""
    cell = without_symbol(cell) if len(cell) <= _LONGEST else cell
    marks = decimal or (",." if cell.rfind(",") > cell.rfind(".") else ".,")
    return next((value for m in marks if (value := to_number(cell, m)) is not None), None)


def to_whole(cell: str, decimal: str | None) -> int | None:
    """The exact value of a cell that is declared a whole number, if 64 bits hold it."""
    if digits := re.fullmatch(r"\s*([+-]?\d{1,30})(?:\.0{0,2})?\s*", cell, re.ASCII):
        return value if -(2**63) <= (value := int(digits[1])) < 2**63 else None
    amount = to_amount(cell, decimal)
    return int(amount) if amount is not None and amount % 1 == 0 and abs(amount) < 2**53 else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that most cells need, if any do; and a cell, like 1,234, that reads both ways."""
    votes, doubtful = 0, None
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = to_number(cell, "."), to_number(cell, ",")
            votes += (comma is None) - (point is None)
            if point is not None and comma is not None:
                doubtful = doubtful or cell
    return "." if votes > 0 else "," if votes < 0 else None, doubtful


def to_numbers(column: pd.Series, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """A column of text as floats, and which of its cells are neither numbers nor gaps."""
    codes, distinct = pd.factorize(column)
    cells = [str(cell) for cell in distinct.tolist()] + [""]  # the code of a gap is -1
    values = np.array([to_number(cell, decimal) for cell in cells], float)
    stray = np.isnan(values) & ~np.array([is_missing(cell) for cell in cells])
    return values[codes], stray[codes]
