"""Declared types of columns, and values read as them. No value changes how another is read."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.io.text.numerals import is_missing, to_amount, to_whole
from dask_sketch.sources import vectors
from dask_sketch.sources.arrow import plain_type

FLOAT, INT, BOOL, TEXT = pa.float64(), pa.int64(), pa.bool_(), pa.large_string()
_NAMED = {"float": FLOAT, "int": INT, "bool": BOOL, "str": TEXT}
_BY_KIND = {"f": FLOAT, "i": INT, "u": INT, "b": BOOL, "U": TEXT, "O": TEXT}
_VECTOR = re.compile(r"float(?:32|64)?\[([1-9]\d{0,6})\]")
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "0.0"), False
)


def _declared_type(name: str, kind: Any) -> pa.DataType:
    if isinstance(kind, str) and (vector := _VECTOR.fullmatch(kind)):
        return pa.list_(FLOAT, int(vector[1]))
    if isinstance(kind, pa.FixedSizeListType) and vectors.is_vector_type(kind):
        return pa.list_(FLOAT, kind.list_size)
    try:
        dtype = pd.ArrowDtype(kind) if isinstance(kind, pa.DataType) else kind
        dtype = pd.api.types.pandas_dtype(dtype)
        is_text = dtype != "object" and pd.api.types.is_string_dtype(dtype)
        if kind is not None and (is_text or dtype.kind != "O"):
            return _BY_KIND[dtype.kind]
    except (KeyError, TypeError):
        pass
    raise ValueError(
        f"schema gives {name!r} the type {kind!r}. Use float, int, bool, str, or 'float[N]' for "
        "vectors of N numbers."
    )


def declared_types(schema: Mapping[str, Any] | pa.Schema | None) -> dict[str, pa.DataType]:
    """What a user gave as `schema=`, with each type as one of the few that are read."""
    if isinstance(schema, pa.Schema):
        schema = dict(zip(schema.names, schema.types, strict=True))
    if not isinstance(schema, Mapping | None):
        raise TypeError(
            f"schema must map names to types, as in {{'age': float, 'site': str}}, and this is "
            f"a {type(schema).__name__}."
        )
    return {str(name): _declared_type(name, kind) for name, kind in (schema or {}).items()}


def type_name(kind: pa.DataType) -> str:
    """A declared type as a user writes it."""
    if isinstance(kind, pa.FixedSizeListType):
        return f"float[{kind.list_size}]"
    return next(name for name, named in _NAMED.items() if named == kind)


def _each(text: pa.Array, read: Callable[[str], Any], kind: pa.DataType) -> pa.Array:
    """`read` of each cell, which is called once for each spelling."""
    coded = text.dictionary_encode()
    return pa.array(map(read, coded.dictionary.to_pylist()), kind).take(coded.indices)


def _parsed(
    text: pa.Array, plain: str, read: Callable[[str], Any], kind: pa.DataType, mark: str = "."
) -> pa.Array:
    """Arrow reads the cells that match `plain`, all of which it can, and `read` the others."""
    fast = pc.match_substring_regex(text, f"^(?:{plain})$").fill_null(True)
    usual = pc.if_else(fast, text, None) if fast.false_count else text
    values = (usual if mark == "." else pc.replace_substring(usual, mark, ".")).cast(kind)
    if not fast.false_count:
        return values
    return pc.if_else(fast, values, _each(pc.if_else(fast, None, text), read, kind))


def _floats(text: pa.Array, decimal: str | None) -> pa.Array:
    mark = decimal or "."
    plain = rf"-?\d{{1,30}}(?:[{mark}]\d{{1,30}})?(?:[eE][+-]?\d\d?)?"
    return _parsed(text, plain, lambda cell: to_amount(cell, decimal), FLOAT, mark)


def _vectors(lists: pa.Array, width: int, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The lists of this length, and a gap for any other."""
    fits = pc.equal(pc.list_value_length(lists), width).fill_null(False)
    kept = pa.FixedSizeListArray.from_arrays(convert(pc.list_flatten(lists.filter(fits))), width)
    if not fits.false_count:
        return kept
    found = fits.to_numpy(zero_copy_only=False)
    return kept.take(pa.array(np.cumsum(found) - 1, mask=~found))


def from_text(text: pa.Array, kind: pa.DataType, decimal: str | None = ".") -> pa.Array:
    """Cells as `kind`, with a gap for each that is not. With no `decimal`, either mark is one."""
    if kind == TEXT:
        return text.cast(TEXT)
    if kind == FLOAT:
        return _floats(text, decimal)
    if kind == INT:
        return _parsed(text, r"-?\d{1,18}", lambda cell: to_whole(cell, decimal), INT)
    if kind == BOOL:
        return _each(text, lambda cell: _TRUTHS.get(cell.strip().lower()), BOOL)
    lists = pc.split_pattern_regex(pc.utf8_trim(text, "[](){} \t\r\n"), r"\s*,\s*|\s+")
    return _vectors(lists, kind.list_size, lambda items: _floats(items, "."))


def _from_numbers(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if kind == FLOAT:
        return values if values.type == pa.float32() else values.cast(FLOAT, safe=False)
    if pa.types.is_floating(values.type) or pa.types.is_boolean(values.type):
        values = values.cast(FLOAT)
        whole = pc.and_(pc.equal(values, pc.floor(values)), pc.less(pc.abs(values), 2.0**63))
        values = pc.if_else(whole, values, None).cast(INT, safe=False)
    return from_text(values.cast(TEXT), kind)


def as_declared(values: pa.Array | pa.ChunkedArray, kind: pa.DataType, name: str) -> pa.Array:
    """A typed column as `kind`, with a gap for each value that is not. Only types are refused."""
    held = plain_type(values.type)
    values = values.cast(TEXT if held == pa.string() else held)
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_null(held):
        return pa.nulls(len(values), kind)
    if values.type == TEXT:
        return from_text(values, kind)
    if isinstance(kind, pa.FixedSizeListType):
        if vectors.is_vector_type(held):
            return _vectors(values, kind.list_size, lambda items: _from_numbers(items, FLOAT))
    elif kind != TEXT and vectors.is_number_type(held):
        return _from_numbers(values, kind)
    elif kind == TEXT and not (pa.types.is_nested(held) or "binary" in str(held)):
        return values.cast(TEXT)
    raise ValueError(
        f"Column {name!r} is stored as {held}, which cannot be read as {type_name(kind)}. Mend "
        "schema= (--schema)."
    )


def first_lost(before: Any, after: pa.Array) -> str | None:
    """A value that was no gap, and became one by not being of the declared type."""
    lost = before.filter(pc.and_(pc.is_valid(before), pc.is_null(after)))
    cells = (str(cell.as_py()) for cell in lost)
    return next((cell[:40] for cell in cells if not is_missing(cell)), None)


def misfit(name: str, kind: pa.DataType, example: str) -> str:
    """What to say of a value from `first_lost`."""
    return (
        f"column {name!r} is declared as {type_name(kind)}, and has other values, such as "
        f"{example!r}, which are read as missing."
    )
