"""The names and coordinates of a row's columns, so that results can be labelled again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from dask_sketch.store import Record

COLUMN = "feature"  # the dimension of a table's columns


@dataclass(frozen=True)
class Variable:
    """A run of columns: one array's feature dimensions, flattened in C order."""

    name: str | None
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels as plain numbers or text. `encoding` is "", a time dtype, or "cftime:<calendar>"."""

    dims: tuple[str, ...]
    values: np.ndarray
    encoding: str = ""
    attrs: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the columns came from. `keep` marks those in use, when some are masked."""

    container: str  # "table", "dataarray" or "dataset"
    variables: tuple[Variable, ...]
    coords: dict[str, Coordinate]
    sample_dims: tuple[str, ...] = ()
    keep: np.ndarray | None = None

    @classmethod
    def of_table(cls, names: list[str]) -> Layout:
        """The layout of a table with these column names."""
        variable = Variable(None, (COLUMN,), (len(names),))
        return cls("table", (variable,), {COLUMN: Coordinate((COLUMN,), np.array(names, str))})

    @property
    def size(self) -> int:
        """The number of columns, masked ones included."""
        return sum(variable.size for variable in self.variables)

    @property
    def names(self) -> list[str]:
        """A table's column names, masked ones included."""
        return self.coords[COLUMN].values.tolist()

    @property
    def kept_names(self) -> list[str]:
        """The names of a table's columns that are in use."""
        return [name for i, name in enumerate(self.names) if self.keep is None or self.keep[i]]

    def to_record(self) -> Record:
        attrs = {
            "variables": [[v.name, list(v.dims), list(v.shape), v.attrs] for v in self.variables],
            "coords": [
                [name, list(c.dims), c.encoding, c.attrs] for name, c in self.coords.items()
            ],
            "sample_dims": list(self.sample_dims),
        }
        # Users' names stay in the attributes: they never become paths.
        arrays = {f"coord{i}": c.values for i, c in enumerate(self.coords.values())}
        if self.keep is not None:
            arrays["keep"] = self.keep
        return Record(self.container, attrs, arrays)

    @classmethod
    def from_record(cls, record: Record) -> Layout:
        variables = tuple(
            Variable(name, tuple(dims), tuple(shape), attrs)
            for name, dims, shape, attrs in record.attrs["variables"]
        )
        coords = {
            name: Coordinate(tuple(dims), record.arrays[f"coord{i}"], encoding, attrs)
            for i, (name, dims, encoding, attrs) in enumerate(record.attrs["coords"])
        }
        sample_dims = tuple(record.attrs["sample_dims"])
        return cls(record.kind, variables, coords, sample_dims, record.arrays.get("keep"))
