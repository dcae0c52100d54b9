"""The types of a text table's columns: told from its first part, and checked in every other."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_sketch.io.tables import schema
from dask_sketch.io.text.numerals import (
    decimal_mark,
    is_missing,
    to_number,
    to_numbers,
    without_symbol,
)
from dask_sketch.sources.arrow import to_frame
from dask_sketch.sources.columns import as_floats, is_id

_STRAY_SHARE = 0.1  # a column with more text than this, in several spellings, is text
_GLANCE = 2000  # cells that are enough to tell that a column is text
_EXACT = 2**53  # whole numbers from here on may be rounded as floats
_WHOLE = re.compile(r"[+-]?\d{1,38}", re.ASCII)
_OTHER_MARK = {".": ",", ",": "."}

Say = Callable[[str], None]


def is_large(column: pd.Series) -> bool:
    """Whether `column` may hold whole numbers that a float would round."""
    if column.dtype.kind in "iuf":
        values = as_floats(column)
        return bool(np.isfinite(values[np.abs(values) >= _EXACT]).any())
    if column.dtype.name not in ("object", "str"):
        return _is_long(column)
    # pandas leaves them as objects, or as text in pandas 3, past 64 bits or past 63 beside a gap.
    return bool(column.astype(str).str.fullmatch(r"\s*[+-]?[0-9]{19,38}\s*").any())


def _is_long(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype)


def exactly(cells: pd.Series) -> Any:
    """Cells that all spell whole numbers, in a dtype that holds them. Else None."""
    spelled = (str(cell).strip() for cell in cells.to_numpy(object, na_value=""))
    texts = [None if is_missing(text) else text for text in spelled]
    if not all(text is None or _WHOLE.fullmatch(text) for text in texts):
        return None
    values = [None if text is None else int(text) for text in texts]
    for kind in (pa.int64(), pa.uint64()):
        try:
            return to_frame(pa.table({"value": pa.array(values, kind)}))["value"].array
        except (OverflowError, pa.ArrowInvalid):
            pass
    decimals = [None if value is None else Decimal(value) for value in values]
    return pd.arrays.ArrowExtensionArray(pa.array(decimals, pa.decimal128(38, 0)))


@dataclass(frozen=True)
class _Spelling:
    """What a column's cells show of its marks. The other mark is the one that is not decimal."""

    places: int = 0  # the most digits after the decimal mark, up to 4
    grouped: bool = False  # the other mark parts thousands somewhere, as in 1,234.5
    foreign: bool = False  # it can only be decimal somewhere, as in 5,12
    doubtful: bool = False  # it can be either somewhere, as in 5,126

    def __or__(self, other: "_Spelling") -> "_Spelling":
        return _Spelling(*map(max, vars(self).values(), vars(other).values()))


def _places(values: np.ndarray) -> int:
    fractions = values[values != np.floor(values)]
    fractions = fractions[:: max(1, len(fractions) // _GLANCE)]
    fractions = fractions[np.abs(fractions) < 1e9]
    return next((n for n in range(4) if np.allclose(fractions, fractions.round(n), 0, 1e-6)), 4)


@dataclass(frozen=True)
class Types:
    """How each column of a part is converted, so that all parts have the same dtypes."""

    decimal: str | None  # None if the first lines do not tell
    decimal_given: bool
    declared: Mapping[str, pa.DataType]
    numeric: Mapping[str, Any] = field(default_factory=dict)  # each column's dtype
    guessed_text: frozenset[str] = frozenset()
    spellings: Mapping[str, _Spelling] = field(default_factory=dict)

    def numbers(self, column: pd.Series, say: Say) -> tuple[np.ndarray, np.ndarray, _Spelling]:
        """Cells as floats, which of them are neither numbers nor gaps, and how they are spelled."""
        name, mark = column.name, self.decimal or "."
        before, other = self.spellings.get(str(name), _Spelling()), _OTHER_MARK[mark]
        if column.dtype.kind in "biuf" or _is_long(column):
            values = as_floats(column)
            stray = marked = np.zeros(len(column), bool)
        else:
            values, stray = to_numbers(column, mark)
            marked = column.astype(str).str.contains(other, regex=False).to_numpy(bool)
        if not marked.any() and not before.doubtful:
            return values, stray, before if name in self.spellings else _Spelling(_places(values))
        cells = column[marked]
        if self.decimal is None and any(decimal_mark(map(str, cells.unique()))):
            raise ValueError(
                f"column {name!r} has commas in its numbers, and the first lines do not show what "
                "they mean. Pass decimal='.' or decimal=',' (--decimal)."
            )
        second = to_numbers(cells, other)[0]
        own, theirs = ~np.isnan(values[marked]), ~np.isnan(second)
        found = own & ~theirs, theirs & ~own, own & theirs
        seen = before | _Spelling(_places(values[~marked]), *(bool(f.any()) for f in found))
        if seen.grouped or not seen.places:
            return values, stray, seen
        example = repr(str(cells[theirs].iloc[0])) if theirs.any() else f"'1{other}234'"
        both = (
            f"column {name!r} has numbers with {mark!r} as their decimal mark, and others such as"
        )
        decimal = seen.foreign or seen.places == 3
        if decimal and theirs.any() and not self.decimal_given:
            at = np.flatnonzero(marked)[theirs]
            values[at], stray[at] = second[theirs], False
            say(
                f"{both} {example}, in which {other!r} is read as a decimal mark too. If it parts "
                f"thousands, pass decimal={mark!r} (--decimal)."
            )
        elif (found[2].any() or (before.doubtful and not before.places)) and (
            decimal or not self.decimal_given
        ):
            say(
                f"{both} {example}, in which {other!r} is read as parting thousands. If it is a "
                "decimal mark, use one mark throughout the file."
            )
        return values, stray, seen

    def _holds_numbers(self, column: pd.Series, say: Say) -> _Spelling | None:
        if column.dtype.kind in "biuf" or _is_long(column):
            filled = column.notna().any() or not len(column)
            return self.numbers(column, say)[2] if filled else None
        glance = column.dropna()
        glance = glance.iloc[:: max(1, len(glance) // _GLANCE)]
        stray = to_numbers(glance, ".")[1] & to_numbers(glance, ",")[1]
        if stray.mean() > 0.75 if len(glance) else len(column):
            return None
        notes: list[str] = []
        values, stray, seen = self.numbers(column, notes.append)
        n_numbers, n_stray = int(np.sum(~np.isnan(values))), int(stray.sum())
        if n_numbers < n_stray or (len(column) and not n_numbers):
            return None
        if n_stray:
            row = int(stray.argmax())
            found = (
                f"column {column.name!r} has {n_stray:,} cell(s) of text among its numbers, the "
                f"first being {str(column.iloc[row])[:40]!r} in row {row + 1:,} of the data."
            )
            if n_stray > _STRAY_SHARE * (n_stray + n_numbers) and column[stray].nunique() > 1:
                say(f"{found} The column is read as text. Mend them to use it.")
                return None
            notes.append(f"{found} They are read as missing. Mend them to use those rows.")
        for note in notes:
            say(note)
        return seen

    def learned(self, column: pd.Series, whole: bool, say: Say) -> "Types":
        """These types and that of `column`, which is all of the table's if `whole`."""
        name = str(column.name)
        if name in self.declared:
            is_float = self.declared[name] == schema.FLOAT
            seen = is_float and self.numbers(_bare(column), lambda note: None)[2]
            return replace(self, spellings={**self.spellings, name: seen}) if seen else self
        if (seen := self._holds_numbers(column, say)) is None:
            return replace(self, guessed_text=self.guessed_text | {name})
        dtype: Any = np.dtype(np.float64)
        if (whole and column.dtype.kind in "biu") or _is_long(column):
            dtype = column.dtype  # whole numbers stay whole, for group labels and ids
        elif column.dtype.kind in "iu" and (is_id(name) or is_large(column)):
            dtype = pd.Int64Dtype() if column.dtype.kind == "i" else pd.UInt64Dtype()
        return replace(
            self,
            numeric={**self.numeric, name: dtype},
            guessed_text=self.guessed_text - {name},
            spellings={**self.spellings, name: seen},
        )

    def _as_declared(self, column: pd.Series, kind: pa.DataType, say: Say) -> Any:
        name = str(column.name)
        if kind == schema.FLOAT:
            values, stray, _ = self.numbers(_bare(column), say)
            lost = str(column[stray].iloc[0])[:40] if stray.any() else None
        else:
            text = pa.array(column.astype("string").str.strip(), schema.TEXT)
            text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
            typed = schema.from_text(text, kind, self.decimal or ".")
            values = to_frame(pa.table({name: typed}), [name])[name].array
            lost = schema.first_lost(text, typed)
        if lost is not None:
            say(schema.misfit(name, kind, lost))
        return values

    def _as_numbers(self, column: pd.Series, dtype: Any, say: Say) -> Any:
        if column.dtype == dtype != np.float64:
            return column.array
        exact = column.dtype.kind in "iu" or _is_long(column)
        if exact and is_large(column):
            if column.dtype.kind != dtype.kind:
                say(
                    f"column {column.name!r} has larger whole numbers than in its first rows. As "
                    "labels they are exact, but one frame of all the parts would round them. "
                    f"Declare schema={{{column.name!r}: str}} (--schema)."
                )
            return column.astype(dtype).array if column.dtype.kind == dtype.kind else column.array
        values, stray, _ = self.numbers(column, say)
        if stray.any():
            say(
                f"column {column.name!r} has text among its numbers, such as "
                f"{str(column[stray].iloc[0])[:40]!r}, which is read as missing."
            )
        if dtype == np.float64:
            return values
        low = 0 if dtype.kind == "u" else -_EXACT
        whole = (values == np.floor(values)) & (low <= values) & (values < _EXACT)
        if not (whole | np.isnan(values)).all():
            return values
        return pd.array(values, "Int64").astype(dtype)

    def converted(self, column: pd.Series, say: Say) -> Any:
        """The values of a column of some part. `say` hears what the first part did not show."""
        name = str(column.name)
        if name in self.declared:
            return self._as_declared(column, self.declared[name], say)
        if name in self.numeric:
            return self._as_numbers(column, self.numeric[name], say)
        text = column.astype("string").str.strip()
        if name in self.guessed_text and len(filled := text.dropna()):
            glance = filled.iloc[:: max(1, len(filled) // 50)]
            numbers = [to_number(cell, self.decimal or ".") is not None for cell in glance]
            if np.mean(numbers) > 1 - _STRAY_SHARE:
                say(
                    f"column {name!r} is read as text, going by its first rows, and later holds "
                    f"numbers. To use them, declare schema={{{name!r}: float}} (--schema)."
                )
        return text.array


def _bare(column: pd.Series) -> pd.Series:
    """Cells without their currency or percent signs."""
    if column.dtype.kind in "biuf":
        return column
    codes, distinct = pd.factorize(column)
    cells = np.array([*(without_symbol(str(cell)) for cell in distinct), ""], object)
    return pd.Series(cells[codes], column.index, name=column.name)
