"""JSON lines, with an object on each line, and one JSON array of objects."""

from __future__ import annotations

import io
import itertools
import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from fsspec.compression import compr

from dask_sketch.errors import warn
from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables import schema
from dask_sketch.io.tables.common import MARK_BAD_BYTES, Encoding
from dask_sketch.io.text.dialect import find_encoding
from dask_sketch.io.text.inference import exactly, is_large
from dask_sketch.io.text.numerals import is_missing
from dask_sketch.io.text.records import DECLARE_COLUMNS, Lines, Records, open_records, warn_guessed
from dask_sketch.io.write.tables import write_text
from dask_sketch.rows.partitions import AnyFrame
from dask_sketch.sources.arrow import to_frame
from dask_sketch.sources.columns import id_among
from dask_sketch.store.locations import Location
from dask_sketch.store.staging import staging

_NUMBERS = {bool, int, float}
_PLAIN = json.JSONDecoder()
_LITERAL = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)  # numbers as typed
_ARRAY = re.compile(r"\s*\[\s*\{")
_BEFORE_OBJECT = re.compile(r"\s*[\[,]\s*(?=\{)")
_LONGEST_MARK = 16  # of a gap, such as "n/a"


def _object(line: str, decoder: json.JSONDecoder = _PLAIN) -> dict[str, Any] | None:
    try:
        record = decoder.decode(line)
    except (RecursionError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def _text(value: Any) -> str | None:
    """A value as a cell of a text table would spell it."""
    if isinstance(value, list):
        value = ",".join(
            str(item) if isinstance(item, str | int | float) else "?" for item in value
        )
    elif isinstance(value, bool | int | float):
        value = json.dumps(value)
    # JSON can spell half of a surrogate pair, which UTF-8 cannot.
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else None


def _value(record: dict[str, Any], name: str) -> Any:
    if name in record:
        return record[name]
    return next((record[key] for key in record if tables.named([key], name)), None)


def _cells(names: Sequence[str], lines: pa.Array) -> list[pa.Array]:
    """The text of each named value. A line that is no object has only gaps."""
    filled = lines.filter(pc.not_equal(lines, "")).to_pylist()
    records = [_object(line, _LITERAL) or {} for line in filled]
    return [pa.array([_text(_value(r, name)) for r in records], schema.TEXT) for name in names]


def _usual_type(values: list[Any]) -> pa.DataType | None:
    def kind(value: Any) -> pa.DataType | None:
        if isinstance(value, list) and value and float in set(map(type, value)):
            return pa.list_(schema.FLOAT, len(value))
        return None if type(value) in _NUMBERS else schema.TEXT

    counts = Counter(kind(value) for value in values if value is not None)
    usual, count = counts.most_common(1)[0] if counts else (None, 0)
    return usual if count > 1 else schema.TEXT  # one value in an empty column does not decide


def _read_privately(place: Location, options: ReadOptions) -> AnyFrame:
    lines = Lines.of(place, options.text.encoding, headed=False)
    if place.suffix == ".json":  # to look at what it is would be to look at its rows
        warn(
            f"{place} is read privately as JSON lines, so any line that is not a whole object is "
            "a missing row. If it is JSON lines, end its name with .jsonl."
        )
    types = {name: options.schema.get(name) for name in options.columns or options.schema}
    if not types:
        warn_guessed(place, "its columns and their types", DECLARE_COLUMNS)
        records = [record for line in lines.first[:1000] if (record := _object(line))]
        keys = Counter(map(tuple, records)).most_common(1)
        if not keys:
            raise ValueError(f"{place} cannot be read as JSON lines. Put one object on each line.")
        types = {name: _usual_type([r.get(name) for r in records]) for name in keys[0][0]}
    return open_records(lines, 0, Records(partial(_cells, list(types)), types, "."))


def _array_parts(place: Location, encoding: Encoding, text: TextIO) -> Iterator[pd.DataFrame]:
    """The objects of one array, as pandas and polars write it, a run of text at a time."""
    held, count = "", 0
    while len(held) < 8 * tables.LOADED_BYTES and (run := text.read(tables.LOADED_BYTES)):
        held, at, records = held + encoding.checked(run), 0, []
        with suppress(RecursionError, ValueError):  # the run may end inside an object
            while start := _BEFORE_OBJECT.match(held, at):
                record, at = _PLAIN.raw_decode(held, start.end())
                records.append(record)
        held, count = held[at:], count + len(records)
        if records:
            yield pd.DataFrame(records, dtype=object)
    if held.strip() != "]":
        raise ValueError(
            f"{place} cannot be read as a JSON array: after {count:,} object(s), it has neither "
            "another nor its end. Mend it, or put one object on each line."
        )


def _is_array(place: Location, encoding: str) -> bool:
    with place.open() as file:
        return bool(_ARRAY.match(file.read(1024).decode(encoding, "ignore")))


def _parts(place: Location, encoding: Encoding) -> Iterator[pd.DataFrame]:
    """The values as Python's own objects, with None or NaN for a gap."""
    is_array = _is_array(place, encoding.name)
    with place.open() as file:
        text, n_before = io.TextIOWrapper(file, encoding.name, MARK_BAD_BYTES), 0
        if is_array:
            yield from _array_parts(place, encoding, text)
            return
        while lines := text.readlines(tables.LOADED_BYTES):
            records = [_object(encoding.checked(line)) if line.strip() else () for line in lines]
            if None in records:
                number = n_before + records.index(None) + 1
                raise ValueError(
                    f"{place} cannot be read as JSON lines: line {number} is not an object. Put "
                    "one object on each line."
                )
            yield pd.DataFrame([record for record in records if record != ()], dtype=object)
            n_before += len(lines)


def _is_mark(value: Any) -> bool:
    return isinstance(value, str) and len(value) < _LONGEST_MARK and is_missing(value)


@dataclass
class _Seen:
    """What a column holds, in all the parts so far."""

    kinds: set[type] = field(default_factory=set)
    items: set[type] = field(default_factory=set)  # within its lists
    low: int = 0  # the range of its whole numbers
    high: int = 0
    marked: bool = False  # it has text such as "n/a", which `kinds` leaves out

    @property
    def has_marked_gaps(self) -> bool:
        """Whether it holds values, and no text but that which stands for a gap."""
        return self.marked and bool(self.kinds) and str not in self.kinds

    def add(self, column: pd.Series) -> None:
        values = column.dropna().tolist()
        if str in set(map(type, values)):
            unmarked = [value for value in values if not _is_mark(value)]
            self.marked, values = self.marked or len(unmarked) < len(values), unmarked
        self.kinds.update(map(type, values))
        if list in self.kinds:
            lists = (value for value in values if isinstance(value, list))
            self.items.update(map(type, itertools.chain.from_iterable(lists)))
        if self.kinds == {int}:
            self.low, self.high = min(self.low, *values, 0), max(self.high, *values, 0)

    def dtype(self, is_id: bool) -> Any:
        """One that holds every value of the column."""
        if self.kinds == {int} and (is_id or max(-self.low, self.high) >= 2**53):
            exact = exactly(pd.Series([self.low, self.high, None], dtype=object))
            return "string" if exact is None else exact.dtype
        if self.kinds and self.kinds <= _NUMBERS:
            return float
        items = self.items - {type(None)}
        if self.kinds == {list} and float in items and items <= {int, float}:
            return pd.ArrowDtype(pa.list_(schema.FLOAT))
        return object if self.kinds & {list, dict} else "string"


def _as_declared(place: Location, column: pd.Series, kind: pa.DataType) -> Any:
    text = pa.array(map(_text, column.to_numpy(object, na_value=None)), schema.TEXT)
    values = schema.from_text(text, kind)
    if (lost := schema.first_lost(text, values)) is not None:
        tables.report(place, schema.misfit(str(column.name), kind, lost))
    return to_frame(pa.table({"value": values}), ["value"])["value"].array


def _loaded(column: pd.Series, is_id: bool) -> Any:
    inferred = column if is_id else pd.Series(column.tolist())
    rounded = inferred.dtype.kind not in "iu" and is_large(inferred) and not is_id
    numbers = rounded and set(map(type, column.dropna())) == {int}
    return exact if numbers and (exact := exactly(column)) is not None else inferred.to_numpy()


@dataclass
class _Table:
    """The columns are those of the whole file, which is read through when it is opened."""

    place: Location
    options: ReadOptions
    seen: dict[str, _Seen] = field(default_factory=lambda: defaultdict(_Seen))
    names: dict[str, str] | None = None
    whole: bool = False

    def noted(self, part: pd.DataFrame) -> pd.DataFrame:
        for name, column in part.items():
            self.seen[str(name)].add(column)
        return part

    def _chosen(self) -> dict[str, str]:
        names = tables.match_columns(list(self.seen), self.options.columns, self.place)
        vectors = any(float in self.seen[name].items for name in names)
        label = id_among(self.seen) if self.options.find_ids and vectors else None
        return names if label is None else {label: label} | names

    def typed(self, part: pd.DataFrame) -> pd.DataFrame:
        known, options = list(self.seen), self.options
        self.names = self.names or self._chosen()
        declared = tables.match_schema(known, options.schema, self.place)
        ids = tables.named(known, options.text.id_column)
        part, columns = part.reindex(columns=list(self.names)), {}
        for name, shown in self.names.items():
            if name not in declared and self.seen[name].has_marked_gaps:
                part[name] = part[name].mask(part[name].map(_is_mark))
            if name in declared:
                columns[shown] = _as_declared(self.place, part[name], declared[name])
            elif self.whole:
                columns[shown] = _loaded(part[name], name in ids)
            else:
                dtype = self.seen[name].dtype(name in ids)
                cells = part[name].to_numpy(object, na_value=None)
                columns[shown] = pd.Series(cells, dtype=object if dtype is float else dtype).astype(
                    dtype
                )
        return pd.DataFrame(columns)


def _read(place: Location, options: ReadOptions) -> Any:
    if options.private:
        return _read_privately(place, options)
    with place.open() as file:
        encoding = Encoding.of(place, file.read(tables.LOADED_BYTES), options.text.encoding)
    parts = _parts(place, encoding)
    if not (first := list(itertools.islice(parts, 2))):
        raise ValueError(f"{place} is empty. Check the export.")
    table = _Table(place, options, whole=len(first) == 1)
    every = map(table.noted, itertools.chain(first, parts))
    return table.typed(next(every)) if table.whole else tables.spooled(every, place, table.typed)


def has_lines(place: Location) -> bool:
    """Whether it is named as JSON and has an object on each line, as opposed to one array."""
    if place.suffix not in FORMAT.suffixes:
        return False
    with place.open() as file:
        encoding, _ = find_encoding(file.read(1024))
    return not _is_array(place, encoding)


def _filled_lines(place: Location, given: str | None) -> Iterator[str]:
    with place.open() as file:
        encoding = Encoding.of(place, file.read(tables.LOADED_BYTES), given)
    with place.open() as file:
        lines = io.TextIOWrapper(file, encoding.name, MARK_BAD_BYTES)
        yield from filter(None, (encoding.checked(line).strip() for line in lines))


def copy_lines(
    places: Sequence[Location],
    encoding: str | None,
    chosen: np.ndarray,
    target: Location,
    *,
    overwrite: bool,
) -> None:
    """Write the objects that the mask `chosen` marks to `target` as they are spelled, in UTF-8."""
    lines = (line for place in places for line in _filled_lines(place, encoding))
    with (
        target.guarded(),
        staging(target, overwrite=overwrite) as stage,
        target.fs.open(stage.output.path, "wb") as stored,
        compr[target.compression](stored, mode="wb") as file,
    ):
        for line, is_chosen in itertools.zip_longest(lines, chosen):
            if line is None or is_chosen is None:
                raise ValueError("The files changed while they were read. Run the command again.")
            if is_chosen:
                file.write(f"{line}\n".encode())


def _for_json(value: Any) -> Any:
    """`value` in Python's own types. JSON has no NaN or infinity, so those are null."""
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else value


def _as_lines(frame: pd.DataFrame, index: int) -> str:
    """pandas's own writer rounds floats to 15 digits at most."""
    encoder = json.JSONEncoder(ensure_ascii=False, default=str)
    return "".join(f"{encoder.encode(_for_json(row))}\n" for row in frame.to_dict("records"))


def _write(result: Any, output: Output) -> None:
    write_text(result, output, _as_lines)


FORMAT = Format(
    "JSON lines", (".jsonl", ".ndjson", ".json"), _read, _write, table=True, compressible=True
)
