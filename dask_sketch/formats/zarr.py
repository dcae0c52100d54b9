"""zarr arrays and groups, of either version."""

import base64
import posixpath
import struct
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from dask_sketch.errors import warn
from dask_sketch.formats import anndata
from dask_sketch.formats.base import Format, ReadOptions
from dask_sketch.formats.contents import Entry, choose, dataset_entries, decoded
from dask_sketch.formats.stores import inside_zip, is_node, open_node
from dask_sketch.formats.write_zarr import write_zarr
from dask_sketch.sources.arrays import from_zarr
from dask_sketch.store.locations import Location

_PACKING = {"scale_factor", "add_offset"}
_MASKS = {"_FillValue", "missing_value"}
_DEPTH = 2  # of plain folders above the groups
_MOST_FOLDERS = 100


def _dims(array: zarr.Array) -> tuple[str, ...] | None:
    names: Any = array.attrs.get("_ARRAY_DIMENSIONS")
    names = names or getattr(array.metadata, "dimension_names", None) or ()
    return tuple(names) if len(set(names) - {None, ""}) == array.ndim else None


def _cf_attrs(array: zarr.Array) -> dict[str, Any]:
    attrs: dict[str, Any] = dict(array.attrs)
    named = attrs.pop("_ARRAY_DIMENSIONS", None) is not None
    if array.dtype.kind not in "iuf":
        return {key: value for key, value in attrs.items() if key not in _MASKS}
    if isinstance(fill := attrs.get("_FillValue"), str):
        try:
            attrs["_FillValue"] = float(fill)
        except ValueError:  # as xarray writes a float in version 3
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    # In version 2, xarray keeps _FillValue in fill_value. But zero is also zarr's default there.
    if named and array.metadata.zarr_format == 2 and fill is None:
        if array.fill_value:
            attrs["_FillValue"] = array.fill_value
        elif array.fill_value == 0 and attrs.keys() & _PACKING and not attrs.keys() & _MASKS:
            warn(
                f"{array.basename!r} is packed and has a fill_value of 0. Stored zeros are read as "
                "data. If they mark gaps, give the array the attribute missing_value=0."
            )
    return attrs


def _variable(array: zarr.Array, dims: tuple[str, ...]) -> xr.Variable:
    if array.dtype.kind == "T":  # NumPy's newer strings, which few libraries take
        return xr.Variable(dims, np.asarray(array[...]).astype(object), _cf_attrs(array))
    small = dims in ((), (array.basename,)) or not array.size or array.dtype.kind == "O"
    return xr.Variable(dims, array[...] if small else from_zarr(array), _cf_attrs(array))


def _open_array(array: zarr.Array, name: str) -> Any:
    """An array on its own, with the labels and packing that it declares."""
    dims = _dims(array)
    if not dims and not set(array.attrs) & (_PACKING | _MASKS):
        return from_zarr(array) if array.size else np.empty(array.shape, array.dtype)
    variable = _variable(array, dims or tuple(f"dim_{axis}" for axis in range(array.ndim)))
    result = decoded(xr.Dataset({name: variable}))[name]
    return result if dims else result.data


def _dataset(arrays: dict[str, zarr.Array], attrs: Any) -> xr.Dataset | None:
    """The arrays that name their dimensions, if they agree on the lengths."""
    named = {name: dims for name, array in arrays.items() if (dims := _dims(array)) is not None}
    variables = {name: _variable(arrays[name], dims) for name, dims in named.items()}
    try:
        raw = xr.Dataset(variables, attrs=dict(attrs))
    except ValueError:
        return None
    return decoded(raw)


def _entries(node: zarr.Array | zarr.Group, name: str) -> Iterator[Entry]:
    if isinstance(node, zarr.Array):
        opener = partial(_open_array, node, posixpath.basename(name) or "data")
        yield Entry(name, node.shape, node.dtype.kind in "biufc", opener)
        return
    if shape := anndata.sparse_shape(node):
        yield Entry(name, shape, True, partial(anndata.open_sparse, node))
        return
    members = dict(sorted(node.members()))
    dataset = _dataset({k: m for k, m in members.items() if isinstance(m, zarr.Array)}, node.attrs)
    if dataset is not None:
        yield from dataset_entries(dataset, name)
    for key, member in members.items():
        if dataset is None or key not in dataset.variables:
            yield from _entries(member, posixpath.join(name, key))


def find_nodes(place: Location, depth: int = _DEPTH) -> dict[str, Location]:
    """The outermost arrays and groups at or just under `place`, by relative path."""
    if is_node(place):
        return {"": place}
    if not depth or place.is_web or (place.path and not place.fs.isdir(place.path)):
        return {}
    listing = place.fs.ls(place.path, detail=True)
    folders = [item["name"].rstrip("/") for item in listing if item["type"] == "directory"]
    names = sorted(posixpath.basename(folder) for folder in folders if folder != place.path)
    return {
        posixpath.join(name, inner).rstrip("/"): node
        for name in names[:_MOST_FOLDERS]
        if not name.startswith((".", "__"))
        for inner, node in find_nodes(place / name, depth - 1).items()
    }


def _in_its_group(place: Location, array: zarr.Array) -> Any:
    """An array that a path names directly, with the coordinates that lie beside it."""
    if _dims(array) and place.path and is_node(place.parent):
        for entry in _entries(open_node(place.parent), ""):
            if entry.labelled and entry.name == place.name:
                return entry.open()[place.name]
    return _open_array(array, posixpath.splitext(place.name)[0] or "data")


def _open(place: Location, nodes: dict[str, Location], var: str | Sequence[str] | None) -> Any:
    opened = {name: open_node(node) for name, node in nodes.items()}
    (name, top), *others = opened.items()
    if others:
        return choose([e for key, node in opened.items() for e in _entries(node, key)], var, place)
    if isinstance(top, zarr.Array):
        if var is not None and not name:
            raise ValueError(
                f"{place} is one array, so there is nothing for var (--var) to choose."
            )
        if var is None:
            return _in_its_group(nodes[name], top)
    entries = list(_entries(top, name))
    if isinstance(top, zarr.Group) and anndata.is_anndata(top):
        main = posixpath.join(name, "X")
        var = main if var is None else var
        if isinstance(matrix := top["X"], zarr.Array) and not _dims(matrix):
            annotated = partial(anndata.open_annotated, top, matrix)
            entries = [replace(e, open=annotated) if e.name == main else e for e in entries]
    return choose(entries, var, place)


def _in_zip(place: Location) -> bool:
    inside = inside_zip(place)
    if find_nodes(inside):
        return True
    if place.compression != "zip" or len(inside.fs.find("")) != 1:
        raise ValueError(f"{place} is a zip file with no zarr data or lone table. Unpack it.")
    return False


def _read(place: Location, options: ReadOptions) -> Any:
    nodes = ({} if place.is_signed else find_nodes(place)) or find_nodes(inside_zip(place))
    with warnings.catch_warnings():
        # Stray files in a group, and old codecs and dtypes, are no fault of the reader's.
        warnings.filterwarnings("ignore", module="zarr|numcodecs")
        try:
            return _open(place, nodes, options.var)
        except (KeyError, TypeError, ValueError) as error:
            if str(place) in str(error):
                raise
            raise ValueError(f"{place} cannot be read as zarr: {error}") from error


FORMAT = Format(
    "zarr",
    (".zarr",),
    _read,
    write_zarr,
    magic=(b"PK\x03\x04",),
    confirms=_in_zip,
    in_folder=lambda place: bool(find_nodes(place)),
    variables=True,
)
