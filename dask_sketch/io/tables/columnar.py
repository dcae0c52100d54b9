"""What Parquet and Arrow files share: typed pieces as a frame, loaded or lazy."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_sketch.io.files.base import ReadOptions
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.schema import as_declared, first_lost, misfit
from dask_sketch.sources.arrow import (
    counted_index,
    has_numbered_columns,
    index_columns,
    period_columns,
    to_frame,
)
from dask_sketch.sources.columns import id_among
from dask_sketch.sources.vectors import is_vector_type
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    import dask.dataframe as dd


def part_bytes() -> int:
    """The size that a partition aims at, decoded. Converting it makes a copy or two."""
    return tables.LOADED_BYTES // 2


@dataclass(frozen=True)
class Piece:
    """Rows that can be read alone. `read` gives those of the named columns that it has."""

    read: Callable[[list[str]], pa.Table]
    n_rows: int | None
    n_bytes: float  # decoded, and roughly


def no_rows(schema: pa.Schema) -> pa.Table:
    """`schema.empty_table()`, which fails for some extension types."""
    return pa.Table.from_batches([], schema)


def slices(n_rows: int, n_bytes: float) -> list[range]:
    """Rows that are too many for one partition, in equal runs."""
    count = 1 if n_bytes <= tables.LOADED_BYTES else -int(-n_bytes // part_bytes())
    step = max(1, math.ceil(n_rows / count))
    return [range(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


@dataclass(frozen=True)
class Selection:
    """The columns to take from a table, and what to make of them."""

    place: Location
    schema: pa.Schema
    names: dict[str, Any]  # from each column that is read to its name in the result
    index: dict[str, Any]  # and likewise for those that make the index
    declared: dict[str, pa.DataType]
    private: bool
    periods: Mapping[str, Any]  # pandas stores months and the like as whole numbers
    nullable: Collection[str] | None = None  # if given, dtypes do not depend on the rows
    counted: pd.RangeIndex | None = None  # an index that pandas saved as its start and step
    categories: Mapping[str, pd.CategoricalDtype] = field(default_factory=dict)

    @classmethod
    def of(cls, place: Location, schema: pa.Schema, options: ReadOptions) -> Selection:
        if len(set(schema.names)) < len(schema):
            raise ValueError(f"{place} has more than one column of the same name. Rename them.")
        index = index_columns(schema)
        names = tables.match_columns(schema.names, options.columns, place)
        label = None
        if options.id_column is not None:
            (label,) = tables.match_columns(schema.names, [options.id_column], place)
        elif options.find_ids and any(is_vector_type(schema.field(n).type) for n in names):
            label = None if any(index.values()) else id_among(schema.names)
        if label is not None:
            index = {label: label}
        hidden = {*index, *(index_columns(schema) if options.columns is None else ())}
        names = {name: shown for name, shown in names.items() if name not in hidden}
        if options.columns is None and has_numbered_columns(schema):
            names = {name: int(name) for name in names}
        declared = tables.match_schema(schema.names, options.schema, place)
        return cls(place, schema, names, index, declared, options.private, period_columns(schema))

    @property
    def read_names(self) -> list[str]:
        return [*self.names, *self.index]

    def _column(self, table: pa.Table, name: str) -> Any:
        stored = self.schema.field(name).type
        values = table[name] if name in table.column_names else pa.nulls(table.num_rows, stored)
        if (kind := self.declared.get(name)) is None:
            return values if values.type == stored else self._widened(values, stored, name)
        typed = as_declared(values, kind, name)
        if not self.private and (lost := first_lost(values, typed)) is not None:
            tables.report(self.place, misfit(name, kind, lost))
        return typed

    def _widened(self, values: pa.ChunkedArray, kind: pa.DataType, name: str) -> pa.ChunkedArray:
        """One file's values in the table's type. Under privacy, no value may cause an error."""
        options = pc.CastOptions(
            kind, allow_float_truncate=True, allow_time_truncate=True, allow_decimal_truncate=True
        )
        try:
            return values.cast(kind, safe=False) if self.private else values.cast(options=options)
        except pa.ArrowInvalid as error:
            raise ValueError(
                f"{self.place}: column {name!r} is {values.type} in one file, and does not fit the "
                f"table's {kind}. Declare its type with schema= (--schema)."
            ) from error

    def _frame(self, table: pa.Table, wanted: list[str], first_row: int) -> pd.DataFrame:
        if not wanted:
            return pd.DataFrame(index=pd.RangeIndex(first_row, first_row + table.num_rows))
        typed = pa.table([self._column(table, name) for name in wanted], wanted)
        frame = to_frame(typed, self.nullable, first_row)
        for name in set(self.periods).intersection(wanted).difference(self.declared):
            counts = typed[name].cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
            frame[name] = pd.arrays.PeriodArray(counts, dtype=self.periods[name])
        return frame

    def frame(self, part: tuple[int, Sequence[Piece]], columns: Any = None) -> pd.DataFrame:
        """The pieces of `part`, whose first row has this number. `columns` are result names."""
        row, pieces = part
        stored = {shown: name for name, shown in self.names.items()}
        wanted = (
            self.read_names if columns is None else [*(stored[c] for c in columns), *self.index]
        )
        frames = []
        for table in [piece.read(wanted) for piece in pieces] or [no_rows(self.schema)]:
            frames.append(self._frame(table, wanted, row))
            row += table.num_rows
        frame = frames[0] if len(frames) == 1 else pd.concat(frames)
        for name in set(self.categories).intersection(wanted).difference(self.declared):
            frame[name] = frame[name].astype(object).astype(self.categories[name])
        if self.index:
            frame = frame.set_index(list(self.index)).rename_axis(list(self.index.values()))
        elif self.counted is not None:
            frame.index = self.counted[part[0] : row]
        frame.columns = pd.Index([self.names[name] for name in frame.columns], object)
        return frame

    def loaded(self, read: Callable[[list[str]], pa.Table]) -> pd.DataFrame:
        """A pandas frame of the whole table, which `read` gives as a piece's would."""
        nullable = self.read_names if self.private else None
        frame = replace(self, nullable=nullable).frame((0, [Piece(read, None, 0)]))
        if not self.index and (index := counted_index(self.schema, len(frame))) is not None:
            frame.index = index
        return frame

    def lazy(self, pieces: Sequence[Piece], gaps: Collection[str] | None = None) -> dd.DataFrame:
        """A dask frame. `gaps` are the columns that may have some, if that is known."""
        nullable = self.read_names if gaps is None or self.private else {*gaps, *self.declared}
        chosen = replace(self, nullable=nullable)
        if len(self.index) > 1:  # a dask frame has no index of several levels
            chosen = replace(chosen, index={})
        if all(piece.n_rows is not None for piece in pieces):
            n_rows = sum(piece.n_rows or 0 for piece in pieces)
            chosen = replace(chosen, counted=counted_index(self.schema, n_rows))
        parts = list(_parts(pieces)) or [(0, [])]
        return tables.lazy_frame(chosen.frame, parts, chosen.frame((0, [])), selects=True)


def _parts(pieces: Sequence[Piece]) -> Iterator[tuple[int, list[Piece]]]:
    """Small pieces together, with the number of their first row, or 0 if that is not known."""
    counted = all(piece.n_rows is not None for piece in pieces)
    held: list[Piece] = []
    row, size = 0, 0.0
    for piece in pieces:
        if held and size + piece.n_bytes > part_bytes():
            yield row, held
            row += sum(each.n_rows or 0 for each in held) * counted
            held, size = [], 0.0
        held.append(piece)
        size += piece.n_bytes
    if held:
        yield row, held


def unified(schemas: Mapping[str, pa.Schema], options: ReadOptions, place: Location) -> pa.Schema:
    """One schema for several files: the first one's columns, in types that hold every file's."""
    (first_name, first), *others = schemas.items()
    fields = {each.name: each for each in first}
    asked = [*(options.columns or ()), *options.schema]
    for label, schema in others:
        for new in [] if schema.equals(first) else schema:
            old = fields.get(new.name)
            if old is None and any(tables.named([new.name], name) for name in asked):
                fields[new.name] = new
            elif old is not None and old.type != new.type:
                fields[new.name] = _wider(old, new, options, f"{first_name} and {label}")
    every = {name: label for label, schema in others for name in schema.names}
    if options.columns is None and (left := [name for name in every if name not in fields]):
        tables.report(
            place,
            f"{every[left[0]]} has a column that the first file lacks, {left[0]!r}. Such columns "
            "are left out, unless columns= (--columns) names them.",
        )
    return pa.schema(fields.values(), first.metadata)


def _wider(old: pa.Field, new: pa.Field, options: ReadOptions, files: str) -> pa.Field:
    kinds = old.type, new.type
    if pa.uint64() in kinds and any(map(pa.types.is_signed_integer, kinds)):
        return old.with_type(pa.decimal128(20, 0))  # Arrow would choose int64, which is too narrow
    try:
        both = [pa.schema([old]), pa.schema([new])]
        return pa.unify_schemas(both, promote_options="permissive").field(0)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        unused = options.columns is not None and not any(
            tables.loosely_among(name, [old.name]) for name in options.columns
        )
        if unused or any(tables.named([old.name], name) for name in options.schema):
            return old
        raise ValueError(
            f"Column {old.name!r} is {old.type} and {new.type} in {files}. Declare its type with "
            "schema= (--schema), or leave it out of columns= (--columns)."
        ) from None
