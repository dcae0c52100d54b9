"""`open_data`: a path or URL as a lazy array, cube or frame."""

import lzma
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from dask_sketch.errors import MissingPathError
from dask_sketch.formats import tables
from dask_sketch.formats.delimited import chosen_encoding, open_delimited
from dask_sketch.formats.dialect import TextOptions
from dask_sketch.formats.location import Location
from dask_sketch.formats.netcdf import open_netcdf
from dask_sketch.formats.npy import open_npy
from dask_sketch.formats.stores import inside_zip, is_node
from dask_sketch.formats.zarrs import find_nodes, open_zarr
from dask_sketch.store import is_saved
from dask_sketch.store.locations import PathLike

_MAGIC = {
    b"\x93NUMPY": "npy",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"\x89HDF\r\n": "NetCDF",
    b"PAR1\x15": "Parquet",
    b"PK\x03\x04": "zip",
}
_SUFFIXES = {".npy": "npy", ".nc": "NetCDF", ".nc4": "NetCDF", ".parquet": "Parquet"}
_SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods")
_ARRAYS = ("zarr", "NetCDF", "npy")


def _folder_format(place: Location) -> tuple[str, Any]:
    if nodes := find_nodes(place):
        return "zarr", nodes
    if any(name.endswith((".parquet", ".pq")) for name in place.fs.find(place.path, maxdepth=4)):
        return "Parquet", None
    raise ValueError(f"{place} is a folder with no zarr or Parquet data. Name a file in it.")


def _format(place: Location) -> tuple[str, Any]:
    """The format, going by the content, and the zarr nodes or first bytes that showed it."""
    if place.is_local or "?" not in place.path:  # a signed URL names one file
        if is_node(place):
            return "zarr", {"": place}
        if "http" not in place.fs.protocol and place.fs.isdir(place.path):
            return _folder_format(place)
    if not place.exists():
        remedy = "the path" if place.is_local else "the URL, and that you may read it"
        raise MissingPathError(f"{place} does not exist. Check {remedy}.")
    if place.suffix in _SPREADSHEETS:
        raise ValueError(f"{place} is a spreadsheet. Save it as CSV.")
    with place.fs.open(place.path, "rb") as file:
        magic = file.read(8)
    found = next((name for start, name in _MAGIC.items() if magic.startswith(start)), None)
    if found == "zip":
        inside = inside_zip(place)
        if nodes := find_nodes(inside):
            return "zarr", nodes
        if place.compression != "zip" or len(inside.fs.find("")) != 1:
            raise ValueError(f"{place} is a zip file with no zarr data or lone table. Unpack it.")
    elif found:
        return found, magic
    if not magic:
        raise ValueError(f"{place} is empty. Check the export.")
    if place.suffix in _SUFFIXES:
        remedy = "Decompress it" if place.compression else "Get another copy"
        raise ValueError(f"{place} does not start as {_SUFFIXES[place.suffix]} does. {remedy}.")
    return "JSON lines" if place.suffix in (".jsonl", ".ndjson", ".json") else "text", None


def is_table(path: PathLike, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether the file has columns to choose from, as opposed to arrays."""
    place = Location.of(path, storage_options)
    with place.guarded():
        return _format(place)[0] not in _ARRAYS


def _open(
    place: Location, var: Any, columns: Sequence[str] | None, text: TextOptions, private: bool
) -> Any:
    kind, found = _format(place)
    if columns is not None and kind in _ARRAYS:
        raise ValueError(f"columns is for tables, and {place} is {kind}. Use var= (--var).")
    if var is not None and kind not in ("zarr", "NetCDF"):
        raise ValueError(
            f"var is for zarr and NetCDF, and {place} is {kind}. For a table, use columns= "
            "(--columns)."
        )
    if kind == "zarr":
        return open_zarr(place, found, var)
    if kind == "NetCDF":
        return open_netcdf(place, var, found)
    if kind == "npy":
        return open_npy(place)
    if kind == "Parquet":
        return tables.open_parquet(place, columns)
    if kind == "text":
        return open_delimited(place, columns, text, private)
    with place.open() as file:
        encoding = chosen_encoding(place, file.read(tables.LOADED_BYTES), text)
    return tables.open_json_lines(place, columns, encoding, text.id_column)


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
    return open_path(
        path, var, columns, storage_options=storage_options, text=text, private=private
    )


def open_path(
    path: PathLike,
    var: str | Sequence[str] | None,
    columns: Sequence[str] | None,
    *,
    storage_options: dict[str, Any] | None,
    text: TextOptions,
    private: bool,
) -> Any:
    """`open_data`, with all that is known of a text table in `text`."""
    if any(choice is not None and not len(choice) for choice in (var, columns)):
        raise ValueError("var or columns is empty. Name at least one, or leave it out.")
    place = Location.of(path, storage_options)
    with place.guarded():
        if (place.is_local or "?" not in place.path) and is_saved(path, storage_options):
            raise ValueError(f"{place} is a saved sketch or model, and has no rows. Pass the data.")
        try:
            data = _open(place, var, columns, text, private)
        except (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{place} is damaged ({error}). Get another copy.") from error
    if isinstance(data, pd.DataFrame):
        data.attrs[tables.SOURCE] = place.path if place.is_local else place.label
    return data
