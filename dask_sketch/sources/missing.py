"""Which values an array declares to be missing, and how it is packed.

The rules are those of the CF conventions and the NetCDF Users Guide, with GDAL's nodata.
"""

from __future__ import annotations

import base64
import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from dask_sketch.errors import warn

if TYPE_CHECKING:
    import zarr

Interval = tuple[Any, Any]  # closed at both ends

RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
# In lower case and without underscores: writers agree on neither.
_FILLS = {
    "fillvalue",
    "missingvalue",
    "codemissingvalue",
    "fmissingvalue",
    "nodata",
    "nodatavalue",
    "nodatavals",
    "gdalnodata",
}
# What NetCDF leaves in a cell that was never written. Its guide gives bytes none.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_FLOAT_SLACK = 1e-6  # a few roundings in float32, which unpacking may have made


def is_fill(key: Any) -> bool:
    """Whether an attribute of this name lists values that mark gaps."""
    return str(key).replace("_", "").lower() in _FILLS


def _numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, which may be an array or text."""
    found: list[Any] = []
    for item in np.ravel(np.asarray(value, object)):
        item = item.item() if isinstance(item, np.generic) else item
        if isinstance(item, str | bytes):
            text = item.decode(errors="replace") if isinstance(item, bytes) else item
            with suppress(ValueError):
                found += [float(word) for word in text.replace(",", " ").split()]
        elif isinstance(item, int | float):
            found.append(item)
    return found


def _first(attrs: Mapping[Any, Any], key: str, default: Any) -> Any:
    return (_numbers(attrs.get(key)) or [default])[0]


@dataclass(frozen=True)
class Packing:
    """How values are stored: each stands for `stored * scale + offset`."""

    dtype: np.dtype  # with `_Unsigned` taken into account
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, dtype: DTypeLike, attrs: Mapping[Any, Any]) -> Packing:
        dtype = np.dtype(dtype).newbyteorder("=")
        if dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower():
            dtype = np.dtype(f"u{dtype.itemsize}")
        return cls(dtype, _first(attrs, "scale_factor", 1.0), _first(attrs, "add_offset", 0.0))

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def unpacked(self, interval: Interval) -> Interval:
        """Where the stored values in `interval` lie once they are unpacked."""
        if not self.is_scaled:
            return interval
        low, high = interval
        if self.dtype.kind != "f":
            low, high = low - 0.5, high + 0.5
        low, high = sorted(float(end) * self.scale + self.offset for end in (low, high))
        if self.dtype.kind == "f":  # rounding must neither lose a fill nor take a valid extreme
            sign = 1 if interval[0] == interval[1] else -1
            slack = [sign * _FLOAT_SLACK * abs(e) if math.isfinite(e) else 0 for e in (low, high)]
            low, high = low - slack[0], high + slack[1]
        return low, high


def _as_stored(number: Any, packing: Packing, attrs: Mapping[Any, Any]) -> Any:
    """A declared number as the array would hold it."""
    if packing.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(packing.dtype.type(number))
    if packing.dtype.kind == "u" and number < 0 and "_Unsigned" in attrs:
        return number + 2 ** (8 * packing.dtype.itemsize)
    return number


def fills(attrs: Mapping[Any, Any], packing: Packing) -> list[Interval]:
    """The stored values that `attrs` name as gaps."""
    declared = [n for key, value in attrs.items() if is_fill(key) for n in _numbers(value)]
    stored = {_as_stored(number, packing, attrs) for number in declared if math.isfinite(number)}
    if packing.dtype.kind != "f":
        limits = np.iinfo(packing.dtype)
        stored = {int(n) for n in stored if n == int(n) and limits.min <= n <= limits.max}
    return [(number, number) for number in sorted(stored)]


def default_fill(dtype: np.dtype, packing: Packing, *, overridden: bool) -> list[Interval]:
    """The stored value of a NetCDF cell that was never written.

    `overridden` says that the variable has a `_FillValue`. The default for floats is a gap even
    so: it is never a measurement, and copies of a file keep it under another `_FillValue`.
    """
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    if fill is None or (overridden and dtype.kind != "f"):
        return []
    return [(_as_stored(fill, packing, {"_Unsigned": True}),) * 2]


_is_private = ContextVar("is_private", default=False)


@contextmanager
def ignoring_extremes(private: bool) -> Iterator[None]:
    """If `private`, arrays that are opened inside are decoded as if they had no `actual_range`.

    That attribute holds the least and the greatest value, so through it one row could decide how
    all the others are read. Every reader of arrays decodes as it opens, so this is set round them.
    """
    token = _is_private.set(private or _is_private.get())
    try:
        yield
    finally:
        _is_private.reset(token)


def _in_unpacked_units(bounds: list[Any], attrs: Mapping[Any, Any], packing: Packing) -> bool:
    """Whether a packed variable's range is not in stored units, as CF and netCDF4 take it to be."""
    finite = [bound for bound in bounds if math.isfinite(bound)]
    if not packing.is_scaled or not any(isinstance(bound, float) for bound in finite):
        return False
    limits = np.iinfo(packing.dtype)
    least, most = packing.unpacked((limits.min - 1, limits.max + 1))
    fits_unpacked = all(least <= bound <= most for bound in finite)
    if any(bound != round(bound) for bound in finite):  # netCDF4 does not use such a range
        return True
    if not fits_unpacked or not all(limits.min <= bound <= limits.max for bound in finite):
        return fits_unpacked
    if not packing.offset and packing.scale > 0 and not any(finite):  # 0 is 0 in both units
        return False
    # Either reading is possible. In NCEP's files, netCDF4's would rule out the data itself.
    low, high = packing.unpacked((bounds[0], bounds[1]))
    if not _is_private.get() and len(actual := _numbers(attrs.get("actual_range"))) == 2:
        fits_as_stored = low <= actual[0] and actual[1] <= high
        return not fits_as_stored and bounds[0] <= actual[0] and actual[1] <= bounds[1]
    unpacked = bool(packing.offset) and (high < bounds[0] or bounds[1] < low)
    units = "unpacked units" if unpacked else "stored units, as netCDF4 does"
    warn(
        f"A packed variable's valid range, {bounds[0]:g} to {bounds[1]:g}, is written as floats, "
        f"and is taken in {units}. To settle it, write the range in stored units and the stored "
        "type."
    )
    return unpacked


def out_of_range(attrs: Mapping[Any, Any], packing: Packing) -> list[Interval]:
    """The stored values that `valid_range`, `valid_min` or `valid_max` rule out."""
    both = _numbers(attrs.get("valid_range"))
    if len(both) != 2:
        both = [_first(attrs, "valid_min", -math.inf), _first(attrs, "valid_max", math.inf)]
    if packing.dtype.kind != "f" and _in_unpacked_units(both, attrs, packing):
        # To the nearest step, as the extremes themselves were rounded when they were packed.
        low, high = sorted(np.rint((np.array(both, float) - packing.offset) / packing.scale))
    else:
        low, high = (_as_stored(n, packing, attrs) if math.isfinite(n) else n for n in both)
    if not low <= high:
        return []
    if packing.dtype.kind == "f":
        below, above = np.nextafter(*np.array([[low, high], [-np.inf, np.inf]], packing.dtype))
        ends = [(-math.inf, float(below)), (float(above), math.inf)]
        return [end for end, bound in zip(ends, (low, high), strict=True) if math.isfinite(bound)]
    least, most = np.iinfo(packing.dtype).min, np.iinfo(packing.dtype).max
    under = [(least, min(math.ceil(low) - 1, most))] if least < low else []
    return under + ([(max(math.floor(high) + 1, least), most)] if high < most else [])


@dataclass(frozen=True)
class Decoder:
    """Turns a chunk into floats: NaN where its values lie in `gaps`, and unpacked elsewhere."""

    gaps: tuple[Interval, ...]
    packing: Packing

    @property
    def dtype(self) -> np.dtype:
        # As in xarray, an offset takes double precision: it can dwarf the steps.
        least = np.float64 if self.packing.offset else np.float32
        return np.result_type(self.packing.dtype, least)

    def _tests(self, stored: np.ndarray) -> Iterator[np.ndarray]:
        for low, high in self.gaps:
            yield stored == low if low == high else (stored >= low) & (stored <= high)

    def __call__(self, chunk: Any) -> np.ndarray:
        stored = np.ma.getdata(chunk).astype(self.packing.dtype, copy=False)
        values = stored.astype(self.dtype)
        with np.errstate(over="ignore"):
            if self.packing.is_scaled:
                values *= self.packing.scale
                values += self.packing.offset
            for absent in self._tests(stored):
                np.copyto(values, np.nan, where=absent)
        if np.ma.is_masked(chunk):
            values[chunk.mask] = np.nan
        return values


def decoder_for(dtype: np.dtype, attrs: Mapping[Any, Any], *, netcdf: bool) -> Decoder | None:
    """What decodes stored values that have these attributes; None if they need nothing."""
    if dtype.kind not in "iuf":
        return None
    packing = Packing.of(dtype, attrs)
    gaps = fills(attrs, packing) + out_of_range(attrs, packing)
    if netcdf:
        gaps += default_fill(dtype, packing, overridden="_FillValue" in attrs)
    needed = gaps or packing.is_scaled or packing.dtype.kind != dtype.kind
    return Decoder(tuple(gaps), packing) if needed else None


def zarr_attrs(array: zarr.Array) -> dict[str, Any]:
    """A zarr array's attributes, with `_FillValue` as a number wherever xarray put it."""
    attrs: dict[str, Any] = dict(array.attrs)
    named = attrs.pop("_ARRAY_DIMENSIONS", None) is not None
    if array.dtype.kind not in "iuf":
        return {key: value for key, value in attrs.items() if not is_fill(key)}
    if isinstance(fill := attrs.get("_FillValue"), str):
        try:
            attrs["_FillValue"] = float(fill)
        except ValueError:  # as xarray writes a float in version 3
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    # In version 2, xarray keeps _FillValue in fill_value. But zero is also zarr's default there.
    if named and array.metadata.zarr_format == 2 and fill is None and array.fill_value:
        attrs["_FillValue"] = array.fill_value
    # GDAL keeps its nodata there in either version, and these attributes are its own.
    by_gdal = attrs.keys() & {"_CRS", "COLOR_INTERPRETATION"}
    if by_gdal and array.fill_value and not any(map(is_fill, attrs)):
        attrs["_FillValue"] = array.fill_value
    return attrs
