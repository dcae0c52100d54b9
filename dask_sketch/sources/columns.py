"""Which columns of a table are features, and their values as one array."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_sketch.errors import warn
from dask_sketch.features.categories import Category
from dask_sketch.features.layout import Layout
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources import vectors
from dask_sketch.sources.arrays import check_real
from dask_sketch.sources.labels import one_hot

_ID = re.compile(r"(?i:(.*[\s_.-])?(id|uuid|guid)|key)|.*[a-z](Id|ID)")
_NUMBER_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_SPELLED = re.compile(r"(?:[A-Z]{3} |\W{0,4})\d[\d.,' ]*\s?[^\d\s]{0,6}")  # $75.58, 12 kg
_SPELLED_LIST = re.compile(r"\[[\s,eE.+-]*\d[\s\d,eE.+-]*\]")
_LOOKED_AT = 1000  # cells that show what a column of objects or of lists holds
_LOOKED_AT_PARTS = 8  # of a lazy frame, if the first ones have only gaps
_SAME_LENGTH = 0.9  # lists that agree in length less often than this are tokens, not vectors


def listed(names: Sequence[Any], most: int = 12) -> str:
    """Names for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)) for name in names[:most]) + more


def is_id(name: Hashable) -> bool:
    """Whether a column's name says that it identifies rows."""
    return bool(_ID.fullmatch(str(name)))


def id_among(names: Iterable[Any]) -> Any:
    """The name that most plainly says that it identifies rows, or None."""
    found = [name for name in names if is_id(name)]
    return min(found, key=lambda name: str(name).lower().strip("_") != "id", default=None)


def _is_decimal(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and pa.types.is_decimal(dtype.pyarrow_dtype)


def _is_single_precision(dtype: Any) -> bool:
    if vectors.is_vector_type(dtype):
        return dtype.pyarrow_dtype.value_type in (pa.float32(), pa.float16())
    return bool(dtype == np.float32)


@dataclass(frozen=True)
class Columns:
    """The columns in use. Each has the length of its vectors, or None if it holds numbers."""

    widths: dict[Any, int | None]
    dtype: Any
    plain: bool  # pandas can convert them all
    private: bool
    categories: dict[Any, Category] = field(default_factory=dict)  # each is a one-hot vector

    @classmethod
    def of(
        cls,
        table: AnyFrame,
        widths: dict[Any, int | None],
        private: bool,
        categories: dict[Any, Category],
    ) -> Columns:
        dtypes = [dtype for name, dtype in table.dtypes.items() if name in widths]
        dtype = np.float32 if all(map(_is_single_precision, dtypes)) else np.float64
        plain = not categories and all(dtype.kind in "biuf" for dtype in dtypes)
        return cls(widths, dtype, plain, private, categories)

    @property
    def names(self) -> list[str]:
        """A name for each feature."""
        names: list[str] = []
        for name, width in self.widths.items():
            if name in self.categories:
                names += self.categories[name].features
            else:
                names += [str(name)] if width is None else vectors.element_names(name, width)
        return names

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """The rows of a frame that has just these columns. A gap is NaN."""
        if self.plain:
            return frame.to_numpy(self.dtype, na_value=np.nan)
        runs = [self._run(frame[name], width) for name, width in self.widths.items()]
        return runs[0] if len(runs) == 1 else np.hstack(runs)

    def _run(self, column: pd.Series, width: int | None) -> np.ndarray:
        if column.name in self.categories:
            return one_hot(column, self.categories[column.name]).astype(self.dtype, copy=False)
        if width is not None:
            return vectors.stack(column, width, self.dtype, private=self.private)
        return as_floats(column).astype(self.dtype, copy=False)[:, None]


def as_floats(column: pd.Series) -> np.ndarray:
    """Numbers of any dtype as float64. Each object is read alone, and is NaN if it is no number."""
    if _is_decimal(column.dtype):
        return np.asarray(pa.array(column).cast(pa.float64(), safe=False))
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    return np.fromiter(map(vectors.as_float, column), np.float64, len(column))


def _some(table: AnyFrame, name: Hashable) -> pd.Series:
    """Some cells of a column that are not gaps."""
    if isinstance(table, pd.DataFrame):
        column = table[name]
        spread = column.iloc[:: max(1, len(column) // _LOOKED_AT)].dropna()
        return spread if len(spread) else column.dropna().iloc[:_LOOKED_AT]
    for part in range(min(table.npartitions, _LOOKED_AT_PARTS)):
        if len(found := table[name].partitions[part].compute().dropna()):
            break
    return found.iloc[:_LOOKED_AT].copy()


def _width(table: AnyFrame, name: Hashable, dtype: Any, private: bool) -> int | None:
    """None for a column of numbers, the length of its vectors, or 0 for anything else."""
    if dtype.kind in "biuf" or _is_decimal(dtype):
        return None
    typed = vectors.is_vector_type(dtype)
    if typed and pa.types.is_fixed_size_list(dtype.pyarrow_dtype):
        return int(dtype.pyarrow_dtype.list_size)
    if not typed and (private or not pd.api.types.is_object_dtype(dtype)):
        return 0
    if private:
        if not pa.types.is_floating(dtype.pyarrow_dtype.value_type):
            return 0
        warn(
            f"The length of the vectors in column {name!r} is guessed from the rows, without "
            f"noise. Declare it with schema={{{name!r}: 'float[N]'}} (--schema), or use "
            "fixed-size lists."
        )
    some = _some(table, name)
    if not typed and pd.api.types.infer_dtype(some) in _NUMBER_OBJECTS:
        whole = table[name] if isinstance(table, pd.DataFrame) else some
        return None if pd.api.types.infer_dtype(whole) in _NUMBER_OBJECTS else 0
    width, share = vectors.usual_length(vectors.lengths(some))
    if width and not typed:
        first = next(cell for cell in some if vectors.length_of(cell))
        width *= any(isinstance(item, int | float | Decimal | np.number) for item in first)
    return width if private or share >= _SAME_LENGTH else 0


def _spelled(name: Hashable, cells: list[Any]) -> str:
    """What to say of a column of text, if most of it is numbers with some decoration."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    texts += [f"[{','.join(map(str, cell))}]" for cell in cells if isinstance(cell, list)]
    if is_id(name) or any(re.fullmatch(r"0\d+", text) for text in texts):
        return ""  # codes
    n_plain = sum(isinstance(cell, int | float) for cell in cells)
    numbers = [text for text in texts if _SPELLED.fullmatch(text)]
    lists = [text for text in texts if _SPELLED_LIST.fullmatch(text)]
    if 2 * len(lists) > len(cells):
        held, kind = (
            "vectors as text",
            repr(f"float[{len(re.split('[, ]+', lists[0][1:-1].strip()))}]"),
        )
    elif 2 * len(numbers) > len(cells):
        held, kind = f"numbers as text, such as {numbers[0]!r}", "float"
        if any(re.search(r"[^\W\d]", text) for text in numbers):
            return f" {name!r} holds {held}. To use it, remove the letters."
    elif 2 * n_plain > len(cells) and texts:
        held, kind = f"text among its numbers, such as {texts[0][:40]!r}", "float"
    else:
        return ""
    return (
        f" {name!r} holds {held}. To use it, convert it, or open its file with "
        f"schema={{{name!r}: {kind}}} (--schema)."
    )


def _telling_cells(table: pd.DataFrame, name: Hashable) -> list[Any]:
    """Some cells of a column, and its first text, which may be its only one."""
    text = (cell for cell in table[name] if isinstance(cell, str))
    cells = _some(table, name).iloc[:50].tolist()
    return [*cells, *islice(text, 1)] if cells and isinstance(cells[0], int | float) else cells


def _cause(table: AnyFrame, left: list[Any]) -> str:
    """Why columns that look like numbers are not, for the first few such."""
    dtypes = dict(table.dtypes.items())
    ragged = [name for name in left if vectors.is_vector_type(dtypes[name])]
    texts = [name for name in left if dtypes[name].kind in "OU" and name not in ragged]
    if texts and not isinstance(table, pd.DataFrame):
        table = table[texts].partitions[0].compute()
    causes = [f" The lists in {name!r} differ in length." for name in ragged]
    causes += [_spelled(name, _telling_cells(table, name)) for name in texts]
    return "".join([cause for cause in causes if cause][:3])


def holds_vectors(table: AnyFrame) -> bool:
    """Whether some column holds lists of numbers. No lazy row is read."""
    loaded = isinstance(table, pd.DataFrame) and table.columns.is_unique
    return any(
        vectors.is_vector_type(dtype)
        or (loaded and pd.api.types.is_object_dtype(dtype) and _width(table, name, dtype, False))
        for name, dtype in table.dtypes.items()
    )


def embedding_in(table: AnyFrame) -> Any:
    """The name of the table's only column of vectors of floats, or None."""
    found = []
    for name, dtype in table.dtypes.items():
        if vectors.is_vector_type(dtype):
            found += [name] * pa.types.is_floating(dtype.pyarrow_dtype.value_type)
        elif pd.api.types.is_object_dtype(dtype) and holds_vectors(table[[name]]):
            first = next(cell for cell in _some(table, name) if vectors.length_of(cell))
            found += [name] * any(isinstance(item, float | np.floating) for item in first)
    return found[0] if len(found) == 1 else None


def _is_whole(dtype: Any) -> bool:
    if vectors.is_vector_type(dtype):
        dtype = pd.ArrowDtype(dtype.pyarrow_dtype.value_type)
    return dtype.kind in "biu" or (_is_decimal(dtype) and dtype.pyarrow_dtype.scale == 0)


def is_text(dtype: Any) -> bool:
    """Whether a column that is no feature holds text, categories or other Python objects."""
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        return True
    return isinstance(dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(dtype)


def _by_column(table: AnyFrame, categories: Sequence[Category]) -> dict[Any, Category]:
    """The categories by the table's own names for their columns, in its order."""
    wanted, names = {one.name: one for one in categories}, [str(name) for name in table.columns]
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(
            f"categories names {listed(absent)}, which the table lacks. It has {listed(names)}."
        )
    features = [feature for one in categories for feature in one.features]
    if len({*features, *names}) < len(features) + len(names):
        raise ValueError("A category's feature, column=value, has a column's name. Rename that.")
    return {name: wanted[str(name)] for name in table.columns if str(name) in wanted}


def feature_columns(
    table: AnyFrame, private: bool, *, uses_text: bool = False, categories: Sequence[Category] = ()
) -> Columns:
    """The columns of numbers, vectors and `categories`. Under privacy, no cell chooses them.

    With `uses_text`, a column of text earns a warning only if it seems to be meant as numbers.
    """
    declared = _by_column(table, categories)
    dtypes = {name: dtype for name, dtype in table.dtypes.items() if name not in declared}
    for name, dtype in dtypes.items():
        if dtype.kind == "c":
            check_real(dtype, f"Column {name!r}")
    found = {name: _width(table, name, dtype, private) for name, dtype in dtypes.items()}
    widths = {name: width for name, width in found.items() if width != 0}
    left = [name for name in dtypes if name not in widths]
    if left and not (widths or declared):
        cause = " Under privacy only dtypes count." if private else _cause(table, left)
        raise ValueError(
            f"No column holds numbers: {listed(left)} hold text, dates or other objects."
            + (cause or " Convert them first.")
        )
    if any(widths.values()):
        # An id or a year beside an embedding would outweigh all of its coordinates together.
        scalars = [name for name, width in widths.items() if width is None]
        ids = [name for name in [*scalars, *left] if is_id(name)]
        whole = [name for name in scalars if _is_whole(dtypes[name]) and name not in ids]
        tokens = [name for name, width in widths.items() if width and _is_whole(dtypes[name])]
        whole += tokens if len(tokens) < len(widths) - len(scalars) else []
        if whole:
            warn(
                f"Left out columns of whole numbers beside the vectors: {listed(whole)}. To use "
                "them, convert them to floats, or declare them so with schema= (--schema)."
            )
        widths = {name: width for name, width in widths.items() if name not in ids + whole}
        left = [name for name in left if name not in ids]
    if left and private:
        warn(f"Left out columns that are not typed as numbers: {listed(left)}.")
    elif left:
        cause = _cause(table, left)
        if uses_text and not cause:
            left = [name for name in left if not is_text(dtypes[name])]
        if left:
            warn(f"Left out columns that do not hold numbers: {listed(left)}.{cause}")
    widths |= {name: len(one.labels) for name, one in declared.items()}
    widths = {name: widths[name] for name in table.columns if name in widths}
    return Columns.of(table, widths, private, declared)


def matching_columns(table: AnyFrame, layout: Layout, private: bool) -> Columns:
    """The columns that `layout` names, in its order."""
    by_name = {str(name): name for name in table.columns}
    widths: dict[Any, int | None] = {}
    absent = []
    # A table of centres has the one-hot features themselves, in place of the text.
    wanted = {one.name: one for one in layout.categories}
    is_encoded = bool(wanted) and by_name.keys() >= set(layout.names)
    declared = {}
    for feature in layout.names if is_encoded else layout.table_columns:
        source = vectors.column_of(feature)
        if feature in by_name and feature in wanted:
            widths[by_name[feature]] = len(wanted[feature].labels)
            declared[by_name[feature]] = wanted[feature]
        elif feature in by_name:
            widths[by_name[feature]] = None
        elif source in by_name:
            widths[by_name[source]] = (widths.get(by_name[source]) or 0) + 1
        else:
            absent.append(source or feature)
    if absent:
        raise ValueError(
            "The table lacks columns that the sketch was made from: "
            f"{listed(list(dict.fromkeys(absent)))}. It has {listed(list(by_name))}. Rename them "
            "to match."
        )
    dtypes = dict(table.dtypes.items())
    for name, width in widths.items():
        if name not in declared:
            _check_match(table, name, dtypes[name], width, private)
    return Columns.of(table, widths, private, declared)


def _check_match(
    table: AnyFrame, name: Hashable, dtype: Any, width: int | None, private: bool
) -> None:
    objects = pd.api.types.is_object_dtype(dtype)
    if private and objects:
        return  # each cell will be read alone
    if width is None:
        if _width(table, name, dtype, private) is not None:
            may_be_text = not private and not vectors.is_vector_type(dtype)
            if may_be_text and (cause := _cause(table, [name])):
                raise ValueError(f"Column {name!r} does not hold real numbers.{cause}")
            check_real(dtype, f"Column {name!r}")
        return
    fits = objects or vectors.is_vector_type(dtype)
    if not fits or getattr(getattr(dtype, "pyarrow_dtype", None), "list_size", width) != width:
        raise ValueError(
            f"Column {name!r} is {dtype}, and the sketch was made from vectors of {width} "
            "numbers. Pass vectors like those."
        )
