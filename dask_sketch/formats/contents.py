"""Choosing among the arrays of a zarr or NetCDF file."""

import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.sources.cubes import data_variables
from dask_sketch.store.locations import Location

_MOST_LISTED = 20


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


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """`raw` unpacked and masked by the CF conventions. Durations stay numbers."""
    for variable in raw.variables.values():
        fill = variable.attrs.get("_FillValue")
        if variable.dtype.kind in "iu" and isinstance(fill, float | np.floating) and np.isnan(fill):
            del variable.attrs["_FillValue"]  # it can match nothing, and xarray would warn
    try:
        return xr.decode_cf(raw, decode_timedelta=False)
    except (OverflowError, ValueError):  # such as "months since": the numbers still label rows
        return xr.decode_cf(raw, decode_timedelta=False, decode_times=False)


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


def _named(entries: list[Entry], name: str, place: Location) -> list[Entry]:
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


def choose(entries: list[Entry], var: str | Sequence[str] | None, place: Location) -> Any:
    """What `var` names; without it, the only array or the only dataset."""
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
    if not first.labelled:
        return first.open()
    if isinstance(var, str) and len(chosen) == 1:
        return first.open()[first.base]
    if var is None and sum(entry.numeric for entry in chosen) > 1:
        warn(
            f"{place} holds several variables, which are taken together: {_listing(chosen)}. "
            "Choose among them with var= (--var)."
        )
    return first.open()[[entry.base for entry in chosen]]
