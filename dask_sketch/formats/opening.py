"""`open_data`: a path or URL as a lazy array, cube or frame."""

import lzma
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dask_sketch.formats import tables
from dask_sketch.formats.base import Format, ReadOptions
from dask_sketch.formats.dialect import TextOptions
from dask_sketch.formats.registry import format_of
from dask_sketch.store import is_saved
from dask_sketch.store.locations import Location, PathLike


def is_table(path: PathLike, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether the file has columns to choose from, as opposed to arrays."""
    place = Location.of(path, storage_options)
    with place.guarded():
        return format_of(place).table


def _check_options(kind: Format, place: Location, options: ReadOptions) -> None:
    if options.columns is not None and not kind.table:
        raise ValueError(f"columns is for tables, and {place} is {kind.name}. Use var= (--var).")
    if options.var is not None and not kind.variables:
        raise ValueError(
            f"var is for files of several arrays, such as zarr and NetCDF, and {place} is "
            f"{kind.name}. For a table, use columns= (--columns)."
        )


def open_data(
    path: PathLike,
    *,
    var: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    private: bool = False,
) -> Any:
    """Open zarr, NetCDF, .npy, Parquet, CSV or JSON lines, as `sketch` does with a path.

    Parameters
    ----------
    var : the array, or the variables, to take from a zarr group or NetCDF file.
    columns : the columns to take from a table.
    storage_options : for fsspec, when `path` is a URL.
    encoding, separator, decimal, header : how a text table was saved. None detects it.
    private : warn of no particular cell or row, as a private sketch requires.

    Returns
    -------
    A dask array, a lazy `DataArray` or `Dataset`, or a frame: pandas if small, and else dask.
    """
    text = TextOptions(encoding, separator, decimal, header)
    columns = [columns] if isinstance(columns, str) else columns
    return open_path(path, ReadOptions(var, columns, text, private), storage_options)


def open_path(path: PathLike, options: ReadOptions, storage_options: dict[str, Any] | None) -> Any:
    """`open_data`, with its choices gathered in `options`."""
    if any(choice is not None and not len(choice) for choice in (options.var, options.columns)):
        raise ValueError("var or columns is empty. Name at least one, or leave it out.")
    place = Location.of(path, storage_options)
    with place.guarded():
        if is_saved(place):
            raise ValueError(f"{place} is a saved sketch or model, and has no rows. Pass the data.")
        try:
            kind = format_of(place)
            _check_options(kind, place, options)
            data = kind.read(place, options)
        except (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{place} is damaged ({error}). Get another copy.") from error
    if isinstance(data, pd.DataFrame):
        data.attrs[tables.SOURCE] = place.path if place.is_local else place.label
    return data
