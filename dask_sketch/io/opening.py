"""`open_data`: a path or URL as a lazy array, cube or frame."""

import lzma
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr
from zarr import Array as ZarrArray

from dask_sketch.errors import warn, warn_unused
from dask_sketch.io.arrays import hdf5, zarr
from dask_sketch.io.arrays.contents import SEVERAL
from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.io.files.joining import join
from dask_sketch.io.files.patterns import Paths, expand, is_paths, real_path
from dask_sketch.io.files.registry import format_holding, format_of
from dask_sketch.io.tables import common as tables
from dask_sketch.io.tables.schema import declared_types
from dask_sketch.io.text.dialect import TextOptions
from dask_sketch.sources.annotated import names_on
from dask_sketch.sources.frames import indexed_by, is_frame, mark_guessed, with_ids
from dask_sketch.sources.missing import ignoring_extremes
from dask_sketch.sources.stored import StoredArray, check_written, is_stored, library_of
from dask_sketch.store import is_saved
from dask_sketch.store.locations import Location

_TEXT_OPTIONS = "encoding", "separator", "decimal", "header"


def is_table(path: Paths, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether the file has columns to choose from, as opposed to arrays."""
    place = expand(path, storage_options)[0]
    with place.guarded():
        return format_of(place).table


def _check_options(kind: Format, place: Location | str, options: ReadOptions) -> None:
    if options.columns is not None and not kind.table:
        raise ValueError(f"columns is for tables, and {place} is {kind.name}. Use var= (--var).")
    if (options.schema or options.id_column is not None) and not kind.table:
        name = "schema (--schema)" if options.schema else "id_column (--id-column)"
        raise ValueError(f"{name} is for tables, and {place} is {kind.name}. Leave it out.")
    if options.var is not None and not kind.variables:
        raise ValueError(
            f"var is for files of several arrays, such as zarr and NetCDF, and {place} is "
            f"{kind.name}. For a table, use columns= (--columns)."
        )
    used = {"text": _TEXT_OPTIONS, "JSON lines": ("encoding",)}.get(kind.name, ())
    given = [name for name in _TEXT_OPTIONS if getattr(options.text, name) is not None]
    warn_unused([name for name in given if name not in used], f"on {kind.name}")


def open_data(
    path: Any,
    *,
    var: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    private: bool = False,
    schema: Mapping[str, Any] | None = None,
    id_column: str | None = None,
) -> Any:
    """Open files lazily, as `sketch` and the estimators do with what they are given.

    It reads zarr, NetCDF, HDF5, GeoTIFF, .h5ad, kerchunk references, .npy and tables. Values are
    unpacked, and those that are declared missing become NaN.

    Parameters
    ----------
    path : str, path, list of those, or object
        A path, URL or glob; several files are joined into one array. Or an AnnData object, a zarr
        group or store, a dict of references, an open h5py, netCDF4 or rasterio file, or a table
        of Arrow or polars.
    var : str or list of str, optional
        The array or variables of a group, the bands of a GeoTIFF, or the matrix of an AnnData,
        such as "layers/counts" or "obsm/X_pca".
    columns : str or list of str, optional
        The columns to take from a table.
    storage_options : dict, optional
        For fsspec, when `path` is a URL or refers to URLs.
    encoding, separator, decimal : str, optional
        How a text table was saved. None detects it.
    header : bool, optional
        Whether a text table's first row holds names. None detects it.
    private : bool
        Read each row alone, and warn of none, as a private sketch requires.
    schema : dict, optional
        Declared types of a table's columns, as in `{"age": float, "site": str}`: float, int, bool,
        str, or "float[N]" for vectors. Nothing about these columns is guessed.
    id_column : str, optional
        A column to make the table's index, which labels and scores then keep.

    Returns
    -------
    dask array, DataArray, Dataset or frame
        A frame is pandas's if it is small, and else dask's.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import dask_sketch as dsk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for part in range(3):
    ...         np.save(f"{folder}/part{part}.npy", np.ones((10, 4)))
    ...     dsk.open_data(f"{folder}/part*.npy").shape
    (30, 4)
    """
    text = TextOptions(encoding, separator, decimal, header)
    columns = [columns] if isinstance(columns, str) else columns
    options = ReadOptions(var, columns, text, private, declared_types(schema), id_column=id_column)
    return open_path(path, options, storage_options)


def _with_id_column(options: ReadOptions) -> ReadOptions:
    """Options that read the ids too, and just as they were typed."""
    name, columns = options.id_column, options.columns
    if name is None:
        return options
    if columns is not None and not tables.named(columns, name):
        columns = [*columns, name]
    return replace(options, columns=columns, text=replace(options.text, id_column=name))


def _indexed(data: Any, options: ReadOptions, place: Location | str) -> Any:
    if options.id_column is None:
        return with_ids(data) if options.find_ids else data
    if tables.named([data.index.name or ""], options.id_column):
        return data
    (name,) = tables.match_columns(list(data.columns), [options.id_column], place)
    return indexed_by(data, name)


@contextmanager
def _reading(place: Location) -> Iterator[None]:
    with place.guarded():
        try:
            yield
        except (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{place} is damaged ({error}). Get another copy.") from error


def _format(place: Location, private: bool) -> Format:
    with _reading(place):
        if is_saved(place):
            raise ValueError(f"{place} is a saved sketch or model, and has no rows. Pass the data.")
        return format_of(place, private)


def _read(kind: Format, place: Location, options: ReadOptions) -> Any:
    with _reading(place):
        data = kind.read(place, options)
    if is_frame(data) and not (options.private or kind.magic or kind.typed):
        mark_guessed(data)  # text has no types of its own
    return data


def _read_all(places: list[Location], options: ReadOptions) -> Any:
    first, *others = places
    kind = _format(first, options.private)
    for place in others:
        if (own := _format(place, options.private)) is not kind:
            raise ValueError(
                f"{first} is {kind.name} and {place} is {own.name}. Open files of one format."
            )
    _check_options(kind, first, options)
    if kind.table and not (options.private or kind.magic or kind.typed):  # else "NA" is a gap
        texts = declared_types({one.name: str for one in options.categories if one.is_text})
        options = replace(options, schema={**texts, **options.schema})
    if len({(place.fs, real_path(place)) for place in places}) < len(places):
        warn("A file is named more than once, so its rows are counted more than once.")
    if others and kind.read_many:
        with _reading(first):
            return kind.read_many(places, options)
    contents = [_read(kind, first, options)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".* {SEVERAL}")
        contents += [_read(kind, place, options) for place in others]
    joined = join(contents, places) if others else contents[0]
    cube = isinstance(joined, xr.DataArray | xr.Dataset) and not names_on(joined)
    if others and cube and options.private:
        warn(
            "The files are read privately, but how they fit together is guessed from their sizes "
            "and coordinates, and no noise hides that guess. Join them with xarray.concat."
        )
    return joined


def _read_object(data: Any, options: ReadOptions) -> Any:
    if is_stored(data) and not (
        options.var or options.columns or options.schema or options.id_column
    ):
        if not options.private:
            check_written(data)
        return _lazily(data)
    kind = zarr.FORMAT if isinstance(data, ZarrArray) else format_holding(data)
    if kind is None or kind.read_object is None:
        raise TypeError(
            f"Expected a path or URL, a list of them, or an open file, group or store, not "
            f"{type(data).__name__}. Arrays and frames need no opening."
        )
    _check_options(kind, f"this {type(data).__name__}", options)
    return kind.read_object(data, options)


def _lazily(array: Any) -> Any:
    """An array in an open file. If that is an HDF5 file on a disk, a cluster can read it too."""
    stored = StoredArray(array)
    if library_of(array) == "h5py" and (place := hdf5.place_of(array)):
        stored = stored.through(hdf5.Array.of(place, array))
    return hdf5.in_runs(stored)


def open_path(path: Any, options: ReadOptions, storage_options: dict[str, Any] | None) -> Any:
    """`open_data`, with its choices gathered in `options`."""
    if any(choice is not None and not len(choice) for choice in (options.var, options.columns)):
        raise ValueError("var or columns is empty. Name at least one, or leave it out.")
    options = replace(_with_id_column(options), storage_options=storage_options)
    with ignoring_extremes(options.private):
        if not is_paths(path):
            data = _read_object(path, options)
            return _indexed(data, options, f"this {type(path).__name__}")
        places = expand(path, storage_options)
        data = _indexed(_read_all(places, options), options, places[0])
    if isinstance(data, pd.DataFrame):
        paths = tuple(place.path if place.is_local else place.label for place in places)
        data.attrs[tables.SOURCE] = paths if len(paths) > 1 else paths[0]
    return data
