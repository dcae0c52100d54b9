"""The names and coordinates of a row's columns, so that results can be labelled again."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_sketch.errors import warn
from dask_sketch.features.categories import Category, declared
from dask_sketch.store import Record

COLUMN = "feature"  # the dimension of a table's columns
# The attribute for the units of a sketch's rows, where its feature map was made from other units.
_DATA_UNITS = "data_units"
BAND_NAME, BAND_FILE = "band_name", "band_file"  # coordinates that describe an image's bands
# Coordinates are often computed or stored in float32 on their way, whatever their dtype is now.
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # as a share of the largest label
_SHARE_OF_STEP = 0.01  # a label that is further off than this is on another grid

_SPELLINGS = {
    "K": "k kelvin kelvins degk degreek degreesk",
    "degC": "°c degc degreec degreesc celsius degreecelsius degreescelsius",
    "degF": "°f degf degreef degreesf fahrenheit",
    "m": "meter meters metre metres",
    "s": "sec second seconds",
    "d": "day days",
    "hPa": "mb mbar millibar millibars",
    "%": "percent",
}
_SYMBOLS = {name: symbol for symbol, names in _SPELLINGS.items() for name in names.split()}


def names_of(labels: Any) -> list[str]:
    """Labels as text, with times in one form whatever their unit."""
    values = np.asarray(labels)
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, unit="auto").tolist()
    return [str(label) for label in (values if values.dtype.kind in "fm" else labels)]


def are_places(names: list[str]) -> bool:
    """Whether these are just 0, 1, 2…, which pandas gives to columns that have no names."""
    return all(name == str(place) for place, name in enumerate(names))


def order_by_name(found: list[str], wanted: list[str]) -> list[int] | None:
    """The place in `found` of each of `wanted`; None if either side has only places."""
    places = {name: place for place, name in enumerate(found)}
    absent = [name for name in wanted if name not in places]
    if found == wanted or (absent and (are_places(found) or are_places(wanted))):
        return None
    if absent or len(places) < len(found):
        fault = f"lacks the column {absent[0]!r}" if absent else "repeats a column's name"
        raise ValueError(
            f"The data {fault}, so it cannot be matched with the columns that were fitted. Rename "
            "them to match, or pass a plain array to take the columns in order."
        )
    return [places[name] for name in wanted]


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

    @property
    def units(self) -> str | None:
        return self.attrs.get(_DATA_UNITS) or self.attrs.get("units")

    @property
    def result_attrs(self) -> dict[str, str]:
        """The attributes of a result that is in the data's units."""
        attrs = {key: value for key, value in self.attrs.items() if key != _DATA_UNITS}
        return attrs | ({"units": self.units} if self.units else {})


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels as plain numbers or text. `encoding` is "", a time dtype, or "cftime:<calendar>"."""

    dims: tuple[str, ...]
    values: np.ndarray
    encoding: str = ""
    attrs: dict[str, str] = field(default_factory=dict)
    levels: tuple[str, ...] = ()  # for a stacked dimension, the coordinates that were stacked


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the columns came from. `keep` marks those in use, when some are masked."""

    container: str  # "table", "dataarray" or "dataset"
    variables: tuple[Variable, ...]
    coords: dict[str, Coordinate]
    sample_dims: tuple[str, ...] = ()
    keep: np.ndarray | None = None
    categories: tuple[Category, ...] = ()  # a table's columns that became one-hot features

    @classmethod
    def of_table(cls, names: list[str], categories: tuple[Category, ...] = ()) -> Layout:
        """The layout of a table with these column names."""
        variable = Variable(None, (COLUMN,), (len(names),))
        coords = {COLUMN: Coordinate((COLUMN,), np.array(names, str))}
        return cls("table", (variable,), coords, categories=categories)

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

    @property
    def table_columns(self) -> list[str]:
        """A table's column names, with each category's own in place of its features."""
        owners = {feature: one.name for one in self.categories for feature in one.features}
        return list(dict.fromkeys(owners.get(name, name) for name in self.names))

    @property
    def category_blocks(self) -> tuple[slice, ...]:
        """Where each category's features are among the columns in use. One with none is masked."""
        names = self.kept_names if self.categories else []
        used = [one.features for one in self.categories if one.features[0] in names]
        return tuple(slice(names.index(own[0]), names.index(own[0]) + len(own)) for own in used)

    @property
    def column_names(self) -> list[str] | None:
        """A name for each column, masked ones included, if they have names and not just places.

        Those are a table's columns, the variables of a dataset that has one value of each in a
        row, or the coordinate of an array's only feature dimension.
        """
        first = self.variables[0]
        if self.container == "dataset" and not any(variable.dims for variable in self.variables):
            return [str(variable.name) for variable in self.variables]
        if len(self.variables) > 1 or len(first.dims) != 1 or first.dims[0] not in self.coords:
            return None
        labels = self.coords[first.dims[0]]
        values = labels.values
        if labels.encoding and not labels.encoding.startswith("cftime"):
            values = values.astype(labels.encoding)
        return names_of(values)

    def in_order(self, X: Any) -> Any:
        """The columns in use of a frame or a 2-D `DataArray`, by name; anything else as it is."""
        if hasattr(X, "dims") and getattr(X, "ndim", None) == 2:
            X = X.transpose(..., *(dim for dim in self.variables[0].dims if dim in X.dims))
            self.check_units({self.variables[0].name: X.attrs.get("units")})
        names = self.column_names if hasattr(X, "columns") or hasattr(X, "dims") else None
        if names is None or getattr(X, "ndim", None) != 2:
            return X
        wanted = [name for i, name in enumerate(names) if self.keep is None or self.keep[i]]
        if hasattr(X, "iloc"):
            order = order_by_name(names_of(X.columns), wanted)
            return X if order is None else X.iloc[:, order]
        labels, known = X[X.dims[1]].values, self.coords.get(X.dims[1])
        if known is not None and known.values.dtype.kind == "f" and labels.dtype.kind == "f":
            labels = snapped(labels, known.values).astype(known.values.dtype)
        order = order_by_name(names_of(labels), wanted)
        return X if order is None else X[:, order]

    @property
    def units(self) -> dict[str | None, str | None]:
        """The units of each variable, by its name."""
        return {variable.name: variable.units for variable in self.variables}

    def check_units(self, found: Mapping[str | None, Any]) -> None:
        """Warn if `found`, the units of some data by variable name, are not these."""
        for variable in self.variables:
            units = found.get(variable.name)
            if isinstance(units, str) and units_differ(units, variable.units):
                subject = "The data" if variable.name is None else f"Variable {variable.name!r}"
                warn(
                    f"{subject} is in {units!r}, but the sketch or model that it meets was made "
                    f"from {variable.units!r}, and nothing is converted. Convert the data, or "
                    "correct its units attribute if the numbers are right."
                )

    def with_units(self, found: Mapping[str | None, Any]) -> Layout:
        """The same columns, for data in the units that `found` states. Itself, if they are its own.

        A sketch with another's feature map thus remembers its own units, for when they are added.
        """
        variables = []
        for variable in self.variables:
            units, known = found.get(variable.name), variable.units
            if isinstance(units, str) and units and (not known or units_differ(units, known)):
                variable = replace(variable, attrs=variable.attrs | {_DATA_UNITS: units})
            variables.append(variable)
        changed = tuple(variables) != self.variables
        return replace(self, variables=tuple(variables)) if changed else self

    def for_fingerprint(self) -> Layout:
        """The same columns, without what may differ between equal feature maps.

        Older files kept no CRS and no levels, libraries spell a CRS in several ways, and the units
        of a sketch's rows are not the map's. The same bands can come from other files, and older
        files kept their names only if each band had its own.
        """
        ignored = ("grid_mapping", _DATA_UNITS)
        variables = [
            replace(v, attrs={k: a for k, a in v.attrs.items() if not k.startswith(ignored)})
            for v in self.variables
        ]
        coords = {name: replace(c, levels=()) for name, c in self.coords.items()}
        coords.pop(BAND_FILE, None)
        if BAND_NAME in coords:
            names = coords[BAND_NAME].values.ravel().tolist()
            if len(set(names) - {""}) < len(names):
                del coords[BAND_NAME]
        return replace(self, variables=tuple(variables), coords=coords)

    def to_record(self) -> Record:
        attrs: dict[str, Any] = {
            "variables": [[v.name, list(v.dims), list(v.shape), v.attrs] for v in self.variables],
            "coords": [
                [name, list(c.dims), c.encoding, c.attrs] for name, c in self.coords.items()
            ],
            "sample_dims": list(self.sample_dims),
        }
        if stacked := [[name, list(c.levels)] for name, c in self.coords.items() if c.levels]:
            attrs["stacked"] = stacked
        if self.categories:
            attrs["categories"] = [[one.name, list(one.declared)] for one in self.categories]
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
        stacked, coords = dict(record.attrs.get("stacked", ())), {}
        for i, (name, dims, encoding, attrs) in enumerate(record.attrs["coords"]):
            values, levels = record.arrays[f"coord{i}"], tuple(stacked.get(name, ()))
            coords[name] = Coordinate(tuple(dims), values, encoding, attrs, levels)
        sample_dims = tuple(record.attrs["sample_dims"])
        categories = declared(dict(record.attrs.get("categories", ())))
        keep = record.arrays.get("keep")
        return cls(record.kind, variables, coords, sample_dims, keep, categories)


def _factors(units: str) -> list[tuple[str, int]]:
    """Units as symbols and their powers: "m/s" and "m s**-1" both give m¹ and s⁻¹."""
    units = re.sub(r"(?i)\b(deg|degrees?)[ _]+", r"\1", units.replace("**", "").replace("^", ""))
    factors = []
    for divided, term in re.findall(r"(/?)\s*([^\s/*]+)", units):
        powered = re.fullmatch(r"(\D+?)(-?\d{1,2})", term)
        name, power = (powered[1], int(powered[2])) if powered else (term, 1)
        factors.append((_SYMBOLS.get(name.lower(), name), -power if divided else power))
    return sorted(factors)


def units_differ(first: str | None, second: str | None) -> bool:
    """Whether both are stated, and are not two of the usual spellings of one unit."""
    if not first or not second:
        return False
    return _factors(first) != _factors(second)


def snapped(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`found`, with each label that is one of `wanted` but for float rounding replaced by it."""
    kinds = {found.dtype.kind, wanted.dtype.kind}
    if "f" not in kinds or not kinds <= set("fiu"):
        return found
    known = np.unique(wanted[np.isfinite(wanted)]).astype(np.float64)
    if not known.size:
        return found
    steps = np.diff(known)
    if steps.size:
        to_neighbor = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
        tolerance = np.minimum(ROUNDING * np.abs(known).max(), _SHARE_OF_STEP * to_neighbor)
    else:
        tolerance = ROUNDING * np.abs(known)
    nearest = np.searchsorted(known[:-1] + steps / 2, found)
    target = known[nearest]
    same = np.abs(found - target) <= tolerance[nearest]
    same &= (found != np.round(found)) | (target != np.round(target))  # whole numbers may be ids
    if found.dtype.kind == wanted.dtype.kind:
        # On a fine grid far from zero, a cast alone may move a label by more than the tolerance.
        narrower = min(found.dtype, wanted.dtype, key=lambda dtype: dtype.itemsize)
        with np.errstate(over="ignore"):
            same |= found.astype(narrower) == target.astype(narrower)
    return np.where(same, target, found)
