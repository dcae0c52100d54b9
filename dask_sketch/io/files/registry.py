"""The formats, and which of them a path holds or should be given."""

from typing import Any

from dask_sketch.errors import MissingPathError
from dask_sketch.io.arrays import geotiff, h5ad, hdf5, kerchunk, netcdf, npy, zarr
from dask_sketch.io.files.base import Format
from dask_sketch.io.tables import arrow, delta, parquet
from dask_sketch.io.text import csv, jsonl
from dask_sketch.store.locations import Location

# Where two could claim a file, the earlier wins.
FORMATS = (
    delta.FORMAT,
    kerchunk.FORMAT,
    zarr.FORMAT,
    h5ad.FORMAT,
    netcdf.FORMAT,
    geotiff.FORMAT,
    npy.FORMAT,
    parquet.FORMAT,
    arrow.FORMAT,
    jsonl.FORMAT,
    csv.FORMAT,
)
_SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods")
_LINES = (".csv", ".tsv", ".jsonl", ".ndjson")
_MAGIC_BYTES = 8


def _of_folder(place: Location) -> Format:
    candidates = [(kind, kind.in_folder) for kind in FORMATS if kind.in_folder]
    for kind, in_folder in candidates:
        if in_folder(place):
            return kind
    raise ValueError(
        f"{place} is a folder with no zarr or Parquet data. Name a file in it, or several with a "
        "pattern such as folder/*.nc."
    )


def _by_suffix(place: Location) -> Format | None:
    return next((kind for kind in FORMATS if place.suffix in kind.suffixes), None)


def _by_magic(place: Location, head: bytes) -> Format | None:
    for kind in FORMATS:
        if head.startswith(kind.magic) and (kind.confirms is None or kind.confirms(place)):
            return kind
    return None


def _of_file(place: Location, private: bool) -> Format:
    if place.suffix in _SPREADSHEETS:
        raise ValueError(f"{place} is a spreadsheet. Save it as CSV.")
    if private and place.suffix in _LINES:  # the first bytes may be a row's, or there may be none
        return _by_suffix(place) or csv.FORMAT
    with place.fs.open(place.path, "rb") as file:
        head = file.read(_MAGIC_BYTES)
    if not head:
        raise ValueError(f"{place} is empty. Check the export.")
    if kind := _by_magic(place, head):
        return kind
    named = _by_suffix(place)
    if (named is None or named.magic) and hdf5.has_user_block(place):
        return _by_magic(place, hdf5.MAGIC) or netcdf.FORMAT
    named = named or csv.FORMAT
    if named.magic:
        remedy = "Decompress it" if place.compression else "Get another copy"
        raise ValueError(f"{place} does not start as {named.name} does. {remedy}.")
    return named


def format_of(place: Location, private: bool = False) -> Format:
    """The format of what is at `place`, going by its content where that can tell."""
    if not place.is_signed:
        if place.is_zarr():
            return zarr.FORMAT
        if not place.is_web and place.is_folder():
            return _of_folder(place)
    if not place.exists():
        remedy = "the path" if place.is_local else "the URL, and that you may read it"
        raise MissingPathError(f"{place} does not exist. Check {remedy}.")
    return _of_file(place, private)


def format_holding(data: Any) -> Format | None:
    """The format of which `data` is an open file, a group or a store."""
    return next((kind for kind in FORMATS if kind.holds and kind.holds(data)), None)


def format_for(target: Location) -> Format:
    """The format to write at `target`, going by its name."""
    kind = zarr.FORMAT if not target.suffix or target.is_zarr() else _by_suffix(target)
    if kind is None or kind.write is None or (target.compression and not kind.compressible):
        suffixes = ", ".join(known.suffixes[0] for known in FORMATS if known.write)
        raise ValueError(
            f"Cannot tell which format to give {target}. End its name with {suffixes}, .csv.gz "
            "or .tsv."
        )
    return kind
