"""NetCDF 3 and 4."""

import math
import os
import posixpath
import uuid
from functools import partial
from importlib.util import find_spec
from typing import Any

import dask
import xarray as xr

from dask_sketch.io.arrays import cdf5, hdf5
from dask_sketch.io.arrays.contents import Entry, choose, dataset_entries, decoded
from dask_sketch.io.files.base import Format, Output, ReadOptions
from dask_sketch.io.files.provenance import is_within
from dask_sketch.io.write import parts
from dask_sketch.io.write.arrays import as_dataset, local_file, unpacked
from dask_sketch.sources.arrays import CHUNK_BYTES
from dask_sketch.sources.stored import library_of, warn_of_unwritten
from dask_sketch.store.locations import Location

# Each is turned off by name, as `open_groups` ignores `decode_cf=False` in xarray 2025.10.
_DECODERS = (
    "concat_characters",
    "decode_coords",
    "decode_timedelta",
    "decode_times",
    "mask_and_scale",
)
_CELL_RANGER = {"barcodes", "data", "indices", "indptr"}


def _chunks(variable: xr.Variable) -> dict[Any, int]:
    """Whole stored chunks, joined from the last axis to the first until they are worth a task."""
    chunks = list(variable.encoding.get("chunksizes") or ())
    if len(chunks) != variable.ndim:
        chunks = [1] * variable.ndim
    for axis in reversed(range(variable.ndim)):
        room = max(1, CHUNK_BYTES // (math.prod(chunks) * variable.dtype.itemsize))
        chunks[axis] = max(1, min(chunks[axis] * room, variable.shape[axis]))
    return dict(zip(variable.dims, chunks, strict=True))


def _lazy(dataset: xr.Dataset) -> xr.Dataset:
    arrays = {
        name: array.variable.chunk(_chunks(array.variable), name=f"read-netcdf-{uuid.uuid4().hex}")
        for name, array in dataset.data_vars.items()
        if array.ndim
    }
    return dataset.assign(arrays)


def _groups(place: Location) -> dict[str, xr.Dataset]:
    with place.fs.open(place.path, "rb") as file:
        magic = file.read(4)
    source = place.path if place.is_local else place.fs.open(place.path, "rb")
    raw: dict[str, Any] = dict.fromkeys(("cache", *_DECODERS), False)
    if not (place.is_local or magic.startswith((b"CDF", hdf5.MAGIC[:4]))):
        raise ValueError("HDF5 after a user block needs a local file, so download it")
    if not magic.startswith(b"CDF"):
        return xr.open_groups(source, engine="h5netcdf", phony_dims="sort", **raw)
    if not magic.startswith(b"CDF\x05"):
        return {"/": xr.open_dataset(source, engine="scipy", **raw)}
    if not (place.is_local and find_spec("netCDF4")):
        raise ValueError("the CDF-5 variant needs a local file and `pip install netCDF4`")
    with open(place.path, "rb") as file:
        needed, size = cdf5.bytes_needed(file), os.path.getsize(place.path)
    if size < needed:
        raise ValueError(f"it is cut short, at {size:,} of {needed:,} bytes")
    return {"/": xr.open_dataset(source, engine="netcdf4", **raw)}


def _check_written(place: Location, top: str, entries: list[Entry]) -> None:
    if place.read(0, 3) != b"CDF":
        with hdf5.opened(place) as file:
            for entry in entries:
                if (dataset := file.get(posixpath.join(top, entry.name))) is not None:
                    warn_of_unwritten(dataset, netcdf=True)


def _read(place: Location, options: ReadOptions, top: str = "/") -> Any:
    """A lazy `Dataset`, or the `DataArray` that `var` names, from the group `top` or under it."""
    try:
        groups = _groups(place)
    except PermissionError:
        raise
    except BlockingIOError as error:
        raise OSError(f"{place} is open for writing. Close it first.") from error
    except (IndexError, KeyError, OSError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{place} cannot be read as NetCDF: {error}. Check the file.") from error
    if options.var is None and _CELL_RANGER.issubset(groups.get("/matrix", ())):
        raise ValueError(
            f"{place} is a matrix from Cell Ranger. Pass what scanpy.read_10x_h5 gives, or save "
            "that as .h5ad."
        )
    entries = []
    for name, raw in groups.items():
        if not is_within(name, top) and top != "/":
            continue
        for encoding in (raw.encoding, *(variable.encoding for variable in raw.variables.values())):
            encoding.pop("source", None)  # a URL can carry credentials
        shared = {
            key: coordinate
            for key, coordinate in groups["/"].coords.variables.items()
            if key not in raw.variables and raw.sizes.get(key) == coordinate.size
        }
        entries += dataset_entries(decoded(raw.assign_coords(shared), _lazy), _under(name, top))
    check = partial(_check_written, place, top) if place.is_local and not options.private else None
    return choose(entries, options.var, place, check)


def _under(group: str, top: str) -> str:
    return "" if group == top else posixpath.relpath(group, top)


def _holds(data: Any) -> bool:
    return isinstance(data, xr.DataTree) or (
        library_of(data) is not None and not hasattr(data, "shape")
    )


def _path_and_group(data: Any) -> tuple[Any, str]:
    """Where an open file or group is. What has been written to it is flushed."""
    library = library_of(data)
    if library == "netCDF4":
        return (None, "/") if type(data).__name__ == "MFDataset" else (data.filepath(), data.path)
    if library == "h5py":
        return (place := hdf5.place_of(data)) and place.path, data.name
    root = data
    while getattr(root, "parent", None) is not None:
        root = root.parent
    return root.filename, getattr(data, "name", "/") if library == "h5netcdf" else "/"


def _read_object(data: Any, options: ReadOptions) -> Any:
    """An open file or group. It is opened again by its path, which is what workers can be sent."""
    if isinstance(data, xr.DataTree):
        groups = {_under(node.path, data.path): node.to_dataset() for node in data.subtree}
        entries = [e for name, dataset in groups.items() for e in dataset_entries(dataset, name)]
        return choose(entries, options.var, "The tree")
    path, group = _path_and_group(data)
    if not (isinstance(path, str) and os.path.isfile(path)):
        raise ValueError(
            f"This {type(data).__name__} is not one file on a disk. Pass one of its arrays, as in "
            "file['name'], or paths or URLs."
        )
    return _read(Location.of(path), options, group)


def _write(result: Any, output: Output) -> None:
    """NetCDF 4. One process must write it, so lazy variables are first computed into parts."""
    stage = output.stage
    dataset = unpacked(as_dataset(stage, result, output.name))
    for number, (name, array) in enumerate(list(dataset.data_vars.items()), 1):
        if array.chunks is not None and array.ndim and array.dtype.kind in "biuf":
            values = parts.measured(stage.section(number), array.data)
            dataset[name] = array.copy(data=values)
    with local_file(stage) as path, dask.config.set(scheduler="synchronous"):
        dataset.to_netcdf(path, engine="h5netcdf")


FORMAT = Format(
    "NetCDF",
    (".nc", ".nc4"),
    _read,
    _write,
    magic=(b"CDF\x01", b"CDF\x02", b"CDF\x05", hdf5.MAGIC),
    holds=_holds,
    read_object=_read_object,
    variables=True,
)
