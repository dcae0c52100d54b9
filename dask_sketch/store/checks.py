"""The words in which schemas.py declares what a saved record may hold.

A schema is a dict from the name of an array, an attribute or a nested record to one of the checks
below. The length of an axis is a number or a name, such as "d". The first array that uses a name
gives it its value, and all the later ones must agree.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dask_sketch.store.record import Record

Sizes = dict[str, int]
# A function gives the lengths that an axis may have, from the sizes that are known by then.
Axis = int | str | Callable[[Sizes], Collection[int]]
Shape = tuple[Axis, ...]


class MisfitError(ValueError):
    """Something is not as its schema declares."""


def _matched(found: tuple[int, ...], shape: Shape, sizes: Sizes) -> Sizes | None:
    """`sizes` with the new names of `shape`, or None if `found` is not that shape."""
    if len(found) != len(shape):
        return None
    sizes = dict(sizes)
    for length, axis in zip(found, shape, strict=True):
        if axis == "*":
            continue
        if isinstance(axis, str):
            axis = sizes.setdefault(axis, length)
        if length not in (axis(sizes) if callable(axis) else [axis]):
            return None
    return sizes


@dataclass(frozen=True)
class Array:
    """An array of this shape, or of one in a list. The axis "*" may have any length."""

    dtypes: str  # those allowed, as in "f4 f8"; "" for any
    shape: Shape | list[Shape]
    _: KW_ONLY
    within: tuple[float, float] | None = None  # inclusive, and never true of NaN
    may_be_empty: bool = False
    optional: bool = False

    def check_shape(self, name: str, found: tuple[int, ...], sizes: Sizes) -> None:
        for shape in self.shape if isinstance(self.shape, list) else [self.shape]:
            matched = _matched(found, shape, sizes)
            if matched is not None and (self.may_be_empty or 0 not in found):
                sizes.update(matched)
                return
        known = ", ".join(f"{axis} = {length:,}" for axis, length in sizes.items())
        raise MisfitError(f"{name} cannot have the shape {found}" + (known and f", as {known}"))

    def check_values(self, name: str, array: np.ndarray) -> None:
        if self.within is not None and array.size:
            low, high = self.within
            if not (low <= array.min().item() and array.max().item() <= high):
                raise MisfitError(f"{name} has values that are not from {low:g} to {high:g}")

    def check(self, name: str, record: Record, sizes: Sizes) -> None:
        if (array := _entry(record.arrays, name, self.optional)) is None:
            return
        if self.dtypes and array.dtype not in [np.dtype(code) for code in self.dtypes.split()]:
            raise MisfitError(f"{name} cannot hold {array.dtype}")
        self.check_shape(name, array.shape, sizes)
        self.check_values(name, array)


@dataclass(frozen=True)
class Number:
    """An attribute in a range. Dots in its name lead into nested attributes."""

    low: float
    high: float = math.inf
    _: KW_ONLY
    whole: bool = True
    optional: bool = False

    def check(self, name: str, record: Record, sizes: Sizes) -> None:
        value: Any = record.attrs
        for key in name.split("."):
            if (value := _entry(value, key, self.optional)) is None:
                return
        kind = numbers.Integral if self.whole else numbers.Real
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        if not (is_number and self.low <= value <= self.high):
            raise MisfitError(f"{name} is not a number from {self.low:g} to {self.high:g}")


@dataclass(frozen=True)
class Part:
    """A nested record, which has the sizes named in `shares` in common with its holder."""

    schema: Schema | Callable[[Record], Schema]
    shares: tuple[str, ...] = ()
    _: KW_ONLY
    optional: bool = False

    def check(self, name: str, record: Record, sizes: Sizes) -> None:
        if _entry(record.attrs, name, self.optional) is None:
            return
        part = record.part(name)
        schema = self.schema(part) if callable(self.schema) else self.schema
        inner = {axis: sizes[axis] for axis in self.shares if axis in sizes}
        try:
            check(part, schema, inner)
        except MisfitError as error:
            raise MisfitError(f"in {name}, {error}") from None
        sizes.update({axis: inner[axis] for axis in self.shares if axis in inner})


@dataclass(frozen=True)
class Rule:
    """Any other fact. Its name in the schema says what is wrong if it does not hold."""

    holds: Callable[[Record, Sizes], object]

    def check(self, name: str, record: Record, sizes: Sizes) -> None:
        if not self.holds(record, sizes):
            raise MisfitError(name)


Schema = Mapping[str, Array | Number | Part | Rule]


def _entry(entries: Mapping[str, Any], name: str, optional: bool) -> Any:
    if entries.get(name) is None and not optional:
        raise MisfitError(f"{name} is missing")
    return entries.get(name)


def check(record: Record, schema: Schema, sizes: Sizes) -> None:
    """Raise `MisfitError` unless `record` is as `schema` declares. `sizes` gains what is found."""
    for name, declared in schema.items():
        declared.check(name, record, sizes)
