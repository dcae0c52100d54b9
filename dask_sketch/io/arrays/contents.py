"""Choosing among the arrays of a zarr or NetCDF file."""

import posixpath
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.sources import grid_mapping
from dask_sketch.sources.cubes import data_variables
from dask_sketch.sources.masking import NO_DEFAULT_FILL, masked
from dask_sketch.sources.missing import PACKING, RANGES, Packing, fills, is_fill
from dask_sketch.store.locations import Location

SEVERAL = "holds several variables"  # in a warning that is given once for many files
_MOST_LISTED = 20
_FILLS = ("_FillValue", "missing_value")  # those that xarray masks


@dataclass(frozen=True)
class Entry:
    """One array. `open` gives it or, if it is `labelled`, the dataset of which it is part."""

    name: str  # its path within the file
    shape: tuple[int, ...]
    numeric: bool
    open: Callable[[], Any]
    labelled: bool = False

    @property
    def group(self) -> str:
        return posixpath.dirname(self.name)

    @property
    def base(self) -> str:
        return posixpath.basename(self.name)


def decoded(raw: xr.Dataset, lazy: Callable[[xr.Dataset], xr.Dataset] | None = None) -> xr.Dataset:
    """`raw` unpacked, with NaN wherever it declares a gap. Durations stay numbers.

    `lazy` makes its variables dask arrays, if they are not yet.
    """
    dataset = grid_mapping.remember(_by_xarray(raw))
    for name, array in data_variables(dataset).items():
        if array.dtype.kind == "f" and _masks_stored(raw[name]):
            stored = raw[name].variable.copy(deep=False)
            packing = {key: stored.attrs[key] for key in (*PACKING, *_FILLS) if key in stored.attrs}
            stored.attrs = array.attrs | packing
            stored.encoding = {k: v for k, v in array.encoding.items() if k not in packing}
            dataset[name] = stored
    dataset = lazy(dataset) if lazy else dataset
    arrays = data_variables(dataset)
    return dataset.assign({n: masked(a.variable) for n, a in arrays.items() if _masks_now(a)})


def _masks_stored(array: xr.DataArray) -> bool:
    """Whether a NetCDF variable is packed, and has gaps that xarray may miss.

    Those are found among the stored values: unpacking can round a gap and a value to one number,
    and xarray rounds doubles to the type of their scale before it compares them.
    """
    attrs, kind = array.attrs, array.dtype.kind
    packed = kind in "iuf" and attrs.keys() & {"scale_factor", "add_offset"}
    if not packed or "dtype" not in array.encoding:
        return False
    return kind == "f" or "_FillValue" not in attrs or any(key in attrs for key in RANGES)


def _masks_now(array: xr.DataArray) -> bool:
    """Whole numbers may be ids or classes, so they stay whole until they are used as features.

    The exception is a field that declares its gaps.
    """
    declares = any(is_fill(key) or key in RANGES for key in array.attrs)
    return array.dtype.kind == "f" or _masks_stored(array) or (declares and array.ndim > 1)


def _by_xarray(raw: xr.Dataset) -> xr.Dataset:
    for variable in raw.variables.values():
        fill = variable.attrs.get("_FillValue")
        if variable.dtype.kind in "iu" and isinstance(fill, float | np.floating) and np.isnan(fill):
            del variable.attrs["_FillValue"]  # it can match nothing, and xarray would warn
            variable.encoding[NO_DEFAULT_FILL] = True
        for key in variable.attrs.keys() & _FILLS:
            _make_comparable(variable, key)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has multiple fill values")  # all are gaps, as meant
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except (OverflowError, ValueError):  # such as "months since": the numbers still label rows
            return xr.decode_cf(raw, decode_timedelta=False, decode_times=False)


def _make_comparable(variable: xr.Variable, key: str) -> None:
    """xarray misses a fill value that is text, or that has more digits than the values do."""
    if variable.dtype.kind == "f" or (
        variable.dtype.kind in "iu" and isinstance(variable.attrs[key], str | bytes)
    ):
        found = [low for low, _ in fills({key: variable.attrs[key]}, Packing(variable.dtype))]
        if found:
            variable.attrs[key] = np.array(found, variable.dtype).squeeze()[()]


def dataset_entries(dataset: xr.Dataset, group: str) -> list[Entry]:
    """An entry for each variable that holds data."""
    return [
        Entry(posixpath.join(group, name), a.shape, a.dtype.kind in "biufc", lambda: dataset, True)
        for name, a in data_variables(dataset).items()
    ]


def _listing(entries: Sequence[Entry]) -> str:
    shown = [f"{e.name!r} ({' × '.join(map(str, e.shape))})" for e in entries[:_MOST_LISTED]]
    more = f" and {len(entries) - _MOST_LISTED} more" if len(entries) > _MOST_LISTED else ""
    return ", ".join(shown) + more


def _named(entries: list[Entry], name: str, place: Location | str) -> list[Entry]:
    name = name.strip("/")
    found = (
        [entry for entry in entries if entry.name == name]
        or [entry for entry in entries if entry.group == name]
        or [entry for entry in entries if entry.base == name]
    )
    if not found and not any(entry.labelled and name in entry.open().coords for entry in entries):
        raise ValueError(
            f"{place} has no array named {name!r}. It holds {_listing(entries)}. Choose with "
            "var= (--var)."
        )
    return found


def _default(entries: list[Entry]) -> list[Entry]:
    numeric = [entry for entry in entries if entry.numeric] or entries
    usable = [entry for entry in numeric if entry.labelled or len(entry.shape) > 1] or numeric
    if all(entry.labelled for entry in usable):  # text variables stay, for `by=`
        return [e for e in entries if e.labelled and e.group in {u.group for u in usable}]
    return usable


def choose(
    entries: list[Entry],
    var: str | Sequence[str] | None,
    place: Location | str,
    check: Callable[[list[Entry]], None] | None = None,
) -> Any:
    """What `var` names; without it, the only array or the only dataset. `check` sees it first."""
    if not entries:
        raise ValueError(f"{place} holds no arrays of data. Check the path.")
    if var is None:
        chosen = _default(entries)
    else:
        names = [var] if isinstance(var, str) else var
        chosen = list({e.name: e for name in names for e in _named(entries, name, place)}.values())
    if not chosen:
        raise ValueError(
            f"{var!r} is a coordinate. {place} holds {_listing(entries)}. Choose there."
        )
    first = chosen[0]
    if len(chosen) > 1 and not all(e.labelled and e.group == first.group for e in chosen):
        raise ValueError(
            f"{place} holds several arrays that do not make one dataset: {_listing(chosen)}. "
            f"Choose one, as in var={first.name!r} (--var)."
        )
    if check:
        check(chosen)
    if not first.labelled:
        return first.open()
    if isinstance(var, str) and len(chosen) == 1:
        return first.open()[first.base]
    if var is None and sum(entry.numeric for entry in chosen) > 1:
        warn(
            f"{place} {SEVERAL}, which are taken together: {_listing(chosen)}. "
            "Choose among them with var= (--var)."
        )
    return first.open()[[entry.base for entry in chosen]]
