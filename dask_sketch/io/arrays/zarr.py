"""zarr arrays and groups, of either version."""

import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from fsspec import FSMap
from fsspec.implementations.reference import ReferenceFileSystem
from zarr.abc.store import Store
from zarr.storage import StorePath

from dask_sketch.errors import warn
from dask_sketch.io.arrays import anndata
from dask_sketch.io.arrays.contents import Entry, choose, dataset_entries, decoded
from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.io.files.patterns import real_path
from dask_sketch.io.files.stores import (
    dims_of,
    inside_zip,
    open_node,
    open_store,
    place_of,
)
from dask_sketch.io.write.zarr import write_zarr
from dask_sketch.sources.arrays import from_zarr
from dask_sketch.sources.masking import NO_DEFAULT_FILL, masked
from dask_sketch.sources.missing import PACKING, RANGES, Packing, default_fill, is_fill, zarr_attrs
from dask_sketch.store.locations import Location

_BACKEND = anndata.Backend(lambda array: array, from_zarr)
_DEPTH = 2  # of plain folders above the groups
_MOST_FOLDERS = 100


def _is_referred_to(array: zarr.Array) -> bool:
    """Whether the array is in kerchunk's references, and so stands for a variable of a file."""
    fs = getattr(array.store, "fs", None)
    return isinstance(getattr(fs, "sync_fs", fs), ReferenceFileSystem)


def _with_default_fill(array: zarr.Array) -> zarr.Array:
    """References leave out a NetCDF chunk that was never written, and zarr would read zeros."""
    gaps = default_fill(array.dtype, Packing(array.dtype), overridden=False)
    if array.fill_value is not None or not gaps:
        return array
    metadata = replace(array.metadata, fill_value=array.dtype.type(gaps[0][0]))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))  # type: ignore[arg-type]


def _may_be_nodata(array: zarr.Array) -> bool:
    """Whether `fill_value` may be GDAL's nodata, where nothing proves that it is."""
    fill: Any = array.fill_value
    if fill is None or not np.isfinite(fill):
        return False
    if fill == 0:  # zarr's default
        return "COLOR_INTERPRETATION" in array.attrs
    return {"Y", "X"} <= set(dims_of(array) or ())


def _cf_attrs(array: zarr.Array) -> dict[str, Any]:
    attrs = zarr_attrs(array)
    if array.dtype.kind in "iuf" and array.fill_value == 0 and _is_referred_to(array):
        # kerchunk gives a fill_value only where the file has a _FillValue.
        is_data = array.metadata.zarr_format == 2 and dims_of(array) != (array.basename,)
        return ({"_FillValue": array.fill_value} if is_data else {}) | attrs
    if array.dtype.kind not in "iuf" or array.ndim == 0 or any(map(is_fill, attrs)):
        return attrs
    fill: Any = array.fill_value
    by_xarray = "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2
    if by_xarray and attrs.keys() & {"scale_factor", "add_offset"} and fill == 0:
        warn(
            f"{array.basename!r} is packed and has a fill_value of 0. Stored zeros are read as "
            "data. If they mark gaps, give the array the attribute missing_value=0."
        )
    elif _may_be_nodata(array):
        warn(
            f"{array.basename!r} has a fill_value of {fill}, which GDAL would take for nodata. It "
            f"is read as data. If it marks gaps, give the array the attribute missing_value={fill}."
        )
    return attrs


def _variable(array: zarr.Array, dims: tuple[str, ...]) -> xr.Variable:
    if array.dtype.kind == "T":  # NumPy's newer strings, which few libraries take
        return xr.Variable(dims, np.asarray(array[...]).astype(object), _cf_attrs(array))
    small = dims in ((), (array.basename,)) or not array.size or array.dtype.kind == "O"
    attrs, encoding = _cf_attrs(array), {NO_DEFAULT_FILL: True}
    if not small and _is_referred_to(array) and not dims[0].startswith(("phony_dim", "dim_")):
        array, encoding = _with_default_fill(array), {}
    return xr.Variable(dims, array[...] if small else from_zarr(array), attrs, encoding)


def _ome_axes(group: zarr.Group | zarr.Array) -> dict[str, tuple[str, ...]]:
    """The axes of each level of an OME-Zarr image, which before 0.5 only its group names."""
    images: Any = group.attrs.get("multiscales", ())
    found: dict[str, tuple[str, ...]] = {}
    with suppress(KeyError, TypeError):  # other conventions use the same attribute
        for image in images:
            axes = tuple(axis if isinstance(axis, str) else axis["name"] for axis in image["axes"])
            found |= {level["path"]: axes for level in image["datasets"]}
    return found


def _open_array(array: zarr.Array, name: str, axes: tuple[str, ...] = ()) -> Any:
    """An array on its own, with the labels and packing that it declares."""
    dims = dims_of(array) or (axes if len(set(axes)) == array.ndim else None)
    if not dims and not any(is_fill(key) or key in (*PACKING, *RANGES) for key in array.attrs):
        return from_zarr(array) if array.size else np.empty(array.shape, array.dtype)
    variable = _variable(array, dims or tuple(f"dim_{axis}" for axis in range(array.ndim)))
    result = decoded(xr.Dataset({name: variable}))[name]
    return result if dims else masked(result.variable).data


def _dataset(arrays: dict[str, zarr.Array], attrs: Any) -> xr.Dataset | None:
    """The arrays that name their dimensions, if they agree on the lengths."""
    named = {name: dims for name, array in arrays.items() if (dims := dims_of(array)) is not None}
    variables = {name: _variable(arrays[name], dims) for name, dims in named.items()}
    try:
        raw = xr.Dataset(variables, attrs=dict(attrs))
    except ValueError:
        return None
    return decoded(raw)


def _entries(
    node: zarr.Array | zarr.Group, name: str, axes: tuple[str, ...] = ()
) -> Iterator[Entry]:
    if isinstance(node, zarr.Array):
        opener = partial(_open_array, node, posixpath.basename(name) or "data", axes)
        yield Entry(name, node.shape, node.dtype.kind in "biufc", opener)
        return
    if shape := anndata.sparse_shape(node):
        yield Entry(name, shape, True, partial(anndata.open_sparse, node, _BACKEND))
        return
    members = dict(sorted(node.members()))
    dataset = _dataset({k: m for k, m in members.items() if isinstance(m, zarr.Array)}, node.attrs)
    if dataset is not None:
        yield from dataset_entries(dataset, name)
    for key, member in members.items():
        if dataset is None or key not in dataset.variables:
            yield from _entries(member, posixpath.join(name, key), _ome_axes(node).get(key, ()))


def find_nodes(place: Location, depth: int = _DEPTH) -> dict[str, Location]:
    """The outermost arrays and groups at or just under `place`, by relative path."""
    if place.is_zarr():
        return {"": place}
    if not depth or place.is_web or (place.path and not place.is_folder()):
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
    name = posixpath.splitext(place.name)[0] or "data"
    in_pyramid = place.name.lstrip("s").isdecimal()  # OME-Zarr's levels are 0, 1, … or s0, s1, …
    if not (place.path and (dims_of(array) or in_pyramid)):
        return _open_array(array, name)
    if not place.parent.is_zarr():
        place = replace(place, path=real_path(place))  # it may be a link into a group
        if not (place.is_local and place.parent.is_zarr()):
            return _open_array(array, name)
    group = open_node(place.parent)
    for entry in _entries(group, "") if dims_of(array) else ():
        if entry.labelled and entry.name == place.name:
            return entry.open()[place.name]
    return _open_array(array, name, _ome_axes(group).get(place.name, ()))


def _open_node(node: Any, name: str, options: ReadOptions, place: Location | str) -> Any:
    var = options.var
    if isinstance(node, zarr.Array) and not name:
        if var is not None:
            raise ValueError(
                f"{place} is one array, so there is nothing for var (--var) to choose."
            )
        return _open_array(node, node.basename or "data")
    if isinstance(node, zarr.Group) and anndata.is_anndata(node):
        asked = var and [key.strip("/").removeprefix(f"{name}/") for key in np.atleast_1d(var)]
        # Any other array is opened as in any group, and so is an X that xarray wrote.
        by_xarray = isinstance(matrix := node.get("X"), zarr.Array) and dims_of(matrix)
        if not by_xarray and (not asked or anndata.names_a_matrix(node, asked)):
            return anndata.open_annotated(node, _BACKEND, replace(options, var=asked), place)
        var = var or posixpath.join(name, "X")
    return choose(list(_entries(node, name)), var, place)


def _open(place: Location, nodes: dict[str, Location], options: ReadOptions) -> Any:
    opened = {name: open_node(node) for name, node in nodes.items()}
    if len(opened) != 1:
        entries = [entry for key, node in opened.items() for entry in _entries(node, key)]
        return choose(entries, options.var, place)
    ((name, top),) = opened.items()
    if isinstance(top, zarr.Array) and options.var is None:
        return _in_its_group(nodes[name], top)
    return _open_node(top, name, options, place)


def _in_zip(place: Location) -> bool:
    inside = inside_zip(place)
    if find_nodes(inside):
        return True
    if place.compression != "zip" or len(inside.fs.find("")) != 1:
        raise ValueError(f"{place} is a zip file with no zarr data or lone table. Unpack it.")
    return False


@contextmanager
def _reading(place: Location | str) -> Iterator[None]:
    with warnings.catch_warnings():
        # Stray files in a group, and old codecs and dtypes, are no fault of the reader's.
        warnings.filterwarnings("ignore", module="zarr|numcodecs")
        try:
            yield
        except (KeyError, TypeError, ValueError) as error:
            if str(place) in str(error):
                raise
            raise ValueError(f"{place} cannot be read as zarr: {error}") from error


def _read(place: Location, options: ReadOptions) -> Any:
    nodes = {} if place.is_signed else find_nodes(place)
    if not nodes and place.path and place.is_file():
        nodes = find_nodes(inside_zip(place))
    with _reading(place):
        return _open(place, nodes, options)


def _read_object(data: Any, options: ReadOptions) -> Any:
    """A group, an array, a store or one of fsspec's mappers."""
    if isinstance(data, FSMap):
        place = place_of(data.fs, data.root)
        with place.guarded():
            return _read(place, options)
    if isinstance(data, Store):  # a store's own attributes `store` and `path` mean other things
        data = StorePath(data)
    with _reading("The zarr store"):
        return _open_node(open_store(data), "", options, "The zarr store")


FORMAT = Format(
    "zarr",
    (".zarr",),
    _read,
    write_zarr,
    magic=(b"PK\x03\x04",),
    confirms=_in_zip,
    in_folder=lambda place: bool(find_nodes(place)),
    holds=lambda data: isinstance(data, zarr.Group | Store | StorePath | FSMap),
    read_object=_read_object,
    variables=True,
)
